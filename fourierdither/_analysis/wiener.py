"""The Wiener filter that the paper suggests for a well-sampled image."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.nddata import CCDData, NDData
from numpy.typing import NDArray
from scipy import fft, ndimage

from .._elimination.phases import region_coefficients
from .._nddata.headers import descriptive_header, header_value
from .masked_image import MaskedImage
from .psfs import filtered_psf, psf_of
from .spectra import mean_spectrum

Array = NDArray[np.float64]

# Pixels across the tiles of the spectrum, and so across the kernel: some 30 star widths.
_TILE = 128
_SMALLEST = 8  # pixels; fewer give no spectrum to speak of
_BLOCK = 896  # pixels filtered at once, which with the kernel make a transform of 1024
# Cycles per pixel. A well-sampled image holds little but noise between these.
_NOISE_RINGS = (0.42, 0.5)
# A pixel among so many masked ones that less of the kernel is left stays unfiltered.
_MIN_COVERAGE = 0.1
# So does one that missing pixels could put off by more than this many times the noise. What they
# may have held is judged from the range of values in a square of this side about them.
_MAX_DAMAGE = 2.0
_NEIGHBOURHOOD = 5


@dataclass(frozen=True)
class _Filter:
    kernel: Array
    """Of unit sum, with its centre at half its shape."""
    noise: float
    """The mean variance of a pixel before filtering."""
    excess: float
    """The variance that the kernel passes, over what it would pass of white noise."""


def wiener_filter(superimage: NDData) -> CCDData:
    """Suppress the frequencies at which a superimage holds more noise than signal.

    Each frequency is multiplied by S / (S + N). The signal's power S is the image's own, averaged
    in rings, less that of the noise. The noise's power N comes from the variance, or without
    one from the power near the Nyquist frequency.

    Parameters
    ----------
    superimage : `~astropy.nddata.CCDData`
        A well-sampled image, rectified or not. It is not modified.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The filtered image, with its variance and ``psf`` updated and the same mask, WCS and unit.
        Masked pixels keep their values, and so do those on a bright source that a mask or an edge
        cuts.

    Notes
    -----
    The filter keeps total flux, but widens the PSF. There is one filter for the whole image, so
    its brightest sources decide how much is kept; filter a cutout to suit a faint one.

    The variance is that of each pixel's noise, and its mean is right to 10%. It leaves out the
    blur. The noise of neighbouring pixels is correlated, so do not sum it for an aperture.
    """
    planes = MaskedImage.of(superimage)
    if min(planes.data.shape) < _SMALLEST:
        raise ValueError(
            f"an image of shape {planes.data.shape} is too small to give a power spectrum; "
            f"it needs {_SMALLEST} pixels a side."
        )
    if header_value(superimage.meta, "FDWIENER"):
        raise ValueError(
            "the image has been Wiener filtered already (FDWIENER), so its variance no longer "
            "tells its noise spectrum. Filter the original superimage."
        )
    ny, nx = (min(size // 2 * 2, _TILE) for size in planes.data.shape)
    colour = _noise_colour(superimage.meta, (ny, nx))
    wiener = _design(planes, colour)
    result = _apply(wiener, planes, planes.missing(superimage.meta))
    header = descriptive_header(superimage.meta)
    header["FDWIENER"] = (True, "Wiener filtered: the noise is correlated")
    psf = filtered_psf(psf_of(superimage), wiener.kernel)
    return result.to_ccd(superimage.unit, copy.deepcopy(superimage.wcs), header, psf)


def _radii(tile: tuple[int, ...]) -> Array:
    return np.hypot(fft.fftfreq(tile[0])[:, None], fft.fftfreq(tile[1]))


def _ring_means(values: Array) -> Array:
    """Replace each frequency's value by the mean over its ring."""
    radii = _radii(values.shape)
    rings = np.rint(radii * min(values.shape)).astype(int).ravel()
    counts = np.bincount(rings)
    centres, means = (np.bincount(rings, item.ravel())[counts > 0] for item in (radii, values))
    return np.interp(radii, centres / counts[counts > 0], means / counts[counts > 0])


def _noise_colour(meta: Any, tile: tuple[int, int]) -> Array:
    """Return the noise's power over its mean, in rings so that it holds at any roll.

    An uneven dither pattern puts more noise in some regions of the frequency plane, and an image
    rectified to finer pixels has none beyond the superimage's Nyquist frequency.
    """
    regions = np.pad(_region_noise(meta), 1)
    indices = []
    for size, k, key in zip(tile, np.array(regions.shape) - 2, ("FDZOOMY", "FDZOOMX"), strict=True):
        frequency = fft.fftfreq(size) / header_value(meta, key, 1.0)
        indices.append(np.clip(np.floor((frequency + 0.5) * k).astype(int) + 1, 0, k + 1))
    colour = _ring_means(regions[np.ix_(*indices)])
    return colour / colour.mean()


