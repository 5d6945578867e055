"""One list of sources on the plane, from what the finder saw in each frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .finder import Sources
from .statistics import Array, Indices, group_medians, renumbered

# Detections are one source if they lie within this many pixels, or this many of their sigmas.
_MATCH_PIXELS, _MATCH_SIGMAS = 2.0, 1.5
# At r sigma from a star, a knot of its rings or spikes has under this share of its flux, over r^2.
_GLARE = 1.0
# So many sources are kept in each cell of a grid that has this many along a frame's side.
_PER_CELL, _CELLS = 48, 8
# No star is sharper than this sigma, in pixels: the pixel alone gives 0.29.
_LEAST_SIGMA = 0.4


@dataclass(frozen=True, eq=False)
class View:
    """The sources that one frame covers, with a row for each."""

    number: int
    """That of the input frame."""
    source: Indices
    """Rows of the catalogue, in order."""
    pixels: Array
    """(x, y) in the frame: where it was detected, or else where the catalogue puts it."""
    sigma: Array
    """The detection's width on the plane; NaN if there was none."""
    signal_to_noise: Array
    """The detection's; 0 if there was none."""
    side: float
    """That of the frame's pixels, on the plane."""


@dataclass(frozen=True, eq=False)
class Matches:
    """The sources of a set before they are fitted, the brightest first."""

    places: Array
    flux: Array
    """A rough one, on the stack's scale."""
    sigma: Array
    is_confirmed: NDArray[np.bool_]
    """Whether half of the frames that cover it show it, and two of them if there are two.

    What may be a ring or a spike of a brighter source is not confirmed.
    """
    views: list[View]


class _Detections(NamedTuple):
    """A row for each. Lengths are on the plane, but for ``pixels``."""

    frame: Indices
    pixels: Array
    places: Array
    flux: Array
    sigma: Array
    significance: Array
    reach: Array
    """Within this, another is of the same source."""


def pixel_side(pixel_map: PixelMap) -> float:
    """Return the side of a frame's typical pixel, on the plane."""
    (a, b), (c, d) = pixel_map.matrix
    return float(np.sqrt(abs(a * d - b * c)))


def is_crowded(places: Array, flux: Array, radius: float) -> NDArray[np.bool_]:
    """Return which sources have one of a tenth of their light, or more, within a radius."""
    _, nearest = KDTree(places).query(places, [2, 3, 4], 0, 2, radius)
    return np.asarray(np.append(flux, 0)[nearest].max(axis=1) > flux / 10)


def match_detections(
    frames: Sequence[Frame], found: Mapping[int, tuple[Sources, float]], boxes: Mapping[int, Box]
) -> Matches:
    """Merge the detections within a box of each placed frame."""
    maps = {n: m for n in found if (m := frames[n].pixel_map) is not None}
    parts = [_on_plane(n, *found[n], maps[n], boxes[n]) for n in maps]
    if not any(len(part.frame) for part in parts):
        return Matches(np.empty((0, 2)), np.empty(0), np.empty(0), np.empty(0, bool), [])
    seen = _Detections._make(map(np.concatenate, zip(*parts, strict=True)))
    source = _merge(seen.places, seen.reach, seen.significance)
    # Of two detections of one source in a frame, the one with the higher peak comes first.
    rows = np.unique(seen.frame * len(source) + source, return_index=True)[1]
    extent = np.median([pixel_side(m) * np.sqrt(np.prod(boxes[n].shape)) for n, m in maps.items()])
    best = _best_in_area(source[rows], seen.places[rows] / extent, seen.significance[rows])
    rows = rows[np.isin(source[rows], best)]
    seen, source = _Detections._make(column[rows] for column in seen), renumbered(source[rows])

    count = len(best)
    source = np.argsort(np.argsort(-group_medians(source, seen.flux, count), kind="stable"))[source]
    x, y, flux, sigma = (
        group_medians(source, column, count) for column in (*seen.places.T, seen.flux, seen.sigma)
    )
    tree = KDTree(np.column_stack([x, y]))
    views = [_view(n, maps[n], boxes[n], tree, seen, source) for n in maps]
    covering = np.concatenate([view.source for view in views])
    showing = covering[np.concatenate([view.signal_to_noise for view in views]) > 0]
    chances, sightings = (np.bincount(rows, minlength=count) for rows in (covering, showing))
    confirmed = sightings >= np.maximum(chances / 2, np.clip(chances, 1, 2))
    return Matches(tree.data, flux, sigma, confirmed & ~_in_glare(tree, flux, sigma), views)


