"""The sources that several placed frames have in common, and those of them worth measuring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core.pixel_map import PixelMap
from .._stars.finder import best_in_cells
from .network import LEADERS, sites
from .pointing import STILL, Field, Flags, Floats, Pointing, Rows, as_complex, as_points

# The best few stars are measured in each cell of a grid over a pointing. Some 200 stars bring the
# error of a shift down to that of the distortion.
_CELLS, _PER_CELL = 5, 8


@dataclass(frozen=True)
class Sightings:
    """Each array has a row for each time that a frame shows a star, or any other source."""

    star: Rows
    pointing: Rows
    frame: Rows
    pixels: Floats
    strength: Floats
    radius: Floats
    """Of the window that suits it, on the plane."""
    width: Floats
    flux: Floats
    listed: Rows
    """Its row among the reference stars, or -1."""

    def __getitem__(self, rows: Rows | Flags) -> Sightings:
        return Sightings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Sightings]) -> Sightings:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def renumbered(self) -> Sightings:
        """Number the stars from 0, without gaps."""
        return replace(self, star=np.unique(self.star, return_inverse=True)[1])

    def of_stars_in(self, pointing: int) -> Sightings:
        return self[np.isin(self.star, self.star[self.pointing == pointing])].renumbered()

    def by_frame(self) -> dict[int, Rows]:
        """Return the rows of each frame."""
        order = np.argsort(self.frame, kind="stable")
        numbers, starts = np.unique(self.frame[order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(order, starts)[1:], strict=True))

    def on_plane(self, maps: dict[int, PixelMap], pixels: Floats) -> tuple[Floats, Floats]:
        """Return the place of a pixel position for each row, and the map's Jacobian there."""
        places, jacobians = np.empty_like(pixels), np.empty((len(pixels), 2, 2))
        for n, rows in self.by_frame().items():
            places[rows], jacobians[rows] = maps[n](pixels[rows]), maps[n].jacobian(pixels[rows])
        return places, jacobians

    def scatter(self, maps: dict[int, PixelMap]) -> Floats:
        """Return how far each sighting lies from its star's middle, on the plane."""
        places = self.on_plane(maps, self.pixels)[0].T
        return np.asarray(
            np.hypot(*(axis - medians(axis, self.star)[self.star] for axis in places))
        )

    def in_pixels(self, maps: dict[int, PixelMap], places: Floats) -> Floats:
        """Return where a place for each row lies on that row's frame."""
        pixels = np.empty_like(places)
        for n, rows in self.by_frame().items():
            pixels[rows] = maps[n].locate(places[rows])
        return pixels


