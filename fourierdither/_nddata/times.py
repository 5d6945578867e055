"""When each exposure was taken, and the cards that say so of a whole set.

A frame's times are on its own scale, which is UTC unless TIMESYS says otherwise. Those of a set are
on the reference's.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import NDArray

from .exposures import exposure_numbers
from .headers import exposure_time, header_value
from .time_scales import on_scale, time_scale

_DAY = 86400.0
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_MINUS_MJD = 2400000.5
_YEARS_1860_TO_2130 = (400.0, 99000.0)  # as MJD; a number outside them is no date
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.*")
_ZONE = re.compile(r"(Z|[+-]\d\d:?\d\d)$")  # which only a time in UTC can have

# Where to look for each moment, the most precise first. MJD-OBS is often cut to three decimals.
_STARTS = ("EXPSTART", "MJD-BEG", "DATE-BEG", "DATE-OBS", "DATE_OBS", "UTC-OBS")
_ROUGH_STARTS = ("MJD-OBS", "MJD_OBS", "OBSMJD", "JD-OBS", "OBSJD", "JD", "MJD")
_MIDDLES = ("MJD-AVG", "DATE-AVG", "EXPMID", "MJD-MID", "SPCUTCAL")
_ENDS = ("EXPEND", "MJD-END", "DATE-END")
_CLOCKS = ("TIME-OBS", "UT", "UTSTART", "UTC-OBS")  # the time of day, if DATE-OBS has none
# These missions write DATE-OBS and DATE-END in UTC, whatever their TIMESYS.
_DATES_IN_UTC = ("KEPLER", "TESS", "SWIFT")
# What TSTART and TSTOP count from: in one card, or in two that end in I and F.
_ZEROS = ("BJDREF", "MJDREF", "JDREF")

# The instruments' own cards keep their form. Each is taken from the first exposure, taken from the
# last, averaged or summed.
_OF_FIRST = re.compile(
    r"EXPSTART|DATE[-_](OBS|LOC)|TIME-OBS|UTC?(-OBS|START)?|LST|M?JD([-_]OBS)?|OBSM?JD|TSTART"
    r"|(UTCS|SCLK|ET|BMJD|HMJD)_OBS|(START)?MET|[BH]STRTIME|TDB-BEG"
)
_OF_LAST = re.compile(r"EXPEND|TIME-END|UTEND|TSTOP|STOPMET|METEND|[BH]ENDTIME|TDB-END|ROUTTIME")
_AVERAGED = re.compile(
    r"EXPMID|MJD-MID|TDB-MID|[BH]MIDTIME|[BH]JD([-_](OBS|TDB|UTC))?|JD-HELIO|SPCSCET|MIDPOINT"
    r"|SPCUTC(AL|ID|JD)"
)
_SUMMED = re.compile(r"EFFEXPTM|TMEASURE|DURATION|TOTALEXP|LIVETIME|ONTIME")
_COUNTS = ("NDRIZ", "STACKCNT")

# The cards that astropy moves from a header into its WCS, and the attributes that hold them.
_IN_WCS = {
    f"{kind}-{moment}": f"{kind}{moment}".lower()
    for kind in ("DATE", "MJD")
    for moment in ("OBS", "BEG", "AVG", "END")
} | {"XPOSURE": "xposure", "TELAPSE": "telapse", "TSTART": "tstart", "TSTOP": "tstop"}


@dataclass(frozen=True)
class _Exposure:
    image: NDData
    weight: float
    seconds: float | None
    span: tuple[float, float, float] | None
    """The start, the middle and the end, as MJD."""


def describe_times(
    header: fits.Header, images: Sequence[NDData], weights: NDArray[np.float64]
) -> None:
    """Make the reference's header tell of all the frames whose weight is above zero."""
    exposures = _exposures(images, weights, time_scale(header))
    header["NCOMBINE"] = (len(exposures), "exposures combined")
    for key in filter(header.__contains__, _COUNTS):
        header[key] = len(exposures)
    _describe_total(header, exposures)
    if all(exposure.span for exposure in exposures):
        _describe_span(header, exposures)
    elif any(exposure.span for exposure in exposures):
        # One frame's times would pass for those of the set.
        for key in list(header):
            if key in _IN_WCS or any(p.fullmatch(key) for p in (_OF_FIRST, _OF_LAST, _AVERAGED)):
                header.remove(key, ignore_missing=True)


