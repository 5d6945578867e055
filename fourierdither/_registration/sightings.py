"""The sources that several placed frames have in common, and those of them worth measuring."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core.pixel_map import PixelMap
from .._stars.finder import best_in_cells
from .network import LEADERS, sites
from .pointing import STILL, Pointing, as_complex

Array = NDArray[Any]

# The best few stars are measured in each cell of a grid over a pointing. Some 200 stars bring the
# error of a shift down to that of the distortion.
_CELLS, _PER_CELL = 5, 8


@dataclass(frozen=True)
class Sightings:
    """Each array has a row for each time that a frame shows a star, or any other source."""

    star: Array
    pointing: Array
    frame: Array
    pixels: Array
    strength: Array
    radius: Array
    """Of the window that suits it, on the plane."""
    width: Array
    flux: Array

    def __getitem__(self, rows: Any) -> Sightings:
        return Sightings(*(getattr(self, field.name)[rows] for field in fields(self)))

    def renumbered(self) -> Sightings:
        """Number the stars from 0, without gaps."""
        return replace(self, star=np.unique(self.star, return_inverse=True)[1])

    def of_stars_in(self, pointing: int) -> Sightings:
        return self[np.isin(self.star, self.star[self.pointing == pointing])].renumbered()

    def by_frame(self) -> dict[int, Array]:
        """Return the rows of each frame."""
        order = np.argsort(self.frame, kind="stable")
        numbers, starts = np.unique(self.frame[order], return_index=True)
        return dict(zip(numbers.tolist(), np.split(order, starts)[1:], strict=True))

    def on_plane(self, maps: dict[int, PixelMap], pixels: Array) -> tuple[Array, Array]:
        """Return the place of a pixel position for each row, and the map's Jacobian there."""
        places, jacobians = np.empty_like(pixels), np.empty((len(pixels), 2, 2))
        for n, rows in self.by_frame().items():
            places[rows], jacobians[rows] = maps[n](pixels[rows]), maps[n].jacobian(pixels[rows])
        return places, jacobians

    def in_pixels(self, maps: dict[int, PixelMap], places: Array) -> Array:
        """Return where a place for each row lies on that row's frame."""
        pixels = np.empty_like(places)
        for n, rows in self.by_frame().items():
            pixels[rows] = maps[n].locate(places[rows])
        return pixels


def link(
    pointings: Sequence[Pointing], anchors: Sequence[int], maps: dict[int, PixelMap]
) -> Sightings:
    """Find the sources that lie at one place, in pointings that have the same anchor."""
    parts, stars = [], 0
    for anchor, size in zip(*np.unique(anchors, return_counts=True), strict=True):
        if size > 1:
            members = np.flatnonzero(np.equal(anchors, anchor))
            columns, count = _link_group([pointings[n] for n in members.tolist()], maps)
            columns[0], columns[1] = columns[0] + stars, members[columns[1]]
            parts.append(columns)
            stars += count
    return Sightings(*(np.concatenate(column) for column in zip(*parts, strict=True))).renumbered()


def _link_group(pointings: list[Pointing], maps: dict[int, PixelMap]) -> tuple[list[Array], int]:
    places = [_places(pointing, maps) for pointing in pointings]
    boxes = [(here.min(axis=0), here.max(axis=0)) for here in places]
    zooms = [np.sqrt(abs(np.linalg.det(maps[p.frames[0]].matrix))) for p in pointings]
    tolerances = [
        p.tolerances * zoom / p.pixel_size for p, zoom in zip(pointings, zooms, strict=True)
    ]
    groups = sites(
        [complex(as_complex((low + high) / 2)) for low, high in boxes], [p.reach for p in pointings]
    )
    # A few pointings spread through each site list the stars, and all are compared with that list.
    listing = [n for group in groups for n in group[:: -(-len(group) // (2 * LEADERS))]]
    tree = KDTree(_merged([places[n] for n in listing], [tolerances[n] for n in listing]))

    rows, linked, covering = [], [], np.zeros(tree.n)
    for n, (pointing, here, (low, high)) in enumerate(zip(pointings, places, boxes, strict=True)):
        distances, stars = tree.query(here)
        close = np.flatnonzero(distances < tolerances[n])
        close = close[
            np.unique(stars[close] + tree.n * pointing.owners[close], return_index=True)[1]
        ]
        sources = pointing.sources[close]
        where = stars[close], np.full(len(close), n), pointing.owners[close], sources.pixels
        sizes = sources.radius * zooms[n], np.nan_to_num(sources.width, nan=1) * zooms[n]
        rows.append((*where, sources.strength, *sizes, sources.flux))
        linked.append(here[close])
        inside = tree.query_ball_point((low + high) / 2, np.max(high - low) / 2, p=np.inf)
        inside = np.array(inside, int)
        covering[
            inside[np.all((tree.data[inside] >= low) & (tree.data[inside] <= high), axis=1)]
        ] += 1
    columns = [np.concatenate(column) for column in zip(*rows, strict=True)]

    star, strength = columns[0], columns[4]
    counts = np.bincount(np.unique(star + tree.n * columns[1]) % tree.n, minlength=tree.n)
    # Two cosmic rays may fall at one place, but hardly three, or one in every fourth frame.
    real = counts >= np.maximum(np.clip(covering, 2, 3), covering / 4)
    # A blemish of the detector holds its pixels better than its place on the sky.
    on_sky, on_chip = (_scatter(where, star, tree.n) for where in (np.vstack(linked), columns[3]))
    real &= on_sky < np.maximum(2 * on_chip, STILL / 2)
    merit = counts * np.exp(
        np.bincount(star, np.log(strength), tree.n)
        / np.maximum(np.bincount(star, None, tree.n), 1)
        / 2
    )
    wanted = np.zeros(tree.n, bool)
    for (stars, *_), (low, high) in zip(rows, boxes, strict=True):
        stars = np.unique(stars[real[stars]])
        stars = stars[np.argsort(-merit[stars], kind="stable")]
        shape = tuple(high - low + 1)[::-1]
        wanted[stars[best_in_cells(tree.data[stars] - low, shape, _CELLS, _PER_CELL)]] = True
    return [column[wanted[star]] for column in columns], tree.n


def _scatter(points: Array, star: Array, count: int) -> Array:
    """Return the rms distance of each star's points from their mean."""
    totals, points = np.maximum(np.bincount(star, None, count), 1), points.T
    means = np.array([np.bincount(star, axis, count) / totals for axis in points])
    squares = np.sum((points - means[:, star]) ** 2, axis=0)
    return np.asarray(np.sqrt(np.bincount(star, squares, count) / totals))


def _places(pointing: Pointing, maps: dict[int, PixelMap]) -> Array:
    places = np.empty((len(pointing.owners), 2))
    for n in pointing.frames:
        own = pointing.owners == n
        places[own] = maps[n](pointing.sources.pixels[own])
    return places


def _merged(places: list[Array], tolerances: list[Array]) -> Array:
    """Return the mean place of each clump of sources."""
    points, limits = np.concatenate(places), np.concatenate(tolerances)
    a, b = KDTree(points).query_pairs(limits.max(), output_type="ndarray").T
    close = np.hypot(*(points[a] - points[b]).T) < np.minimum(limits[a], limits[b])
    graph = sparse.coo_matrix((np.ones(close.sum()), (a[close], b[close])), (len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    sums = np.stack([np.bincount(labels, column) for column in points.T], axis=-1)
    return np.asarray(sums / np.bincount(labels)[:, None])
