"""A WCS from a file's cards and lookup tables, and back."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from ..._core.silence import silenced
from ..._nddata.headers import header_value, is_wcs_card, select_cards
from ..._nddata.wcs import fit_sip, has_lookup_tables
from ..remarks import Remarks

EXACT_WCS = "EXACTWCS"

# In output pixels; a lower order than the highest will do if it is this good.
_SIP_TOLERANCE = 0.005
_NEIGHBORING = 0.5  # degrees between two chips of one camera
_HIGHEST_ORDER = 99  # of SIP: far beyond its convention, yet quick for astropy to loop over
_FURTHER_AXIS_OR_ALTERNATE = re.compile(
    r"WCSAXES|WCSDIM|C[A-Z]{4}([3-9]|\d[A-Z])|(CD|PC|PV|PS)([3-9]_\d+|\d_\d+[A-Z])"
    r"|(CD|PC)\d_[3-9]|(CD|PC)(00[3-9]00\d|00\d00[3-9])"
    r"|(WCSAXES|WCSNAME|WCSTYPE|LONPOLE|LATPOLE|RADESYS|EQUINOX)[A-Z]"
)
_NUMERIC = re.compile(
    r"(CRPIX|CRVAL|CDELT|CROTA)\d|(CD|PC|PV)\d_\d+|(A|B|AP|BP)_\d+_\d+|L(ON|AT)POLE"
)
_SCALE = re.compile(r"CDELT\d|(CD|PC)(\d_\d|00\d00\d)|AMDX1")
_LOOKUP = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR)\d|(DP|D2IM)\d\..*|AXISCORR|D2IMERR")
_LINEAR = ("CRPIX1", "CRPIX2", "CRVAL1", "CRVAL2", "CD1_1", "CD1_2", "CD2_1", "CD2_2")


def read_wcs(header: fits.Header, hdus: fits.HDUList, name: str, remarks: Remarks) -> WCS | None:
    """Return the celestial WCS of a header's first two axes, with its lookup tables."""
    checksum = _linear_checksum(header)
    header = next(
        (h.header for h in hdus if header_value(h.header, "FDWCSSUM") == checksum), header
    )
    cards = select_cards(header, _describes_image_axes)
    if not any(map(_SCALE.fullmatch, cards)):
        return None
    if _lacks_tables(cards, hdus):
        remarks.add(
            name, "lacks the distortion tables that its header names; its WCS is without them."
        )
        cards = select_cards(cards, lambda key: not _LOOKUP.fullmatch(key))
    try:
        _repair(cards)
        with silenced(AstropyWarning):
            wcs = WCS(cards, hdus)
            wcs.wcs.set()
        if np.linalg.matrix_rank(wcs.wcs.get_pc()) < wcs.naxis:
            raise ValueError("its matrix is singular")
    except Exception as error:  # bad cards raise anything from AttributeError to MemoryError
        # Of wcslib's message, the last line has the cause.
        cause = str(error).strip().rpartition("\n")[2].rstrip(".")
        remarks.add(name, f"is read without its WCS, which is not valid: {cause}.")
        return None
    return wcs if wcs.naxis == 2 and wcs.has_celestial else None


def with_projection(header: fits.Header, other_chips: Iterable[fits.Header]) -> fits.Header:
    """Give a chip that lies among others on the sky their CTYPE, if its own names no projection.

    Some WFPC2 files have such words as UNITLESS there for the first chip.
    """
    if _has_projection(header) or "CD1_1" not in header:
        return header
    for other in filter(_has_projection, other_chips):
        pairs = [[header_value(h, f"CRVAL{axis}") for h in (header, other)] for axis in "12"]
        numbers = [(a, b) for a, b in pairs if isinstance(a, float) and isinstance(b, float)]
        if len(numbers) == 2 and all(abs(a - b) < _NEIGHBORING for a, b in numbers):
            header = header.copy()
            for key in ("CTYPE1", "CTYPE2"):
                header[key] = str(other[key])[:8]
            break
    return header


def _has_projection(header: fits.Header) -> bool:
    return all(str(header_value(header, f"CTYPE{axis}"))[4:5] == "-" for axis in "12")


