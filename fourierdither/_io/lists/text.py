"""The lines of a text file, in whatever encoding an editor or a spreadsheet saved it."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from ..provenance import note_input

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western Windows first, as by far the commonest; then other Windows, Mac and DOS code pages.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850"),
    *("cp932", "gbk", "cp949", "cp950", "latin-1"),
)
_LARGEST = 64 * 2**20  # bytes; a thousand times a table of the most frames that can be read
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a")) | {ord("\N{NO-BREAK SPACE}"): " "}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_bytes(path: Path) -> bytes:
    """Return the content of a small file."""
    try:
        with path.open("rb") as stream:
            content = stream.read(_LARGEST + 1)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}.") from error
    note_input(path)
    if len(content) > _LARGEST:
        raise ValueError(f"{path} is over {_LARGEST // 2**20} MB, too large for a list of frames.")
    return content


def decode_lines(
    content: bytes, path: Path, is_known: Callable[[str], bool]
) -> tuple[list[str], bool]:
    """Return the lines of a text, and whether its encoding is a mere guess.

    A file does not say which legacy code page it is in. The one is taken under which most of
    the fields with other than ASCII letters are names that ``is_known`` recognises.
    """
    try:
        text, guessed = content.decode(_unicode_encoding(content)), False
    except UnicodeDecodeError:
        scores = {text: sum(map(is_known, _foreign_fields(text))) for text in _readings(content)}
        text = max(scores, key=scores.__getitem__)
        guessed = scores[text] == 0
    text = text.translate(_INVISIBLE)
    if _CONTROL.search(text):
        raise ValueError(f"{path} is not a text file. Save it as CSV or as plain text.")
    return re.split(r"\r\n|\r|\n", text), guessed


def canonical(name: str) -> str:
    """Spell accents one way: macOS stores as two characters what people type as one."""
    return unicodedata.normalize("NFC", name.translate(_INVISIBLE))


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = content[0::2].count(0), content[1::2].count(0)
    if max(even, odd) > len(content) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _readings(content: bytes) -> list[str]:
    """Return the text under each encoding that it could be in, the likeliest first."""
    readings = [content.decode(page, errors="replace") for page in _CODE_PAGES]
    damaged = content.decode(_unicode_encoding(content), errors="replace")
    strays = damaged.count("\N{REPLACEMENT CHARACTER}")
    if sum(not letter.isascii() for letter in damaged) > 2 * strays:
        return [damaged, *readings]
    return readings


def _foreign_fields(text: str) -> set[str]:
    fields = {*re.split(r"[\r\n]", text), *re.split(r'[\r\n\t,;|"]', text), *text.split()}
    return {field.strip() for field in fields if not field.isascii()}
