"""The values of a well-sampled image between its pixels.

A quintic spline alone errs by 4e-3 of a star's peak at the Nyquist rate. So the sampling is first
doubled with a windowed sinc, and the spline goes through the finer samples. The sinc and the
spline's own prefilter are one set of taps.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from .._core.geometry import Box
from .._core.scatter import measure_variance
from .._scene.lanes import LANES
from .masked_image import MaskedImage
from .sampling_loops import (
    BLANK,
    GOOD,
    QUINTIC,
    add_ringing,
    fill_from_nearest,
    sample_single_spline,
    sample_spline,
    sample_variance_and_flags,
)

Array = NDArray[np.float64]

# The Kaiser window. These values keep the two steps within 3e-5 of a star's peak.
_HALF_WIDTH = 24
_KAISER_BETA = 9.0
_REACH = _HALF_WIDTH + 2  # the prefilter's tail is under 1e-6 beyond this
_SPLINE_REACH = 2  # pixels; three of the finer samples
# Outputs per matrix of a filter: more multiply more zeros, fewer run BLAS below its speed.
_RUN = 8
# Pixels by which the mask grows. Beyond them the kernel is under a tenth of its peak.
_MASK_GROWTH = 4
# A source cut by a mask or an edge rings further. Pixels are masked where that could exceed both
# this many times the noise and this share of the range of values nearby.
_RINGING_OVER_NOISE = 2.0
_RINGING_OVER_RANGE = 2e-3
_NEIGHBOURHOOD = 2  # pixels to each side whose range of values shows what a missing one held
_NOISE_STEP = 16  # the noise is measured on one row in so many


def interpolate(
    planes: MaskedImage, missing: NDArray[np.bool_], scale: float, positions: Array, under: Box
) -> MaskedImage | None:
    """Return the scaled values at (2, ny, nx) positions, or None if there are none.

    ``under`` holds the pixels under those positions, which are overwritten. The values of
    ``missing`` pixels are not used.
    """
    y0, y1, x0, x1 = under.grown(_SPLINE_REACH)
    core = Box(y0, y1 + (y0 - y1) % _RUN, x0, x1 + (x0 - x1) % _RUN)
    box = core.grown(_REACH)
    inside = box.overlap(Box.of(planes.data.shape))
    if planes.bad[inside.slices].all():
        return None
    values, flags = _filled_cutout(planes, missing, box, inside)
    # Taking out a typical value spares the precision, and keeps a flat sky exactly flat.
    level = values[0, box.shape[0] // 2].mean()
    terms = _spline_terms(values[0] - level, scale)

    x, y = positions
    x -= core.x0
    y -= core.y0
    data, variance = np.empty((2, *x.shape), values.dtype)
    if data.dtype == np.float32:
        room = np.empty(x.shape[1], np.int32), np.empty((2 + LANES, x.shape[1]), np.float32)
        sample_single_spline(terms, x, y, QUINTIC, *room, data)
    else:
        sample_spline(terms[:-1], x, y, data)
    data += level * scale
    found = np.empty(x.shape, np.uint8)
    spread = values[-1][core.within(box)] * (scale**2 if len(values) > 1 else 0)
    lost_halfway = 1 - float(np.sum(_halfway_taps() ** 2))
    sample_variance_and_flags(spread, flags, lost_halfway, x, y, variance, found)
    if (blank := found == BLANK).any():
        data[blank] = variance[blank] = np.nan
    return MaskedImage(data, None if planes.variance is None else variance, found != GOOD)


def _filled_cutout(
    planes: MaskedImage, missing: NDArray[np.bool_], box: Box, inside: Box
) -> tuple[NDArray[np.floating], NDArray[np.uint8]]:
    """Return a box's values and variances, with the nearest where there are none, and flags.

    The flags leave out the rim of the box, and mask the pixels that the filling spoils.
    """
    sources = [planes.data] if planes.variance is None else [planes.data, planes.variance]
    values = np.empty((len(sources), *box.shape), planes.dtype)
    part, core = inside.within(box), box.grown(-_REACH).within(box)
    for plane, source in zip(values, sources, strict=True):
        plane[part] = source[inside.slices]
    if inside == box and not planes.bad[box.slices].any():
        return values, np.zeros(values[0][core].shape, np.uint8)
    bad, holes, blank = np.ones((3, *box.shape), bool)
    bad[part], holes[part] = planes.bad[inside.slices], missing[inside.slices]
    blank[part] = np.isnan(values[0][part])
    fill_from_nearest(values, np.flatnonzero(holes))
    spoilt = _grown(bad)[core] | _ringing(values[0], holes)
    return values, np.maximum(spoilt.view(np.uint8), blank[core] * np.uint8(BLANK))


def _ringing(data: NDArray[np.floating], holes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the pixels that wrong values in the holes could put materially off."""
    noise = np.sqrt(measure_variance(data[::_NOISE_STEP], holes[::_NOISE_STEP], 0))
    limit = float(max(_RINGING_OVER_NOISE * noise, _RINGING_OVER_RANGE * np.ptp(data)))
    damage = np.zeros(np.add(data.shape, 2 * _REACH), np.float32)
    taps = np.square(_halfway_taps()[::-1]).astype(np.float32)
    add_ringing(data, np.flatnonzero(holes), _NEIGHBOURHOOD, limit, taps, damage)
    return damage[2 * _REACH : -2 * _REACH, 2 * _REACH : -2 * _REACH] > 1


