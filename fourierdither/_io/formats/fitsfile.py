"""Opening FITS files, so that whatever is wrong with one is said in a line that names it."""

from __future__ import annotations

import io
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeAlias

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..._core.silence import silenced
from .mending import mended
from .storage import File, Store, Unpacked
from .unpacking import DECOMPRESSORS, unpacked

Source: TypeAlias = Path | fits.HDUList
Hdu: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU | fits.BinTableHDU

PARSING = threading.RLock()
"""Held while a file is parsed: astropy and asdf swap the process's warning filters as they do."""

_MOST_AXES = 999  # in the FITS standard


def label(source: Source) -> str:
    """Return what messages call a source."""
    return str(source) if isinstance(source, Path) else source.filename() or "the HDUList"


@contextmanager
def open_fits(source: Source) -> Iterator[fits.HDUList]:
    """Yield the HDUs of a complete FITS file. Astropy's remarks on its cards are silenced."""
    with ExitStack() as stack:
        stream = stack.enter_context(_open_stream(source)) if isinstance(source, Path) else None
        stack.enter_context(PARSING)
        stack.enter_context(silenced(AstropyWarning))
        if stream is None or not isinstance(source, Path):
            yield source
            return
        with damage_reported(source):
            try:
                hdus, problem = _parsed(stream, stack)
            except OSError:
                with _open_stream(source) as again:  # astropy closes a file that it refuses
                    content = mended(again.read())
                if content is None:
                    raise
                hdus, problem = _parsed(io.BytesIO(content), stack)
        if problem:
            raise OSError(f"{source} {problem}")
        yield hdus


def _parsed(stream: IO[bytes], stack: ExitStack) -> tuple[fits.HDUList, str | None]:
    """Return the HDUs, which stay open as long as the stack, and what the file lacks of them."""
    size = stream.seek(0, io.SEEK_END)
    _check_axes(stream, 0)
    hdus = stack.enter_context(fits.open(stream, memmap=False))
    return hdus, _incompleteness(hdus, stream, size)


def store_of(path: Path) -> Store:
    """Return where the bytes of a FITS file can be read, compressed or not."""
    start = first_bytes(path)
    for magic in DECOMPRESSORS:
        if start.startswith(magic):
            file = File.at(path)
            return Unpacked(file, _decompressed, (file.path, magic))
    _check_signature(path, start)
    return File.at(path)


def first_bytes(path: Path) -> bytes:
    """Return enough of a file to tell its format."""
    try:
        with path.open("rb") as stream:
            start = stream.read(fits.Card.length)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror or error}.") from error
    if not start:
        raise OSError(f"{path} is empty.")
    return start


@contextmanager
def damage_reported(source: Source) -> Iterator[None]:
    """Turn the many things that astropy raises on a damaged file into one OSError."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{label(source)} does not fit in memory.") from error
    except Exception as error:
        reason = " ".join(str(error).split()) or type(error).__name__
        raise OSError(f"{label(source)} is damaged or truncated: {reason}") from error


def image_shape(hdu: Hdu) -> tuple[int, ...]:
    """Return the shape of an image HDU without its leading axes of one; () for any other HDU."""
    if not isinstance(hdu, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return ()
    shape = () if isinstance(hdu, fits.GroupsHDU) else tuple(hdu.shape)
    if len(shape) < 2 or 0 in shape:
        return ()
    return (*(size for size in shape[:-2] if size != 1), *shape[-2:])


def _open_stream(path: Path) -> IO[bytes]:
    store = store_of(path)
    return io.BytesIO(store.whole()) if isinstance(store, Unpacked) else path.open("rb")


def _decompressed(path: Path, magic: bytes) -> bytes:
    content = unpacked(path, magic)
    _check_signature(path, content)
    return content


def _check_signature(path: Path, start: bytes) -> None:
    if not start.startswith(b"SIMPLE"):
        raise OSError(f"{path} is not a FITS file: it does not start with SIMPLE.")


def _incompleteness(hdus: fits.HDUList, stream: IO[bytes], size: int) -> str | None:
    """Say what the headers promise and the file lacks. HDUs load one by one, without data."""
    end = 0
    for index, hdu in enumerate(hdus):
        place = hdu.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        # Some programs leave out the padding of the last block. A tile-compressed HDU gives its
        # unpacked size.
        stored = min(hdu.size, place["datSpan"])
        if isinstance(hdu, fits.CompImageHDU):
            stored = max(place["datSpan"] - 2879, 0)
        if stored < 0 or place["datLoc"] + stored > size:
            shape = image_shape(hdu)
            claim = f"{dimensions(shape)} pixels" if shape else f"{stored:,} bytes"
            return (
                f"is truncated, or its header is wrong: HDU {index} claims {claim}, "
                f"and the file ends {max(size - place['datLoc'], 0):,} bytes into them."
            )
        _check_axes(stream, end)
    stream.seek(end)
    rest = stream.read(8)
    if rest and b"XTENSION".startswith(rest):
        return f"is damaged or truncated in the header of HDU {len(hdus)}."
    return None


def _check_axes(stream: IO[bytes], start: int) -> None:
    """Look at NAXIS before astropy does, which would go through a billion axes one by one."""
    stream.seek(start + 2 * fits.Card.length)
    stated = re.match(rb"NAXIS   = *(\d{4,})", stream.read(fits.Card.length))
    stream.seek(start)
    if stated and int(stated[1]) > _MOST_AXES:
        raise ValueError(f"a header claims {int(stated[1]):,} axes.")


def dimensions(shape: tuple[int, ...]) -> str:
    """Spell a shape as FITS does, the width first."""
    return " x ".join(str(size) for size in reversed(shape))
