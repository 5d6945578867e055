"""The light that lies beyond a measured PSF, from a model that is fitted to it.

A PSF is measured out to a few FWHM, against a sky that its neighbours' wings make uncertain. Yet
diffraction leaves several percent of the light further out, in proportion to the wavelength. Two
filters that are matched in shape alone would differ by that much in every aperture. So one of two
models is fitted to the core and the first rings, and gives the rest:

- a round aperture with a central obscuration, seen through a Gaussian for pixel and jitter;
- the profile of Moffat 1969, A&A 3, 455, for seeing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import least_squares

Array = NDArray[np.float64]
Model = Callable[[Array, int], Array]

# Pixels count by their inverse value, as with photon noise, down to this share of the peak.
_FAINTEST = 0.003
# Models are drawn this many times as far as the PSF reaches; what folds back in is under 0.1%.
_MODEL_REACH = 3
# The sky under a PSF is read beyond this share of its reach.
_SKY_FROM = 0.5


@dataclass(frozen=True, eq=False)
class _Fit:
    model: Array
    """With a sum of 1, and a wider reach than the PSF."""
    flux: float
    misfit: float


def with_wings(psfs: Sequence[Array], reach: int) -> list[Array]:
    """Return centred PSFs on a square of this reach, with all their light and a sum of 1.

    One kind of model serves all, so that its errors are common to them.
    """
    kinds = [[_fit(psf, *kind) for psf in psfs] for kind in _KINDS]
    best = min(kinds, key=lambda fits: sum(fit.misfit for fit in fits))
    return [_extended(psf, fit, reach) for psf, fit in zip(psfs, best, strict=True)]


def gaussian_variance(psf: Array) -> float:
    """Return the variance of the Gaussian that has a PSF's peak, in its pixels squared."""
    return float(psf.sum() / (2 * np.pi * psf.max()))


def _extended(psf: Array, fit: _Fit, reach: int) -> Array:
    under = _middle(fit.model, psf.shape)
    y, x = (np.linspace(-1, 1, side) for side in psf.shape)
    sky = np.median((psf - fit.flux * under)[np.hypot(x, y[:, None]) > _SKY_FROM])
    image = _middle(np.pad(fit.model, reach), (2 * reach + 1,) * 2).copy()
    _middle(image, psf.shape)[...] = 0
    # What lies beyond the square too is shared out over its wings.
    image *= fit.flux * (1 - under.sum()) / max(image.sum(), 1e-30)
    _middle(image, psf.shape)[...] = psf - sky
    return np.asarray(image / image.sum())


def _fit(psf: Array, model: Model, start: Callable[[float], Array], bounds: Array) -> _Fit:
    """Fit a model's shape, flux and sky."""
    half, weights = (
        _MODEL_REACH * (max(psf.shape) // 2),
        (np.abs(psf) + _FAINTEST * psf.max()) ** -0.5,
    )

    def solved(shape: Array) -> tuple[Array, float]:
        design = np.stack([_middle(model(shape, half), psf.shape) * weights, weights], -1)
        design, values = design.reshape(-1, 2), (psf * weights).ravel()
        terms = np.linalg.lstsq(design, values, rcond=None)[0]
        return values - design @ terms, float(terms[0])

    first = np.clip(start(gaussian_variance(psf) ** 0.5), *bounds)
    found = least_squares(lambda shape: solved(shape)[0], first, bounds=bounds, ftol=1e-3)
    return _Fit(model(found.x, half), solved(found.x)[1], float(found.cost))


def _diffraction(shape: Array, half: int) -> Array:
    """The shape is lambda / D in pixels, the obscuration, and the Gaussian's variance."""
    (width, obscuration, variance), size = shape, 2 * half + 1
    frequency = np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    # The transform is the area that the aperture shares with itself, this many radii apart.
    apart = np.maximum(2 * frequency * width, 1e-9)
    shared = _overlap(1, 1, apart) - 2 * _overlap(1, obscuration, apart)
    shared += _overlap(obscuration, obscuration, apart)
    transform = shared / shared[0, 0] * np.exp(-2 * np.pi**2 * variance * frequency**2)
    return np.asarray(fft.fftshift(fft.irfft2(transform, (size, size))))


def _overlap(first: float, second: float, apart: Array) -> Array:
    """Return the area that two discs of these radii share."""
    area = np.zeros_like(apart)
    for own, other in ((first, second), (second, first)):
        angle = np.arccos(np.clip((apart**2 + own**2 - other**2) / (2 * apart * own), -1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return area


def _seeing(shape: Array, half: int) -> Array:
    """The shape is the FWHM in pixels, and 1 / beta."""
    squares = np.arange(-half, half + 1.0) ** 2 * 4 * (2 ** shape[1] - 1) / shape[0] ** 2
    image = (1 + squares + squares[:, None]) ** (-1 / shape[1])
    return np.asarray(image / image.sum())


def _middle(image: Array, shape: tuple[int, ...]) -> Array:
    y, x = (np.subtract(image.shape, shape) // 2).tolist()
    return image[y : y + shape[0], x : x + shape[1]]


# Each model, its first shape given a PSF's sigma, and the bounds. No telescope is more than half
# obscured, and no seeing has wings as shallow as beta = 2.
_KINDS: tuple[tuple[Model, Callable[[float], Array], Array], ...] = (
    (
        _diffraction,
        lambda sigma: np.array([1.7 * sigma, 0.25, 0.15 * sigma**2]),
        np.array([(0.01, 0.01, 0), (np.inf, 0.5, np.inf)]),
    ),
    (_seeing, lambda sigma: np.array([2 * sigma, 0.3]), np.array([(0.1, 0.01), (np.inf, 0.5)])),
)