def wcs_for_file(wcs: WCS, shape: tuple[int, ...]) -> tuple[fits.Header, list[fits.ImageHDU]]:
    """Return cards that any reader understands and, if those are not exact, HDUs that are."""
    if not has_lookup_tables(wcs):
        return _cards_of(wcs), []
    approximate, error = fit_sip(wcs, shape, _SIP_TOLERANCE)
    cards = _cards_of(approximate)
    cards["FDSIPERR"] = (round(error, 5), f"[px] largest error of this WCS; see {EXACT_WCS}")
    # Parsed anew, the values are rounded as a reader will find them.
    checksum = _linear_checksum(fits.Header.fromstring(cards.tostring()))
    primary, *tables = wcs.to_fits(relax=True)
    # FITS allows WCS cards only for axes that an HDU has, so this one has a pixel.
    exact = fits.ImageHDU(np.zeros((1, 1), np.uint8), _without_records(primary.header), EXACT_WCS)
    exact.header["FDWCSSUM"] = (checksum, "of the primary WCS that this one refines")
    for table in tables:
        table.data = table.data.copy()  # astropy swaps bytes in place as it writes
        table.header["CTYPE1"] = table.header["CTYPE2"] = ""
    return cards, [exact, *tables]


def _describes_image_axes(key: str) -> bool:
    if key in ("EQUINOX", "EPOCH"):
        return True
    return is_wcs_card(key) and not _FURTHER_AXIS_OR_ALTERNATE.fullmatch(key)


def _lacks_tables(cards: fits.Header, hdus: fits.HDUList) -> bool:
    def is_lookup(key: str) -> bool:
        return any(str(header_value(cards, f"{key}{axis}")).upper() == "LOOKUP" for axis in (1, 2))

    names = {header_value(hdu.header, "EXTNAME") for hdu in hdus}
    return (is_lookup("CPDIS") and "WCSDVARR" not in names) or (
        (is_lookup("D2IMDIS") or "AXISCORR" in cards) and "D2IMARR" not in names
    )


def _repair(cards: fits.Header) -> None:
    """Rewrite what wcslib would pass over in silence, such as a number in quotes."""
    for key in list(cards):
        value = header_value(cards, key)
        if _NUMERIC.fullmatch(key):
            try:
                number = float(str(value).upper().replace("D", "E"))
            except ValueError:
                raise ValueError(f"{key} is {value!r}") from None
            if isinstance(value, str) or "D" in cards.cards[key].image[10:].partition("/")[0]:
                del cards[key]
                cards[key] = number
        elif key.endswith("_ORDER") and value not in range(_HIGHEST_ORDER + 1):
            raise ValueError(f"{key} is {value!r}")
        elif key in ("EQUINOX", "EPOCH") and isinstance(value, str):
            year = re.fullmatch(r"[JB]?(\d{4}(\.\d*)?)", value.strip())
            cards[key] = float(year[1]) if year else None
        elif (
            key in ("CTYPE1", "CTYPE2")
            and "A_ORDER" in cards
            and str(value)[-4:] in ("-TAN", "-SIN")
        ):
            # Astropy applies the polynomial either way, but prints a page about it.
            cards[key] = f"{value}-SIP"


def _cards_of(wcs: WCS) -> fits.Header:
    cards = wcs.to_header(relax=True)
    if wcs.naxis == 2 and cards.get("CDELT1") == cards.get("CDELT2") == 1:
        # SIP and TPV are defined with CD, and some programs read them with nothing else.
        for i, j in ((1, 1), (1, 2), (2, 1), (2, 2)):
            value = cards.pop(f"PC{i}_{j}", float(i == j))
            cards.insert("CDELT1", (f"CD{i}_{j}", value, "coordinate transformation matrix"))
        del cards["CDELT1"], cards["CDELT2"]
    return cards


def _without_records(header: fits.Header) -> fits.Header:
    """Give each field of a record such as DP1 a keyword: fitsverify objects to the repeats."""
    return fits.Header(
        [
            fits.Card.fromstring(f"HIERARCH {card.keyword} = {int(card.value)}")
            if card.field_specifier
            else card
            for card in header.cards
        ]
    )


def _linear_checksum(header: fits.Header) -> int:
    """Sum up a header's WCS, so that one solved anew is not overruled by the stale exact one."""
    return zlib.crc32(repr([header_value(header, key) for key in _LINEAR]).encode())
