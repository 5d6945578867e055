"""A rough image of the scene: at each place, the median of the frames' nearest good samples.

Hits only add light, so of an even number the lower middle one is taken, and of three the lowest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .cutouts import Cutouts, find_pixel, sample_at

Values = NDArray[np.float32]
Counts = NDArray[np.int32]

# Over this many pixels a map is straight enough to find the nearest sample.
_RUN = 32
_NONE = np.float32(-np.inf)


class RoughScene(NamedTuple):
    """What the frames' nearest good samples show at some places."""

    value: Values
    """NaN if there is none."""
    highest: Values
    depth: Counts
    """How many frames have a good sample there."""


def rough_scene(cutouts: Cutouts, shape: tuple[int, int]) -> RoughScene:
    """Return images of the area, of this shape, for which the cutouts were read."""
    (value, highest), depth = np.empty((2, *shape), np.float32), np.zeros(shape, np.int32)
    found = RoughScene(value, highest, depth)
    ranked = np.empty((max(len(cutouts.frame) // 2 + 1, 3), shape[1]), np.float32)
    _rank(cutouts, ranked, np.empty(shape[1], np.float32), np.empty(_RUN, np.int32), found)
    return found


def rough_values(cutouts: Cutouts, samples: NDArray[np.intp]) -> tuple[Values, Values]:
    """Return the rough scene at the very positions of some samples, and the lowest frame there."""
    found = np.empty((2, len(samples)), np.float32)
    _rank_at(cutouts, samples, np.empty(len(cutouts.frame), np.float32), found)
    return found[0], found[1]


@inlined
def _middle(depth: int) -> int:
    """Return how many of so many samples lie above the one that is taken."""
    return max(depth // 2, min(depth - 1, 2))


@kernel
def _rank_at(cutouts: Cutouts, samples: NDArray[np.intp], ranked: Values, out: Values) -> None:
    for n, target in enumerate(samples):
        depth = 0
        for k in range(len(cutouts.frame)):
            column, row = find_pixel(cutouts, k, float(cutouts.x[target]), float(cutouts.y[target]))
            sample = sample_at(cutouts, k, column, row)
            if sample >= 0 and not cutouts.bad[sample]:
                value = cutouts.value[sample]
                for rank in range(depth):
                    ranked[rank], value = max(ranked[rank], value), min(ranked[rank], value)
                ranked[depth] = value
                depth += 1
        out[0, n] = ranked[_middle(depth)] if depth else np.nan
        out[1, n] = ranked[depth - 1] if depth else np.nan


@kernel
def _rank(cutouts: Cutouts, ranked: Values, line: Values, offsets: Counts, out: RoughScene) -> None:
    """Each frame's row of samples sinks through the rows of ``ranked``, the highest first."""
    height, width = out.depth.shape
    for y in range(height):
        for rank in range(len(ranked)):
            for x in range(width):
                ranked[rank, x] = _NONE
        for k in range(len(cutouts.frame)):
            _read_line(cutouts, k, y, line, offsets)
            for x in range(width):
                out.depth[y, x] += line[x] > _NONE
            for rank in range(min(k + 1, len(ranked))):
                for x in range(width):
                    held, value = ranked[rank, x], line[x]
                    ranked[rank, x], line[x] = max(held, value), min(held, value)
        for x in range(width):
            depth = out.depth[y, x]
            out.value[y, x] = ranked[np.uint64(_middle(depth)), x] if depth else np.nan
            out.highest[y, x] = ranked[0, x]


@inlined
def _read_line(cutouts: Cutouts, k: int, y: int, line: Values, offsets: Counts) -> None:
    """Write the k-th cutout's good samples that are nearest to a row of places."""
    values, bad, box = cutouts.value, cutouts.bad, cutouts.boxes
    start, rows, columns = cutouts.start[k], box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
    across, down = cutouts.inverse[k, 0, 0], cutouts.inverse[k, 1, 0]
    for run in range(0, len(line), _RUN):
        column, row = find_pixel(cutouts, k, float(run), float(y))
        column, row, last = column + 0.5, row + 0.5, min(_RUN, len(line) - run) - 1
        left, top = np.floor(column), np.floor(row)
        is_level = (0 <= top < rows) & (np.floor(row + last * down) == top)
        in_step = (0 <= left < columns - last) & (np.floor(column + last * across) == left + last)
        if is_level & in_step:
            source, target = np.uint64(start + int(top) * columns + int(left)), np.uint64(run)
            for i in range(np.uint64(last + 1)):
                value = values[source + i]
                line[target + i] = _NONE if bad[source + i] else value
            continue
        # In a loop of their own the offsets are worked out on vectors. Off the cutout they are -1.
        for i in range(last + 1):
            step = np.float64(np.int32(i))
            u, v = np.floor(column + step * across), np.floor(row + step * down)
            inside = (u >= 0) & (u < columns) & (v >= 0) & (v < rows)
            offsets[i] = np.int32(v * columns + u if inside else -1.0)
        for i in range(last + 1):
            sample = np.uint64(start + max(offsets[i], 0))
            value = values[sample]
            line[np.uint64(run + i)] = _NONE if bad[sample] | (offsets[i] < 0) else value
