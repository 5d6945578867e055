"""Exposures in which the telescope followed a moving target, while the WCS describes the stars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._nddata.astrometry import Sky
from .._nddata.headers import header_value
from .stated import Stated

# The cards that hold the target's ICRS position during the exposure: JWST's, then Hubble's.
_POSITION_CARDS = (("MT_RA", "MT_DEC"), ("RA_TARG", "DEC_TARG"))
# The target is sought within this many pixels of that position, which can miss it by 15.
SEARCH = 48


@dataclass(frozen=True)
class Track:
    """How a target moved."""

    first: int
    """The first frame whose header says that it was tracked."""
    shifts: dict[int, NDArray[np.float64]]
    """What brings each frame's target onto the reference's, on the plane; empty if unknown."""
    area: Box | None
    """Where on the plane to look for it."""


def find_track(
    images: Sequence[NDData], frames: Sequence[Frame], stated: Stated, reference: int
) -> Track | None:
    """Return None unless a header says that the telescope tracked a target."""
    tracked = [n for n in stated.maps if is_tracked(images[n].meta)]
    if not tracked or stated.plane is None:
        return None
    positions = [target_position(images[n].meta) for n in stated.maps]
    if None in positions:
        return Track(tracked[0], {}, None)
    sky = Sky("", stated.plane.standard, stated.plane.standard, frames[reference].box)
    vectors = sky.vectors_of(SkyCoord(np.array(positions), unit="deg"))
    places = dict(zip(stated.maps, stated.plane.project(vectors), strict=True))
    shifts = {n: (places[reference] - place) * (n in stated.located) for n, place in places.items()}
    area = Box.of((1, 1)).shifted(*np.clip(places[reference], -1e9, 1e9)).grown(SEARCH)
    return Track(tracked[0], shifts, area)


def is_tracked(meta: Mapping[str, object]) -> bool:
    flag, kind = (
        str(header_value(meta, key, "")).strip().upper() for key in ("MTFLAG", "TARGTYPE")
    )
    return flag in ("T", "TRUE") or kind == "MOVING"


def target_position(meta: Mapping[str, object]) -> tuple[float, float] | None:
    for cards in _POSITION_CARDS:
        ra, dec = (header_value(meta, card) for card in cards)
        if isinstance(ra, Real) and isinstance(dec, Real) and abs(float(dec)) <= 90:
            return float(ra), float(dec)
    return None
