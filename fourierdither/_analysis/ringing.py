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
# The sigmas, in pixels, of two Gaussian windows. The ratio of a star's sums under them gives its
# width. A narrower window would make that depend more on where in a pixel the star falls.
_NARROW, _WIDE = 1.1, 2.2
# A star's squared width is uncertain by this many times its flux, as shares of each.
_WIDTH_ERROR = 3.0
# In the fit for aliases, the weight of a frame's mean beside that of a single star.
_FRAME_WEIGHT = 0.15
_MAD_TO_SIGMA = 1.4826


class Ringing(NamedTuple):
    """Both are shares of a typical bright star's peak, and 0 where noise explains them."""

    trough: float
    """The lowest pixel near the star, less the sky, unless the frames have that dip too."""
    ripple: float
    """The height of the ripple on its core, from the differences between its widths."""


def measure_ringing(
    planes: Planes, stack: Stack, factor: float, stars: NDArray[np.intp]
) -> Ringing | None:
    """Measure it on the sources that `measure_aliasing` takes; None if none is a bright star.

    ``factor`` takes the frames' values to the superimage's.
    """
    if not len(stars := stars[:_MOST_STARS]):
        return None
    peaks, dips, flux_errors = _in_superimage(planes, stack.subsample, stars)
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
        _ripple(stack, *_squared_widths(stamps, offsets), offsets, flux_errors[chosen]),
    )


def _in_superimage(
    planes: Planes, subsample: tuple[int, int], stars: NDArray[np.intp]
) -> tuple[NDArray[np.float64], ...]:
    """Return each star's peak, its significant dip, and its flux's relative error if known.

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
    peaks, flux_errors = values[core].max(axis=(1, 2)), np.full(len(stars), np.inf)
    if planes.variance is None:
        noise = _MAD_TO_SIGMA * np.median(np.abs(values), axis=(1, 2), keepdims=True)
    else:
        noise, fluxes = np.sqrt(cut(planes.variance), dtype=float), values[core].sum(axis=(1, 2))
        np.divide(np.linalg.norm(noise[core], axis=(1, 2)), fluxes, flux_errors, where=fluxes > 0)
    dips = np.where(masked | (values > -_SIGNIFICANT * noise), 0, values).min(axis=(1, 2))
    usable = peaks > _LEAST_PEAK * np.median(noise, axis=(1, 2))
    usable &= np.max(values * masked, axis=(1, 2)) < peaks / 2
    return np.where(usable, peaks, 0), dips, flux_errors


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


def _squared_widths(
    stamps: NDArray[np.float64], offsets: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the sigma squared of the Gaussian that is like each stamp's star, or NaN.

    Also return the stars' y and x, counted from the middle pixel.
    """
    steps = np.arange(-_RADIUS, _RADIUS + 1.0)
    centres = np.moveaxis(offsets - np.rint(offsets), -1, 0)[::-1, ..., None]

    def windowed(sigma: float) -> NDArray[np.float64]:
        down, across = np.exp(-((steps - centres) ** 2) / (2 * sigma**2))
        return np.asarray(stamps * down[..., None] * across[..., None, :])

    with np.errstate(all="ignore"):
        for _ in range(5):  # each round leaves a third of the way to go
            light = windowed(_NARROW)
            moments = np.array([light.sum(axis=3) @ steps, light.sum(axis=2) @ steps])
            # Aliases pull each frame's centroid aside, so all frames move by their mean step.
            steps_left = (moments / light.sum(axis=(2, 3)))[..., None] - centres
            centres = centres + steps_left.mean(axis=2, keepdims=True)
        # Under a window of sigma w, a star of sigma s keeps w^2 / (w^2 + s^2) of its flux.
        narrow, wide = (windowed(w).sum(axis=(2, 3)) / w**2 for w in (_NARROW, _WIDE))
        squares = (wide * _WIDE**2 - narrow * _NARROW**2) / (narrow - wide)
        return np.where((squares > 0) & (squares < _RADIUS**2), squares, np.nan), centres[..., 0]


def _ripple(
    stack: Stack,
    widths: NDArray[Any],
    centres: NDArray[Any],
    offsets: NDArray[Any],
    flux_errors: NDArray[Any],
) -> float:
    """Return the ripple that (stars, frames) squared widths cause, less what noise could.

    A star's peak goes as one over its squared width. Peaks that differ between frames leave on
    the core the pattern that unequal skies would leave everywhere.
    """
    sound = np.isfinite(widths).all(axis=1)
    if not sound.any():
        return 0.0
    widths = widths[sound]
    peaks = -_without_aliases(widths / widths.mean(axis=1, keepdims=True), centres[:, sound])
    responses = level_responses(offsets[sound], stack.subsample, stack.frame_weights)
    patterns = np.einsum("sn,snp->sp", peaks, responses)
    patterns -= patterns.mean(axis=1, keepdims=True)
    typical = np.median(patterns, axis=0)
    if len(patterns) > _FEWEST_STARS:
        error = _MAD_TO_SIGMA * np.median(np.abs(patterns - typical))
    else:
        error = _WIDTH_ERROR * np.median(flux_errors[sound]) * np.sqrt(len(typical))
    return float(max(np.ptp(typical) / 2 - 2 * error / np.sqrt(len(patterns)), 0))


def _without_aliases(values: NDArray[Any], centres: NDArray[Any]) -> NDArray[np.float64]:
    """Take out of (stars, frames) values what depends on where in its pixel a star falls."""
    down, across = np.cos(2 * np.pi * centres)
    terms = np.stack([down + across, down * across][: 1 + (values.size > 4)], axis=-1)
    terms -= terms.mean(axis=1, keepdims=True)
    # Stars at different phases tell this apart from the frames' own differences. Failing them, the
    # fit takes all that it can.
    telling, told = (a - (1 - _FRAME_WEIGHT) * a.mean(axis=0) for a in (terms, values))
    fit = np.linalg.lstsq(telling.reshape(values.size, -1), told.ravel(), rcond=1e-3)[0]
    return np.asarray(values - terms @ fit)
