"""The elimination written in space, so that each output pixel depends on nearby inputs alone.

Along one axis, with pixel p of frame n sampling the sky at p + s_n,

    f(x) = sum_n g_n(x) sum_p d_n[p] (-1)^((K - 1) p) sinc(x - s_n - p)

The kernel is separable, so a tile takes two passes, one along each axis. Its variance is the same
sum with every weight squared.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Planes
from .._core.geometry import Box
from .._core.parallel import Runner
from .banded import Operator, Reader
from .filter_loops import interlace
from .filters import Filters, Scratch, corner_shares
from .kernel import HALF_WIDTH, drop_negligible
from .phases import frame_gains
from .stack import Stack
from .tiles import PatternTile, interior

# Frames taken through the two passes together; memory does not grow beyond that.
_BATCH = 4


class _Solver:
    """Solves tiles, by compiled filters where they serve and else by matrix products."""

    def __init__(self, stack: Stack, samples: tuple[int, int], factor: float, dtype: Any) -> None:
        self.stack, self.samples, self.factor, self.dtype = stack, samples, factor, dtype
        count = len(stack.frames)
        self.batches = [range(n, min(n + _BATCH, count)) for n in range(0, count, _BATCH)]
        self._constant = None if stack.field.varies else stack.field.at(*stack.region.centre)[None]
        self._constant_gains = None if self._constant is None else self._gains(self._constant)
        self._interior = interior(stack) if dtype == np.float32 else None
        self._scratch = Scratch()

    def _gains(self, offsets: NDArray[Any]) -> NDArray[Any]:
        stack = self.stack
        gains = frame_gains(offsets, stack.subsample, stack.frame_weights, self.samples)
        return (drop_negligible(gains) * self.factor).astype(self.dtype)

    def operators(self, tile: PatternTile) -> Iterator[Operator]:
        gains = self._gains(tile.offsets) if self._constant_gains is None else self._constant_gains
        return (Operator.of(self.stack, tile, batch, gains) for batch in self.batches)

    def _filters(self, offsets: NDArray[Any]) -> list[Filters]:
        gains = self._gains(offsets)
        return [Filters.of(offsets, gains, self.stack.subsample, batch) for batch in self.batches]

    @cached_property
    def _shared_filters(self) -> list[Filters] | None:
        return None if self._constant is None else self._filters(self._constant)

    def solve(self, tile: PatternTile, planes: Planes) -> None:
        """Write a tile's part of the image, of its variance and of its mask."""
        target, readers = tile.box.within(self.stack.region, self.samples), self._readers(tile)
        # After the image and its variance comes the excess of variance, where it is needed.
        arrays = [(array, target) for array in planes[:2] if array is not None]
        if masks := len(readers) > len(arrays):
            excess = np.empty(planes.mask[target].shape, self.dtype)
            arrays.append((excess, Box.of(excess.shape).slices))
        levels = [self.stack.level * self.factor, 0.0, 0.0]
        if self._interior is not None and tile.box.overlap(self._interior) == tile.box:
            results = zip(self._by_filters(tile, readers), arrays, levels, strict=False)
            for phases, (array, (y, x)), level in results:
                interlace(phases, np.float32(level), array, y.start, y.stop, x.start, x.stop)
        else:
            results = zip(self._by_matrices(tile, readers), arrays, levels, strict=False)
            for values, (array, where), level in results:
                np.add(values, level, out=array[where])
        # Even zeros are written here, so that the threads share the slow first touch of the memory.
        planes.mask[target] = tile.degenerate or (masks and excess > 0)

    def _by_filters(self, tile: PatternTile, readers: list[Reader]) -> Iterator[NDArray[Any]]:
        filters = self._shared_filters or self._filters(tile.offsets)
        for index, read in enumerate(readers):
            phases = self._scratch.phases(tile.box, self.samples)
            shares = corner_shares(tile.box.shape, len(tile.offsets), phases.shape)
            for batch in filters:
                batch.add(read, index > 0, tile.box, shares, phases, self._scratch)
            yield phases

    def _by_matrices(self, tile: PatternTile, readers: list[Reader]) -> Iterator[NDArray[Any]]:
        sums: list[NDArray[Any]] = []
        for operator in self.operators(tile):
            plain, squared = operator.matrices()
            parts = [operator.apply(readers[0], plain)]
            parts += [operator.apply(read, squared) for read in readers[1:]]
            sums = (
                [np.add(a, b, out=a) for a, b in zip(sums, parts, strict=True)] if sums else parts
            )
        ny, nx = np.multiply(tile.box.shape, self.samples)
        if len(tile.offsets) == 1:
            return (total[0, :ny, :nx] for total in sums)
        # Blending the variances too slightly overstates that of the blend.
        shares = tile.blend(self.samples, self.dtype)
        return (np.einsum("cyx,cyx->yx", total[:, :ny, :nx], shares) for total in sums)

    def _readers(self, tile: PatternTile) -> list[Reader]:
        stack, frames, weights = self.stack, self.stack.frames, self.stack.frame_weights
        readers: list[Reader] = [lambda n, box, out: frames[n].read_data(box, stack.level, out)]
        if stack.has_variance:
            readers.append(lambda n, box, out: frames[n].read_variance(box, out))
        if stack.has_costly_fills(tile.box.grown(HALF_WIDTH), tile.offsets[0]):
            readers.append(lambda n, box, out: frames[n].read_excess(box, weights[n], out))
        return readers


