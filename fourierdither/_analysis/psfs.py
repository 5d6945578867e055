"""An image's PSF, carried through what is done to the image."""

from __future__ import annotations

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray
from scipy import fft, ndimage

Array = NDArray[np.float64]

# A cubic spline through a PSF that is sampled this much more finely errs by 1e-4 of its peak.
_FINER = 4
# No PSF is made that reaches further from its middle than this many pixels.
_LARGEST_REACH = 1000


def psf_of(image: NDData) -> Array | None:
    """Return an image's PSF, if it has one with a middle pixel and some light."""
    try:
        psf = np.asarray(image.psf, float)
    except (TypeError, ValueError):
        return None
    is_centred = psf.ndim == 2 and all(side % 2 for side in psf.shape)
    return psf if is_centred and np.isfinite(psf).all() and psf.sum() > 0 else None


def resampled_psf(psf: Array | None, jacobian: Array) -> Array | None:
    """Return a PSF on other pixels, where ``jacobian`` is d(new x, y) / d(old x, y)."""
    if psf is None or not np.isfinite(jacobian).all() or not np.linalg.det(jacobian):
        return None
    middle = np.array(psf.shape[::-1]) // 2
    half = round(float(np.hypot(*(jacobian * middle).T).max()))
    if half > _LARGEST_REACH:
        return None
    # Zeros around its spectrum sample it more finely; the sides are odd, so none is split.
    wide = np.pad(psf, 2)
    spectrum, shape = fft.fftshift(fft.fft2(wide)), _FINER * np.array(wide.shape)
    before = shape // 2 - np.array(wide.shape) // 2
    padded = np.pad(spectrum, np.column_stack([before, shape - wide.shape - before]))
    fine = fft.ifft2(fft.ifftshift(padded)).real
    new = np.indices((2 * half + 1,) * 2)[::-1] - half
    old = np.tensordot(np.linalg.inv(jacobian), new, 1) + (middle + 2)[:, None, None]
    values = ndimage.map_coordinates(fine, _FINER * old[::-1], order=3)
    return np.asarray(values / values.sum())


def filtered_psf(psf: Array | None, kernel: Array) -> Array | None:
    """Return a PSF convolved with a kernel whose centre is at half its even shape."""
    from scipy.signal import fftconvolve  # slow to import

    if psf is None:
        return None
    # It grows to hold the light that the kernel spreads.
    values = fftconvolve(np.pad(psf, max(psf.shape) // 4), kernel[1:, 1:], mode="same")
    return np.asarray(values / values.sum())