class Linked:
    """The sources of some placed pointings, gathered into stars by their places."""

    def __init__(self, pointings: dict[int, Pointing], maps: dict[int, PixelMap]) -> None:
        placed = [_placed(pointing, maps) for pointing in pointings.values()]
        groups = sites([p.centre for p in placed], [p.reach for p in placed])
        # A few pointings of each site list the stars, and all are compared with that list.
        listing = [placed[n] for group in groups for n in group[:: -(-len(group) // (2 * LEADERS))]]
        self.placed, self.tree = placed, KDTree(_merged(listing))
        count, parts, places, errors = self.tree.n, [], [], []
        self.covering = np.zeros(count)
        for k, own, pointing in zip(pointings, pointings.values(), placed, strict=True):
            distances, stars = self.tree.query(as_points(pointing.places))
            close = np.flatnonzero(distances < pointing.tolerances)
            close = close[np.unique(stars[close] + count * own.owners[close], return_index=True)[1]]
            found, size, same = own.sources[close], pointing.pixel_size, np.ones(len(close), int)
            sizes = found.radius * size, np.nan_to_num(found.width, nan=1) * size
            where = stars[close], k * same, own.owners[close], found.pixels
            parts.append(Sightings(*where, found.strength, *sizes, found.flux, -same))
            places.append(as_points(pointing.places[close]))
            errors.append(own.errors[close] * size)
            near = np.array(
                self.tree.query_ball_point(as_points(pointing.centre), pointing.reach), int
            )
            self.covering[near[pointing.covers(as_complex(self.tree.data[near]))]] += 1
        self.parts, self.seen = parts, Sightings.joined(parts)
        self.places, self.errors = np.concatenate(places), np.concatenate(errors)
        star = self.seen.star
        self.counts = np.bincount(np.unique(star + count * self.seen.pointing) % count, None, count)
        self.strength = np.exp(self._means(np.log(self.seen.strength)))
        # A blemish of the detector holds its pixels better than its place on the sky.
        on_sky, on_chip = (self._scatter(points) for points in (self.places, self.seen.pixels))
        self.on_sky = on_sky < np.maximum(2 * on_chip, STILL / 2)

    def field(self) -> tuple[Field, Floats]:
        """Return the stars that are no hits, the strongest first, and their places' variances."""
        real = np.flatnonzero(self.on_sky & (self.counts >= np.clip(self.covering / 3, 1, 3)))
        # A source that some frames lack may be a hit, however strong.
        merit = self.strength * (self.counts / self.covering.clip(self.counts).clip(1)) ** 4
        real = real[np.argsort(-merit[real], kind="stable")]
        places = as_complex(
            np.stack([medians(axis, self.seen.star, self.tree.n) for axis in self.places.T], -1)
        )
        corners = as_points([(p.low, p.high) for p in self.placed])
        low, high = complex(*corners.min(axis=(0, 1))), complex(*corners.max(axis=(0, 1)))
        size, located = max(p.pixel_size for p in self.placed), any(p.located for p in self.placed)
        variances = self._means(self.errors**2)[real] / self.counts[real]
        return Field(places[real], low, high, size, located), variances

    def best(self, known: KDTree | None = None, tolerance: float = 0) -> Sightings:
        """Return the sightings worth measuring. A star may also lie near one of ``known``."""
        listed = np.full(self.tree.n, -1)
        if known is not None and self.tree.n:
            distances, rows = known.query(self.tree.data)
            mutual = self.tree.query(known.data[rows])[1] == np.arange(self.tree.n)
            listed = np.where(mutual & (distances < tolerance), rows, -1)
        # Two cosmic rays may fall at one place, but hardly three, or one in every fourth frame.
        real = self.counts + (listed >= 0) >= np.maximum(
            self.covering.clip(2, 3), self.covering / 4
        )
        # If most sources lie round a very bright star, they are speckles, which come and go.
        top = self.strength.argmax()
        halo = 8 * self._means(self.seen.radius)[top]
        near = np.hypot(*(self.tree.data - self.tree.data[top]).T) < halo
        real &= (
            ~near
            | (self.strength > self.strength[top] / 10)
            | ~real[top]
            | (2 * near[real].sum() < real.sum())
        )
        merit, wanted = self.counts * np.sqrt(self.strength), np.zeros(self.tree.n, bool)
        for eligible in (self.on_sky & real & kind for kind in (self.counts > 1, listed >= 0)):
            for part, own in zip(self.parts, self.placed, strict=True):
                stars = np.unique(part.star[eligible[part.star]])
                stars = stars[np.argsort(-merit[stars], kind="stable")]
                points, sides = (
                    self.tree.data[stars] - as_points(own.low),
                    as_points(own.high - own.low),
                )
                wanted[stars[best_in_cells(points, tuple(sides[::-1]), _CELLS, _PER_CELL)]] = True
        return replace(self.seen, listed=listed[self.seen.star])[wanted[self.seen.star]]

    def _means(self, values: Floats) -> Floats:
        star, count = self.seen.star, self.tree.n
        return np.bincount(star, values, count) / np.maximum(np.bincount(star, None, count), 1)

    def _scatter(self, points: Floats) -> Floats:
        """Return the rms distance of each star's points from their mean."""
        squares = [(axis - self._means(axis)[self.seen.star]) ** 2 for axis in points.T]
        return np.sqrt(self._means(squares[0] + squares[1]))


def medians(values: Floats, labels: Rows, count: int = 0) -> Floats:
    """Return the median of the values with each label 0, 1, 2...; any value if there are none."""
    if len(labels) == 0:
        return np.zeros(count)
    counts, ranked = np.bincount(labels, None, count), values[np.lexsort((values, labels))]
    starts = np.minimum(np.cumsum(counts) - counts, len(values) - 1)
    return np.asarray((ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2)


def _placed(pointing: Pointing, maps: dict[int, PixelMap]) -> Pointing:
    """Return a pointing where some maps put it, with a box that just holds its sources."""
    places = np.empty((len(pointing.owners), 2))
    for n in pointing.frames:
        own = pointing.owners == n
        places[own] = maps[n](pointing.sources.pixels[own])
    size = float(np.sqrt(abs(np.linalg.det(maps[pointing.frames[0]].matrix))))
    rim = places if len(places) else as_points([pointing.centre])
    low, high = complex(*rim.min(axis=0) - size), complex(*rim.max(axis=0) + size)
    return replace(pointing, places=as_complex(places), low=low, high=high, pixel_size=size)


def _merged(pointings: list[Pointing]) -> Floats:
    """Return the mean place of each clump of sources."""
    points = as_points(np.concatenate([pointing.places for pointing in pointings]))
    limits = np.concatenate([pointing.tolerances for pointing in pointings])
    a, b = KDTree(points).query_pairs(limits.max(initial=0), output_type="ndarray").T
    close = np.hypot(*(points[a] - points[b]).T) < np.minimum(limits[a], limits[b])
    graph = sparse.coo_matrix((np.ones(close.sum()), (a[close], b[close])), (len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    sums = np.stack([np.bincount(labels, column) for column in points.T], axis=-1)
    return np.asarray(sums / np.bincount(labels)[:, None])
