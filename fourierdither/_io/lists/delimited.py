"""The header and the rows of a table that someone typed or a spreadsheet saved.

Astropy's ASCII readers guess among formats, turn "01" into 1 and do not say on which line a table
goes wrong, so the fields are split here, by the standard library's csv.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

_BLANKS = " "
_DELIMITERS = ("\t", ";", ",", "|", _BLANKS)
_OTHER_NAMES = dict.fromkeys(("filename", "file name", "file_name", "files"), "file")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]])?", re.S)
# Empty cells, the rule under a header, or the fence around a table pasted from Markdown.
_NO_CONTENT = re.compile(r"""[\s,;|"'`=:+-]*""")
_COMMENT_LINE = re.compile(r'\s*"?#')
# A "#" that touches the next word, as in "field #2", is text.
_LAST_COMMENT = re.compile(r'("[^"]*")|\s#(?:\s.*)?$')
_WORD = re.compile(r""""((?:[^"]|"")*)"(?!\S)|'([^']*)'(?!\S)|(\S+(?:\s*[(\[]\w+[)\]](?!\S))?)""")


@dataclass(frozen=True)
class Heading:
    """The line that names the columns."""

    index: int
    delimiter: str
    names: list[str]
    """In lower case; empty for a column without a name."""
    units: list[str]


def column_name(text: str) -> tuple[str, str]:
    """Split ``DX [px]`` into ``dx`` and ``px``."""
    match = _NAME_AND_UNIT.fullmatch(text.strip())
    assert match is not None
    name = " ".join(match[1].lower().split())
    return _OTHER_NAMES.get(name, name), match[2] or ""


def find_heading(lines: Sequence[str], required: Sequence[str], path: Path) -> Heading:
    """Return the line with all the required names. It may be a comment, or under a title."""
    candidates = [
        heading for index in range(len(lines)) if (heading := _heading(lines, index, required))
    ]
    if not candidates:
        first = next((index for index, line in enumerate(lines) if _is_row(line)), None)
        if first is None:
            raise ValueError(f"{path} is empty.")
        raise ValueError(
            f"{path} has no line that names the columns {' and '.join(required)}. "
            f"Line {first + 1} is {lines[first].strip()[:60]!r}."
        )
    # A title or a comment may mention the names too: the heading is the last before the rows.
    plain = [heading for heading in candidates if _is_row(lines[heading.index])]
    candidates = plain or candidates
    for heading, following in itertools.pairwise(candidates):
        between = lines[heading.index + 1 : following.index]
        if any(_is_row(line) and _cells(line, heading) for line in between):
            return heading
    return candidates[-1]


def rows_under(
    heading: Heading, lines: Sequence[str], path: Path
) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of each line with a row, and its cells, one for each column."""
    numbered = enumerate(lines[heading.index + 1 :], heading.index + 2)
    for number, line in numbered:
        if not _is_row(line):
            continue
        while _split(line, heading.delimiter) is None:  # a quoted cell with a line break
            following = next(numbered, None)
            if following is None:
                raise ValueError(f"{path}, line {number}: a quotation mark is not closed.")
            line += "\n" + following[1]
        cells = _cells(line, heading)
        if cells is None:
            raise ValueError(f"{path}, line {number}: {_misfit(line, heading)}")
        if [column_name(cell)[0] for cell in cells] != heading.names:  # tables joined end to end
            yield number, cells


def _is_row(line: str) -> bool:
    return not (_COMMENT_LINE.match(line) or _NO_CONTENT.fullmatch(line))


def _heading(lines: Sequence[str], index: int, required: Sequence[str]) -> Heading | None:
    line = re.sub(r"^\s*#+ *", "", lines[index])
    if not all(name in line.lower() for name in required):
        return None
    for delimiter in _DELIMITERS:
        columns = [column_name(cell) for cell in _split(line, delimiter) or ()]
        names = [name for name, _ in columns]
        if set(required) <= set(names):
            return Heading(index, delimiter, names, [unit for _, unit in columns])
    return None


def _split(line: str, delimiter: str) -> list[str] | None:
    """Return the cells of a line; None if it ends within quotes."""
    line = _LAST_COMMENT.sub(lambda match: match[1] or "", line)
    if delimiter == _BLANKS:
        return [
            quoted.replace('""', '"') or single or bare
            for quoted, single, bare in _WORD.findall(line)
        ]
    reader = csv.reader([line + "\n", ""], delimiter=delimiter, skipinitialspace=True)
    try:
        cells = next(reader)
    except csv.Error:  # a cell beyond csv's limit, from a quote that is never closed
        return None
    return [cell.strip() for cell in cells] if reader.line_num == 1 else None


def _cells(line: str, heading: Heading) -> list[str] | None:
    """Return a cell for each column; None if it is unclear which cell is in which."""
    width = len(heading.names)
    cells = _split(line, heading.delimiter) or []
    if len(cells) == width:
        return cells
    if heading.delimiter in ("\t", _BLANKS):
        # Typed tables are lined up with any mixture of tabs and blanks.
        named = [index for index, name in enumerate(heading.names) if name]
        for words in ([*filter(None, cells)], _split(re.sub(r"\s#.*", "", line), _BLANKS) or []):
            if len(words) == len(named):
                placed = dict(zip(named, words, strict=True))
                return [placed.get(index, "") for index in range(width)]
    if heading.delimiter == _BLANKS or any(cells[width:]) or len(cells) < min(width, 2):
        return None
    return (cells + [""] * width)[:width]


def _misfit(line: str, heading: Heading) -> str:
    count = len(_split(line, heading.delimiter) or ())
    problem = f"{count} fields, under {len(heading.names)} columns in line {heading.index + 1}."
    if count < len(heading.names):
        return problem
    advice = {
        ",": " Put values that hold a comma in quotes, or separate the fields with semicolons.",
        _BLANKS: " Put names that hold a blank in quotes.",
    }
    return problem + advice.get(heading.delimiter, "")
