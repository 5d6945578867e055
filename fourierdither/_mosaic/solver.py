"""A mosaic's tiles: their values, their errors, and the weight of each input pixel in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import kernel
from .._core.geometry import Box
from .._scene.covariance import SceneModel, least_eigenvalue
from .._scene.cutouts import MOST_FRAMES, FrameSet
from .._scene.equations import FREEDOM, Priors
from .._scene.windows import WIDEST, nearest_steps
from .cell_solver import CellSolver
from .dealing import dealing_order
from .matching import Kernel
from .stamps import BLUR_REACH, MOST_SAMPLES, SIDE
from .tile import Image, Indices, Record, Tile
from .tiling import REACH, Tiling

# The samples that each frame gives to a window of one frame, of two and so on. Few frames need a
# wide window, and many could not afford one. Well-sampled frames have no aliases to cancel.
_ALIASED_WINDOWS = np.array([52, 44, 32, 24, 24, 24, 24, 20, 20])
_SMOOTH_WINDOWS = np.array([32, 24, 16, 16, 16, 16, 12, 12, 12])
# The sigmas of the PSF, in pixels, up to which the first hold, and from which on the second do.
_ALIASED, _SMOOTH = 0.6, 0.85
# Aliases cancel between frames of different PSFs only at a cost in noise. With this damping, a
# faint star's flux scatters at most 6% more than it must on a box with changing seeing.
_DIFFERING_DAMPING = 1.9e-3
# Skies that differ print a grid. Each is taken as this many times as uncertain, in variance.
_SKY_EMPHASIS = 100.0


class TileImages(NamedTuple):
    """All but the exposure are NaN where no frame has data."""

    value: Image
    """Per input pixel, less the set's level and in its unit of noise."""
    variance: Image
    leakage: Image
    exposure: Image


class InputWeights(NamedTuple):
    """Input pixels with their weights in some sum."""

    key: NDArray[np.int64]
    """Tells each pixel of each frame from all others."""
    weighted_sigma: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Solver:
    """All that a tile's solve needs. Tiles do not depend on each other."""

    frames: FrameSet
    tiling: Tiling
    model: SceneModel
    seconds: NDArray[np.float64]
    """Each frame's exposure."""
    sky_scatter: float
    """How much the frames' skies still differ, in their noise.

    Each frame's sky is that uncertain in every window, which keeps it from printing a grid. But
    what frames differ by on a bright star is then taken for sky, and speckles its wings.
    """
    kernel: Kernel | None = None
    """What the solved tiles are convolved with, if anything; `assembly` does that."""

    @cached_property
    def width(self) -> float:
        """The sigma of the frames' usual PSF, along its sharpest direction."""
        usual = least_eigenvalue(self.model.mean_blur(self.frames.blurs, self.frames.weights))
        return self.model.aimed_at(usual * np.array([1, 0, 1])).width

    @cached_property
    def windows(self) -> Indices:
        """For `Tile.windows`."""
        width = self.width / self.frames.pixel
        part = np.clip((width - _ALIASED) / (_SMOOTH - _ALIASED), 0, 1)
        return 4 * np.rint(((1 - part) * _ALIASED_WINDOWS + part * _SMOOTH_WINDOWS) / 4).astype(int)


