"""Small tables from users, as text or FITS."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table.meta import YamlParseError, get_header_from_yaml

from ..._core.errors import warn
from ..formats.fitsfile import damage_reported, open_fits
from .delimited import column_name, find_heading, rows_under
from .text import decode_lines, read_bytes

_FITS_STARTS = (b"SIMPLE  =", b"\x1f\x8b")


@dataclass(frozen=True)
class TextTable:
    """Columns of text, by their names in lower case."""

    path: Path
    columns: dict[str, list[str]]
    units: dict[str, str]
    places: list[str]
    """Where each row is, such as "line 3"."""

    def __getitem__(self, name: str) -> list[str]:
        return self.columns[name]

    def __len__(self) -> int:
        return len(self.places)

    def error(self, row: int, problem: str) -> ValueError:
        """Return an error that names the file and the row's line."""
        return ValueError(f"{self.path}, {self.places[row]}: {problem}")


def read_table(
    path: str | os.PathLike[str],
    required: Sequence[str],
    *,
    is_known: Callable[[str], bool] | None = None,
) -> TextTable:
    """Read a CSV, TSV, blank-separated, ECSV or FITS table that has the ``required`` columns.

    ``is_known`` recognises file names, to settle the code page of a text that is not Unicode.
    By default those are the files in the table's folder and the current one.
    """
    path = Path(path).expanduser()
    content = read_bytes(path)
    guessed = False
    if content.startswith(_FITS_STARTS):
        names, units, rows = _fits_cells(path, required)
    else:
        lines, guessed = decode_lines(content, path, is_known or _exists_near(path))
        heading = find_heading(lines, required, path)
        names = heading.names
        units = dict(zip(names, heading.units, strict=True)) | _ecsv_units(lines, path)
        rows = {f"line {number}": cells for number, cells in rows_under(heading, lines, path)}
    for name in (*required, "file"):
        if names.count(name) > 1:
            raise ValueError(f"{path} has {names.count(name)} columns named {name}.")
    if not rows:
        raise ValueError(f"{path} has no rows.")
    columns = {name: [cells[i] for cells in rows.values()] for i, name in enumerate(names)}
    table = TextTable(path, columns, units, list(rows))
    for name in required:
        if "" in table[name]:
            raise table.error(table[name].index(""), f"there is no value for {name}.")
        if guessed:
            _warn_of_guess(table, name)
    return table


def _exists_near(path: Path) -> Callable[[str], bool]:
    return lambda name: any(os.path.lexists(folder / name) for folder in (path.parent, Path()))


def _warn_of_guess(table: TextTable, column: str) -> None:
    for place, cell in zip(table.places, table[column], strict=True):
        if not cell.isascii():
            warn(
                f"{table.path} is not in UTF-8, and {column} in {place} was read as {cell!r}. "
                "If that is wrong, save the table as UTF-8."
            )
            return


def _fits_cells(
    path: Path, required: Sequence[str]
) -> tuple[list[str], dict[str, str], dict[str, list[str]]]:
    with open_fits(path) as hdus, damage_reported(path):
        for hdu in hdus:
            if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or hdu.is_image:
                continue
            names = [column_name(name)[0] for name in hdu.columns.names]
            if set(required) <= set(names):
                units = dict(zip(names, hdu.columns.units, strict=True))
                rows = {f"row {n}": [*map(_text, row)] for n, row in enumerate(hdu.data, 1)}
                return names, units, rows
    raise ValueError(f"{path} has no table with the columns {' and '.join(required)}.")


def _text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _ecsv_units(lines: Sequence[str], path: Path) -> dict[str, str]:
    if not lines[0].startswith("# %ECSV"):
        return {}
    end = next((index for index, line in enumerate(lines) if line.strip()[:1] not in "#"), None)
    try:
        header = get_header_from_yaml([line[2:] for line in lines[1:end] if line[:2] == "# "])
        return {column_name(c["name"])[0]: c["unit"] for c in header["datatype"] if "unit" in c}
    except (YamlParseError, KeyError, TypeError) as error:
        raise ValueError(f"{path} has an ECSV header that cannot be read.") from error
