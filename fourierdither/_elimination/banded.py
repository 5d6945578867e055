"""One tile's weights for a few frames, applied as two passes of banded matrix products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from .._core.geometry import Box
from .kernel import Bands, axis_bands
from .stack import Stack
from .tiles import PatternTile

Reader = Callable[[int, Box, NDArray[Any]], None]
Passes = tuple[NDArray[Any], NDArray[Any]]


@dataclass(frozen=True)
class Operator:
    """The weights of a few frames in one tile."""

    frames: range
    rows: Bands
    columns: Bands
    gains: NDArray[Any]
    """(solutions, frames, samples along y, samples along x), in the precision to work in."""

    @classmethod
    def of(cls, stack: Stack, tile: PatternTile, frames: range, gains: NDArray[Any]) -> Operator:
        """Build it from the gains of all frames."""
        box, (ky, kx), (sy, sx) = tile.box, stack.subsample, gains.shape[2:]
        heights, widths = np.array([stack.frames[n].data.shape for n in frames]).T
        dx, dy = np.moveaxis(tile.offsets[:, frames], -1, 0)
        rows = axis_bands(dy, box.y0, box.shape[0], heights, (ky, sy))
        columns = axis_bands(dx, box.x0, box.shape[1], widths, (kx, sx))
        return cls(frames, rows, columns, gains[:, frames])

    def input_box(self, index: int) -> Box:
        y0, x0 = int(self.rows.starts[index]), int(self.columns.starts[index])
        return Box(y0, y0 + self.rows.span, x0, x0 + self.columns.span)

    def matrices(self) -> tuple[Passes, Passes]:
        """Return the matrices, laid out as `apply` multiplies them, and their squares."""
        dtype = self.gains.dtype
        first = self.rows.matrices.transpose(0, 5, 1, 2, 3, 4).astype(dtype, order="C")
        columns = self.columns.matrices.transpose(0, 2, 3, 1, 4, 5).astype(dtype, order="C")
        solutions, distinct, width, frames, block, _ = columns.shape
        gains = np.tile(self.gains.transpose(0, 2, 1, 3), block)[:, :, None, None]
        second = columns.reshape(solutions, 1, distinct, width, frames, -1) * gains
        second = second.reshape(*second.shape[:3], width * frames, -1)
        return (first, second), (first * first, second * second)

    def apply(self, read: Reader, passes: Passes) -> NDArray[Any]:
        """Return these frames' sum, as (solutions, y, x) in whole blocks of output pixels."""
        first, second = passes
        rows, columns, frames = self.rows, self.columns, len(self.frames)
        solutions, samples = first.shape[:2]
        inputs = np.empty((frames, rows.span, columns.span), first.dtype)
        for index, n in enumerate(self.frames):
            read(n, self.input_box(index), inputs[index])
        by_frame, by_row, by_column = inputs.strides
        windows = as_strided(
            inputs,
            (frames, rows.count, columns.span, rows.width),
            (by_frame, rows.block * by_row, by_column, by_row),
        )
        # Frames follow columns in memory, so that the second product sums over both at once.
        middle = np.empty(
            (solutions, samples, columns.span, frames, rows.count, rows.block), first.dtype
        )
        np.matmul(windows, first, out=middle.transpose(0, 1, 3, 4, 2, 5))
        height = rows.count * rows.block
        windows = as_strided(
            middle,
            (solutions, samples, columns.count, height, columns.width * frames),
            (*middle.strides[:2], columns.block * middle.strides[2], by_column, middle.strides[3]),
        )
        out = np.empty((solutions, height, samples, columns.count, second.shape[-1]), first.dtype)
        np.matmul(windows, second, out=out.transpose(0, 2, 3, 1, 4))
        return out.reshape(solutions, height * samples, -1)
