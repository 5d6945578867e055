"""The offsets in a table, and the frame that each row is for."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..instruments.filenames import split_name
from ..provenance import files_behind
from .tables import TextTable, read_table
from .text import canonical

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_MINUS_SIGNS = dict.fromkeys(map(ord, "\N{MINUS SIGN}\N{EN DASH}"), "-")
_PIXELS = ("", "px", "pix", "pixel", "pixels")
_QUALIFIED = re.compile(r"(.*?)((?:\[[^][]*\])*)", re.S)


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
