"""The division of output points into stamps.

A stamp is the points that lie on one square of 2 x 2 pixels of one frame, the anchor. They share a
window of samples. The squares belong to the frame and not to the output grid, so frames that are
translations of the anchor give every stamp the same window.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._core.scalars import double, single, unsigned
from .._scene.cutouts import MOST_FRAMES, Cutouts, find_pixel
from .._scene.windows import WIDEST
from .tile import Indices, Tile

# A stamp's side in the anchor's pixels. It costs least, and a longer period would show in fluxes.
SIDE = 2
# Frames are dealt into more groups where a window would hold more samples, since the cost of a
# solve grows with their cube.
MOST_SAMPLES = 192
# To blur frames by a Gaussian, a window reaches this many of its sigmas beyond a stamp's edge.
BLUR_REACH = 3.0
# A point this near before a pixel's edge counts as beyond it, so that rounding does not decide.
TIE = 1.3e-3


class Stamps(NamedTuple):
    """A rectangle of stamps, with a linked list of the points in each."""

    anchor: int
    top: int
    left: int
    """The row and the column of the first stamp's first pixel, in the anchor's cutout."""
    across: int
    first: NDArray[np.int32]
    """For each stamp, its first point; -1 if it has none."""
    following: NDArray[np.int32]
    """For each point, the next of its stamp."""
    phases: NDArray[np.float32]
    """For each point, its (y, x) within its stamp, from 0 to 1."""

    @classmethod
    def of(
        cls,
        cutouts: Cutouts,
        tile: Tile,
        anchor: int,
        patches: Indices,
        drifts: NDArray[np.float64],
        places: NDArray[np.float64],
        lists: tuple[NDArray[np.int32], NDArray[np.float32]],
    ) -> Stamps:
        """List the points of some patches, given the (2, n) corners of those in the anchor.

        ``drifts`` are added to each patch's column and row. ``lists`` is room for
        ``following`` and ``phases``.
        """
        origin = cutouts.boxes[anchor, ::2]
        low = (np.floor(places.min(axis=1)[::-1]).astype(int) + origin - 2) // SIDE
        high = (np.ceil(places.max(axis=1)[::-1]).astype(int) + origin + 2) // SIDE
        (top, left), (down, across) = (SIDE * low - origin).tolist(), (high - low + 1).tolist()
        first = np.full(down * across, -1, np.int32)
        stamps = cls(int(anchor), top, left, across, first, *lists)
        _list_points(cutouts, tile, patches, np.ascontiguousarray(drifts), stamps)
        return stamps

    @property
    def used(self) -> Indices:
        return np.flatnonzero(self.first >= 0)


@kernel
def _list_points(
    cutouts: Cutouts, tile: Tile, patches: Indices, drifts: NDArray[np.float64], stamps: Stamps
) -> None:
    (height, width), side, anchor = tile.x.shape, tile.patch, stamps.anchor
    down, across = len(stamps.first) // stamps.across, (width + side - 1) // side
    for n, patch in enumerate(patches):
        top, left = patch // across * side, patch % across * side
        bottom, right = min(top + side, height), min(left + side, width)
        middle = ((top + bottom) // 2, (left + right) // 2)
        x0, y0 = tile.x[middle], tile.y[middle]
        column, row = find_pixel(cutouts, anchor, double(x0), double(y0))
        _, _, a, b, c, d = _pixel_near(cutouts, anchor, column, row)
        scale = 1 / (a * d - b * c) / SIDE
        ux, uy = single(d * scale), single(-b * scale)
        vx, vy = single(-c * scale), single(a * scale)
        u0 = single((column + drifts[0, n] + 0.5 - stamps.left) / SIDE)
        v0 = single((row + drifts[1, n] + 0.5 - stamps.top) / SIDE)
        for i in range(unsigned(top), unsigned(bottom)):
            for j in range(unsigned(left), unsigned(right)):
                dx, dy = tile.x[i, j] - x0, tile.y[i, j] - y0
                u, v = u0 + ux * dx + uy * dy, v0 + vx * dx + vy * dy
                p = min(max(int(u + single(TIE / SIDE)), 0), stamps.across - 1)
                q = min(max(int(v + single(TIE / SIDE)), 0), down - 1)
                point, stamp = i * unsigned(width) + j, unsigned(q * stamps.across + p)
                stamps.following[point], stamps.first[stamp] = stamps.first[stamp], point
                stamps.phases[point, 0] = v - single(q)
                stamps.phases[point, 1] = u - single(p)


@inlined
def _pixel_near(
    cutouts: Cutouts, k: int, column: float, row: float
) -> tuple[float, float, float, float, float, float]:
    """Return the position of a point of a cutout, and there the elements of d(x, y) / d(pixel)."""
    box, m = cutouts.boxes, cutouts.inverse
    height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
    i, j = min(max(int(row + 0.5), 0), height - 1), min(max(int(column + 0.5), 0), width - 1)
    sample, scale = cutouts.start[k] + i * width + j, m[k, 0, 0] * m[k, 1, 1]
    scale = 1 / (scale - m[k, 0, 1] * m[k, 1, 0])
    a, b, c, d = m[k, 1, 1] * scale, -m[k, 0, 1] * scale, -m[k, 1, 0] * scale, m[k, 0, 0] * scale
    if 0 < i < height - 1 and 0 < j < width - 1:
        a = (double(cutouts.x[sample + 1]) - cutouts.x[sample - 1]) / 2
        b = (double(cutouts.x[sample + width]) - cutouts.x[sample - width]) / 2
        c = (double(cutouts.y[sample + 1]) - cutouts.y[sample - 1]) / 2
        d = (double(cutouts.y[sample + width]) - cutouts.y[sample - width]) / 2
    x = cutouts.x[sample] + a * (column - j) + b * (row - i)
    return x, cutouts.y[sample] + c * (column - j) + d * (row - i), a, b, c, d


@kernel
def locate_stamp(
    cutouts: Cutouts, stamps: Stamps, stamp: int
) -> tuple[float, float, float, float, float, float]:
    """Return the position of a stamp's middle, and there the elements of d(x, y) / d(pixel)."""
    row = stamps.top + stamp // stamps.across * SIDE + (SIDE - 1) / 2
    column = stamps.left + stamp % stamps.across * SIDE + (SIDE - 1) / 2
    return _pixel_near(cutouts, stamps.anchor, column, row)