def _region_noise(meta: Any) -> Array:
    """Return the noise's power in each (Ky, Kx) region, from the pattern in the header."""
    subsample = header_value(meta, "FDSUBY"), header_value(meta, "FDSUBX")
    rows = [
        [header_value(meta, f"{key}{index:04d}", np.nan) for key in ("FDDX", "FDDY", "FDWT")]
        for index in range(header_value(meta, "FDNINPUT", 0))
    ]
    table = np.array([row for row in rows if np.isfinite(row).all() and row[2] > 0])
    if None in subsample or not len(table):
        return np.ones((1, 1))
    coefficients = region_coefficients(table[:, :2], subsample, table[:, 2])
    return np.sum(np.abs(coefficients) ** 2 / table[:, 2], axis=-1)


def _design(planes: MaskedImage, colour: Array) -> _Filter:
    """Return the filter S / (S + N), from the frequencies of ``colour``."""
    spectrum = mean_spectrum(planes, (colour.shape[0], colour.shape[1]))
    power, level = _ring_means(spectrum.power), spectrum.noise
    if level is None:
        radii = _radii(colour.shape)
        edge = min(radii[colour > colour.max() / 100].max(), _NOISE_RINGS[1])
        quiet = (radii <= edge) & (radii >= edge * _NOISE_RINGS[0] / _NOISE_RINGS[1])
        level = float(power[quiet].mean() / colour[quiet].mean())
    signal = np.maximum(power - level * colour, 0)
    gain = np.divide(signal, power, out=np.ones_like(power), where=power > 0)
    gain[0, 0] = 1
    kernel = _kernel(gain)
    return _Filter(kernel, level, float(np.average(colour, weights=np.abs(fft.fft2(kernel)) ** 2)))


def _kernel(gain: Array) -> Array:
    # Cut off abruptly, the kernel would ring about bright stars.
    taper = np.outer(*(np.sin(np.pi * np.arange(size) / size) ** 2 for size in gain.shape))
    kernel = fft.fftshift(fft.ifft2(gain).real) * taper
    return kernel / kernel.sum()


def _apply(wiener: _Filter, planes: MaskedImage, missing: NDArray[np.bool_]) -> MaskedImage:
    """Filter the good pixels, block by block."""
    data = planes.data.astype(planes.dtype)
    variance = None if planes.variance is None else planes.variance.astype(planes.dtype)
    kernel = wiener.kernel
    for corner in np.ndindex(*(-(-size // _BLOCK) for size in data.shape)):
        first = np.array(corner) * _BLOCK
        block = tuple(map(slice, first, first + _BLOCK))
        present = _surroundings(np.broadcast_to(True, data.shape), missing, first, kernel.shape)
        values = _surroundings(planes.data, missing, first, kernel.shape)
        # Dividing by the part of the kernel on good pixels keeps a flat sky flat at the edges.
        coverage = _convolve(present, kernel)
        filtered = ~planes.bad[block] & (coverage > _MIN_COVERAGE)
        filtered &= _damage(values, present > 0, kernel) <= _MAX_DAMAGE**2 * wiener.noise
        np.divide(_convolve(values, kernel), coverage, out=data[block], where=filtered)
        if variance is not None and planes.variance is not None:
            values = _surroundings(planes.variance, missing, first, kernel.shape)
            values = np.maximum(_convolve(values, kernel**2 * wiener.excess), 0)
            np.divide(values, coverage**2, out=variance[block], where=filtered)
    return MaskedImage(data, variance, planes.bad)


def _surroundings(
    image: NDArray[np.floating],
    missing: NDArray[np.bool_],
    first: NDArray[np.intp],
    kernel: tuple[int, ...],
) -> Array:
    """Return all that a kernel reaches from a block, with zeros where there is nothing."""
    reach = np.array(kernel) // 2
    start, stop = first - reach + 1, np.minimum(first + _BLOCK, image.shape) + reach
    low, high = np.maximum(start, 0), np.minimum(stop, image.shape)
    within = tuple(map(slice, low, high))
    values = np.where(missing[within], 0, image[within].astype(float))
    return np.pad(values, np.column_stack([low - start, stop - high]))


def _convolve(values: Array, kernel: Array) -> Array:
    from scipy.signal import fftconvolve  # slow to import

    return np.asarray(fftconvolve(values, kernel, mode="valid"))


def _damage(values: Array, present: NDArray[np.bool_], kernel: Array) -> Array | float:
    """Return the squared error that leaving out the missing pixels could cause."""
    if present.all():
        return 0.0
    high = ndimage.maximum_filter(np.where(present, values, -np.inf), _NEIGHBOURHOOD)
    low = ndimage.minimum_filter(np.where(present, values, np.inf), _NEIGHBOURHOOD)
    return _convolve(np.where(present, 0, np.maximum(high - low, 0)) ** 2, kernel**2)
