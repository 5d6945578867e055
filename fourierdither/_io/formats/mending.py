"""FITS files whose pixels are sound, but whose framing stops astropy.

Cameras write their buffer's stale bytes after the END card or after the last HDU, as NIRC2 does,
and some write no END card. Mending moves no byte, so the pixels can still be read from the file.
"""

from __future__ import annotations

import math
import re

BLOCK, CARD = 2880, 80

_END = re.compile(rb"(?:.{80})*?(END[ \0]{5})", re.S)
_TEXT = re.compile(rb"[ -~]{80}")
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|PCOUNT|GCOUNT) *= *([-+]?\d+)")


def mended(content: bytes) -> bytes | None:
    """Return a file with each header closed and nothing after its last HDU; None if unsure."""
    result, start = bytearray(content), 0
    while start == 0 or content.startswith(b"XTENSION", start):
        end_card, has_end = end_of_cards(content, start)
        pixels = padded(end_card + CARD)
        size = data_size(content[start:end_card])
        if size is None or pixels > len(content):
            return None
        start = pixels + padded(size)
        # Without an END card, only the sizes confirm where the pixels begin.
        ends_there = pixels + size <= len(content) <= start
        if not (has_end or ends_there or content.startswith(b"XTENSION", start)):
            return None
        result[end_card:pixels] = b"END".ljust(pixels - end_card)
    if _holds_an_extension(content, start):
        return None
    return bytes(result[:start])


def end_of_cards(content: bytes, start: int) -> tuple[int, bool]:
    """Return where a header's END card is, or else the last card of its last block of text."""
    block = start
    while _TEXT.match(content, block):
        if found := _END.match(content, block, block + BLOCK):
            return found.start(1), True
        block += BLOCK
    return max(block - CARD, start), False


def data_size(cards: bytes) -> int | None:
    """Return the bytes of data that a header promises; None if its cards do not tell."""
    found = (_SIZE_CARD.match(cards, at, at + CARD) for at in range(0, len(cards), CARD))
    values = {match[1].decode(): int(match[2]) for match in reversed([*filter(None, found)])}
    try:
        sides = [values[f"NAXIS{axis + 1}"] for axis in range(values["NAXIS"])]
        count = values.get("GCOUNT", 1) * (values.get("PCOUNT", 0) + math.prod(sides or [0]))
        return abs(values["BITPIX"]) // 8 * count if count >= 0 else None
    except KeyError:
        return None


def _holds_an_extension(content: bytes, start: int) -> bool:
    """What follows the last HDU is no mere litter if another HDU lies in it."""
    return content.find(b"XTENSION= '", start) >= 0


def padded(size: int) -> int:
    """Round a number of bytes up to whole blocks."""
    return -(-size // BLOCK) * BLOCK
