"""The elimination written in space, so that each output pixel depends on nearby inputs alone.

Along one axis, with pixel p of frame n sampling the sky at p + s_n,

    f(x) = sum_n g_n(x) sum_p d_n[p] (-1)^((K - 1) p) sinc(x - s_n - p)

The kernel is separable, so a tile takes two passes of banded matrix products. Its variance is the
same sum with every weight squared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from .geometry import Box
from .kernel import HALF_WIDTH, Bands, axis_bands, drop_negligible
from .parallel import Runner
from .phases import frame_gains
from .stack import Planes, Stack
from .tiles import Tile

# Frames taken through the matrix products together; memory does not grow beyond that.
_BATCH = 4

Reader = Callable[[int, Box, NDArray[Any]], None]


@dataclass(frozen=True)
class _Operator:
    """The weights of a few frames in one tile."""

    frames: range
    rows: Bands
    columns: Bands
    gains: NDArray[np.float64]
    """(solutions, frames, samples along y, samples along x)"""

    def input_box(self, index: int) -> Box:
        y0, x0 = int(self.rows.starts[index]), int(self.columns.starts[index])
        return Box(y0, y0 + self.rows.span, x0, x0 + self.columns.span)

    def matrices(self, dtype: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the two passes' matrices, laid out as `apply` multiplies them."""
        first = self.rows.matrices.transpose(0, 5, 1, 2, 3, 4).astype(dtype, order="C")
        columns = self.columns.matrices.transpose(0, 2, 3, 1, 4, 5).astype(dtype, order="C")
        solutions, distinct, width, frames, block, _ = columns.shape
        gains = np.tile(self.gains.transpose(0, 2, 1, 3).astype(dtype), block)
        second = (
            columns.reshape(solutions, 1, distinct, width, frames, -1) * gains[:, :, None, None]
        )
        return first, second.reshape(*second.shape[:3], width * frames, -1)

    def apply(self, read: Reader, first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        """Return these frames' sum, as (solutions, y, x) in whole blocks of output pixels."""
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


def _operators(
    stack: Stack, tile: Tile, samples: tuple[int, int], factor: float
) -> Iterator[_Operator]:
    gains = frame_gains(tile.offsets, stack.subsample, stack.frame_weights, samples)
    gains = drop_negligible(gains) * factor
    box, (ky, kx) = tile.box, stack.subsample
    for start in range(0, len(stack.frames), _BATCH):
        batch = slice(start, start + _BATCH)
        heights, widths = np.array([frame.data.shape for frame in stack.frames[batch]]).T
        dx, dy = np.moveaxis(tile.offsets[:, batch], -1, 0)
        yield _Operator(
            range(len(stack.frames))[batch],
            axis_bands(dy, box.y0, box.shape[0], heights, (ky, samples[0])),
            axis_bands(dx, box.x0, box.shape[1], widths, (kx, samples[1])),
            gains[:, batch],
        )


def eliminate_local(
    stack: Stack,
    tiles: list[Tile],
    runner: Runner,
    *,
    dtype: Any,
    factor: float = 1.0,
    samples: tuple[int, int] | None = None,
) -> Planes:
    """Return the superimage times ``factor``, at K or else at ``samples`` outputs per pixel."""
    sy, sx = samples or stack.subsample
    shape = (stack.region.shape[0] * sy, stack.region.shape[1] * sx)
    planes = Planes.allocate(shape, dtype, stack.has_variance)

    def solve(tile: Tile) -> None:
        target = tile.box.within(stack.region, (sy, sx))
        image, *squares = _solve_tile(stack, tile, (sy, sx), factor, dtype)
        np.add(image, stack.level * factor, out=planes.image[target])
        if planes.variance is not None:
            planes.variance[target] = squares.pop(0)
        if tile.degenerate or squares:
            planes.mask[target] = tile.degenerate or squares[0] > 0

    runner.map(solve, tiles, "Combining")
    return planes


def _solve_tile(
    stack: Stack, tile: Tile, samples: tuple[int, int], factor: float, dtype: Any
) -> list[NDArray[Any]]:
    """Return the tile's image, then its variance and its excess of variance where needed."""
    frames = stack.frames
    readers: list[Reader] = [lambda n, box, out: frames[n].read_data(box, stack.level, out)]
    if stack.has_variance:
        readers.append(lambda n, box, out: frames[n].read_variance(box, out))
    if stack.has_costly_fills(tile.box.grown(HALF_WIDTH), tile.offsets[0]):
        readers.append(lambda n, box, out: frames[n].read_excess(box, stack.frame_weights[n], out))
    sums: list[NDArray[Any]] = []
    for operator in _operators(stack, tile, samples, factor):
        first, second = operator.matrices(dtype)
        parts = [operator.apply(readers[0], first, second)]
        first, second = first * first, second * second
        parts += [operator.apply(read, first, second) for read in readers[1:]]
        sums = [np.add(a, b, out=a) for a, b in zip(sums, parts, strict=True)] if sums else parts
    ny, nx = tile.box.shape[0] * samples[0], tile.box.shape[1] * samples[1]
    if len(tile.offsets) == 1:
        return [total[0, :ny, :nx] for total in sums]
    # Blending the variances too slightly overstates that of the blend.
    shares = tile.blend(samples).astype(dtype)
    return [np.einsum("cyx,cyx->yx", total[:, :ny, :nx], shares) for total in sums]


def local_input_weights(
    stack: Stack, tiles: list[Tile], aperture: NDArray[Any]
) -> list[tuple[Box, NDArray[np.float64]]]:
    """Return the weight of each frame's pixels in ``sum(aperture * superimage)``."""
    ky, kx = stack.subsample
    parts: list[list[tuple[Box, NDArray[Any]]]] = [[] for _ in stack.frames]
    for tile in tiles:
        piece = aperture[tile.box.within(stack.region, stack.subsample)]
        if not piece.any():
            continue
        ny, nx = tile.box.shape
        blended = (tile.blend(stack.subsample) * piece).reshape(-1, ny, ky, nx, kx)
        for operator in _operators(stack, tile, stack.subsample, 1.0):
            rows = operator.rows.dense()[:, :, :, :ny].reshape(
                len(blended), -1, operator.rows.span, ny * ky
            )
            columns = operator.columns.dense()[:, :, :, :nx].reshape(*rows.shape[:2], -1, nx * kx)
            for index, n in enumerate(operator.frames):
                gained = blended * operator.gains[:, index, None, :, None, :]
                weights = rows[:, index] @ gained.reshape(-1, ny * ky, nx * kx)
                weights = (weights @ columns[:, index].swapaxes(1, 2)).sum(axis=0)
                parts[n].append((operator.input_box(index), weights))
    return [_mosaic(pieces) for pieces in parts if pieces]


def _mosaic(pieces: list[tuple[Box, NDArray[Any]]]) -> tuple[Box, NDArray[np.float64]]:
    y0, y1, x0, x1 = zip(*(box for box, _ in pieces), strict=True)
    whole = Box(min(y0), max(y1), min(x0), max(x1))
    total = np.zeros(whole.shape)
    for box, values in pieces:
        total[box.within(whole)] += values
    return whole, total
