"""A catalogue of stars from any file that astropy.table reads."""

from __future__ import annotations

import gzip
import re
from collections.abc import Iterator
from pathlib import Path

from astropy.io import ascii, fits, registry
from astropy.table import Table

from ..._core.silence import silenced
from ..._nddata.sky_stars import position_columns
from ..formats.fitsfile import damage_reported, open_fits
from .text import decode_lines

_BINARY_STARTS = (b"PAR1", b"\x89HDF", b"#ASDF")
_DELIMITERS = ",;\t| "
_TITLE_LINES = 200  # VizieR's notes above the names of the columns run to about a hundred
_TWO_NUMBERS = re.compile(r"\s*[\d.:]+[\s,;]+[+-]?[\d.:]+([\s,;].*)?")


def is_fits(path: Path) -> bool:
    """Tell whether a file is FITS, compressed or not."""
    return path.suffix.lower() == ".bz2" or _content(path, 9) == b"SIMPLE  ="


def read_catalogue(path: Path) -> Table:
    """Return the table of a file that has columns of position, or else the likeliest one."""
    first = None
    with silenced():
        for table in _fits_tables(path) if is_fits(path) else _tables(path):
            if position_columns(table.colnames) or table.has_mixin_columns:
                return table
            first = table if first is None else first
    if first is None:
        raise ValueError(
            f"{path} is neither an image nor a table that astropy can read. Save the catalogue as "
            "ECSV, CSV, FITS or VOTable, with columns ra and dec."
        )
    return first


def _fits_tables(path: Path) -> list[Table]:
    with open_fits(path) as hdus, damage_reported(path):
        found = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        return [Table.read(hdu, unit_parse_strict="silent").copy() for hdu in found]


def _tables(path: Path) -> Iterator[Table]:
    """Yield what astropy makes of a file: by its format, then with each delimiter in turn."""
    content = _content(path)
    is_xml = content.lstrip(b"\xef\xbb\xbf \r\n").startswith((b"<?xml", b"<VOTABLE"))
    if is_xml or content.startswith(_BINARY_STARTS):
        try:
            yield Table.read(path, **({"format": "votable", "table_id": 0} if is_xml else {}))
        except (ValueError, ImportError, registry.IORegistryError) as error:
            raise ValueError(f"cannot read the table in {path}: {error}") from error
        return
    lines = [line.rstrip(" ") for line in decode_lines(content, path, lambda _: False)[0]]
    lines = [line for line in lines if line.strip(_DELIMITERS + '"')]
    for rows, keywords in _layouts(lines):
        try:
            yield ascii.read(rows, **keywords)
        except (ValueError, IndexError, TypeError, KeyError) as error:
            if keywords.get("format") == "ecsv":
                raise ValueError(f"cannot read the table in {path}: {error}") from error


def _layouts(lines: list[str]) -> Iterator[tuple[list[str], dict[str, object]]]:
    """Yield lines and the arguments to read them with."""
    if not lines:
        return
    if lines[0].startswith("# %ECSV"):
        yield lines, {"format": "ecsv"}
    if lines[0].startswith(("\\", "|")):
        yield lines, {"format": "ipac", "guess": False}
    for number, line in enumerate(lines[:_TITLE_LINES]):
        heading = line.lstrip("# ")
        for delimiter in _DELIMITERS:
            names = [
                name.strip() for name in heading.split(None if delimiter == " " else delimiter)
            ]
            if position_columns(names):
                # This reader fills short rows, such as a line of units or a note under the table.
                keywords = {"format": "csv", "delimiter": delimiter, "comment": r"\s*#"}
                yield [heading, *lines[number + 1 :]], keywords | {"guess": False}
    rows = [line for line in lines if not line.lstrip().startswith("#")]
    yield lines, {}
    if rows and _TWO_NUMBERS.fullmatch(rows[0]):
        # A bare list, as TweakReg takes: the first two columns are the position.
        delimiter = next(mark for mark in ";,\t " if mark in rows[0])
        count = len(rows[0].split(None if delimiter == " " else delimiter))
        names = ["ra", "dec", *(f"column{n + 1}" for n in range(2, count))]
        yield rows, {"format": "no_header", "delimiter": delimiter, "names": names, "guess": False}


def _content(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            is_packed = stream.read(2) == b"\x1f\x8b"
        with gzip.open(path) if is_packed else path.open("rb") as stream:
            return stream.read(size)
    except (OSError, EOFError) as error:
        raise OSError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from error
