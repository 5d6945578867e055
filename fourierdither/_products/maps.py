"""The weight map and the flag map of a result, a box at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box, from_nodes
from .._core.parallel import Runner
from .coverage import Coverage
from .disagreement import SIDES, variance_ratios
from .flags import LEAKAGE_LIMIT, Discs, Flag
from .noise import (
    Array,
    Noise,
    Patch,
    measure_noise,
    patches_at,
    point_source_error,
    typical_places,
)

# The side of the boxes of a whole map, in points; their arrays stay in the processor's cache.
_SIDE = 512
# A noise within this many powers of ten of 1 has a weight that single precision holds with room.
_SINGLE_DIGITS = 14
# A PSF fit averages the noise over a square of about this side, in input pixels.
_STAR_SIDE = 4.0


class Maps(NamedTuple):
    """Both maps, of a box or of all of a result."""

    weight: NDArray[np.floating]
    flags: NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class MapMaker:
    """All that the maps of one box need. It can be sent to another process."""

    coverage: Coverage
    sigma: Array
    """What one unit of `Coverage`'s noise is in the result, on nodes from corner to corner."""
    changing: Discs

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """That of the weights: single precision, unless the unit is too large or too small."""
        fits = np.abs(np.log10(self.sigma)).max() < _SINGLE_DIGITS
        return np.dtype(np.float32 if fits else np.float64)

    def over(
        self, box: Box, mask: NDArray[np.bool_], leakage: NDArray[np.float32] | None = None
    ) -> Maps:
        """Return the maps of a box, given the result's mask there, and a mosaic's leakage."""
        weight, flags = self.coverage.over(box)
        # The solve may round to another pixel at the edge of a frame or of a hole.
        if (missed := (weight == 0) > mask).any():
            weight[missed] = weight[weight > 0].min(initial=self._least_weight)
        weight *= ~mask
        scale = np.asarray(from_nodes(box, self.sigma, self.coverage.shape) ** -2.0, self.dtype)
        flags |= mask.view(np.uint8) * np.uint8(Flag.NO_DATA)
        if leakage is not None:
            flags |= (leakage > LEAKAGE_LIMIT).view(np.uint8) * np.uint8(Flag.PSF_NOT_REACHED)
        self.changing.mark(flags, box)
        return Maps(np.multiply(weight, scale, dtype=self.dtype), flags)

    def whole(
        self, mask: NDArray[np.bool_], leakage: NDArray[np.float32] | None, runner: Runner
    ) -> Maps:
        """Return the maps of all of the result."""
        maps = Maps(np.empty(mask.shape, self.dtype), np.empty(mask.shape, np.uint8))

        def fill(box: Box) -> None:
            part = self.over(
                box, mask[box.slices], None if leakage is None else leakage[box.slices]
            )
            maps.weight[box.slices], maps.flags[box.slices] = part

        side = max(_SIDE // self.coverage.split, 1)
        runner.map(fill, list(Box.of(mask.shape).split(side, side)), "Mapping the weights")
        return maps

    @cached_property
    def _least_weight(self) -> float:
        """That of the noisiest frame alone."""
        frames = self.coverage.frames
        noise = max(f.noise for f, w in zip(frames.frames, frames.weights, strict=True) if w > 0)
        return frames.unit**2 / noise / self.coverage.subsample**2


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The sky's noise in a result."""

    coverage: Coverage
    sigma: Array
    """As for `MapMaker`, but for a plain average of the frames."""
    true_variances: Callable[[Sequence[Patch]], Array]
    """Gives the sky's variance in weighted sums over the result."""

    @cached_property
    def noise(self) -> Noise:
        stated = partial(_plain_variance, self.coverage, self.sigma)
        found = measure_noise(self.coverage, self._boxes, stated, self.true_variances)
        real = self._real_over_stated(found.radius * np.sqrt(np.pi) / self.coverage.subsample)
        return Noise(found.excess * self.scale**2, found.radius, found.factor * real / self.scale)

    @property
    def scale(self) -> float:
        """The real noise of the sky over the frames' own figure, on the scale of a star."""
        return float(self._real_over_stated(_STAR_SIDE))

    def _real_over_stated(self, sides: Array | float) -> Array:
        """Return it for squares with these sides, in input pixels."""
        return np.asarray(np.interp(np.log(sides), np.log(SIDES), self._variance_ratios) ** 0.5)

    @cached_property
    def _variance_ratios(self) -> Array:
        return variance_ratios(self.coverage.frames, self.coverage.grid(self._places))

    @cached_property
    def _places(self) -> Array:
        return typical_places(self.coverage)

    def map_maker(self, changing: Discs) -> MapMaker:
        """Return what makes maps whose weights hold for large apertures."""
        return MapMaker(self.coverage, self.sigma * np.sqrt(self.noise.excess), changing)

    def point_source_error(self, psf: Array) -> float:
        """Return the error of a faint star's flux, at a typical place."""
        side = np.sum(psf**2) ** -0.5 / self.coverage.subsample
        stated = point_source_error(psf, self._boxes, self.true_variances)
        return stated * float(self._real_over_stated(side))

    @cached_property
    def _boxes(self) -> list[Box]:
        return patches_at(self.coverage, self._places)


def _plain_variance(coverage: Coverage, sigma: Array, box: Box) -> Array:
    weight = coverage.over(box).weight.astype(float)
    variance = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    return variance * from_nodes(box, sigma, coverage.shape) ** 2
