"""Unpacked bytes are kept within bounds, and are not unpacked again and again."""

import gzip
import shutil
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fourierdither._io.formats import fitsfile, storage
from fourierdither._io.formats.caches import DiskCache, MemoryCache
from fourierdither._io.reading import open_frames

from .files import pixels, write


@pytest.fixture
def disk():
    cache = DiskCache(25)
    yield cache
    cache.clear()


def keep(cache, keys, size=10):
    for key in keys:
        for _ in range(2):
            cache.offer(key, key.encode() * size)


def kept(cache, keys="abc"):
    out = np.zeros(10, np.uint8)
    return "".join(key for key in keys if cache.read(key, 0, out) and set(out) == {ord(key)})


def test_memory_is_bounded():
    cache, made = MemoryCache(25), []
    for key in "abacab":
        assert cache.get(key, lambda key=key: made.append(key) or key.encode() * 10)[0] == ord(key)
    assert made == list("abcb")


def test_the_disk_keeps_only_what_came_twice(disk):
    disk.offer("c", b"c" * 10)
    keep(disk, "ab")
    assert kept(disk) == "ab"


def test_a_read_does_not_run_into_the_next_item(disk):
    keep(disk, "ab")
    assert not disk.read("a", 5, np.zeros(6, np.uint8))


def test_the_disk_is_bounded(disk):
    keep(disk, "abc")
    keep(disk, "d", size=26)
    assert kept(disk, "abcd") == "c"


def test_half_of_the_free_space_is_left(disk, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=19))
    keep(disk, "a")
    assert kept(disk) == ""


@pytest.mark.parametrize("has_disk", [True, False])
def test_tiles_that_come_back_to_compressed_files(tmp_path, monkeypatch, has_disk):
    truths = [pixels((40, 30)) * (number + 1) for number in range(3)]
    for number, truth in enumerate(truths):
        path = write(tmp_path / f"{number}.fits", data=truth)
        path.write_bytes(gzip.compress(path.read_bytes()))
    unpacked, unpack, scratch = [], fitsfile._decompressed, tmp_path / "scratch"
    if has_disk:
        scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(storage, "_IN_MEMORY", MemoryCache(0))
    monkeypatch.setattr(fitsfile, "_decompressed", lambda *a: unpacked.append(a) or unpack(*a))
    frames = open_frames(sorted(tmp_path.glob("*.fits")))
    for row in range(0, 40, 5):
        for frame, truth in zip(frames, truths, strict=True):
            assert_array_equal(frame.data[row : row + 5, 3:9], truth[row : row + 5, 3:9])
    assert not list(scratch.glob("*"))
    storage.forget_unpacked()
    assert (len(unpacked) <= 2 * len(frames)) == has_disk
