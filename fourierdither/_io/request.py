"""The arguments of `read_frames`, checked, with the remarks that a call gathers."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from astropy import units as u
from astropy.io import fits
from astropy.nddata.bitmask import interpret_bit_flags

from .._nddata.headers import header_value
from .formats.layout import HduKey
from .instruments.bayer import color_argument
from .instruments.noise import Amount, check_noise_arguments
from .instruments.table import identify
from .instruments.units import parse_unit
from .remarks import Remarks

# Names for one thing, a camera's raw numbers. All frames get the one that the first file uses.
_RAW_NUMBERS = (u.adu, u.DN, u.count)


@dataclass
class Request:
    """How the user wants the files read."""

    hdu: HduKey | None = None
    unit: str | u.UnitBase | None = None
    good_flags: int | str | Sequence[int] | None = None
    gain: Amount = None
    read_noise: Amount = None
    color: str | None = None
    allow_mixed: bool = False
    remarks: Remarks = field(default_factory=Remarks, init=False)
    rows_swapped: dict[Hashable, bool] = field(default_factory=dict, init=False)
    """For each stated colour pattern, whether the first file with it showed the other row order."""
    _name_of_counts: u.UnitBase | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        check_noise_arguments(self.gain, self.read_noise)
        self.unit = _given_unit(self.unit)
        self.good_flags = _bit_mask(self.good_flags)
        self.color = color_argument(self.color)

    def unit_for(self, header: fits.Header, file: str) -> u.UnitBase:
        """Return the user's unit, or else the header's, or else the instrument's."""
        if self.unit is not None:
            return self.unit
        text = header_value(header, "BUNIT", "")
        try:
            unit = parse_unit(text)
        except ValueError:
            self.remarks.add(
                file,
                f"has BUNIT = {text!r}, which is no known unit, so it is read without one. Pass "
                'one, as in unit="adu".',
            )
            return u.dimensionless_unscaled
        unit = u.Unit(identify(header).unit) if unit is None else unit
        if unit in _RAW_NUMBERS:
            unit = self._name_of_counts = self._name_of_counts or unit
        return unit

    def good_flags_for(self, header: fits.Header) -> int:
        """Return the user's harmless bits, or else the instrument's."""
        given = _bit_mask(self.good_flags)
        return identify(header).good_flags if given is None else given


def _given_unit(unit: object) -> u.UnitBase | None:
    try:
        parsed = None if unit is None else parse_unit(unit)
    except ValueError:
        raise ValueError(f"{unit!r} is no known unit; try adu, electron/s or MJy/sr.") from None
    return u.dimensionless_unscaled if parsed is None and unit is not None else parsed


def _bit_mask(good_flags: object) -> int | None:
    if good_flags is None:
        return None
    if isinstance(good_flags, numbers.Integral):
        return int(good_flags)
    try:
        return int(interpret_bit_flags(good_flags) or 0)
    except (TypeError, ValueError):
        raise ValueError(
            f'good_flags must be bits such as 80, [16, 64] or "16,64", not {good_flags!r}.'
        ) from None
