"""What each frame is multiplied by, as far as the user or the headers say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import ArrayLike, NDArray

from .._core.errors import some, warn
from .._core.frame import Frame
from .._levels.sky_samples import pixel_side
from .._levels.star_table import StarTable, judge_frames
from .._nddata.headers import exposure_time
from .._nddata.photometry import COUNTS, SAME_AREA, area_factors, flux_units
from .._nddata.superimage import is_surface_brightness
from .._stars.measuring import Stars
from .arguments import per_frame

# Beyond this, variances would overflow even double precision.
_LARGEST_SCALE = 1e100
# The mosaic holds all frames in one unit of single precision.
_LARGEST_RATIO = 1e12


def exposure_scales(
    images: Sequence[NDData], labels: Sequence[str], scaling: ArrayLike | None, reference: int
) -> NDArray[np.float64]:
    """Return the factors that give each frame the reference's exposure, zero point and pixels."""
    if scaling is None:
        return np.ones(len(images))
    if not (isinstance(scaling, str) and scaling == "auto"):
        scales = per_frame(scaling, "scaling", '"auto"', len(images))
        if scales.min() <= 0:
            raise ValueError(f"scaling must be positive; got {scales.min():g}.")
        if scales.min() < 1 / _LARGEST_SCALE or scales.max() > _LARGEST_SCALE:
            raise ValueError(
                f"scaling must lie between {1 / _LARGEST_SCALE:g} and {_LARGEST_SCALE:g}; got "
                f"{scales.min():g} to {scales.max():g}. Give factors relative to the reference."
            )
        if scales.max() > _LARGEST_RATIO * scales.min():
            raise ValueError(
                f"scaling runs from {scales.min():g} to {scales.max():g}, but no frame can be "
                f"{_LARGEST_RATIO:g} times as deep as another. Check the factors."
            )
        return scales
    units = flux_units(images)
    scales = 1 / _exposures(images, labels, units is not None and float(np.ptp(units)) > 0)
    if units is not None:
        # A zero point is per second or for the whole exposure. One camera's throughput varies
        # little, so the right reading is the one under which it varies the less.
        per_second = np.std(np.log(units)) <= np.std(np.log(units / scales))
        scales = units * scales if per_second else units
    return np.asarray(scales / scales[reference] * area_factors(images, reference))


def binning_factors(
    images: Sequence[NDData], frames: Sequence[Frame], stars: Stars, reference: int
) -> NDArray[np.float64]:
    """Return what placed frames must still be multiplied by, if their pixels differ in size.

    Without a WCS, only the placing has shown that size. A binned pixel is taken to hold the sum of
    its parts, unless the stars show that it holds their mean.
    """
    sides = np.array([pixel_side(f) if f.pixel_map else np.nan for f in frames])
    areas = np.nan_to_num((sides / sides[reference]) ** 2, nan=1.0)
    differs = np.abs(1 / areas - 1) > SAME_AREA
    if not differs.any() or is_surface_brightness(images[0].unit):
        return np.ones(len(frames))
    stated = area_factors(images, reference)
    factors = np.where(differs & (stated == 1), 1 / areas, 1.0)
    table = StarTable.of(stars, frames, range(len(frames))).times(factors)
    light = judge_frames(table, frames).light
    for area in np.unique(np.rint(np.log2(areas[np.abs(np.log2(areas)) > 1]))):
        alike = (np.rint(np.log2(areas)) == area) & (light > 0)
        usual = ~differs & (light > 0)
        if alike.any() and usual.any():
            ratio = np.median(light[alike]) / np.median(light[usual])
            if abs(np.log2(ratio) + area) < abs(np.log2(ratio)):
                factors[np.rint(np.log2(areas)) == area] *= np.median(areas[alike])
    return factors


def rescaled(frames: Sequence[Frame], factors: NDArray[np.float64]) -> list[Frame]:
    return [replace(f, scale=f.scale * float(k)) for f, k in zip(frames, factors, strict=True)]


def _exposures(
    images: Sequence[NDData], labels: Sequence[str], zero_points_differ: bool
) -> NDArray[np.float64]:
    """Return the exposure times of frames in plain counts, and ones for any others."""
    times = np.array([exposure_time(image.meta) for image in images], float)
    stated, unit = np.isfinite(times), images[0].unit
    if unit in COUNTS and stated.all():
        return times
    if unit in COUNTS and stated.any():
        raise ValueError(
            "some frames state their exposure time, but these state no positive one: "
            f"{some(np.array(labels)[~stated])}. Set EXPTIME in their headers, or pass "
            "scaling=None."
        )
    differ = stated.any() and np.nanmax(times) > 1.001 * np.nanmin(times)
    if unit in (None, u.one) and differ and not zero_points_differ:
        warn(
            "the exposure times differ, but frames without a unit may be counts or rates, so the "
            "times were not used. Give the frames a unit, or set scaling."
        )
    return np.ones(len(images))
