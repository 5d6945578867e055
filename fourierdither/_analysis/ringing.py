"""How much a superimage rings on and beside its stars.

The elimination takes any difference between frames for fine detail. Where their PSFs differ, each
star gets a cross of ripples, which may dip below the sky.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from .._core.frame import Planes
from .._core.geometry import Box
from .._elimination.phases import level_responses
from .._elimination.stack import Stack
from .._stars.statistics import MAD_TO_SIGMA

_RADIUS = 7  # input pixels around a star in which its trough is sought
_CORE = 2  # and in which its peak is
_MOST_STARS = 24
# About this many stamps are read from all frames together, and at least three from each.
_STAMP_BUDGET, _FEWEST_STARS = 48, 3
# A dip counts beyond this many times its noise, which one stamp in thirty passes by chance.
_SIGNIFICANT = 4.0
# A fainter star, by its peak over the sky's noise, cannot show a trough of 5%.
_LEAST_PEAK = 80.0
# Stars this much fainter than the brightest would only dilute the median.
_PEAK_RANGE = 30.0
# Every frame holds a star's flux. A cosmic ray or a masked core leaves some with under this share.
_LEAST_SHARE = 0.5
# No pixel of a star is this many times the highest around it in a typical frame. An excess under
# the second figure, as a share of the star's peak, does no harm.
_HIT, _SMALL_HIT = 4.0, 0.03
# A one-pixel dip that is in the frames themselves comes out up to this many times as deep.
_DIP_GAIN = 2.0


class Ringing(NamedTuple):
    """Both are shares of a typical bright star's peak, and 0 where noise explains them."""

    trough: float
    """The lowest pixel near the star, less the sky, unless the frames have that dip too."""
    ripple: float
    """The height of the ripple on its core, from the differences between the frames' blurs."""


def measure_ringing(
    planes: Planes, stack: Stack, factor: float, stars: NDArray[np.intp]
) -> Ringing | None:
    """Measure it on the sources that `measure_aliasing` takes; None if none is a bright star.

    ``factor`` takes the frames' values to the superimage's.
    """
    if not len(stars := stars[:_MOST_STARS]):
        return None
    peaks, dips = _in_superimage(planes, stack.subsample, stars)
    stack = stack.select(np.flatnonzero(stack.frame_weights).tolist())
    count = max(_STAMP_BUDGET // len(stack.frames), _FEWEST_STARS)
    if not len(chosen := np.flatnonzero(peaks > peaks.max() / _PEAK_RANGE)[:count]):
        return None
    places = stars[chosen, ::-1] + (stack.region.x0, stack.region.y0)
    offsets = stack.field.at(*places.T)
    stamps = _frame_stamps(stack, places[:, None] + np.rint(offsets))
    noise = np.sqrt([frame.noise for frame in stack.frames])
    real = _in_all_frames(stamps, noise)
    if not real.any():
        return None
    chosen, stamps, offsets = chosen[real], stamps[real], offsets[real]

    own_dips = np.median(stamps.min(axis=(2, 3)) + _SIGNIFICANT * noise / 2, axis=1)
    dips = np.where(dips[chosen] < _DIP_GAIN * factor * np.minimum(own_dips, 0), dips[chosen], 0)
    return Ringing(
        float(np.median(dips / peaks[chosen])),
        _ripple(stack, places[real], offsets),
    )


def _in_superimage(
    planes: Planes, subsample: tuple[int, int], stars: NDArray[np.intp]
) -> tuple[NDArray[np.float64], ...]:
    """Return each star's peak and its significant dip.

    The peak is 0 for a star that is faint or masked.
    """
    ky, kx = subsample
    shape, corners = (2 * _RADIUS * ky + 1, 2 * _RADIUS * kx + 1), (stars - _RADIUS) * (ky, kx)

    def cut(array: NDArray[Any]) -> NDArray[Any]:
        return sliding_window_view(array, shape)[corners[:, 0], corners[:, 1]]

    values, masked = cut(planes.image).astype(float), cut(planes.mask)
    values -= np.median(values, axis=(1, 2), keepdims=True)
    rim = _RADIUS - _CORE
    core = np.s_[:, rim * ky : -rim * ky, rim * kx : -rim * kx]
    peaks = values[core].max(axis=(1, 2))
    if planes.variance is None:
        noise = MAD_TO_SIGMA * np.median(np.abs(values), axis=(1, 2), keepdims=True)
    else:
        noise = np.sqrt(cut(planes.variance), dtype=float)
    dips = np.where(masked | (values > -_SIGNIFICANT * noise), 0, values).min(axis=(1, 2))
    usable = peaks > _LEAST_PEAK * np.median(noise, axis=(1, 2))
    usable &= np.max(values * masked, axis=(1, 2)) < peaks / 2
    return np.where(usable, peaks, 0), dips


def _frame_stamps(stack: Stack, places: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return squares less their skies, around (stars, frames, 2) places in the frames."""
    square = Box(0, 1, 0, 1).grown(_RADIUS)
    stamps = np.empty((*places.shape[:2], *square.shape))
    for star, n in np.ndindex(places.shape[:2]):
        box = square.shifted(*places[star, n])
        stack.frames[n].read_data(box, stack.level, stamps[star, n])
    return np.asarray(stamps - np.median(stamps, axis=(2, 3), keepdims=True))


def _in_all_frames(stamps: NDArray[np.float64], noise: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell which sources every frame shows, with no cosmic ray near."""
    core = slice(_RADIUS - _CORE, _RADIUS + _CORE + 1)
    fluxes = stamps[:, :, core, core].sum(axis=(2, 3))
    typical = np.sort(stamps, axis=1)[:, (stamps.shape[1] - 1) // 2, None]
    nearby = ndimage.maximum_filter(typical, (1, 1, 3, 3))
    hits = (stamps - _HIT * nearby).max(axis=(2, 3)) - _SIGNIFICANT * noise
    clear = hits.max(axis=1) < _SMALL_HIT * typical.max(axis=(1, 2, 3))
    return np.asarray(clear & (fluxes.min(axis=1) > _LEAST_SHARE * np.abs(fluxes).max(axis=1)))


def _ripple(stack: Stack, places: NDArray[np.intp], offsets: NDArray[np.float64]) -> float:
    """Return the ripple that the frames' blurs cause, on stars at some of the reference's pixels.

    Peaks that differ between frames leave on the core the pattern that unequal skies would leave
    everywhere.
    """
    heights = []
    for frame, own in zip(stack.frames, offsets.swapaxes(0, 1), strict=True):
        if frame.profile is None or frame.pixel_map is None:
            return 0.0
        heights.append(frame.profile.at(0, 0, frame.blur.at(frame.pixel_map(places + own))))
    peaks = np.transpose(heights / np.mean(heights, axis=0) - 1)
    responses = level_responses(offsets, stack.subsample, stack.frame_weights)
    return float(np.ptp(np.median(np.einsum("sn,snp->sp", peaks, responses), axis=0)) / 2)
