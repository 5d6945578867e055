"""Division of the field into tiles across which the offsets change little."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .kernel import TAPS
from .phases import DEGENERATE, noise_amplification
from .stack import Stack

# Output pixels along a tile's side: its working arrays then stay in the processor's cache.
_LARGEST = 512
_SMALLEST = 8  # input pixels
_STRIP = 64  # input pixels; the compiled filters waste nothing on a multiple of this width
# Input pixels. On fewer, the compiled filters would save a few milliseconds and be compiled for it.
_WORTH_COMPILING = 600**2
_JUDGED = 64  # boxes whose offsets are held at one time
# The limits below are on the change of the offsets across a tile, in pixels, times the noise
# amplification. One solution errs by about 0.4 of that change, in units of a star's peak.
_UNIFORM = 2e-4
# A blend of the corners' solutions cancels the first order, and errs by about the change squared.
_BLENDABLE = 0.022
# Beyond this the blend errs by per cents. Only the surroundings of a degenerate line get there.
_HOPELESS = 0.15
# The offsets in the middle of a tile may depart by this much from the corners' mean.
_CURVATURE = 5e-4
# Only lookup tables bend the offsets within so few pixels. They are known to about 0.01 px, so
# following every kink would cost ten times the time and gain nothing.
_TABLE_CELL, _TABLE_CURVATURE = 64, 2.5e-3


@dataclass(frozen=True)
class PatternTile:
    """A box of reference pixels, with the offsets at its centre or else at its four corners."""

    box: Box
    offsets: NDArray[np.float64]
    degenerate: bool = False

    def blend(self, samples: tuple[int, int], dtype: Any = np.float64) -> NDArray[Any]:
        """Return each solution's share in each output pixel.

        Shares run linearly from corner to corner, so that neighbouring tiles meet without a seam.
        """
        ny, nx = self.box.shape[0] * samples[0], self.box.shape[1] * samples[1]
        if len(self.offsets) == 1:
            return np.ones((1, ny, nx), dtype)
        down, across = (np.arange(size, dtype=dtype) / size for size in (ny, nx))
        rows, columns = np.array([1 - down, down]), np.array([1 - across, across])
        return (rows[:, None, :, None] * columns[:, None]).reshape(4, ny, nx)


def interior(stack: Stack) -> Box | None:
    """Return the part of the region whose taps all fall on the frames; None if it is small."""
    offsets = stack.field.over(stack.region, 5)
    sizes = np.array([frame.data.shape[::-1] for frame in stack.frames])
    # One more pixel allows for the offsets between the places that were sampled.
    x0, y0 = (1 - TAPS[0] - np.floor(offsets)).max(axis=(0, 1, 2)).astype(int).tolist()
    x1, y1 = (sizes - 1 - TAPS[-1] - np.floor(offsets)).min(axis=(0, 1, 2)).astype(int).tolist()
    box = stack.region.overlap(Box(y0, y1, x0, x1))
    return box if np.prod(box.shape) >= _WORTH_COMPILING else None


def plan_tiles(stack: Stack) -> list[PatternTile]:
    """Cover the region with tiles, smaller where the offsets vary fast or the pattern is poor."""
    region, inner = stack.region, interior(stack)
    height, width = (max(_LARGEST // k // _SMALLEST, 1) * _SMALLEST for k in stack.subsample)
    if inner is None:
        boxes = list(region.split(height, width))
    else:
        boxes = _inner_boxes(inner, height, -(-width // _STRIP) * _STRIP)
        for side in _rim(region, inner):
            length = max(height * width // (min(side.shape) + len(TAPS)), height, width)
            boxes += side.split(length, length)
        # The rim's tiles hold the interpreter's lock, so they should not all come at once.
        boxes.sort(key=lambda box: box.centre[::-1])
    if stack.field.varies:
        return _refine(stack, boxes)
    offsets = stack.field.at(*region.centre)[None]
    return [PatternTile(box, offsets) for box in boxes]


def _inner_boxes(inner: Box, height: int, width: int) -> list[Box]:
    """Divide a box into ones of a given shape, but for the last along each axis."""
    corners = product(range(inner.y0, inner.y1, height), range(inner.x0, inner.x1, width))
    return [Box.of((height, width)).shifted(x, y).overlap(inner) for y, x in corners]


def _rim(outer: Box, inner: Box) -> list[Box]:
    """Return the four sides and the four corners that lie around an inner box."""
    rows = pairwise((outer.y0, inner.y0, inner.y1, outer.y1))
    columns = pairwise((outer.x0, inner.x0, inner.x1, outer.x1))
    sides = (Box(*y, *x) for y, x in product(rows, columns))
    return [side for side in sides if not side.empty and side != inner]


def _refine(stack: Stack, boxes: list[Box]) -> list[PatternTile]:
    """Halve the boxes until each can be solved as one tile. Many are judged at once."""
    tiles = []
    while boxes:
        judged = [
            pair
            for first in range(0, len(boxes), _JUDGED)
            for pair in _judge(stack, boxes[first : first + _JUDGED])
        ]
        tiles += [tile for _, tile in judged if tile]
        halves = ((box, max(-(-max(box.shape) // 2), _SMALLEST)) for box, t in judged if not t)
        boxes = [part for box, size in halves for part in box.split(size, size)]
    return tiles


def _judge(stack: Stack, boxes: list[Box]) -> Iterator[tuple[Box, PatternTile | None]]:
    """Yield each box with its tile, or with None if it must be divided."""
    y0, y1, x0, x1 = np.array(boxes).T
    y, x = np.linspace(y0, y1, 3, axis=1), np.linspace(x0, x1, 3, axis=1)
    offsets = stack.field.at(x[:, None], y[:, :, None])
    amplification = noise_amplification(offsets, stack.subsample, stack.frame_weights)
    least, most = amplification.min(axis=(1, 2)), amplification.max(axis=(1, 2))
    steps = np.maximum(np.ptp(offsets, axis=1), np.ptp(offsets, axis=2)).max(axis=(1, 2, 3))
    changes = steps * np.minimum(most, 10 * DEGENERATE)
    corners, centres = offsets[:, ::2, ::2].reshape(len(boxes), 4, -1, 2), offsets[:, 1, 1]
    curvatures = np.abs(corners.mean(axis=1) - centres).max(axis=(1, 2))
    for n, (box, change) in enumerate(zip(boxes, changes.tolist(), strict=True)):
        side, degenerate = max(box.shape), bool(most[n] > DEGENERATE)
        straight = curvatures[n] <= (_CURVATURE if side > _TABLE_CELL else _TABLE_CURVATURE)
        if least[n] > DEGENERATE:
            yield box, PatternTile(box, corners[n], degenerate=True)
        elif change <= _UNIFORM:
            yield box, PatternTile(box, centres[n, None], degenerate)
        elif (change <= _BLENDABLE and straight) or side <= _SMALLEST:
            yield box, PatternTile(box, corners[n], degenerate or change > _HOPELESS)
        else:
            yield box, None
