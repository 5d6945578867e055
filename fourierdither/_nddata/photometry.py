"""What a frame's header says of its zero point and of where it saturates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .areas import nominal_pixel_area
from .exposures import Meta
from .headers import header_value
from .superimage import is_surface_brightness

COUNTS = (u.adu, u.DN, u.electron, u.count, u.photon)

# The magnitude of a unit of the data, or of a unit per second. Hubble's PHOTZPT is a constant, so
# it comes last.
_MAGNITUDE_KEYS = (
    *("MAGZP", "MAGZERO", "MAGZPT", "MAG_ZP", "PHOTZP", "PHOT_ZP", "ZEROPT", "ZEROPNT"),
    *("ZPMAG", "ZP", "L1ZP", "PHOT_C", "PHOTZPT"),
)
# Zero points further apart than this factor include a placeholder, such as 99 or -999.
_WIDEST_RANGE = 1e5
# Areas that agree this well are those of one camera, whose flat field has evened them out.
SAME_AREA = 0.05

# DATAMAX is left out: in the FITS standard it is the highest value that the image happens to hold.
_SATURATION_KEYS = (
    *("SATURATE", "SATLEVEL", "SATURVAL", "SATLEV", "SAT_LEV", "SATURATN"),
    *("SATURATA", "SATURATB"),  # DECam's two amplifiers
)


def is_calibrated(unit: u.UnitBase | None) -> bool:
    """Tell whether a unit is a physical one, on which a zero point has no bearing."""
    if unit is None or isinstance(unit, u.UnrecognizedUnit):
        return False
    return not set(unit.decompose().bases) <= {*COUNTS, u.s, u.pix}


def flux_units(images: Sequence[NDData]) -> NDArray[np.float64] | None:
    """Return the relative flux of one count in each frame, if all state it in the same way.

    Whether that is a count in the exposure or a count per second, headers do not reliably say.
    """
    if is_calibrated(images[0].unit):
        return None
    metas = [image.meta for image in images]
    for key in ("PHOTFLAM", "PHOTMJSR", *_MAGNITUDE_KEYS, "FLXSCALE"):
        units = []
        for meta in metas:
            value = _inverse_sensitivity(meta) if key == "PHOTFLAM" else _number(meta, key)
            if not value or (key in _MAGNITUDE_KEYS and not 0 < value < 50):
                break
            units.append(10 ** (-0.4 * value) if key in _MAGNITUDE_KEYS else value)
        else:
            if min(units) > 0 and max(units) < _WIDEST_RANGE * min(units):
                # Roman's PHOTMJSR is a surface brightness, so it allows for the pixel's area.
                return np.array(units) / (area_factors(images, 0) if key == "PHOTMJSR" else 1)
    return None


def _inverse_sensitivity(meta: Meta) -> float | None:
    """Return PHOTFLAM. The step FLUXCORR puts the second chip of UVIS on the first's scale."""
    stated, first, second = (_number(meta, key) for key in ("PHOTFLAM", "PHTFLAM1", "PHTFLAM2"))
    if not (stated and first and second) or _number(meta, "CCDCHIP") != 2:
        return stated
    equalised = str(header_value(meta, "FLUXCORR", "")).strip().upper() == "COMPLETE"
    right, wrong = (first, second) if equalised else (second, first)
    return right if math.isclose(stated, wrong, rel_tol=1e-5) else stated


def area_factors(images: Sequence[NDData], reference: int) -> NDArray[np.float64]:
    """Return what turns each frame's values into values per pixel of the reference's camera."""
    if is_surface_brightness(images[0].unit):
        return np.ones(len(images))
    areas = np.array([nominal_pixel_area(image) or np.nan for image in images])
    factors = areas[reference] / areas
    return np.where(np.abs(factors - 1) > SAME_AREA, factors, 1.0)


def saturation_level(meta: Meta) -> float | None:
    """Return the lowest value at which the header says that pixels are saturated."""
    levels = (_number(meta, key) for key in _SATURATION_KEYS)
    return min((level for level in levels if level is not None and level > 0), default=None)


def _number(meta: Meta, key: str) -> float | None:
    value = header_value(meta, key)
    value = getattr(value, "value", value)
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return None
    try:
        number = float(value)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
