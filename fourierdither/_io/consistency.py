"""Checks that frames belong together: one setup, known exposures and distortion."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from astropy.nddata import NDData

from .._core.errors import some, warn
from .._nddata.exposures import CHIP_ID, Meta, exposures_in
from .._nddata.headers import exposure_time, frame_name, header_value
from .instruments.bayer import bayer_pattern, is_checkered
from .instruments.table import identify
from .instruments.units import is_counts
from .same_photons import each_exposure_once

# Frames that differ in one of these have another PSF, another detector or another flux scale.
_SETUP = {
    "filters": (
        *("FILTER", "FILTNAM1", "FILTNAM2", "FILTER1", "FILTER2", "FILTNAME", "FILTERS", "PUPIL"),
        *("OPT_ELEM", "BAND", "FDCOLOR", "ESO INS FILT1 NAME"),
    ),
    "detectors": ("INSTRUME", "DETECTOR", "CCDCHIP", "CAMERA", "CHNLNUM", "CCDID", "CCDNUM"),
    "gain settings": ("ATODGAIN",),
}
# Shutters and clocks scatter by this share, which is a thousandth of a magnitude.
_SAME_EXPOSURE = 1e-3


def setup_difference(
    metas: Sequence[Meta], names: Sequence[str], *, any_chip: bool = False
) -> str | None:
    """Say how frames differ in filter or detector, if they do. A card that one lacks is no clue.

    With ``any_chip``, the chips of one camera count as one detector.
    """
    for what, keys in _SETUP.items():
        for key in keys:
            values = [_setting(meta, key) for meta in metas]
            first_with: dict[Hashable, str] = {}
            for value, name in zip(values, names, strict=True):
                if value is not None:
                    first_with.setdefault(value, name)
            if len(first_with) < 2 or (any_chip and _numbers_chips(key, values, metas)):
                continue
            examples = some(f"{value} in {name}" for value, name in first_with.items())
            return f"the frames are of different {what}: {key} is {examples}."
    return None


def filter_cards(meta: Meta) -> dict[str, str]:
    """Return the cards that name a frame's filter."""
    values = {key: _setting(meta, key) for key in _SETUP["filters"]}
    return {key: str(value) for key, value in values.items() if value is not None}


def _setting(meta: Meta, key: str) -> Any:
    value = header_value(meta, key, "")
    value = value.strip() if isinstance(value, str) else value
    return value if np.isscalar(value) and value != "" else None


def _numbers_chips(key: str, values: list[Any], metas: Sequence[Meta]) -> bool:
    """Tell whether a card is known to name a chip, or is seen to vary within an exposure."""
    if key not in _SETUP["detectors"] or key == "INSTRUME":
        return False
    exposures = exposures_in(metas)
    varies = len(set(zip(exposures, values, strict=True))) > len(set(exposures))
    instrument = identify(metas[0])
    # Of a camera that is not in the table, DETECTOR is a chip's name or serial number.
    is_serial = key == "DETECTOR" and not instrument.identity and _names_its_camera(metas)
    return varies or is_serial or key in instrument.chip_keys


def _names_its_camera(metas: Sequence[Meta]) -> bool:
    return all(_setting(meta, "INSTRUME") for meta in metas)


def _check_setups(frames: list[NDData], *, any_chip: bool) -> None:
    metas, names = [frame.meta for frame in frames], [*map(_name, frames)]
    if difference := setup_difference(metas, names, any_chip=True):
        raise ValueError(f"{difference} Combine each kind apart, or pass allow_mixed=True.")
    # A survey camera's cutouts of one field come from another chip in each exposure.
    chips = {(n, _setting(m, CHIP_ID)) for n, m in zip(exposures_in(metas), metas, strict=True)}
    side_by_side = len(chips) > len({exposure for exposure, _ in chips})
    is_one_field = not (side_by_side or identify(metas[0]).identity)
    if not (any_chip or is_one_field) and (difference := setup_difference(metas, names)):
        raise ValueError(f'{difference} Combine each apart, or pass hdu="all" for a mosaic.')


def matching_frames(frames: list[NDData], *, any_chip: bool, allow_mixed: bool) -> list[NDData]:
    """Return the frames with each exposure once; raise if their setups differ, unless allowed."""
    frames = each_exposure_once(frames)
    if not allow_mixed:
        _check_setups(frames, any_chip=any_chip)
    _errors_for_all_or_none(frames)
    _check_exposures(frames)
    _check_distortion(frames)
    _check_colors(frames)
    return frames


def _check_colors(frames: list[NDData]) -> None:
    first = frames[0]
    if any(bayer_pattern(frame.meta) for frame in frames):
        warn(
            "the frames have a BAYERPAT card, so neighbouring pixels are of different colours, "
            'which will be mixed. Read one colour at a time, with color="r", "g" or "b".'
        )
    elif frames[1:] and not identify(first.meta).identity and is_checkered(first.data):
        warn(
            f"{_name(first)} has a checkerboard in its pixels, as from a colour camera, but no "
            "BAYERPAT card. Any colours will be mixed, unless you set it, as in BAYERPAT = 'RGGB'."
        )


def _errors_for_all_or_none(frames: list[NDData]) -> None:
    """A combiner measures the noise of all frames or of none, so that their weights compare."""
    without = [frame for frame in frames if frame.uncertainty is None]
    if 0 < len(without) < len(frames):
        warn(
            f"there are no errors for {some(map(_name, without))}, so those of the other frames "
            "are not used either. To use them, leave out what has none."
        )
        for frame in frames:
            frame.uncertainty = None


def _check_exposures(frames: list[NDData]) -> None:
    if any(exposure_time(frame.meta) or not is_counts(frame.unit) for frame in frames):
        return
    for key in ("EXPOSURE", "EXP_TIME", "ITIME", "INTTIME", "TRUITIME", "COADDS"):
        if _differ([header_value(frame.meta, key) for frame in frames]):
            warn(
                f"the frames differ in {key} but have no EXPTIME, so they are not scaled. If that "
                "is their exposure time, pass scaling=[...]."
            )
            return


def _differ(values: list[Any]) -> bool:
    if all(isinstance(value, int | float) for value in values):
        return bool(max(values) - min(values) > _SAME_EXPOSURE * abs(max(values)))
    return len(set(values)) > 1


def _check_distortion(frames: list[NDData]) -> None:
    linear = [frame for frame in frames if _hides_distortion(frame)]
    if linear and len(frames) > 1:
        is_hubble = str(header_value(linear[0].meta, "INSTRUME")).startswith(("ACS", "WF"))
        way_out = "Run updatewcs on the files" if is_hubble else "Use the cal files"
        warn(
            f"the WCS of {_name(linear[0])} lacks the camera's distortion, so offsets may be off "
            f"by 0.3 px, and more between rolls. {way_out}, or combine a small part with "
            "position and size."
        )


def _hides_distortion(frame: NDData) -> bool:
    wcs = frame.wcs
    if wcs is None or wcs.has_distortion or "TPV" in wcs.wcs.ctype[0] or "FDFORMAT" in frame.meta:
        return False
    return identify(frame.meta).distorted


def _name(frame: NDData) -> str:
    return frame_name(frame.meta) or "a frame"
