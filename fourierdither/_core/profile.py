"""The PSF model: a profile P that is common to a set, seen through each frame's own blur.

    PSF_a = P * G(S_a),    P = sum_k amplitude_k G(variance_k I)

where G(S) is a Gaussian of unit volume with the covariance matrix S, and * is convolution. P
includes the pixel, so the PSF's value at a pixel's centre is that pixel's share of a star's light,
over its area. Lengths are on the plane.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

Array = NDArray[np.float64]

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


@dataclass(frozen=True)
class Profile:
    """Round Gaussians, the narrowest first. No frame's blur makes a variance negative."""

    amplitudes: tuple[float, ...]
    """They are positive, and add up to 1."""
    variances: tuple[float, ...]

    def at(self, dx: ArrayLike, dy: ArrayLike, blur: ArrayLike = (0.0, 0.0, 0.0)) -> Array:
        """Return the PSF at some offsets from a star, under a blur of (..., 3)."""
        xx, xy, yy = np.moveaxis(np.asarray(blur, float), -1, 0)
        dx, dy = np.asarray(dx, float), np.asarray(dy, float)
        total = np.zeros(())
        for amplitude, variance in zip(self.amplitudes, self.variances, strict=True):
            a, c = xx + variance, yy + variance
            determinant = a * c - xy**2
            squares = (c * dx**2 - 2 * xy * dx * dy + a * dy**2) / determinant
            total = total + amplitude * np.exp(-squares / 2) / (2 * np.pi * np.sqrt(determinant))
        return total

    def fwhm(self, blur: ArrayLike = (0.0, 0.0, 0.0)) -> float:
        """Return the FWHM of the Gaussian that fits best, under a blur of (xx, xy, yy).

        Like an observer's, the fit has a constant for the sky, and ends at about two FWHM. Each
        term is first made round at the same area.
        """
        xx, xy, yy = np.asarray(blur, float).tolist()
        variances = [((v + xx) * (v + yy) - xy**2) ** 0.5 for v in self.variances]
        terms = list(zip(self.amplitudes, variances, strict=True))

        def best_variance(light: float, area: float, widest: float) -> float:
            """Maximise overlap^2 / power, of functions less their means over an area."""

            def slope(s: float) -> float:
                overlap = sum(a / (v + s) for a, v in terms) - 2 * np.pi * light / area
                power = 1 / (2 * s) - 2 * np.pi / area
                return float(overlap / s**2 - 4 * power * sum(a / (v + s) ** 2 for a, v in terms))

            return float(brentq(slope, min(variances) / 4, widest, xtol=1e-300))

        rough = best_variance(1, np.inf, 2 * max(variances))
        square = (2 * FWHM_PER_SIGMA) ** 2 * rough
        light = sum(a * -np.expm1(-square / (2 * v)) for a, v in terms)
        return FWHM_PER_SIGMA * float(np.sqrt(best_variance(light, np.pi * square, 2 * rough)))
