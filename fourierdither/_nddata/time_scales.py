"""The time scale that a header states in TIMESYS, and the steps between such scales."""

from __future__ import annotations

from astropy.time import Time

from .._core.silence import silenced
from .exposures import Meta
from .headers import header_value

# The FITS standard's names, by astropy's. UT and GMT, which it also allows, are within 1 s of UTC.
_SCALES = {
    **{name: name.lower() for name in ("TAI", "TT", "TDB", "TCG", "TCB")},
    **{"IAT": "tai", "TDT": "tt", "ET": "tt"},
}


def time_scale(meta: Meta) -> str:
    """Return astropy's name of a header's time scale. A realisation, as in TT(TAI), is ignored."""
    return _SCALES.get(str(header_value(meta, "TIMESYS")).partition("(")[0].strip().upper(), "utc")


def on_scale(mjd: float, scale: str, wanted: str) -> float:
    """Return a date on another scale."""
    if scale == wanted:
        return mjd
    from astropy.utils import iers  # slow to import

    # The leap seconds that astropy came with will do, even for a date beyond their table.
    with iers.conf.set_temp("auto_download", False), silenced():
        return float(getattr(Time(mjd, format="mjd", scale=scale), wanted).mjd)
