"""Is K enough? Signal that reaches the superimage's Nyquist frequency has also crossed it.

Frequencies are in cycles per input pixel, so the Nyquist frequency is K / 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .._core.frame import Planes
from .._elimination.phases import MAX_SUBSAMPLE

# Optics that pass this much at the Nyquist frequency cut off some 20% beyond it. Photon noise,
# crowding and offsets that are off by 0.02 pixels stay below it.
ALIASED = 0.1

# Input pixels across a source's stamp: the fewest that put three frequency bins in the outermost
# band.
STAMP = 24
_MAX_STAMPS = 24
_STAMP_BUDGET = 120_000  # output pixels transformed, about a millisecond's worth

# Bands, as distances below the Nyquist frequency. Square pixels pass nothing at whole
# frequencies, so the outer band is faint for even K, and the inner one must confirm it.
_OUTER = (0.0, 0.09)
_INNER = (0.11, 0.21)
_BAND_HALF_LENGTH = 0.2  # round optics reach furthest along the axes
# Rings about zero frequency.
_LOW = (0.07, 0.15)  # clear of the sky's gradient, and passed almost whole by any optics
_MIDDLE = (0.2, 0.35)  # where stars keep their power and galaxies have lost theirs

# Noise is uneven over frequency for a poor pattern, and a star's photon noise puts only a few
# independent values in a band. So power counts only above this multiple of the noise.
_NOISE_MARGIN = 3.0
_MIN_CONTRAST = 100.0  # low-frequency power over noise, below which a stamp holds no source
_POWER_RANGE = 20.0  # sources this much weaker than the best would only dilute the median
_FLAT_SPECTRUM = 0.8  # no light through a pixel keeps this share of its power; a cosmic ray does
_MASKED_POWER = 0.02  # the share of a stamp's power that one pixel on a star's flank can hold
_MASKED_AREA = 0.5  # two rims that meet in a corner cover less of a stamp
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class _Stamps:
    """The power spectra of some sources, as (n, fy, fx), and each one's mean noise power."""

    power: NDArray[np.float64]
    noise: NDArray[np.float64]
    subsample: tuple[int, int]

    def transposed(self) -> _Stamps:
        return _Stamps(self.power.swapaxes(1, 2), self.noise, self.subsample[::-1])

    def frequencies(self) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
        fy, fx = (np.abs(fft.fftfreq(STAMP * k, 1 / k)) for k in self.subsample)
        return fy, fx

    def mean(self, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> NDArray[np.float64]:
        return self.power[:, rows][:, :, columns].mean(axis=(1, 2))

    def ring(self, radii: tuple[float, float]) -> NDArray[np.float64]:
        fy, fx = self.frequencies()
        radius = np.hypot(fy[:, None], fx)
        return self.power[:, (radius > radii[0]) & (radius < radii[1])].mean(axis=1)


@dataclass(frozen=True)
class _Reach:
    """On one axis, what the optics pass at the Nyquist frequency, and about where they cut off."""

    response: float
    cutoff: float

    def enough(self, k: int) -> int:
        """Return the K that would do, where ``k`` was used."""
        if self.response <= ALIASED:
            return k
        # So long an extrapolation cannot be trusted for more than two steps.
        return min(int(np.clip(np.ceil(2 * self.cutoff), k + 1, k + 2)), MAX_SUBSAMPLE)


class Aliasing(NamedTuple):
    """What is left at the Nyquist frequency, and the (Ky, Kx) that would leave too little."""

    response: float
    enough: tuple[int, int]


def measure_aliasing(
    planes: Planes, subsample: tuple[int, int], stars: NDArray[np.intp]
) -> Aliasing | None:
    """Measure the signal left at the Nyquist frequency, on sources at some (row, column).

    These are in input pixels, the brightest first, and leave room for a stamp.

    The response is the Fourier amplitude of the sharpest sources just below the Nyquist frequency,
    above the noise, over their amplitude at low frequency, with a square pixel's response divided
    out. For stars it is what the optics still pass there: 0 if nothing stands above the noise,
    and more than `ALIASED` if K is too small. It is that of the worse axis.

    The result is None if no usable stamp fits.
    """
    stamps = _cut_stamps(planes, subsample, stars)
    if stamps is None:
        return None
    along_y, along_x = _reach_along_x(stamps.transposed()), _reach_along_x(stamps)
    enough = along_y.enough(subsample[0]), along_x.enough(subsample[1])
    return Aliasing(max(along_y.response, along_x.response), enough)


def _cut_stamps(
    planes: Planes, subsample: tuple[int, int], stars: NDArray[np.intp]
) -> _Stamps | None:
    image, variance, mask = planes
    shape = (STAMP * subsample[0], STAMP * subsample[1])
    if not len(stars):
        return None

    def cut(array: NDArray[Any], places: NDArray[np.intp]) -> NDArray[Any]:
        return sliding_window_view(array, shape)[places[:, 0], places[:, 1]]

    taper = np.outer(*(np.sin(np.pi * np.arange(size) / size) ** 2 for size in shape))
    count = int(np.clip(_STAMP_BUDGET // taper.size, 3, _MAX_STAMPS))
    places = (stars[: 4 * count] - STAMP // 2) * subsample
    usable = np.isfinite(cut(image, places)).all(axis=(1, 2))
    # A masked pixel in a star's wing does no harm. A masked star, even at the rim, means nothing.
    masked = cut(mask, places)
    usable &= masked.mean(axis=(1, 2)) < _MASKED_AREA
    touched = np.flatnonzero(usable & masked.any(axis=(1, 2)))
    power = (_without_sky(cut(image, places[touched]).astype(float), taper, subsample) * taper) ** 2
    lost = np.sum(power, axis=(1, 2), where=masked[touched])
    usable[touched] = lost <= _MASKED_POWER * power.sum(axis=(1, 2))
    places = places[usable][:count]
    if not len(places):
        return None
    values = _without_sky(cut(image, places).astype(float), taper, subsample)
    noise = _sky_variance(values, subsample) * np.sum(taper**2)
    if variance is not None:
        known = np.nan_to_num(cut(variance, places), nan=0, posinf=0)
        noise = np.maximum(noise, np.sum(known * taper**2, axis=(1, 2)))
    return _Stamps(np.abs(fft.fft2(values * taper)) ** 2, noise, subsample)


def _without_sky(
    values: NDArray[np.float64], taper: NDArray[np.float64], subsample: tuple[int, int]
) -> NDArray[np.float64]:
    """Subtract each sub-pixel phase's sky: unequal skies leave a pattern, but no aliases."""
    by_phase = (STAMP, subsample[0], STAMP, subsample[1])
    ring = ((taper > 0.05) & (taper < 0.4)).reshape(by_phase).astype(float)
    stamps = values.reshape(-1, *by_phase)
    sky = np.einsum("nyjxi,yjxi->nji", stamps, ring) / ring.sum(axis=(0, 2))
    return (stamps - sky[:, None, :, None, :]).reshape(values.shape)


def _sky_variance(values: NDArray[np.float64], subsample: tuple[int, int]) -> NDArray[np.float64]:
    """Estimate each stamp's variance between its sources, from differences over 2 x 2 pixels."""
    ky, kx = subsample
    steps = np.diff(np.diff(values[:, ::ky, ::kx], axis=1), axis=2) / 2
    return (_MAD_TO_SIGMA * np.median(np.abs(steps), axis=(1, 2))) ** 2


def _reach_along_x(stamps: _Stamps) -> _Reach:
    """Measure how far the signal reaches, as the median over the brightest compact sources."""
    fy, fx = stamps.frequencies()
    nyquist = stamps.subsample[1] / 2
    inner, outer = (
        (nyquist - fx > near - 1e-9) & (nyquist - fx < far) for near, far in (_INNER, _OUTER)
    )
    on_axis = fy < _BAND_HALF_LENGTH
    faults = _fault_power(stamps, on_axis, inner)
    low = stamps.ring(_LOW)
    real = (low > _MIN_CONTRAST * faults) & (stamps.mean(on_axis, inner) < _FLAT_SPECTRUM * low)
    if not real.any():
        return _Reach(0.0, 0.0)
    compactness = np.where(real, stamps.ring(_MIDDLE), 0)
    chosen = real & (compactness * _POWER_RANGE >= compactness.max())

    def optics(band: NDArray[np.bool_], floor: NDArray[np.float64]) -> float:
        excess = (stamps.mean(on_axis, band) - _NOISE_MARGIN * floor)[chosen] / low[chosen]
        return float(np.sqrt(max(np.median(excess), 0) / np.mean(np.sinc(fx[band]) ** 2)))

    # The response of an aperture falls about linearly from 1 to its cutoff.
    slope = max(1 - optics(inner, faults), 1e-3) / fx[inner].mean()
    expected = max(1 - slope * fx[outer].mean(), 0)
    return _Reach(float(min(optics(outer, stamps.noise), expected)), float(1 / slope))


def _fault_power(
    stamps: _Stamps, on_axis: NDArray[np.bool_], band: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Return the power that is not light: noise, cosmic rays and other faults of single frames.

    These repeat at every whole frequency, while light does not. So they show in the band's copy
    one cycle away, and at the last whole frequency, where a pixel passes no light.
    """
    fy, fx = stamps.frequencies()
    ky, kx = stamps.subsample
    estimates = [stamps.noise]
    if ky > 1:
        estimates.append(stamps.mean(np.abs(fy - 1) < _BAND_HALF_LENGTH, band))
    if kx > 1:
        estimates.append(stamps.mean(on_axis, np.isclose(fx, kx // 2)))
    return np.max(estimates, axis=0)
