"""How alike the samples of a field of stars are, given the frames' PSFs.

With P the set's profile and S_a the blur of frame a (see `_core.profile`), two samples that lie d
apart in frames a and b have the covariance

    C_ab(d) = [(1 - m) P x P + m M] * G(S_a + S_b)

where x is the cross-correlation. M is the Matern function of order 3/2. It has some power at every
frequency, and stands for whatever the Gaussians of P miss; m is its share. The bracket is held as a
sum of Gaussians, so that a blur only adds to their variances. See Rowe, Hirata and Rhodes 2011,
ApJ 741, 46, and for M, Stein 1999, "Interpolation of Spatial Data".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import leastsq

from .._core.profile import Profile

Array = NDArray[np.float64]
Matrix = tuple[float, float, float]

# The cost of a solve grows with the number of Gaussians. Four follow M's spectrum to 10%.
TERMS = 4
# Where the core of P has the power exp(-u), a diffraction-limited star of the same width has
# exp(0.2 u - (u / 5)^4) times as much.
_SHOULDER, _CUTOFF = 0.2, 5.0
# What four positive numbers give to the terms' volumes, and to their variances. The second term is
# wider than the third by a quarter, or single precision could not hold their difference.
_VOLUMES = np.array([[1, 0, 0, 0], [0, 1, -1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_VARIANCES = np.array([[1, 0, 0, 0], [0, 1, 1.25, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
# How firmly the fit holds to its start, which settles the terms that are not needed.
_STIFFNESS = 0.03
# With M alone, stars that have a tenth of their power aliased err by 1.7 times the leakage.
_FINE_DETAIL = 7.0
# The mean of many PSFs is taken as that of so many quantiles of their widths.
_QUANTILES = 48
# M's length in pixels. With this one, weights ring on no camera.
MATERN_LENGTH = 2.2
# In cycles per pixel: from what a window can tell from a constant, to the finest that cameras pass.
_FREQUENCIES = np.linspace(0.05, 1.5, 40)


@dataclass(frozen=True)
class SceneModel:
    """One for a whole set. Lengths are on the plane, and a matrix is held as (xx, xy, yy)."""

    profile: Profile | None = None
    share: float = 1.0
    """m; without a profile, M is all there is."""
    shoulder: float = 0.0
    """From 0 to 1: how far P's spectrum is bent from a Gaussian's tail to an aperture's cutoff."""
    damping: float = 2.6e-4
    """kappa: the noise of a pixel's area over the scene's variance.

    It bounds the weights, and stands for whatever else makes frames differ on a star.
    """
    target: Matrix = (0.0, 0.0, 0.0)
    """The blur of the PSF that is aimed at. Under it, the scene's variance is 1."""
    sharpest: float = 0.0
    """No blur has a smaller eigenvalue. M is the scene as that blur sees it."""
    pixel: float = 1.0
    """The side of a typical pixel."""

    def aimed_at(self, target: ArrayLike) -> SceneModel:
        """Return the model for a mosaic whose PSF has this blur."""
        xx, xy, yy = np.asarray(target, float).tolist()
        sharpest = min(self.sharpest, float(least_eigenvalue((xx, xy, yy))))
        return replace(self, target=(xx, xy, yy), sharpest=sharpest)

    def covariance(self, dx: ArrayLike, dy: ArrayLike, blur: ArrayLike) -> Array:
        """Return C at some offsets, where ``blur`` is the sum of the two samples' blurs."""
        amplitudes, variances = self.terms.T.tolist()
        return Profile(tuple(amplitudes), tuple(variances)).at(dx, dy, blur)

    @cached_property
    def terms(self) -> NDArray[np.float32]:
        """The volume and the variance of each Gaussian, before the blurs are added."""
        volumes, variances = _gaussians(self._spectrum(), self.damping / 10)
        variances = variances * self.pixel**2 - 2 * self.sharpest
        peak = Profile(tuple(volumes), tuple(variances)).at(0, 0, 2 * np.array(self.target))
        return np.column_stack([volumes / peak, variances]).astype(np.float32)

    @property
    def star_factor(self) -> float:
        """The error on a scene of stars over that on the model's scene, each over its scene's rms.

        Undersampled stars have more of their variance in fine detail than M has.
        """
        return 1 + self.share * min(_FINE_DETAIL * self.aliased_power, 1.0)

    @cached_property
    def width(self) -> float:
        """The sigma of a Gaussian as wide as the target."""
        return self._psf.fwhm(self.target) / float(np.sqrt(8 * np.log(2)))

    @property
    def aliased_power(self) -> float:
        """The part of the target's power that lies beyond 0.5 cycles per pixel."""
        amplitudes, blur = np.array(self._psf.amplitudes), (self.target[0] + self.target[2]) / 2
        variances = (np.array(self._psf.variances) + blur) / self.pixel**2
        sums = variances[:, None] + variances
        powers = np.outer(amplitudes, amplitudes) / sums
        return float(np.sum(powers * np.exp(-(np.pi**2) * sums / 2)) / powers.sum())

    def mean_blur(self, blurs: Array, weights: Array) -> Array:
        """Return the blur whose PSF is as wide as the weighted mean of the frames' PSFs.

        ``blurs`` is (frames, places, 3). A frame that is much blurrier than the rest adds only
        wings, and so hardly counts.
        """
        blurs, weights = blurs.reshape(-1, 3), weights.repeat(blurs.shape[1])
        psf, sizes, unit = self._psf, (blurs[:, 0] + blurs[:, 2]) / 2, np.array([1.0, 0.0, 1.0])
        mean = np.average(blurs, axis=0, weights=weights * self.peak(blurs))
        order = np.argsort(sizes)
        ranks = (np.arange(_QUANTILES) + 0.5) / _QUANTILES * weights.sum()
        some = sizes[order][np.searchsorted(np.cumsum(weights[order]), ranks)]
        if np.ptp(some) < 1e-3 * min(psf.variances):
            return np.asarray(mean)
        amplitudes = np.tile(psf.amplitudes, _QUANTILES) / _QUANTILES
        width = Profile(tuple(amplitudes), tuple(np.add.outer(some, psf.variances).ravel())).fwhm()
        tried = some[0] + np.ptp(some) * np.linspace(0, 1, 6) ** 2
        size = np.interp(width**2, [psf.fwhm(size * unit) ** 2 for size in tried], tried)
        return np.asarray(mean + (size - (mean[0] + mean[2]) / 2) * unit)

    def peak(self, blurs: ArrayLike) -> Array:
        """Return the peak of the PSF under (..., 3) blurs."""
        return self._psf.at(0, 0, blurs)

    @property
    def _psf(self) -> Profile:
        """The profile, or for want of one a PSF as sharp as those of space cameras."""
        return self.profile or Profile((1.0,), ((self.pixel / 2) ** 2 - self.sharpest,))

    def _spectrum(self) -> Array:
        """Return the power at `_FREQUENCIES` under the sharpest blur, for a variance of 1."""
        waves = 2 * np.pi * _FREQUENCIES
        matern = 2 * np.pi * MATERN_LENGTH**2 * (1 + (MATERN_LENGTH * waves) ** 2 / 3) ** -2.5
        if self.profile is None:
            return np.asarray(matern)
        amplitudes = np.array(self.profile.amplitudes)
        variances = (np.array(self.profile.variances) + self.sharpest) / self.pixel**2
        star = np.exp(-np.outer(waves**2 / 2, variances)) @ amplitudes
        power = amplitudes @ (1 / (2 * np.pi * (variances[:, None] + variances))) @ amplitudes
        u = waves**2 * variances[np.argmax(amplitudes / variances)]
        star = star * np.exp(self.shoulder * (_SHOULDER * u - (u / _CUTOFF) ** 4) / 2)
        return np.asarray((1 - self.share) * star**2 / power + self.share * matern)


