"""One list of sources on the plane, from what the finder saw in each frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .finder import Sources
from .statistics import Array, Indices, group_medians

# Detections are one source if they lie within this many pixels, or this many of their sigmas.
_MATCH_PIXELS, _MATCH_SIGMAS = 2.0, 1.5
# At r sigma from a star, a knot of its rings or spikes has under this share of its flux, over r^2.
_GLARE = 1.0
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
    is_confirmed: NDArray[np.bool_]
    """Whether half of the frames that cover it show it, and two of them if there are two.

    What may be a ring or a spike of a brighter source is not confirmed.
    """
    views: list[View]


def pixel_side(pixel_map: PixelMap) -> float:
    """Return the side of a frame's typical pixel, on the plane."""
    (a, b), (c, d) = pixel_map.matrix
    return float(np.sqrt(abs(a * d - b * c)))


def match_detections(
    frames: Sequence[Frame], found: Mapping[int, tuple[Sources, float]], boxes: Mapping[int, Box]
) -> Matches:
    """Merge the detections within a box of each placed frame."""
    maps = {n: m for n in found if (m := frames[n].pixel_map) is not None}
    own = {n: found[n][0][_inside(found[n][0].pixels, boxes[n])] for n in maps}
    counts = [len(sources) for sources in own.values()]
    if not sum(counts):
        return Matches(np.empty((0, 2)), np.empty(0), np.empty(0, bool), [])
    every = Sources.joined(list(own.values()))
    places = np.concatenate([maps[n](sources.pixels) for n, sources in own.items()])
    sides = np.repeat([pixel_side(m) for m in maps.values()], counts)
    noise = np.repeat([found[n][1] for n in maps], counts)

    width = np.maximum(np.where(every.width > 0, every.width, every.radius / 3), _LEAST_SIGMA)
    flux = np.where(every.flux > 0, every.flux, every.strength)
    significance = flux / (noise * np.sqrt(4 * np.pi) * width)
    reach = sides * np.maximum(_MATCH_PIXELS, _MATCH_SIGMAS * width)
    source, count = _merge(places, reach, significance)
    fluxes = group_medians(source, flux, count)
    order = np.argsort(-fluxes, kind="stable")
    source = np.argsort(order)[source]
    centres = np.stack([group_medians(source, column, count) for column in places.T], axis=1)

    tree, views, ends = KDTree(centres), [], np.cumsum(counts)
    for (n, pixel_map), first, last in zip(maps.items(), ends - counts, ends, strict=True):
        bounds = pixel_map.bounds(boxes[n])
        near = tree.query_ball_point(bounds.centre, max(bounds.shape) / 2, np.inf)
        near = np.sort(np.array(near, np.intp))
        pixels = pixel_map.locate(centres[near], 1e-3)
        # Of two detections of one source, the one with the higher peak comes first.
        seen, rows = np.unique(source[first:last], return_index=True)
        covered = _inside(pixels, boxes[n])
        near, pixels = near[covered], pixels[covered]
        _, at, among = np.intersect1d(near, seen, assume_unique=True, return_indices=True)
        rows = first + rows[among]
        sigma, signal = np.full(len(near), np.nan), np.zeros(len(near))
        pixels[at], sigma[at] = every.pixels[rows], width[rows] * sides[rows]
        signal[at] = significance[rows]
        views.append(View(n, near, pixels, sigma, signal, pixel_side(pixel_map)))
    covering = np.concatenate([view.source for view in views])
    showing = covering[np.concatenate([view.signal_to_noise for view in views]) > 0]
    chances, sightings = (np.bincount(rows, minlength=count) for rows in (covering, showing))
    confirmed = sightings >= np.maximum(chances / 2, np.clip(chances, 1, 2))
    widths = group_medians(source, width * sides, count)
    confirmed &= ~_in_glare(tree, fluxes[order], widths)
    return Matches(centres, fluxes[order], confirmed, views)


def _in_glare(tree: KDTree, flux: Array, sigma: Array) -> NDArray[np.bool_]:
    """Return which sources are so faint beside another that they may be its rings or spikes."""
    distance, nearest = tree.query(tree.data, [2, 3, 4, 5])
    bright, width = np.append(flux, 0)[nearest], np.append(sigma, 1)[nearest]
    glare = _GLARE * bright * (width / np.maximum(distance, width)) ** 2
    return np.asarray(flux < np.max(glare * (width < 1.5 * sigma[:, None]), axis=1))


def _inside(pixels: Array, box: Box) -> NDArray[np.bool_]:
    low, high = (box.x0 - 0.5, box.y0 - 0.5), (box.x1 - 0.5, box.y1 - 0.5)
    return np.asarray(((pixels > low) & (pixels < high)).all(axis=1))


def _merge(places: Array, reach: Array, significance: Array) -> tuple[Indices, int]:
    """Return the number of the source that each detection belongs to, and how many there are."""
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
    leaders, numbers = np.unique(leader, return_inverse=True)
    source = np.empty(len(places), np.intp)
    source[order] = numbers[rank[cell]]
    return source, len(leaders)