def times_in_wcs(wcs: object) -> dict[str, Any]:
    """Return the time cards that a WCS holds."""
    if not isinstance(wcs, WCS):
        return {}
    values = {key: getattr(wcs.wcs, name) for key, name in _IN_WCS.items()}
    return {key: value for key, value in values.items() if value != "" and value == value}


def clear_times(wcs: WCS) -> None:
    """Take the times out of a WCS. Written to a file, they would replace the header's."""
    for key in times_in_wcs(wcs):
        setattr(wcs.wcs, _IN_WCS[key], "" if key.startswith("DATE") else math.nan)


def _exposures(
    images: Sequence[NDData], weights: NDArray[np.float64], scale: str
) -> list[_Exposure]:
    chips: dict[int, list[int]] = {}
    for index, number in enumerate(exposure_numbers(images)):
        if weights[index] > 0:
            chips.setdefault(number, []).append(index)
    exposures = []
    for indices in chips.values():
        image = images[indices[0]]
        weight = float(np.mean(weights[indices]))
        span = time_span(image)
        if span is not None:
            shift = on_scale(span[0], time_scale(image.meta), scale) - span[0]
            span = (span[0] + shift, span[1] + shift, span[2] + shift)
        exposures.append(_Exposure(image, weight, _seconds(image), span))
    return exposures


def _card(image: NDData, key: str) -> Any:
    value = header_value(image.meta, key)
    return times_in_wcs(image.wcs).get(key) if value is None and key in _IN_WCS else value


def _seconds(image: NDData) -> float | None:
    return exposure_time(image.meta) or exposure_time(times_in_wcs(image.wcs))


def time_span(image: NDData) -> tuple[float, float, float] | None:
    """Return the start, the middle and the end of a frame's exposure, as MJD, if it states any."""

    def first(keys: Sequence[str]) -> float | None:
        return next(filter(None, (_moment(image, key) for key in keys)), None)

    date = _card(image, "DATE-OBS")
    with_clock = (_mjd(f"{date}T{header_value(image.meta, key)}") for key in _CLOCKS)
    start = first(_STARTS) or next(filter(None, with_clock), None) or first(_ROUGH_STARTS)
    middle, end, length = first(_MIDDLES), first(_ENDS), (_seconds(image) or 0) / _DAY
    if str(header_value(image.meta, "TELESCOP")).strip().endswith("WISE") and middle is None:
        start, middle = None, start  # its cards state the middle
    if start is None:
        return None if middle is None else (middle - length / 2, middle, middle + length / 2)
    if end is None or end < start:
        end = start + length
    if middle is None or not start <= middle <= end:
        middle = (start + end) / 2
    return start, middle, end


def _moment(image: NDData, key: str) -> float | None:
    """Return the MJD in a card, on the scale that TIMESYS states."""
    mjd, scale = _mjd(_card(image, key)), time_scale(image.meta)
    if scale == "utc" or key not in ("DATE-OBS", "DATE-END"):
        return mjd
    # These two are often in UTC, and at the telescope. TSTART and TSTOP follow TIMESYS and TIMEREF.
    if counted := _counted_moment(image, "TSTART" if key == "DATE-OBS" else "TSTOP"):
        return counted
    is_utc = str(header_value(image.meta, "TELESCOP")).strip().upper() in _DATES_IN_UTC
    has_zone = _ZONE.search(str(_card(image, key)).strip()[len("yyyy-mm-dd") :])
    is_ours = header_value(image.meta, "FDFORMAT") is not None
    return on_scale(mjd, "utc", scale) if mjd and (is_utc or has_zone) and not is_ours else mjd