@inlined
def blur_index(tile: Tile, point: int) -> int:
    """Return where `Tile.blurs` holds the blurs at a point."""
    width = tile.x.shape[1]
    across = (width + tile.patch - 1) // tile.patch
    patch = point // width // tile.patch * across + point % width // tile.patch
    return min(patch, tile.blurs.shape[1] - 1)


@kernel
def plan_groups(tile: Tile, members: Indices, patch: int) -> tuple[int, int]:
    """Return into how many groups some cutouts are dealt, and how many samples each one gives.

    The window grows where the frames are sharper than the target, and must be blurred.
    """
    weight = excess = 0.0
    for k in members:
        lacking = (
            tile.target[0] + tile.target[2] - tile.blurs[k, patch, 0] - tile.blurs[k, patch, 2]
        )
        weight += tile.weights[k]
        excess += tile.weights[k] * lacking / (2 * tile.areas[k])
    radius = SIDE / 2 + BLUR_REACH * np.sqrt(max(excess / weight, 0.0))
    needed = min(int(np.pi * radius * radius / 4 + 0.5) * 4, WIDEST)
    most = min(max(MOST_SAMPLES // needed, 1), MOST_FRAMES)
    groups = (len(members) + most - 1) // most
    return groups, max(tile.windows[(len(members) - 1) // groups], needed)
