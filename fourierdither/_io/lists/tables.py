"""Small tables from users, as text or FITS, and the offsets in them."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table.meta import YamlParseError, get_header_from_yaml
from numpy.typing import NDArray

from ..._core.errors import warn
from ..formats.fitsfile import damage_reported, open_fits
from ..instruments.filenames import split_name
from ..provenance import files_behind
from .delimited import column_name, find_heading, rows_under
from .text import canonical, decode_lines, read_bytes

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_MINUS_SIGNS = dict.fromkeys(map(ord, "\N{MINUS SIGN}\N{EN DASH}"), "-")
_PIXELS = ("", "px", "pix", "pixel", "pixels")
_QUALIFIED = re.compile(r"(.*?)((?:\[[^][]*\])*)", re.S)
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


def read_offsets(
    path: str | os.PathLike[str], names: Sequence[str | None] | None = None
) -> NDArray[np.float64]:
    """Return a table's (dx, dy): for each of the frames ``names``, or else row by row."""
    keys = {_loose(name) for name in names or () if name}
    table = read_table(
        path, ("dx", "dy"), is_known=(lambda text: _loose(text) in keys) if keys else None
    )
    offsets = _numbers(table, ("dx", "dy"))
    return offsets if names is None else match_offsets(table, offsets, names)


def match_offsets(
    table: TextTable, offsets: NDArray[np.float64], names: Sequence[str | None]
) -> NDArray[np.float64]:
    """Return the row of ``offsets`` for each frame: by the table's file names, or else in order."""
    files = _file_column(table, {_loose(name) for name in names if name})
    if files is not None:
        return offsets[_rows_of(names, files, table, offsets)]
    if len(table) != len(names):
        raise ValueError(
            f"{table.path} has {len(table)} rows for {len(names)} frames. Give each frame a row, "
            "or name the frames in a column called file."
        )
    return offsets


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


def _numbers(table: TextTable, columns: Sequence[str]) -> NDArray[np.float64]:
    for name in columns:
        if str(table.units.get(name, "")).lower() not in _PIXELS:
            raise ValueError(f"{table.path} has {name} in {table.units[name]}; it must be pixels.")
    values = np.empty((len(table), len(columns)))
    first_with: dict[str, int] = {}
    for row, column in np.ndindex(values.shape):
        cell = table[columns[column]][row]
        text = cell.partition("#")[0].strip().translate(_MINUS_SIGNS)
        if _NUMBER.fullmatch(text):
            values[row, column] = float(re.sub("[dD]", "e", text.replace(",", ".")))
        if not (_NUMBER.fullmatch(text) and np.isfinite(values[row, column])):
            raise table.error(row, f"{columns[column]} is {cell!r}, which is not a number.")
        first_with |= {mark: row for mark in ".," if mark in text and mark not in first_with}
        if len(first_with) > 1:
            raise table.error(
                row,
                f"{cell!r} has another decimal mark than {table.places[min(first_with.values())]}, "
                "so one of them may separate thousands. Use points alone, or commas alone.",
            )
    return values


def _file_column(table: TextTable, keys: set[str]) -> list[str] | None:
    """Find the frames' names, under whatever heading: ignoring them could shuffle the offsets."""
    if "file" in table.columns:
        return table["file"]
    for cells in table.columns.values():
        texts = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        if any(_loose(text) in keys or split_name(_parts(text)[0][-1])[2] for text in texts):
            return cells
    return None


def _rows_of(
    names: Sequence[str | None], files: list[str], table: TextTable, offsets: NDArray[np.float64]
) -> list[int]:
    by_key = defaultdict(list)
    for row, file in enumerate(files):
        by_key[_loose(file)].append(row)
    chosen = []
    owners: dict[int, str] = {}
    for number, name in enumerate(names):
        if not name:
            raise ValueError(f"{table.path} lists files, but frame {number} has no file name.")
        row, *others = _best_rows(name, by_key[_loose(name)], files) or [-1]
        if row < 0:
            raise ValueError(f"{table.path} has no row for {name}.{_stray(names, files, table)}")
        for other in others:
            if not np.array_equal(offsets[other], offsets[row]):
                raise table.error(other, f"{name} has other offsets in {table.places[row]}.")
        if _parts(owners.setdefault(row, name))[0] != _parts(name)[0]:
            raise table.error(row, f"{files[row]} could be {owners[row]} or {name}.")
        chosen.append(row)
    return chosen


def _stray(names: Sequence[str | None], files: list[str], table: TextTable) -> str:
    """Point at a row that belongs to no frame, as it may be misspelt."""
    keys = {_loose(name) for name in names if name}
    for place, file in zip(table.places, files, strict=True):
        if _loose(file) not in keys:
            return f" {place.capitalize()} names {file!r}, which is not among the frames."
    return ""


def _best_rows(name: str, rows: list[int], files: list[str]) -> list[int]:
    """Return those rows that have most in common with a frame's name, and nothing against it."""
    path, qualifier = _parts(name)
    read_from = [_parts(str(file))[0] for file in files_behind([name])]
    scores = {}
    for row in rows:
        listed, listed_qualifier = _parts(files[row])
        if _same_folders(listed, path) and qualifier.startswith(listed_qualifier):
            located = any(_same_folders(listed, whole) for whole in read_from)
            scores[row] = (listed[-1] == path[-1], located, len(listed_qualifier))
    return [row for row, score in scores.items() if score == max(scores.values())]


def _same_folders(one: list[str], other: list[str]) -> bool:
    return all(a == b for a, b in zip(one[-2::-1], other[-2::-1], strict=False))


def _parts(name: str) -> tuple[list[str], str]:
    """Split ``night1/a.fits[SCI,2]`` into ``["night1", "a.fits"]`` and ``[SCI,2]``."""
    match = _QUALIFIED.fullmatch(canonical(name))
    assert match is not None
    folders = [part for part in re.split(r"[/\\]", match[1]) if part not in ("", ".", "..")]
    return folders or [""], match[2].upper().replace(" ", "")


def _loose(name: str) -> str:
    """Return a file's name without folders, FITS suffix, chip or letter case."""
    return "".join(split_name(_parts(name)[0][-1])[:2]).casefold()
