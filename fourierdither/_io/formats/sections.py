"""The part of a raw image that saw the sky, without the overscan beside it."""

from __future__ import annotations

import re

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..._core.lazy import LazyImage, as_range
from ..._nddata.headers import header_value
from ..instruments.table import identify

# The first and last column, and the first and last row, of the light-sensitive pixels of TESS.
_TESS_CARDS = ("SCCSA", "SCCED", "SCIROWS", "SCIROWE")
_AXIS = r"\s*(?:(\d+)\s*:\s*(\d+)|[:*])\s*"
_SECTION = re.compile(rf"\[{_AXIS},{_AXIS}\]")
# A smaller section is one amplifier's, or is left over from before the image was assembled.
_LEAST_SHARE = 0.75


class _Outside(LazyImage):
    def __init__(self, shape: tuple[int, ...], rows: range, columns: range) -> None:
        super().__init__(shape, bool)
        self._inside = rows, columns

    def _read(self, rows: slice, columns: slice) -> NDArray[np.bool_]:
        parts = zip((as_range(rows), as_range(columns)), self._inside, strict=True)
        y, x = ((np.array(at) < good.start) | (np.array(at) >= good.stop) for at, good in parts)
        return np.logical_or.outer(y, x)


def overscan(header: fits.Header, shape: tuple[int, ...]) -> LazyImage | None:
    """Return the pixels that a header excludes from the image; None if there are none.

    Trimming, binning and cutting leave the cards behind, but those then do not fit the image.
    """
    if "FDFORMAT" in header:
        return None
    height, width = shape
    for x1, x2, y1, y2 in _stated_sections(header, width, height):
        rows, columns = range(y1 - 1, y2), range(x1 - 1, x2)
        fits_inside = min(x1, y1) >= 1 and x2 <= width and y2 <= height
        if fits_inside and _LEAST_SHARE <= len(rows) * len(columns) / (width * height) < 1:
            return _Outside(shape, rows, columns)
    return None


def shadow(header: fits.Header, shape: tuple[int, ...]) -> LazyImage | None:
    """Return the pixels that an instrument's optics shade, for a chip that has no flags."""
    side, width = identify(header).shadow or (0, 0)
    lit = range(width, side)
    return _Outside(shape, lit, lit) if shape == (side, side) else None


def _stated_sections(header: fits.Header, width: int, height: int) -> list[list[int]]:
    tess = [header_value(header, key) for key in _TESS_CARDS]
    sections = [tess] if all(isinstance(value, int) for value in tess) else []
    for key in ("DATASEC", "TRIMSEC"):
        if match := _SECTION.fullmatch(str(header_value(header, key, "")).strip()):
            ends = zip(match.groups(), (1, width, 1, height), strict=True)
            sections.append([int(stated or whole) for stated, whole in ends])
    return sections