def least_eigenvalue(blurs: ArrayLike) -> Array:
    """Return the variance of (..., 3) blurs along their sharpest direction."""
    xx, xy, yy = np.moveaxis(np.asarray(blurs, float), -1, 0)
    return np.asarray((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy))


def _gaussians(spectrum: Array, floor: float) -> tuple[Array, Array]:
    """Return the volumes and variances of Gaussians whose spectra add up to this one.

    The fit is to the logarithm, since it is the ratios of powers that set the weights. Powers under
    the floor are lost in the damping. The second Gaussian may be negative, but is then smaller than
    the third at every frequency, so that the sum is a covariance.
    """
    squares = (2 * np.pi * _FREQUENCIES) ** 2 / 2
    logarithm = np.log(spectrum + floor * 1e-6)
    slopes = np.maximum(-np.gradient(logarithm, squares), 0.01)
    reach = max(int(np.count_nonzero(spectrum > floor)), TERMS)
    at = (np.array([0, 0.25, 0.55, 0.95]) * (reach - 1)).round().astype(int)
    volumes, variances = logarithm[at] + slopes[at] * squares[at] - 0.5, np.log(slopes[at])
    wanted = np.log(spectrum + floor)

    def unpacked(values: Array) -> tuple[Array, Array]:
        """The volumes and the variances, each as a matrix whose rows add up to them."""
        return _VOLUMES * np.exp(values[:TERMS]), _VARIANCES * np.exp(values[TERMS:])

    def misfit(values: Array, start: Array) -> Array:
        volumes, variances = unpacked(values)
        found = np.exp(-np.outer(squares, variances.sum(1))) @ volumes.sum(1)
        return np.append(np.log(found + floor) - wanted, _STIFFNESS * (values - start))

    def jacobian(values: Array, _: Array) -> Array:
        volumes, variances = unpacked(values)
        shapes = np.exp(-np.outer(squares, variances.sum(1)))
        parts = shapes * volumes.sum(1)
        slopes = np.hstack([shapes @ volumes, -squares[:, None] * parts @ variances])
        return np.vstack([slopes / (parts.sum(1)[:, None] + floor), _STIFFNESS * np.eye(2 * TERMS)])

    smooth = np.concatenate([volumes, variances])
    shouldered = np.add(smooth, [0, 0, 2, -2, 0, 0, 0.3, -0.5])
    shouldered[[1, 5]] = shouldered[[2, 6]] - 3
    with np.errstate(all="ignore"):
        fits = [
            leastsq(misfit, x, (x,), jacobian, full_output=True, ftol=1e-5, factor=0.1)[0]
            for x in (smooth, shouldered)
        ]
        costs = [np.sum(misfit(x, x) ** 2) for x in fits]
    volumes, variances = unpacked(fits[int(np.nanargmin(costs))])
    return volumes.sum(1), variances.sum(1)
