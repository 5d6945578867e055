"""What spares reading again: unpacked bytes in memory or on disk, and mappings of plain files."""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from io import FileIO
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray


class MemoryCache:
    """Keeps the bytes that were used last, up to a limit, and always the very last."""

    def __init__(self, limit: int) -> None:
        self._limit, self._size = limit, 0
        self._items: OrderedDict[Hashable, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], bytes]) -> bytes:
        with self._lock:
            if key in self._items:
                self._items.move_to_end(key)
                return self._items[key]
        content = make()
        with self._lock:
            self._size += len(content) - len(self._items.pop(key, b""))
            self._items[key] = content
            while self._size > self._limit and len(self._items) > 1:
                self._size -= len(self._items.popitem(last=False)[1])
        return content

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self._size = 0


class DiskCache:
    """Keeps bytes in a nameless temporary file, which not even a killed process leaves behind.

    When it reaches its limit, or half of the disk's free space, it starts again empty.
    """

    def __init__(self, limit: int) -> None:
        self._limit, self._size = limit, 0
        self._file: FileIO | None = None
        self._places: dict[Hashable, range] = {}
        self._offered: set[Hashable] = set()
        self._lock = threading.Lock()

    def offer(self, key: Hashable, content: bytes) -> None:
        """Keep bytes that are offered for the second time: most are needed only once."""
        with self._lock:
            if key in self._offered and key not in self._places:
                try:
                    self._append(key, content)
                except OSError:  # without a disk to write on, the work is only slower
                    self._empty()
            self._offered.add(key)

    def read(self, key: Hashable, start: int, out: NDArray[np.uint8]) -> bool:
        """Copy bytes from a position onward into an array, and tell whether they were kept."""
        with self._lock:
            place = self._places.get(key)
            if self._file is None or place is None or start + out.size > len(place):
                return False
            self._file.seek(place.start + start)
            return self._file.readinto(out.data) == out.size

    def clear(self) -> None:
        with self._lock:
            self._empty()
            self._offered.clear()

    def _append(self, key: Hashable, content: bytes) -> None:
        room = min(self._limit, (shutil.disk_usage(tempfile.gettempdir()).free + self._size) // 2)
        if len(content) > room:
            return
        if self._size + len(content) > room:
            self._empty()
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (_empty closes it)
        self._file.seek(self._size)
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]
        self._places[key] = range(self._size, self._size + len(content))
        self._size += len(content)

    def _empty(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._size = None, 0
        self._places.clear()


class Mappings:
    """Keeps images mapped from one tile to the next, which makes reading a tile ten times as fast.

    The pages that were touched count toward the process's memory, so at ``limit`` bytes of them, or
    at ``most`` images, it starts again empty. A mapping also goes when its image does.
    """

    def __init__(self, limit: int, most: int) -> None:
        self._limit, self._most, self._size = limit, most, 0
        self._items = WeakKeyDictionary[object, tuple[NDArray[np.generic], NDArray[np.bool_]]]()
        self._lock = threading.RLock()

    def rows(
        self, image: object, make: Callable[[], NDArray[np.generic]], rows: slice, width: int
    ) -> NDArray[np.generic]:
        """Return some rows of the array that ``make`` maps. Each counts as ``width`` bytes."""
        with self._lock:
            is_full = image not in self._items and len(self._items) >= self._most
            if is_full or self._size > self._limit:
                self.clear()
            if image not in self._items:
                self._items[image] = (array := make()), np.zeros(len(array), bool)
            array, touched = self._items[image]
            self._size += width * int(np.count_nonzero(~touched[rows]))
            touched[rows] = True
            return array[rows]

    def clear(self) -> None:
        with self._lock:
            self._items.clear()
            self._size = 0
