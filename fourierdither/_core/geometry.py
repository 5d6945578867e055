"""Rectangles of pixels, and offsets that vary across them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_interp_spline

# Offsets that differ by less, in pixels, differ by the rounding of the WCS.
_ROUNDING = 1e-6


class Box(NamedTuple):
    """The pixels ``[y0:y1, x0:x1]``."""

    y0: int
    y1: int
    x0: int
    x1: int

    @classmethod
    def of(cls, shape: Sequence[int]) -> Box:
        return cls(0, shape[0], 0, shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0

    @property
    def empty(self) -> bool:
        return min(self.shape) <= 0

    @property
    def centre(self) -> tuple[float, float]:
        """The (x, y) of the middle."""
        return (self.x0 + self.x1 - 1) / 2, (self.y0 + self.y1 - 1) / 2

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def within(self, outer: Box, samples: tuple[int, int] = (1, 1)) -> tuple[slice, slice]:
        """Index this box in an array that covers ``outer`` with ``samples`` per pixel."""
        y0, y1, x0, x1 = self.shifted(-outer.x0, -outer.y0)
        return slice(y0 * samples[0], y1 * samples[0]), slice(x0 * samples[1], x1 * samples[1])

    def shifted(self, dx: int, dy: int) -> Box:
        dx, dy = int(dx), int(dy)
        return Box(self.y0 + dy, self.y1 + dy, self.x0 + dx, self.x1 + dx)

    def grown(self, margin: int) -> Box:
        return Box(self.y0 - margin, self.y1 + margin, self.x0 - margin, self.x1 + margin)

    def overlap(self, other: Box) -> Box:
        y0, x0 = max(self.y0, other.y0), max(self.x0, other.x0)
        return Box(y0, max(y0, min(self.y1, other.y1)), x0, max(x0, min(self.x1, other.x1)))

    def split(self, height: int, width: int) -> Iterator[Box]:
        """Divide evenly into boxes no larger than this."""
        rows, columns = _cuts(self.y0, self.y1, height), _cuts(self.x0, self.x1, width)
        for y0, y1 in pairwise(rows):
            for x0, x1 in pairwise(columns):
                yield Box(y0, y1, x0, x1)


def _cuts(first: int, last: int, longest: int) -> list[int]:
    count = int(-((first - last) // longest))
    step = (last - first) / max(count, 1)
    return [round(float(first + n * step)) for n in range(count + 1)]


def from_nodes(
    box: Box, values: NDArray[np.float64], shape: tuple[int, int]
) -> NDArray[np.float64] | float:
    """Interpolate over a box from a square of even nodes that spans an image; one node is even."""
    if values.size == 1:
        return float(values.item())
    nodes = np.arange(len(values))
    down, across = (
        np.maximum(1 - np.abs(np.arange(a, b)[:, None] * nodes[-1] / max(side - 1, 1) - nodes), 0)
        for a, b, side in ((box.y0, box.y1, shape[0]), (box.x0, box.x1, shape[1]))
    )
    return np.asarray(down @ values @ across.T)


@dataclass(frozen=True)
class OffsetField:
    """Each frame's (dx, dy) as a smooth function of the position in the reference frame.

    ``values`` holds them on the grid ``y`` by ``x``, with shape (ny, nx, N, 2).
    """

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    values: NDArray[np.float64]

    @classmethod
    def constant(cls, offsets: NDArray[Any], box: Box) -> OffsetField:
        x, y = np.array([box.x0, box.x1], float), np.array([box.y0, box.y1], float)
        return cls(x, y, np.tile(offsets, (2, 2, 1, 1)).astype(float))

    def at(self, x: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
        """Return the offsets at some points, as (..., N, 2)."""
        x, y = np.broadcast_arrays(x, y)
        shape = (*x.shape, *self.values.shape[2:])
        if not self.varies:
            return np.broadcast_to(self.values[len(self.y) // 2, len(self.x) // 2], shape)
        along_x, along_y = self._splines
        rows = along_y(y.ravel()) @ self.values.reshape(len(self.y), -1)
        rows = rows.reshape(x.size, len(self.x), -1)
        return (along_x(x.ravel())[:, None] @ rows).reshape(shape)

    def over(self, box: Box, count: int) -> NDArray[np.float64]:
        """Return the offsets on a ``count`` by ``count`` grid from corner to corner of a box."""
        y = np.linspace(box.y0, box.y1, count)
        return self.at(np.linspace(box.x0, box.x1, count), y[:, None])

    def select(self, frames: Any) -> OffsetField:
        return OffsetField(self.x, self.y, self.values[:, :, frames])

    def seen_from(self, index: int) -> OffsetField:
        """Return the same geometry with another frame as the reference."""
        dx, dy = self.values[:, :, index].mean(axis=(0, 1))
        x, y = np.meshgrid(self.x + dx, self.y + dy)
        values = self.values
        for _ in range(2):
            values = self.at(x - values[..., index, 0], y - values[..., index, 1])
        return OffsetField(self.x + dx, self.y + dy, values - values[:, :, index, None])

    @cached_property
    def varies(self) -> bool:
        return bool(np.ptp(self.values, axis=(0, 1)).max() > _ROUNDING)

    @cached_property
    def _splines(self) -> list[Any]:
        """For each axis, the function that gives a point's weight on every node."""
        return [
            make_interp_spline(nodes, np.eye(len(nodes)), k=min(3, len(nodes) - 1))
            for nodes in (self.x, self.y)
        ]


def first_samples(offsets: NDArray[Any], subsample: tuple[int, int]) -> NDArray[np.int64]:
    """Return the whole-pixel shift to each frame's sample among a reference pixel's outputs."""
    return np.ceil(offsets - 0.5 / np.array(subsample[::-1]) - _ROUNDING).astype(np.int64)


def common_box(
    box: Box, field: OffsetField, shapes: Sequence[Sequence[int]], subsample: tuple[int, int]
) -> Box:
    """Trim a box of reference pixels to those that every frame samples."""
    sizes = np.array(shapes)
    shifts = first_samples(field.at(*box.centre), subsample)
    sides = [shifts] * 4
    for _ in range(2):
        top, bottom, left, right = sides
        common = box.overlap(
            Box(
                int(-top[..., 1].min()),
                int((sizes[:, 0] - bottom[..., 1]).min()),
                int(-left[..., 0].min()),
                int((sizes[:, 1] - right[..., 0]).min()),
            )
        )
        if common.empty:
            break
        shifts = first_samples(field.over(common, 5), subsample)
        sides = [shifts[0], shifts[-1], shifts[:, 0], shifts[:, -1]]
    return common
