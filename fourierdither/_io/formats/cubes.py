"""What the planes of a cube are: exposures one after the other, or colours."""

from __future__ import annotations

from astropy.io import fits
from astropy.nddata import NDData

from ..._nddata.headers import header_value
from ..._nddata.times import time_span
from ..instruments.bayer import COLORS, bayer_pattern
from ..request import Request

_DAY = 86400.0
# CTYPE3 of cubes whose planes are not exposures.
_NOT_TIME_AXES = ("WAVE", "AWAV", "FREQ", "VELO", "VRAD", "VOPT", "FELO", "LAMBDA", "STOKES")
# JWST's cards for the whole of an exposure, which its integrations share equally.
_JWST_LENGTHS = ("EFFEXPTM", "XPOSURE", "TMEASURE", "DURATION", "TELAPSE")
_JWST_TIMES = (("EXPSTART", "EXPMID", "EXPEND"), ("MJD-BEG", "MJD-AVG", "MJD-END"))


def has_color_planes(header: fits.Header, shape: tuple[int, ...]) -> bool:
    """Tell whether a cube is a picture in red, green and blue, by the cards of such programs."""
    if shape[:-2] != (len(COLORS),):
        return False
    spaces = (str(header_value(header, key)).upper() for key in ("CTYPE3", "COLORSPC", "CSPACE"))
    is_from_camera = bayer_pattern(header) is not None or "ROWORDER" in header
    return is_from_camera or any("RGB" in space for space in spaces)


def color_plane(
    header: fits.Header, shape: tuple[int, ...], request: Request, file: str
) -> int | None:
    """Return the plane of the colour that is asked for, or None if the planes are exposures."""
    if len(shape) > 3:
        raise ValueError(f"{file} has an image with {len(shape)} axes; frames have 2, cubes 3.")
    axis = str(header_value(header, "CTYPE3", "")).strip()
    if axis.upper().startswith(_NOT_TIME_AXES):
        raise ValueError(f"the planes of {file} differ in {axis}, so they are not frames.")
    if shape[0] != len(COLORS):
        return None
    if request.color is not None:
        return COLORS.index(request.color)
    if has_color_planes(header, shape):
        raise ValueError(
            f'the planes of {file} are colours. Read one at a time, with color="r", "g" or "b".'
        )
    if header_value(header, "EXTNAME") != "SCI":
        request.remarks.add(
            file,
            "are read as 3 frames. If they are colours, set CTYPE3 to RGB.",
            before="the 3 planes of",
        )
    return None


def plane_header(cube: fits.Header, plane: int) -> fits.Header:
    """Return a cube's header with the times of one plane, where the instrument's cards tell."""
    header = cube.copy()
    if (count := _number(cube, "NINTS")) and _number(cube, "EFFINTTM"):
        # A long exposure comes in several files, each from its integration INTSTART on.
        index = (_number(cube, "INTSTART") or 1) - 1 + plane
        for key in _JWST_LENGTHS:
            if length := _number(cube, key):
                header[key] = length / count
        for keys in _JWST_TIMES:
            if (start := _number(cube, keys[0])) and (end := _number(cube, keys[2])):
                _set_times(header, keys, start, (end - start) / count, index)
    elif (step := _number(cube, "FRAMTIME")) and (span := time_span(NDData([], meta=cube))):
        _set_times(header, _JWST_TIMES[1], span[0], step / _DAY, plane)
    return header


def _set_times(
    header: fits.Header, keys: tuple[str, ...], first: float, step: float, index: float
) -> None:
    for key, phase in zip(keys, (0, 0.5, 1), strict=True):
        header[key] = first + (index + phase) * step


def _number(header: fits.Header, key: str) -> float | None:
    value = header_value(header, key)
    return value if isinstance(value, int | float) and value > 0 else None
