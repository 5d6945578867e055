"""From the user's ``CCDData`` to plain arrays: bad pixels, variance and region."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.lazy import as_image, pixelwise
from .._core.parallel import Runner
from .._core.scatter import measure_variance, quantile
from .._core.silence import silenced
from .._core.sky_variance import SkyVariance
from .astrometry import is_celestial
from .axes import Axes, pixels_at
from .exposures import exposure_numbers
from .fill_values import find_fill_values
from .headers import frame_name
from .scanning import count_true, has_any, scan

# The power that turns each kind of uncertainty into a variance.
_POWERS = {StdDevUncertainty: 2, VarianceUncertainty: 1, InverseVariance: -1}
_FULL_SCALE = 2**16 - 1
# Pixels from which a frame's typical value and variance are taken.
_SAMPLE = 10_000
# Programs write 1e30 or the largest float for a pixel without a value. That is taken as meant
# unless the frame's typical value is itself large.
_BLANK, _ORDINARY = 0.999e30, 1e15
# They also write a huge error. One this many times the frame's largest value measures nothing,
# and would swamp or overflow the variance all round it.
_HOPELESS_ERROR = 1e3
# Errors are missing by the data's sign if all but this share of the pixels without one lie below
# all but this share of the others. Those within this many sigma of that value are good.
_FAINTEST, _DEEPEST = 0.05, 8.0


def label(index: int, image: NDData) -> str:
    """Return how messages name a frame."""
    name = frame_name(image.meta)
    return f"frame {index}" if name is None else f"frame {index} ({name})"


def has_uncertainty(image: NDData) -> bool:
    return image.uncertainty is not None and image.uncertainty.array is not None


class _NoUsablePixel(ValueError):
    pass


def to_frames(images: Sequence[NDData], runner: Runner, *, keep_empty: bool = False) -> list[Frame]:
    """Return views of the images' arrays, with their bad pixels found. Lazy images stay lazy.

    A frame with no usable pixel is refused; or with ``keep_empty`` it gets a median of NaN.
    """
    convert = _to_frame_or_empty if keep_empty else _to_frame
    frames = list(runner.stream(convert, list(enumerate(images)), "Reading"))
    numbers = exposure_numbers(images)
    return [replace(frame, exposure=n) for frame, n in zip(frames, numbers, strict=True)]


def _to_frame_or_empty(numbered: tuple[int, NDData]) -> Frame:
    try:
        return _to_frame(numbered)
    except _NoUsablePixel:
        data = as_image(numbered[1].data)
        bad, maxima = np.broadcast_to(True, data.shape), np.full((1, 1), -np.inf)
        return Frame(label(*numbered), data, bad, np.nan, measured_variance=1.0, maxima=maxima)


def _to_frame(numbered: tuple[int, NDData]) -> Frame:
    image = numbered[1]
    data = as_image(image.data)
    frame = Frame(label(*numbered), data, None, 0.0)
    masks = [image.mask, getattr(image.data, "mask", None)]
    if has_uncertainty(image):
        frame = _with_uncertainty(frame, image)
        masks.append(getattr(image.uncertainty.array, "mask", None))
    bad = None
    for mask in masks:
        if mask is not None and has_any(flags := _per_pixel(mask, frame, "mask")):
            flags = flags if flags.dtype == bool else flags.astype(bool)
            bad = flags if bad is None else pixelwise(np.logical_or, bool, bad, flags)
    found = scan(data, bad, -np.inf, np.inf, maxima=True)
    is_huge = max(-found.low, found.high) >= _BLANK
    if is_huge and abs(_with_statistics(replace(frame, bad=found.bad)).median) < _ORDINARY:
        found = scan(data, bad, -_BLANK, _BLANK, maxima=True)
    frame = _with_errors_checked(replace(frame, bad=found.bad), max(-found.low, found.high))
    if found.high == _FULL_SCALE and found.bad is not None:
        # The reader has masked such pixels, and the map of flags should still say why.
        at_top = pixelwise(partial(np.equal, _FULL_SCALE), bool, data)
        frame = replace(frame, saturated=pixelwise(np.logical_and, bool, at_top, found.bad))
    (sample,) = _good_sample(frame, data)
    for value, pixels in find_fill_values(frame, sample, found.low, found.high).items():
        bad = as_image(pixels)
        if frame.bad is not None:
            bad = pixelwise(np.logical_or, bool, bad, frame.bad)
        if count := count_true(bad) - (0 if frame.bad is None else count_true(frame.bad)):
            frame = replace(frame, bad=bad, fill_values=(*frame.fill_values, (value, count)))
    if frame.fill_values:
        frame = _with_errors_checked(frame, max(-found.low, found.high))
    if frame.bad is not found.bad:
        found = scan(data, frame.bad, -np.inf, np.inf, maxima=True)
    variance = measure_variance(data, frame.bad, frame.median)
    frame = replace(frame, sky_variance=_sky_variance(frame))
    return replace(frame, maxima=found.maxima, measured_variance=variance)


def _sky_variance(frame: Frame) -> SkyVariance | None:
    if frame.uncertainty is None or not (typical := frame.typical_variance):
        return None
    stated = (typical / frame.variance_factor) ** (1 / frame.power)
    arrays = frame.data, frame.uncertainty, frame.bad
    return SkyVariance(*arrays, frame.power, stated, frame.median, math.sqrt(typical))


def remeasured(frame: Frame) -> Frame:
    """Return a frame with the median and the noise of the good pixels that it still has, if any."""
    try:
        frame = _with_statistics(frame)
    except _NoUsablePixel:
        return frame
    return replace(frame, measured_variance=measure_variance(frame.data, frame.bad, frame.median))


def _completed_errors(frame: Frame) -> Any:
    """Give an error to pixels that lack one only because their value is low.

    The square root of a negative count is NaN. Masking such pixels would raise the sky.
    """
    errors = frame.uncertainty
    assert errors is not None
    values, stated = _good_sample(frame, frame.data, errors)
    missing = np.isnan(stated)
    if not missing.any() or not (known := stated > 0).any():
        return errors
    faintest = quantile(values[known], _FAINTEST)
    if quantile(values[missing], 1 - _FAINTEST) > faintest:
        return errors
    error = np.median(stated[known & (values <= faintest)])
    sigma = np.sqrt(np.float64(error) ** frame.power * frame.variance_factor)
    complete = partial(_error_where_low, error, faintest, _DEEPEST * sigma)
    return pixelwise(complete, errors.dtype, errors, frame.data)


def _error_where_low(
    error: float, level: float, reach: float, errors: NDArray[Any], data: NDArray[Any]
) -> NDArray[Any]:
    # A dead pixel lies further below the sky than noise reaches.
    return np.where(np.isnan(errors) & (np.abs(data - level) < reach), error, errors)


def _with_errors_checked(frame: Frame, peak: float) -> Frame:
    if frame.uncertainty is None:
        return _with_statistics(frame)
    values, inverse = frame.uncertainty, frame.power < 0
    # An inverse variance of zero says that nothing was measured.
    lowest = 0.0 if inverse else -float(np.finfo(np.float32).tiny)
    bad, low, high, _ = scan(values, frame.bad, lowest, np.inf)
    if bad is not frame.bad and (completed := _completed_errors(frame)) is not values:
        values, frame = completed, replace(frame, uncertainty=completed)
        bad, low, high, _ = scan(values, frame.bad, lowest, np.inf)
    frame = _with_statistics(replace(frame, bad=bad))
    if frame.typical_variance == 0:
        return frame
    with np.errstate(all="ignore"):
        best = np.float64(high if inverse else low) ** frame.power * frame.variance_factor
        worst = _HOPELESS_ERROR**2 * max(np.float64(peak) ** 2, best or frame.typical_variance)
        limit = float((worst / frame.variance_factor) ** (1 / frame.power))
    if low <= limit if inverse else high >= limit:
        bad = scan(values, bad, *((limit, np.inf) if inverse else (lowest, limit))).bad
        frame = _with_statistics(replace(frame, bad=bad))
    return replace(frame, has_zero_variance=low == 0)


def _per_pixel(values: Any, frame: Frame, what: str) -> Any:
    values = as_image(values)
    if values.shape not in ((), frame.data.shape):
        raise ValueError(
            f"the {what} of {frame.label} has shape {values.shape}, but its data have "
            f"{frame.data.shape}."
        )
    return np.broadcast_to(values, frame.data.shape) if isinstance(values, np.ndarray) else values


def _with_uncertainty(frame: Frame, image: NDData) -> Frame:
    uncertainty = image.uncertainty
    power = next((p for kind, p in _POWERS.items() if isinstance(uncertainty, kind)), None)
    if power is None:
        raise ValueError(
            f"the uncertainty of {frame.label} is of an unknown kind. Give a StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance."
        )
    factor = 1.0
    if uncertainty.unit is not None and image.unit is not None:
        factor = float((uncertainty.unit**power).to(image.unit**2))
    values = _per_pixel(uncertainty.array, frame, "uncertainty")
    return replace(frame, uncertainty=values, power=power, variance_factor=factor)


def _good_sample(frame: Frame, *images: Any) -> list[NDArray[Any]]:
    """Return the values of some images at good pixels from all over a frame."""
    # An odd step does not keep to one sub-pixel phase, amplifier or set of columns.
    step = int(np.sqrt(frame.data.size / _SAMPLE)) | 1
    sample: Any = np.s_[::step, ::step]
    if frame.bad is None:
        return [image[sample].ravel() for image in images]
    if not (good := ~frame.bad[sample]).any():
        sample = np.s_[:, :]
        good = ~frame.bad[sample]
    return [image[sample][good] for image in images]


def _with_statistics(frame: Frame) -> Frame:
    images = (frame.data,) if frame.uncertainty is None else (frame.data, frame.uncertainty)
    values, *errors = _good_sample(frame, *images)
    if values.size == 0:
        raise _NoUsablePixel(
            f"{frame.label} has no usable pixel: all are masked or not finite. Leave it out."
        )
    frame = replace(frame, median=quantile(values, 0.5))
    if not errors:
        return frame
    variances = errors[0].astype(float) ** frame.power * frame.variance_factor
    positive = variances[variances > 0]
    # Zeros among a frame's errors mean that none was worked out, not that the pixel is perfect.
    typical = quantile(positive, 0.5) if 2 * positive.size > variances.size else 0.0
    return replace(frame, typical_variance=typical)


def requested_box(reference: NDData, position: Any, size: Any) -> Box:
    """Return the part of the reference frame that ``position`` and ``size`` pick."""
    shape = reference.data.shape
    if position is None and size is None:
        return Box.of(shape)
    if position is None or size is None:
        raise ValueError("position and size go together: give both, or neither.")
    (x, y), (ny, nx) = _pixel_position(reference, position), _pixel_size(reference, size)
    # As Cutout2D rounds.
    top, left = math.ceil(y - ny / 2), math.ceil(x - nx / 2)
    box = Box(top, top + ny, left, left + nx).overlap(Box.of(shape))
    if box.empty:
        raise ValueError(
            f"the region at position ({x:g}, {y:g}) does not overlap the reference frame, which "
            f"is {shape[1]} x {shape[0]} pixels."
        )
    return box


def _pixel_position(reference: NDData, position: Any) -> NDArray[np.float64]:
    from astropy.coordinates import SkyCoord

    given = position
    if isinstance(position, SkyCoord):
        # Far from the frame a distortion cannot be inverted, and the refusal says so better.
        with silenced(Warning):
            wcs = _sky_wcs(reference)
            if isinstance(wcs, WCS):
                position = np.ravel(pixels_at(wcs, Axes(wcs).vectors_of(position).reshape(-1, 3)))
            else:
                position = np.ravel(wcs.world_to_pixel(position))
    try:
        pixels = np.array([u.Quantity(value, u.pix).value for value in position])
    except (TypeError, ValueError):
        pixels = np.empty(0)
    if pixels.shape != (2,) or not np.isfinite(pixels).all():
        raise ValueError(
            "position must be one (x, y) in pixels, or one SkyCoord near the frame; got "
            f"{' '.join(repr(given).split())}."
        )
    return pixels


def _pixel_size(reference: NDData, size: Any) -> list[int]:
    sides = list(size) if np.iterable(size) else [size]
    lengths = []
    for axis, side in zip((1, 0), sides * 2 if len(sides) == 1 else sides, strict=False):
        if isinstance(side, u.Quantity) and side.unit.is_equivalent(u.deg):
            side = (side / pixel_scale(reference, axis)).to_value(u.one)
        elif isinstance(side, u.Quantity) and side.unit == u.pix:
            side = side.value
        lengths.append(round(float(side)) if isinstance(side, Real) and math.isfinite(side) else 0)
    if len(sides) not in (1, 2) or min(lengths) < 1:
        raise ValueError(
            f"size must be a side or (ny, nx), in pixels or as an angle, and at least one pixel; "
            f"got {size!r}."
        )
    return lengths


def pixel_scale(reference: NDData, axis: int) -> u.Quantity:
    """Return the side of a pixel along x (0) or y (1)."""
    wcs = _sky_wcs(reference)
    if isinstance(wcs, WCS):
        return wcs.proj_plane_pixel_scales()[axis]
    middle = np.array(Box.of(np.shape(reference.data)).centre)
    return wcs.pixel_to_world(*middle).separation(wcs.pixel_to_world(*middle + np.eye(2)[axis]))


def _sky_wcs(reference: NDData) -> Any:
    if not is_celestial(reference.wcs):
        raise ValueError(
            "a position or size on the sky needs a celestial WCS, and the reference frame has "
            "none. Give them in pixels."
        )
    return reference.wcs


def like(
    image: NDData, data: NDArray[Any], variance: NDArray[Any] | None, mask: NDArray[np.bool_]
) -> CCDData:
    """Return new arrays with a copy of a frame's unit, WCS and header."""
    return CCDData(
        data,
        unit=u.one if image.unit is None else image.unit,
        uncertainty=None if variance is None else VarianceUncertainty(variance, copy=False),
        mask=mask,
        wcs=image.wcs.deepcopy() if isinstance(image.wcs, WCS) else None,
        meta=copy.deepcopy(image.meta),
    )
