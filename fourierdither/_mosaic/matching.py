"""A kernel that gives a solved mosaic another PSF, rings and all.

With P and T the transforms of the mosaic's PSF and of the target, the kernel's is

    K = (T P* + e^2 K0) / (|P|^2 + e^2)

which is T / P where P stands above its error e. Elsewhere it is K0, the Gaussian that makes up the
difference in width, so equal PSFs give a kernel that changes nothing. This is the Wiener kernel of
Boucaud et al. 2016, A&A 596, A63, with K0 in place of zero.

Neighbouring pixels share noise, so the variance after the kernel is c sum(K^2 variance). The factor
c depends on how many frames there are. It is worked out exactly at some places, and interpolated in
the exposure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .._core.geometry import Box
from .._scene.cutouts import FrameSet
from .tiling import Tiling
from .wings import gaussian_variance, with_wings

Array = NDArray[np.float64]
Image = NDArray[np.floating]

# The error of a measured PSF's transform, whose peak is 1. Aliases and noise leave about this.
_PSF_ERROR = 0.005
# No frequency is amplified more than this, since its noise is too.
_MOST_GAIN = 2.0
# The light beyond the PSF is all put within this many times its reach.
_EXTENT = 1.5
# Where less than this share of the kernel has data, the pixel itself stands in for the rest.
_LEAST_SUPPORT = 0.3
# c is measured at this many places for each of at most so many depths, out of so many candidates.
_PLACES, _DEPTHS, _CANDIDATES = 4, 6, 512


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel in output pixels, with odd and equal sides and a sum of 1."""

    values: Array
    widening: float
    """What it adds to the variance of a Gaussian like the PSF, in output pixels squared."""
    miss: float
    """The largest difference that it leaves from the target, over the target's peak."""
    log_exposures: Array = field(default_factory=lambda: np.zeros(1))
    correlations: Array = field(default_factory=lambda: np.ones(1))
    """The factor c at each of those."""

    @classmethod
    def between(cls, psf: Array, target: Array) -> Kernel:
        """Return the kernel from one centred PSF to another, on the same pixels."""
        reach = int(np.ceil(_EXTENT * (max(*psf.shape, *target.shape) // 2)))
        widening = gaussian_variance(target) - gaussian_variance(psf)
        psf, target = with_wings([psf / psf.sum(), target / target.sum()], reach)
        own, wanted = (fft.rfft2(fft.ifftshift(image)) for image in (psf, target))
        squares = fft.fftfreq(len(psf))[:, None] ** 2 + fft.rfftfreq(len(psf)) ** 2
        prior = np.exp(-2 * np.pi**2 * max(widening, 0) * squares)
        ratio = (wanted * own.conj() + _PSF_ERROR**2 * prior) / (np.abs(own) ** 2 + _PSF_ERROR**2)
        ratio /= np.maximum(np.abs(ratio) / _MOST_GAIN, 1)
        values = fft.fftshift(fft.irfft2(ratio, psf.shape))
        values /= values.sum()
        miss = np.abs(_convolved(psf, values, "same") - target).max() / target.max()
        return cls(values, widening, float(miss))

    @property
    def reach(self) -> int:
        return len(self.values) // 2

    def applied(
        self, value: Image, variance: Image, leakage: Image, exposure: Image
    ) -> tuple[Image, Image, Image]:
        """Return the first three images after the kernel. They are NaN where there are no data."""
        good = np.isfinite(value)

        def convolved(image: Image | NDArray[np.bool_], kernel: Array) -> Array:
            return np.asarray(_convolved(np.where(good, image, 0.0), kernel, "same"))

        support, squares = convolved(good, self.values), self.values**2
        total = np.maximum(support, _LEAST_SUPPORT)
        value = (convolved(value.astype(float), self.values) + value * (total - support)) / total
        depth = convolved(exposure, squares) / np.maximum(convolved(good, squares), 1e-12)
        factor = np.interp(np.log(np.maximum(depth, 1e-30)), self.log_exposures, self.correlations)
        shared = factor * np.maximum(convolved(variance.astype(float), squares), 0)
        variance = (shared + variance * (total - support) ** 2) / total**2
        # Beside a hole, the target is missed by the share of the kernel that has no data.
        return value, variance, np.hypot(leakage, 1 - support).astype(np.float32)

    def behind(self, box: Box, weights: Array, shape: tuple[int, int]) -> tuple[Box, Array]:
        """Return the weights on the solved mosaic that give a weighted sum after the kernel."""
        wide = box.grown(self.reach)
        inside = wide.overlap(Box.of(shape))
        return inside, _convolved(weights, self.values[::-1, ::-1])[inside.within(wide)]

    def calibrated(
        self,
        pixels: Array,
        shape: tuple[int, int],
        read: Callable[[Box], tuple[Image, Image]],
        true: Callable[[Sequence[tuple[Box, Array]]], Array],
    ) -> Kernel:
        """Return the kernel with its factors c, measured at some (x, y) of a mosaic.

        ``read`` gives a box's variance and exposure before the kernel, and ``true`` the variances
        of weighted sums.
        """
        patches, stated, depths = [], [], []
        for x, y in pixels:
            pixel = Box(0, 1, 0, 1).shifted(x, y)
            box, weights = self.behind(pixel, np.ones((1, 1)), shape)
            variance, exposure = read(box)
            if (good := np.isfinite(variance))[pixel.within(box)].all():
                patches.append((box, weights))
                stated.append(np.sum((weights**2 * variance)[good]))
                depths.append(np.average(exposure[good], weights=weights[good] ** 2))
        if not patches or not min(stated) > 0:
            return self
        ratios, logs = true(patches) / stated, np.log(depths)
        # Places whose exposures are within a quarter of each other count as one depth.
        level = np.unique(np.rint(4 * (logs - logs.max())), return_inverse=True)[1]
        logs, ratios = (np.bincount(level, one) / np.bincount(level) for one in (logs, ratios))
        return replace(self, log_exposures=logs, correlations=ratios)


def pixels_at_each_depth(frames: FrameSet, tiling: Tiling) -> Array:
    """Return a few (x, y) on a mosaic for each of some numbers of frames that cover it."""
    rng, area = np.random.default_rng(0), tiling.area(Box.of(tiling.shape))
    numbers = frames.over(area)
    y0, y1, x0, x1 = np.array([Box(*frames.bounds[n]).overlap(area) for n in numbers]).T
    owners = np.arange(_CANDIDATES) * len(numbers) // _CANDIDATES
    low, high = np.column_stack([x0, y0])[owners], np.column_stack([x1, y1])[owners]
    places = rng.permutation(low + (high - low) * rng.random(low.shape))
    pixels, depths = tiling.grid.locate(places).round(), np.zeros(len(places), int)
    for n in numbers:
        own = frames.maps[n].locate(places, 0.5)
        depths += ((own > 0) & (own < frames.frames[n].data.shape[::-1])).all(axis=1)
    depths *= ((pixels >= 0) & (pixels < tiling.shape[::-1])).all(axis=1)
    if not len(levels := np.unique(depths[depths > 0])):
        return pixels[:0]
    levels = levels[np.unique(np.geomspace(1, len(levels), _DEPTHS).round().astype(int) - 1)]
    return np.concatenate([pixels[depths == level][:_PLACES] for level in levels])


def _convolved(
    image: NDArray[np.floating], kernel: NDArray[np.floating], mode: str = "full"
) -> NDArray[np.float64]:
    from scipy.signal import fftconvolve  # slow to import, and most mosaics need no kernel

    return np.asarray(fftconvolve(image, kernel, mode))
