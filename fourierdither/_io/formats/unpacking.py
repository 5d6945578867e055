"""The bytes of a FITS file that is compressed as a whole."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from ..._core.memory import total_memory
from .mending import BLOCK, data_size, end_of_cards, padded

DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}

# Bytes that are unpacked at a time; also the most that a header, or litter at the end, may have.
_PIECE = 2**24


def unpacked(path: Path, magic: bytes) -> bytes:
    """Unpack once: in a compressed stream, every seek backwards would start again.

    Each header says how much follows it, so a file that is too large is refused before its pixels.
    """
    content = io.BytesIO()
    try:
        with DECOMPRESSORS[magic](path) as stream:
            while (header := _header(stream)).startswith(
                b"XTENSION" if content.tell() else b"SIMPLE"
            ):
                content.write(header)
                size = data_size(header)
                if size is not None:
                    _check_room(content.tell() + size, path)
                _copy(stream, content, math.inf if size is None else padded(size), path)
            content.write(header)
            _copy(stream, content, _PIECE, path)  # at its end, the stream checks its sum
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise OSError(f"{path} is damaged or truncated: {error}") from error
    except MemoryError as error:
        raise MemoryError(str(error) or f"{path} does not fit in memory once unpacked.") from error
    return content.getvalue()


def _header(stream: IO[bytes]) -> bytes:
    """Read up to a block that has the END card, or is no text."""
    blocks: list[bytes] = []
    while len(blocks) * BLOCK < _PIECE:
        blocks.append(stream.read(BLOCK))
        place, has_end = end_of_cards(blocks[-1], 0)
        if has_end or place == 0:
            break
    return b"".join(blocks)


def _copy(stream: IO[bytes], content: io.BytesIO, size: float, path: Path) -> None:
    while size > 0 and (piece := stream.read(int(min(size, _PIECE)))):
        size -= content.write(piece)
        _check_room(content.tell(), path)


def _check_room(size: int, path: Path) -> None:
    """The pixels are copied out of the unpacked file, so it can have half of the memory."""
    if 2 * size > (memory := total_memory()):
        raise MemoryError(
            f"{path} unpacks to at least {size / 1e9:.1f} GB, which is over half of the "
            f"{memory / 1e9:.1f} GB of memory. Unpack it on disk, where it can be read in parts."
        )
