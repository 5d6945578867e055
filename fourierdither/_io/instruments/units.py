"""Units as instruments spell them in BUNIT."""

from __future__ import annotations

import re

from astropy import units as u

from ..._core.silence import silenced

# Patterns for whole words in any letter case. Astropy would take "S" for siemens.
_SPELLINGS = {
    r"electrons?|elec|e-?": "electron",
    r"(?:ccd )?counts?|cts?|cnts?": "count",
    r"adus?": "adu",
    r"dns?|(?:data|digital)[ _]?(?:numbers?|values?)": "DN",
    r"photons?": "photon",
    r"s|secs?|seconds?": "s",
    r"pix|pixels?|px": "pix",
    r"sr|ster|steradians?": "sr",
    r"jy": "Jy",
    r"ergs?": "erg",
    r"cm": "cm",
    r"hz": "Hz",
    r"angstroms?|ang": "Angstrom",
    r"beam": "beam",
    r"arcsec": "arcsec",
    r"nanomagg(?:y|ies)": "nanomaggy",
    r"cps": "count / s",
    r"per": "/",
}
_NO_UNIT = ("", "UNITLESS", "NONE", "N/A", "UNKNOWN", "UNDEFINED")
_COUNTS = (u.adu, u.DN, u.electron, u.count, u.photon)


def parse_unit(text: object) -> u.UnitBase | None:
    """Return the unit that a text means, None if it states none, or raise ValueError."""
    if isinstance(text, u.UnitBase | u.FunctionUnitBase):
        return text
    spelled = str(text).strip()
    if spelled.upper() in _NO_UNIT:
        return None
    # In capitals the prefix could be milli too, but per steradian only mega is in use.
    spelled = re.sub(r"MJY(?=\s*/\s*(SR|sr))|Mjy", "MJy", spelled)
    for pattern, word in _SPELLINGS.items():
        spelled = re.sub(rf"(?<![\w.])(?:{pattern})(?![A-Za-z_])", word, spelled, flags=re.I)
    if "erg" in spelled:  # beside which A is no ampere
        spelled = re.sub(r"\bA\b", "Angstrom", spelled)
    with silenced(u.UnitsWarning):
        unit = u.Unit(spelled)
    return _without_per_pixel(unit)


def is_counts(unit: u.UnitBase) -> bool:
    """Tell whether a unit is a plain number of counts, electrons or photons."""
    return unit in _COUNTS


def _without_per_pixel(unit: u.UnitBase) -> u.UnitBase:
    """Counts per pixel are counts, and must be scaled by exposure like them."""
    for counts in _COUNTS:
        for plain in (counts, counts / u.s):
            if unit == plain / u.pix:
                return plain
    return unit
