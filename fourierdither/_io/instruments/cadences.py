"""The frames in a target pixel file of Kepler, K2 or TESS: one for each good cadence."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..._core.lazy import Held, LazyImage, as_float
from ..._nddata.exposures import CADENCE_ROW
from ..._nddata.headers import descriptive_header, header_value
from ..formats.fitsfile import Source, damage_reported, label
from ..formats.hdu_images import check_datasum
from ..formats.layout import hdu_name
from ..formats.wcs_cards import read_wcs
from ..open_frame import OpenFrame, has_bad_bits
from ..request import Request

_DAY = 86400.0
_JD_MINUS_MJD = 2400000.5
_MJD_ZERO = datetime(1858, 11, 17)
# The WCS of each column, and the times of the whole file.
_NOT_OF_A_CADENCE = re.compile(
    r"\d.*|WC(SN|AX)\d+P?|EXPOSURE|LIVETIME|TELAPSE|LC_(START|END)|(DATE|MJD)-(OBS|BEG|END)"
    r"|MJD-AVG|TSTART|TSTOP|EXPTIME|CADENCE"
)
_TIMING = ("TIMEDEL", "TIMEPIXR", "DEADC", "BJDREFI", "BJDREFF")
_WCS_OF_COLUMN = {"CTYP": "CTYPE", "CRPX": "CRPIX", "CRVL": "CRVAL", "CDLT": "CDELT"}


def cadence_table(hdus: fits.HDUList) -> fits.BinTableHDU | None:
    """Return the table with an image for each moment, if a file has one."""
    for hdu in hdus[1:2]:
        if isinstance(hdu, fits.BinTableHDU) and not hdu.is_image:
            columns = _column_numbers(hdu.header)
            shape = str(header_value(hdu.header, f"TDIM{columns.get('FLUX')}", ""))
            if "TIME" in columns and shape.count(",") == 1:
                return hdu
    return None


def cadence_frames(source: Source, hdus: fits.HDUList, request: Request) -> Iterator[OpenFrame]:
    """Yield the good cadences, each with its own times and with the pointing's drift in its WCS."""
    file, hdu = label(source), hdus[1]
    numbers = _column_numbers(hdu.header)
    if isinstance(source, Path):
        check_datasum(hdu, source, request.remarks)
    with damage_reported(source):
        wanted = ("TIME", "FLUX", "FLUX_ERR", "QUALITY", "CADENCENO", "POS_CORR1", "POS_CORR2")
        table = {name: np.array(hdu.data[name]) for name in wanted if name in numbers}
    cards = fits.Header([*hdu.header.cards, *hdus[0].header.cards])
    common = descriptive_header(cards, drop=_NOT_OF_A_CADENCE.fullmatch)
    common["BUNIT"] = header_value(hdu.header, f"TUNIT{numbers['FLUX']}", "electron / s")
    unit, text = request.unit_for(common, file), common.tostring(endcard=False, padding=False)
    timing = {key: value for key in _TIMING if isinstance(value := header_value(common, key), Real)}
    wcs = read_wcs(_wcs_cards(hdus, numbers["FLUX"]), hdus, file, request.remarks)
    rows = _good_rows(table, request.good_flags_for(common), file)
    has_errors = "FLUX_ERR" in table and bool((table["FLUX_ERR"][rows] > 0).any())
    for row, drift in zip(rows, _drifts(table, rows), strict=True):
        own = _times(timing, float(table["TIME"][row])) | {CADENCE_ROW: int(row)}
        if "CADENCENO" in table:
            own["CADENCE"] = int(table["CADENCENO"][row])
        # Adding cards to a header one by one would take three times as long.
        header = fits.Header.fromstring(text + "".join(fits.Card(*c).image for c in own.items()))
        moved = wcs and wcs.deepcopy()
        if moved is not None:
            moved.wcs.crpix = moved.wcs.crpix + drift
        errors = _image(table["FLUX_ERR"][row]) if has_errors else None
        data = _image(table["FLUX"][row])
        yield OpenFrame(data, unit, header, moved, errors, qualifier=f"[{row}]", is_cadence=True)


def _image(pixels: NDArray[Any]) -> LazyImage:
    return as_float(Held(pixels))


def _column_numbers(header: fits.Header) -> dict[str, int]:
    count = header_value(header, "TFIELDS", 0)
    return {str(header_value(header, f"TTYPE{n}")).upper(): n for n in range(1, count + 1)}


def _wcs_cards(hdus: fits.HDUList, column: int) -> fits.Header:
    """Return the cards of the aperture's image, or else those of the column under their names."""
    for hdu in hdus[2:]:
        if hdu_name(hdu) == "APERTURE" and "CRVAL1" in hdu.header:
            return hdu.header
    names = {f"{i}{old}{column}": f"{new}{i}" for old, new in _WCS_OF_COLUMN.items() for i in "12"}
    names |= {f"{i}{j}PC{column}": f"PC{i}_{j}" for i in "12" for j in "12"}
    stated = {new: header_value(hdus[1].header, old) for old, new in names.items()}
    return fits.Header({key: value for key, value in stated.items() if value is not None})


def _good_rows(table: dict[str, NDArray[Any]], good_flags: int, file: str) -> NDArray[np.intp]:
    flux = table["FLUX"]
    good = np.isfinite(table["TIME"]) & (np.isfinite(flux) & (flux != 0)).any(axis=(1, 2))
    if not good.any():
        raise ValueError(f"{file} has no cadence with a time and pixels.")
    if "QUALITY" in table:
        good &= ~has_bad_bits(table["QUALITY"], good_flags)
    if not good.any():
        raise ValueError(f"all cadences of {file} are flagged. To use them, pass good_flags=-1.")
    return np.flatnonzero(good)


def _drifts(table: dict[str, NDArray[Any]], rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return how far the pipeline found the stars to have moved, in x and y. Gaps are bridged."""
    drifts = np.zeros((len(rows), 2))
    for axis, name in enumerate(("POS_CORR1", "POS_CORR2")):
        if name in table and (known := rows[np.isfinite(table[name][rows])]).size:
            drifts[:, axis] = np.interp(rows, known, table[name][known])
    return drifts


def _times(timing: dict[str, Any], time: float) -> dict[str, Any]:
    """Return the cards for a cadence. Its time is in days from BJDREF, on the scale TIMESYS."""
    length = timing.get("TIMEDEL", 0.0)
    start = time - timing.get("TIMEPIXR", 0.5) * length
    cards: dict[str, Any] = {"TSTART": start, "TSTOP": start + length}
    if length > 0:
        cards["EXPTIME"] = length * timing.get("DEADC", 1.0) * _DAY
    if zero := timing.get("BJDREFI", 0) + timing.get("BJDREFF", 0):
        first = zero - _JD_MINUS_MJD + start
        cards |= {"MJD-BEG": first, "MJD-AVG": first + length / 2, "MJD-END": first + length}
        cards["DATE-OBS"] = (_MJD_ZERO + timedelta(days=first)).isoformat(timespec="milliseconds")
    return cards