def eliminate_local(
    stack: Stack,
    tiles: list[PatternTile],
    runner: Runner,
    *,
    dtype: Any,
    factor: float = 1.0,
    samples: tuple[int, int] | None = None,
    meanwhile: Sequence[Callable[[], None]] = (),
) -> Planes:
    """Return the superimage times ``factor``, at K or else at ``samples`` outputs per pixel.

    The jobs ``meanwhile`` are spread among the tiles. Work that holds the interpreter's lock then
    runs beside the compiled filters, which do not.
    """
    sy, sx = samples or stack.subsample
    shape = (stack.region.shape[0] * sy, stack.region.shape[1] * sx)
    planes = Planes.allocate(shape, dtype, stack.has_variance)
    solver = _Solver(stack, (sy, sx), factor, dtype)
    jobs: list[Callable[[], None]] = [partial(solver.solve, tile, planes) for tile in tiles]
    for n, job in enumerate(meanwhile):
        jobs.insert((2 * n + 1) * len(tiles) // (2 * len(meanwhile)) + n, job)
    runner.map(lambda job: job(), jobs, "Combining")
    return planes


def local_input_weights(
    stack: Stack, tiles: list[PatternTile], apertures: Iterable[tuple[Box, NDArray[Any]]]
) -> Iterator[list[tuple[Box, NDArray[np.float64]]]]:
    """Yield the weight of each frame's pixels in each weighted sum of a box's outputs."""
    solver = _Solver(stack, stack.subsample, 1.0, np.float64)
    y0, y1, x0, x1 = np.array([tile.box for tile in tiles]).T
    for box, weights in apertures:
        under = np.flatnonzero((y0 < box.y1) & (y1 > box.y0) & (x0 < box.x1) & (x1 > box.x0))
        yield _input_weights(solver, [tiles[n] for n in under], box, weights)


def _input_weights(
    solver: _Solver, tiles: list[PatternTile], box: Box, aperture: NDArray[Any]
) -> list[tuple[Box, NDArray[np.float64]]]:
    ky, kx = samples = solver.samples
    parts: list[list[tuple[Box, NDArray[Any]]]] = [[] for _ in solver.stack.frames]
    for whole in tiles:
        tile = PatternTile(whole.box.overlap(box), whole.offsets)
        shares = whole.blend(samples)[:, *tile.box.within(whole.box, samples)]
        ny, nx = tile.box.shape
        blended = (shares * aperture[tile.box.within(box, samples)]).reshape(-1, ny, ky, nx, kx)
        for operator in solver.operators(tile):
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
