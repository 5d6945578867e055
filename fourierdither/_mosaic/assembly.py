"""From tiles to whole images, and to sums over apertures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Planes
from .._core.geometry import Box, from_nodes
from .._core.parallel import Runner
from .matching import Kernel, pixels_at_each_depth
from .solver import InputWeights, Solver, TileImages, TileSolver

# A box of output pixels, and an aperture's weights there.
Patch = tuple[Box, NDArray[np.float64]]


class MosaicImages(NamedTuple):
    """The arrays of a mosaic, or of a tile of it."""

    image: NDArray[Any]
    variance: NDArray[Any] | None
    mask: NDArray[np.bool_]
    exposure: NDArray[np.float32]
    leakage: NDArray[np.float32]

    @classmethod
    def made_by(cls, make: Callable[[Any], NDArray[Any]], dtype: Any, noisy: bool) -> MosaicImages:
        """Return the arrays that ``make`` gives for their types; a variance only if ``noisy``."""
        variance = make(dtype) if noisy else None
        return cls(make(dtype), variance, make(bool), make(np.float32), make(np.float32))

    @property
    def planes(self) -> Planes:
        return Planes(self.image, self.variance, self.mask)


def finished_tiles(
    solver: Solver, factors: NDArray[Any], dtype: Any, runner: Runner
) -> Iterator[tuple[Box, MosaicImages]]:
    """Yield the mosaic, times ``factors`` as given on even nodes from corner to corner."""
    boxes = solver.tiling.tiles()
    tiles = runner.stream(partial(finished_box, solver, factors, dtype), boxes, "Combining")
    for n, tile in enumerate(tiles):
        yield boxes[n], tile


def whole_mosaic(solver: Solver, factors: NDArray[Any], dtype: Any, runner: Runner) -> MosaicImages:
    """Return the `finished_tiles` joined in memory."""
    make = partial(np.empty, solver.tiling.shape)
    whole = MosaicImages.made_by(make, dtype, solver.frames.has_variance)
    for box, tile in finished_tiles(solver, factors, dtype, runner):
        for array, part in zip(whole, tile, strict=True):
            if array is not None:
                array[box.slices] = part
    return whole


def finished_box(solver: Solver, factors: NDArray[Any], dtype: Any, box: Box) -> MosaicImages:
    """Return a box of the mosaic that is no larger than a tile."""
    frames = solver.frames
    if not frames.over(solver.tiling.area(box)):
        return _empty(box, dtype, frames.has_variance)
    found = _solved(solver, box)
    factor = from_nodes(box, factors, solver.tiling.shape)
    image, variance = np.multiply(found.value, factor * frames.unit, dtype=dtype), None
    image += factor * frames.level
    if frames.has_variance:
        variance = np.multiply(found.variance, (factor * frames.unit) ** 2, dtype=dtype)
    leakage = found.leakage * np.float32(solver.model.star_factor)
    return MosaicImages(image, variance, ~np.isfinite(image), found.exposure, leakage)


def _solved(solver: Solver, box: Box) -> TileImages:
    """Return a box's images, after any kernel, for which a rim round it is solved as well."""
    if (kernel := solver.kernel) is None:
        return TileSolver(solver, box).images()
    wide = box.grown(kernel.reach).overlap(Box.of(solver.tiling.shape))
    found = TileSolver(solver, wide).images()
    images = (*kernel.applied(*found), found.exposure)
    return TileImages(*(image[box.within(wide)] for image in images))


def calibrated_kernel(solver: Solver, kernel: Kernel, runner: Runner) -> Kernel:
    """Return a kernel that knows what it does to the variance of a mosaic that has none yet."""
    if not solver.frames.has_variance:
        return kernel
    factors = np.full((1, 1), 1 / solver.frames.unit)

    def read(box: Box) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        found = read_box(solver, factors, box)
        assert found.variance is not None
        return found.variance, found.exposure

    true = partial(aperture_variances, solver, factors=factors, runner=runner)
    pixels = pixels_at_each_depth(solver.frames, solver.tiling)
    return kernel.calibrated(pixels, solver.tiling.shape, read, true)


def read_box(solver: Solver, factors: NDArray[Any], box: Box) -> MosaicImages:
    """Return any box on the mosaic, in double precision, and solve little else."""
    found = MosaicImages.made_by(
        partial(np.empty, box.shape), np.float64, solver.frames.has_variance
    )
    for tile in solver.tiling.tiles(box):
        shared = tile.overlap(box)
        for array, values in zip(
            found, finished_box(solver, factors, np.float64, shared), strict=True
        ):
            if array is not None:
                array[shared.within(box)] = values
    return found


def _empty(box: Box, dtype: Any, noisy: bool) -> MosaicImages:
    # As a boolean, NaN is true, which masks.
    images = MosaicImages.made_by(lambda kind: np.full(box.shape, np.nan, kind), dtype, noisy)
    images.exposure[...] = 0
    return images


def aperture_variances(
    solver: Solver, apertures: Sequence[Patch], factors: NDArray[Any], runner: Runner
) -> NDArray[np.float64]:
    """Return the variance of the mosaic's sum in each aperture."""
    by_tile: dict[Box, dict[int, Patch]] = {}
    for n, (box, weights) in enumerate(apertures):
        weights = weights * from_nodes(box, factors, solver.tiling.shape)
        if solver.kernel is not None and not box.empty:
            box, weights = solver.kernel.behind(box, weights, solver.tiling.shape)
        for tile in solver.tiling.tiles(box):
            shared = tile.overlap(box)
            if weights[shared.within(box)].any():
                by_tile.setdefault(tile, {})[n] = shared, weights[shared.within(box)]
    parts: list[list[InputWeights]] = [[] for _ in apertures]
    for found in runner.map(partial(_weights_in, solver), [*by_tile.items()], "Summing apertures"):
        for n, part in found.items():
            parts[n].append(part)
    return np.array([_variance_of(part) if part else 0.0 for part in parts])


def _weights_in(solver: Solver, job: tuple[Box, dict[int, Patch]]) -> dict[int, InputWeights]:
    tile, found = TileSolver(solver, job[0]), {}
    for n, (box, weights) in job[1].items():
        size = np.abs(weights).max()  # so that single precision holds any weights
        keys, values = tile.input_weights(box, weights / size)
        found[n] = InputWeights(keys, values * size)
    return found


def _variance_of(parts: list[InputWeights]) -> float:
    keys, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return float(np.sum(np.bincount(np.unique(keys, return_inverse=True)[1], values) ** 2))
