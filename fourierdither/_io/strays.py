"""Files that lie among the frames, and whose headers say that they are none."""

from __future__ import annotations

import re

from astropy.io import fits

from .._nddata.headers import header_value
from .formats.layout import Chip

NO_IMAGE = "no image"
"""The one kind of stray that is left out without a word."""
SUPERIMAGE, OUTLIER_MASKS = OUR_OWN = ("a superimage", "a file of outlier masks")
"""The kinds that this package writes."""

_CALIBRATION = re.compile(r"(master[ _]?)?(bias|zero|dark|(dome|sky|twilight)?[ _]?flat)", re.I)
# Observers name a target so, and some filter wheels the blank position that darks are taken in.
_NO_LIGHT = re.compile(rf"(?:{_CALIBRATION.pattern})(s|[ _]?(field|frame))?|opaque", re.I)
# WISE's cards for the files that go with a frame.
_COMPANION = re.compile(r"uncertainty image|bit mask|depth-of-coverage", re.I)


def stray_kind(hdus: fits.HDUList, chips: list[Chip]) -> str | None:
    """Say what a file is, as in "a superimage", if it should not be combined with frames."""
    if "FDMASKS" in hdus[0].header:
        return OUTLIER_MASKS
    if not chips:
        return NO_IMAGE if any(not hdu.is_image for hdu in hdus[1:]) else "a file without an image"
    headers = (hdus[chips[0].index].header, hdus[0].header)

    def card(key: str) -> object:
        return header_value(headers[0], key, header_value(headers[1], key))

    if card("FDFORMAT") is not None:
        return SUPERIMAGE
    stacked = card("STACKCNT")
    is_resampled = card("NDRIZIM") or card("S_RESAMP") == "COMPLETE"
    if is_resampled or (isinstance(stacked, int) and stacked > 1):
        return "a combined image"
    kind = card("IMAGETYP") or card("FRAME") or card("FRAMETYP") or card("OBSTYPE")
    names = (str(card(key)).strip() for key in ("OBJECT", "FILTER"))
    if _CALIBRATION.match(str(kind).strip()) or any(map(_NO_LIGHT.fullmatch, names)):
        return "a calibration image"
    if _COMPANION.search(str(card("FILETYPE"))):
        return "a map of errors, flags or coverage"
    return None
