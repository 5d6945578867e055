"""The argument ``target_psf``."""

from __future__ import annotations

from numbers import Real

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

from .._mosaic.target import Target
from .._nddata.astrometry import is_celestial
from .._nddata.frames import pixel_scale


def read_target(value: object, reference: NDData) -> Target:
    """Return one of the words, or a FWHM in the reference's pixels."""
    if isinstance(value, str) and value in ("auto", "widest"):
        return "auto" if value == "auto" else "widest"
    width = value
    if isinstance(value, u.Quantity) and value.isscalar and value.unit.is_equivalent(u.deg):
        if not is_celestial(reference.wcs):
            raise ValueError(
                "target_psf is an angle, but the frames have no WCS. Give it in pixels."
            )
        side = np.sqrt(pixel_scale(reference, 0) * pixel_scale(reference, 1))
        width = (value / side).to_value(u.one)
    elif isinstance(value, u.Quantity) and value.unit in (u.pix, u.one):
        width = value.value
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 < float(width) < np.inf:
        raise ValueError(f'target_psf must be "auto", "widest" or a FWHM; got {value!r}.')
    return float(width)
