"""The bytes behind a lazy image: those of a plain file, or unpacked ones in a bounded cache."""

from __future__ import annotations

import atexit
import mmap
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._core.lazy import LazyImage, as_range
from .caches import DiskCache, Mappings, MemoryCache

# Bytes that are read at a time.
_PIECE = 2**20
# Bytes of an image, below which its whole rows are read about as quickly as a part is mapped.
_SMALLEST_MAPPED = 2**22
# Rows closer than a few pages are quicker to read along with those between them.
_WIDEST_GAP = 2**15

Fill = Callable[[int, NDArray[np.uint8]], None]
"""Copies the bytes from a position onward into an array."""

# One frame is read through in whole files or arrays, and a Roman detector's three take 170 MB.
_IN_MEMORY = MemoryCache(192 * 2**20)
# A mosaic's tiles come back to many frames in turn. A Roman field of 8 exposures takes 24 GB.
_ON_DISK = DiskCache(32 * 10**9)
# A row of a mosaic's tiles over four ACS chips takes 70 MB. Each mapping holds a file open.
_MAPPINGS = Mappings(128 * 2**20, most=48)
_KEPT_MAPPED: set[Path] = set()


def keep_mapped(paths: Iterable[Path]) -> None:
    """Let these files, in place of any named before, stay mapped however much of them is read."""
    _KEPT_MAPPED.clear()
    _MAPPINGS.clear()
    _KEPT_MAPPED.update(path.resolve() for path in paths)


@atexit.register
def forget_unpacked() -> None:
    """Give back the memory and the disk space of the caches."""
    _IN_MEMORY.clear()
    _ON_DISK.clear()
    _MAPPINGS.clear()


class UnreadableInput(OSError):
    """A frame's file has gone or changed since it was opened, which is no fault of an output."""


@dataclass(frozen=True)
class File:
    """A file as it was when it was first opened."""

    path: Path
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> File:
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    @cached_property
    def resolved(self) -> Path:
        return self.path.resolve()

    def check(self) -> None:
        """Raise if the positions that were noted in the file may be stale."""
        with self.reading():
            is_same = File.at(self.path) == self
        if not is_same:
            raise UnreadableInput(
                f"{self.path} was changed while its frames were in use. Read it again."
            )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the system's errors on this file."""
        try:
            yield
        except OSError as error:
            if error.errno is None:
                raise
            raise UnreadableInput(
                f"cannot read {self.path} any more: {error.strerror}. The frames are read in "
                "parts, so their files must stay until the end."
            ) from error

    @contextmanager
    def opened(self) -> Iterator[Fill]:
        def fill(start: int, out: NDArray[np.uint8]) -> None:
            stream.seek(start)
            if stream.readinto(out.data) != out.size:
                raise UnreadableInput(f"{self.path} is truncated.")

        self.check()
        with self.reading(), self.path.open("rb") as stream:
            yield fill


@dataclass(frozen=True)
class Unpacked:
    """The bytes that ``unpack(*arguments)`` makes of a compressed file, or of a part of it."""

    file: File
    unpack: Callable[..., bytes]
    arguments: tuple[Hashable, ...]

    def whole(self) -> bytes:
        return _IN_MEMORY.get(self, self._unpacked)

    @contextmanager
    def opened(self) -> Iterator[Fill]:
        yield self._fill

    def _unpacked(self) -> bytes:
        self.file.check()
        content = self.unpack(*self.arguments)
        _ON_DISK.offer(self, content)
        return content

    def _fill(self, start: int, out: NDArray[np.uint8]) -> None:
        if not _ON_DISK.read(self, start, out):
            part = np.frombuffer(self.whole(), np.uint8)[start : start + out.size]
            if part.size < out.size:
                raise OSError(f"{self.file.path} is truncated.")
            out[:] = part


Store = File | Unpacked


def read_pieces(store: Store, start: int, size: int) -> Iterator[memoryview]:
    """Yield a run of bytes, a megabyte at a time."""
    with store.opened() as fill:
        for done in range(0, size, _PIECE):
            piece = np.empty(min(_PIECE, size - done), np.uint8)
            fill(start + done, piece)
            yield piece.data


class StoredImage(LazyImage):
    """An image whose rows lie one after the other, from some byte of a store on."""

    def __init__(self, store: Store, start: int, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        super().__init__(shape, dtype)
        self.store, self._start, self._stored_type = store, start, np.dtype(dtype)

    def view_in(self, mapping: mmap.mmap) -> NDArray[Any]:
        """Return the image as a view of its mapped file."""
        return np.ndarray(self.shape, self._stored_type, mapping, self._start)

    def _read(self, rows: slice, columns: slice) -> NDArray[Any]:
        wanted, width = as_range(rows), self.shape[1] * self.dtype.itemsize
        pixels = np.empty((len(wanted), len(as_range(columns))), self.dtype)
        is_narrow = 2 * (columns.stop - columns.start) < self.shape[1]
        if isinstance(self.store, File) and len(self) * width > _SMALLEST_MAPPED:
            is_kept = self.store.resolved in _KEPT_MAPPED
            if is_narrow or is_kept:
                self.store.check()
                # Where the system will not map a file, it is read.
                with suppress(OSError, ValueError):
                    mapped = _MAPPINGS.rows(self, self._mapped, rows, 0 if is_kept else width)
                    pixels[...] = mapped[:, columns]
                    return pixels
        gap = (rows.step - 1) * width
        at_once = 1 if gap > _WIDEST_GAP else max(_PIECE // (gap + width), 1)
        with self.store.opened() as fill:
            for first in range(0, len(wanted), at_once):
                some = wanted[first : first + at_once]
                block = np.empty((some[-1] + 1 - some[0]) * width, np.uint8)
                fill(self._start + some[0] * width, block)
                stored = block.view(self._stored_type).reshape(-1, self.shape[1])
                pixels[first : first + at_once] = stored[:: rows.step, columns]
        return pixels

    def _mapped(self) -> NDArray[Any]:
        """Map the image, so that a few columns can be taken without copying the rest."""
        assert isinstance(self.store, File)
        skip = self._start % mmap.ALLOCATIONGRANULARITY
        length, offset = skip + self.size * self.dtype.itemsize, self._start - skip
        with self.store.path.open("rb", buffering=0) as stream:
            mapping = mmap.mmap(stream.fileno(), length, access=mmap.ACCESS_READ, offset=offset)
        return np.ndarray(self.shape, self._stored_type, mapping, skip)