def _grown(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Grow a mask along both axes. Rows run into each other, which spoils only the rim."""
    flat = mask.ravel()
    for stride in (1, mask.shape[1]):
        start, flat = flat, flat.copy()
        for shift in range(stride, stride * _MASK_GROWTH + 1, stride):
            flat[shift:] |= start[:-shift]
            flat[:-shift] |= start[shift:]
    return flat.reshape(mask.shape)


def _spline_terms(image: NDArray[np.floating], scale: float) -> NDArray[np.floating]:
    """Return two terms per pixel along each axis, for all but the image's rim.

    A last row of zeros lets a vector run over the end of the terms.
    """
    matrix = _banded(image.dtype)
    samples, width = matrix.shape
    windows = sliding_window_view(image, width, axis=1)[:, ::_RUN].swapaxes(0, 1)
    wide = np.empty((len(image), len(windows), samples), image.dtype)
    np.matmul(windows, np.multiply(matrix.T, scale, order="C"), out=wide.swapaxes(0, 1))
    rows = wide.reshape(len(image), -1)
    windows = sliding_window_view(rows, width, axis=0)[::_RUN].swapaxes(1, 2)
    terms = np.empty((len(windows) * samples + 1, rows.shape[1]), image.dtype)
    np.matmul(matrix, windows, out=terms[:-1].reshape(len(windows), samples, -1))
    terms[-1] = 0
    return terms


@cache
def _banded(dtype: np.dtype[np.floating]) -> NDArray[np.floating]:
    """Return the matrix that gives the terms of a run of pixels."""
    rows = [np.pad(_spline_taps(), ((0, 0), (n, _RUN - 1 - n))) for n in range(_RUN)]
    return np.concatenate(rows).astype(dtype)


@cache
def _halfway_taps() -> Array:
    """Return the weights of the pixels from -_REACH to _REACH in the value at +1/2."""
    distance = np.arange(-_HALF_WIDTH, _HALF_WIDTH) + 0.5
    taps = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(1 - (distance / _HALF_WIDTH) ** 2))
    return np.pad(taps / taps.sum(), (_REACH - _HALF_WIDTH + 1, _REACH - _HALF_WIDTH))


@cache
def _spline_taps() -> Array:
    """Return the weights of the same pixels in the spline's terms at 0 and at +1/2."""
    doubled = np.zeros(4 * _REACH + 2)  # the finer samples about one pixel of value 1
    doubled[2 * _REACH] = 1
    doubled[1::2] = _halfway_taps()[::-1]
    terms = ndimage.spline_filter1d(doubled, 5).reshape(-1, 2).T[:, ::-1]
    return np.asarray(terms / terms.sum(axis=1, keepdims=True))