def _counted_moment(image: NDData, key: str) -> float | None:
    """Return the MJD of a card that counts from a reference date."""
    count = _card(image, key)
    unit = u.Unit(str(header_value(image.meta, "TIMEUNIT", "s")), parse_strict="silent")
    if not isinstance(count, int | float) or not unit.is_equivalent(u.d):
        return None
    for name in _ZEROS:
        whole, *halves = (header_value(image.meta, name + end, 0) for end in ("", "I", "F"))
        if all(isinstance(x, int | float) for x in (whole, *halves)) and (sum(halves) or whole):
            unit = u.d if name == "BJDREF" else unit
            return _mjd((sum(halves) or whole) + unit.to(u.d, count))
    return None


def _mjd(value: object) -> float | None:
    """Read an MJD, a Julian date, or an ISO date with a time of day."""
    if isinstance(value, int | float | np.number):
        days = float(value - _JD_MINUS_MJD if value > _JD_MINUS_MJD else value)
        return days if _YEARS_1860_TO_2130[0] < days < _YEARS_1860_TO_2130[1] else None
    if not _ISO_TIME.fullmatch(text := str(value).strip()):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)


def _iso(mjd: float) -> str:
    moment = _MJD_ZERO + timedelta(milliseconds=round(mjd * _DAY * 1000))
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")


def _numbers(exposures: Sequence[_Exposure], key: str) -> list[float] | None:
    values = [_card(exposure.image, key) for exposure in exposures]
    return values if all(isinstance(value, int | float | np.number) for value in values) else None


def _replace(header: fits.Header, key: str, value: object) -> None:
    is_text = isinstance(value, str) and value.isascii() and value.isprintable()
    if is_text or (isinstance(value, int | float | np.number) and math.isfinite(value)):
        header[key] = value
    else:
        header.remove(key, ignore_missing=True)


def _duration(header: fits.Header, key: str, seconds: float, comment: str) -> None:
    """Write a duration in TIMEUNIT, as the standard asks."""
    unit = u.Unit(str(header.get("TIMEUNIT", "s")), parse_strict="silent")
    unit = unit if unit.is_equivalent(u.s) else u.s
    header[key] = (float(u.s.to(unit, seconds)), f"[{unit}] {comment}")


def _describe_total(header: fits.Header, exposures: Sequence[_Exposure]) -> None:
    if "EXPTIME" not in header and (own := exposure_time(header)):
        header["EXPTIME"] = (own, "[s] exposure of the reference frame")
    for key in list(filter(_SUMMED.fullmatch, header)):
        values = _numbers(exposures, key)
        _replace(header, key, values and sum(values))
    if all(exposure.seconds for exposure in exposures):
        total = math.fsum(exposure.seconds or 0 for exposure in exposures)
        _duration(header, "XPOSURE", total, "total exposure")
        header["TEXPTIME"] = (total, "[s] total exposure")
    else:
        for key in ("XPOSURE", "TEXPTIME"):
            header.remove(key, ignore_missing=True)


def _describe_span(header: fits.Header, exposures: Sequence[_Exposure]) -> None:
    starts, middles, ends = np.array([exposure.span for exposure in exposures]).T
    weights = [exposure.weight for exposure in exposures]
    for key in list(header):
        if _OF_FIRST.fullmatch(key):
            _replace(header, key, _card(exposures[starts.argmin()].image, key))
        elif _OF_LAST.fullmatch(key):
            _replace(header, key, _card(exposures[ends.argmax()].image, key))
        elif _AVERAGED.fullmatch(key):
            values = _numbers(exposures, key)
            _replace(header, key, values and float(np.average(values, weights=weights)))
    moments = {
        "BEG": (starts.min(), "start of the first exposure"),
        "AVG": (np.average(middles, weights=weights), "weighted mean time of the exposures"),
        "END": (ends.max(), "end of the last exposure"),
    }
    # A DATE-OBS without a time of day goes with TIME-OBS, and programs join the two.
    if "DATE-OBS" not in header or _mjd(header["DATE-OBS"]):
        moments["OBS"] = moments["BEG"]
    for name, (mjd, comment) in moments.items():
        header[f"DATE-{name}"] = (_iso(mjd), comment)
        header[f"MJD-{name}"] = (float(mjd), f"[d] {comment}")
    elapsed = round(float(ends.max() - starts.min()) * _DAY, 3)
    _duration(header, "TELAPSE", elapsed, "from the first start to the last end")