def _on_plane(
    number: int, sources: Sources, noise: float, pixel_map: PixelMap, box: Box
) -> _Detections:
    sources, side = sources[_inside(sources.pixels, box)], pixel_side(pixel_map)
    width = np.where(sources.width > 0, sources.width, sources.radius / 3).clip(_LEAST_SIGMA)
    flux = np.where(sources.flux > 0, sources.flux, sources.strength)
    return _Detections(
        np.full(len(sources), number),
        sources.pixels,
        pixel_map(sources.pixels),
        flux * side**2,
        width * side,
        flux / (noise * np.sqrt(4 * np.pi) * width),
        side * np.maximum(_MATCH_PIXELS, _MATCH_SIGMAS * width),
    )


def _view(
    number: int, pixel_map: PixelMap, box: Box, tree: KDTree, seen: _Detections, source: Indices
) -> View:
    """Return the catalogue's sources within a box of a frame. Detections are sorted by frame."""
    bounds = pixel_map.bounds(box)
    near = tree.query_ball_point(bounds.centre, max(bounds.shape) / 2, np.inf)
    near = np.sort(np.array(near, np.intp))
    pixels = pixel_map.locate(tree.data[near], 1e-3)
    near, pixels = near[_inside(pixels, box)], pixels[_inside(pixels, box)]
    first, last = np.searchsorted(seen.frame, [number, number + 1])
    _, at, rows = np.intersect1d(near, source[first:last], assume_unique=True, return_indices=True)
    sigma, signal = np.full(len(near), np.nan), np.zeros(len(near))
    pixels[at], sigma[at] = seen.pixels[first + rows], seen.sigma[first + rows]
    signal[at] = seen.significance[first + rows]
    return View(number, near, pixels, sigma, signal, pixel_side(pixel_map))


def _best_in_area(source: Indices, places: Array, significance: Array) -> Indices:
    """Return the sources to measure, given each detection's place in units of a frame's side.

    Hits pile up in a deep stack, and to measure them all in every frame would take a time that
    grows as the square of the number of frames.
    """
    sightings, first = np.bincount(source), np.unique(source, return_index=True)[1]
    cell = renumbered(np.floor(places[first] * _CELLS) @ [1, 1j])
    order = np.lexsort((-np.bincount(source, significance), sightings == 1, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return np.sort(order[rank < _PER_CELL])


def _in_glare(tree: KDTree, flux: Array, sigma: Array) -> NDArray[np.bool_]:
    """Return which sources are so faint beside another that they may be its rings or spikes."""
    distance, nearest = tree.query(tree.data, [2, 3, 4, 5])
    bright, width = np.append(flux, 0)[nearest], np.append(sigma, 1)[nearest]
    glare = _GLARE * bright * (width / np.maximum(distance, width)) ** 2
    return np.asarray(flux < np.max(glare * (width < 1.5 * sigma[:, None]), axis=1))


def _inside(pixels: Array, box: Box) -> NDArray[np.bool_]:
    low, high = (box.x0 - 0.5, box.y0 - 0.5), (box.x1 - 0.5, box.y1 - 0.5)
    return np.asarray(((pixels > low) & (pixels < high)).all(axis=1))


def _merge(places: Array, reach: Array, significance: Array) -> Indices:
    """Return the number of the source that each detection belongs to."""
    # The best detection in each small cell stands for the rest, so a deep stack has few pairs.
    order = np.argsort(-significance, kind="stable")
    cells = np.floor(places[order] / (reach.min() / 2))
    _, firsts, cell = np.unique(cells @ [1, 1j], return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(firsts))
    best = order[np.sort(firsts)]
    distance, neighbour = KDTree(places[best]).query(places[best], 8, 0, 2, reach.max())
    # A broad detection, such as a galaxy, does not swallow a sharp one that lies on it.
    reaches = np.append(reach[best], 0)
    close = distance < np.minimum(reaches[:-1, None], reaches[neighbour])
    leader = np.where(close, neighbour, len(best)).min(axis=1)
    while (leader[leader] != leader).any():
        leader = leader[leader]
    source = np.empty(len(places), np.intp)
    source[order] = renumbered(leader)[rank[cell]]
    return source