class TileSolver:
    """One tile, read. Its cells share weights where they can, and the rest is solved by stamps."""

    def __init__(self, solver: Solver, box: Box) -> None:
        frames, tiling, model = solver.frames, solver.tiling, solver.model
        self._box, self._frames, self._tiling = box, frames, tiling
        # The widest window is that of the sharpest frame alone.
        lacking = (model.target[0] + model.target[2]) / 2 - model.sharpest
        radius = SIDE / 2 + BLUR_REACH * np.sqrt(max(lacking, 0)) / frames.pixel_sides.min()
        widest = int(np.clip(np.pi * radius**2 + 4, solver.windows[0], WIDEST))
        beyond = max(np.sqrt(widest / np.pi) + SIDE + 0.5 - REACH, 0) * tiling.pixel
        area = tiling.area(box).grown(int(np.ceil(beyond)))
        self.cutouts = cutouts = frames.read(area, dealing_order(frames, area))
        own, (x, y) = cutouts.frame, tiling.points(box, area)
        quality, factors = frames.read_quality(cutouts)
        skies = _SKY_EMPHASIS * model.damping * solver.sky_scatter**2 * min(frames.depth, 4)
        priors = Priors(model.terms, float(min(skies, FREEDOM)))
        steady, differing = np.maximum(model.damping, (0, _DIFFERING_DAMPING)) * model.pixel**2
        self._tile = Tile(
            x=x,
            y=y,
            patch=tiling.patch,
            priors=priors,
            target=np.array(model.target),
            variance=solver.width**2,
            damping=(steady, differing),
            windows=solver.windows,
            steps=nearest_steps(),
            weights=frames.weights[own] * factors,
            areas=frames.pixel_sides[own] ** 2,
            seconds=solver.seconds[own],
            blurs=self._blurs(x, y, area),
            quality=quality,
        )
        # The variance of a mean of points needs each point's weights, which are cheaper by stamps.
        may_share = tiling.split == 1
        self._cells = CellSolver(cutouts, self._tile, model.width, widest, may_share=may_share)

    def images(self) -> TileImages:
        split = self._tiling.split
        sums = self._cells.solve(Record.none())
        shares = self._shares(sums.depth)
        for total, power in ((sums.value, 1), (sums.leakage, 1), (sums.variance, 2)):
            for _ in range(power):
                total *= shares
        depth, value, variance, leakage, exposure = (
            self._tiling.by_pixel(total, self._box) for total in sums
        )
        if split > 1:
            exposure /= split**2
            if self._frames.has_variance:
                variance = self._variance_of_means(shares)
        if (empty := depth == 0).any():
            value[empty] = variance[empty] = leakage[empty] = np.nan
        # The exposure outlives the others, and as a view it would keep them all in memory.
        return TileImages(value, variance, leakage, exposure.copy())

    def input_weights(self, box: Box, factors: NDArray[np.floating]) -> InputWeights:
        """Return the weights in ``sum(factors * values)`` over a box within the tile."""
        whole = np.zeros(self._box.shape, np.float32)
        whole[box.within(self._box)] = factors
        points, side = self._tiling.by_point(whole), self._tile.patch
        wanted = points.reshape(self._tile.x.shape) != 0
        for axis, length in enumerate(wanted.shape):
            wanted = np.logical_or.reduceat(wanted, np.arange(0, length, side), axis)
        points *= self._shares(self._cells.solve(Record.none(), wanted.ravel()).depth)
        record = self._record(wanted.ravel(), points, np.zeros(len(points), np.int32))
        weights = np.bincount(record.sample, record.weight)
        samples = np.flatnonzero(weights)
        frame, y, x = self.cutouts.pixels(samples)
        sigma = np.sqrt(self.cutouts.variance[samples]) * np.float64(self._frames.unit)
        return InputWeights((frame << 44) + (y << 22) + x, weights[samples] * sigma)

    def _blurs(self, x: Image, y: Image, area: Box) -> NDArray[np.float64]:
        blurs = [self._frames.frames[n].blur for n in self.cutouts.frame]
        if all(len(blur.terms) == 1 for blur in blurs):
            return np.ascontiguousarray(self.cutouts.blur[:, None])
        side = self._tiling.patch
        at = np.ix_(*(np.minimum(np.arange(0, n, side) + side // 2, n - 1) for n in x.shape))
        places = np.column_stack([x[at].ravel() + area.x0, y[at].ravel() + area.y0])
        return np.array([blur.at(places) for blur in blurs])

    def _shares(self, depth: Image) -> Image:
        """Return what turns each point's sums into its part of its output pixel."""
        covered = depth > 0
        if self._tiling.split > 1:
            counts = self._tiling.by_point(self._tiling.by_pixel(covered, self._box))
            depth = depth * counts.astype(np.float32)
        return np.divide(1, depth, out=np.zeros_like(depth), where=covered)

    def _record(
        self, patches: NDArray[np.bool_] | None, factors: Image, labels: NDArray[np.int32]
    ) -> Record:
        """Return the samples' weights in the sums over each label, with no room to spare."""
        runs = int(np.count_nonzero(factors)) // self._tiling.split + 64
        runs *= -(-len(self.cutouts.frame) // MOST_FRAMES)
        samples = runs * min(MOST_SAMPLES, 20 * len(self.cutouts.frame) + 32)
        while True:
            record = Record.of(factors, labels, runs, samples)
            self._cells.solve(record, patches)
            runs, samples = record.filled.tolist()
            if runs <= len(record.runs) and samples <= len(record.sample):
                kept = record.runs[:runs], record.sample[:samples], record.weight[:samples]
                return Record(factors, labels, record.filled, *kept)

    def _variance_of_means(self, shares: Image) -> Image:
        """Return the variances of output pixels that are means of correlated points."""
        found = np.zeros(self._box.shape, np.float32)
        labels = self._tiling.by_point(np.arange(found.size, dtype=np.int32).reshape(found.shape))
        record, variance = self._record(None, shares, labels), self.cutouts.variance
        order = np.argsort(record.runs[:, 0], kind="stable")
        _variances_by_label(record, order, variance, np.zeros_like(variance), found.ravel())
        return found


@kernel
def _variances_by_label(
    record: Record, order: Indices, variance: Image, weights: Image, out: Image
) -> None:
    """``order`` brings each label's runs together, and ``weights`` is zeros for each sample."""
    first = 0
    for last in range(len(order)):
        label, start, end = record.runs[order[last]]
        for n in range(start, end):
            weights[record.sample[n]] += record.weight[n]
        if last + 1 == len(order) or record.runs[order[last + 1], 0] != label:
            for run in order[first : last + 1]:
                for sample in record.sample[record.runs[run, 1] : record.runs[run, 2]]:
                    out[label] += weights[sample] ** 2 * variance[sample]
                    weights[sample] = 0
            first = last + 1
