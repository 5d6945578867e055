"""Frames whose pixels stay in their files."""

import gc
import gzip
import os
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from fourierdither import read_frames
from fourierdither._io.formats import storage
from fourierdither._io.formats.caches import Mappings
from fourierdither._io.reading import open_frames

from .files import image, pixels, write

SHAPE = (61, 47)
KEYS = [
    np.s_[:, :],
    np.s_[5:40, 3:9],
    np.s_[1::7, ::5],
    np.s_[50:3:-4, ::-1],
    np.s_[-9:900],
    np.s_[8:8, :],
    np.s_[7],
    np.s_[-1, 4],
    np.s_[..., 2],
    np.s_[[3, 1], [0, 5]],
]


def stored(path, form):
    """Write a frame in one of the ways to store it, and return its true arrays."""
    data, errors = (pixels(SHAPE) * 400).astype("u2"), pixels(SHAPE)
    flags = (pixels(SHAPE) > 140).astype("u4") << 31
    hdus = []
    for name, array in {"SCI": data, "ERR": errors, "DQ": flags}.items():
        tiled = fits.CompImageHDU(array, name=name, compression_type="GZIP_1", quantize_level=0)
        hdus.append(tiled if form == "tiled" else image(name, array))
    write(path, *hdus)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes()))
    return data, errors, flags != 0


@pytest.mark.parametrize("form", ["plain", "gzip", "tiled"])
def test_parts_are_those_of_the_arrays(tmp_path, monkeypatch, form):
    monkeypatch.setattr(storage, "_PIECE", 1000)
    monkeypatch.setattr(storage, "_WIDEST_GAP", 500)
    monkeypatch.setattr(storage, "_SMALLEST_MAPPED", 0)
    truths = stored(tmp_path / "a.fits", form)
    (frame,) = pickle.loads(pickle.dumps(open_frames(tmp_path)))
    storage.forget_unpacked()
    for lazy, truth in zip((frame.data, frame.uncertainty.array, frame.mask), truths, strict=True):
        assert (lazy.shape, lazy.size, lazy.ndim) == (SHAPE, truth.size, 2)
        assert np.asarray(lazy).dtype == lazy.dtype
        with ThreadPoolExecutor(2) as pool:
            for key, part in zip(KEYS, pool.map(lazy.__getitem__, KEYS), strict=True):
                assert_array_equal(part, truth[key])
    storage.forget_unpacked()


def test_colours_and_noise_are_lazy_too(tmp_path):
    write(tmp_path / "a.fits", data=pixels(SHAPE), BAYERPAT="GRBG")
    arguments = {"color": "b", "gain": 2, "read_noise": 3}
    (lazy,), (loaded,) = open_frames(tmp_path, **arguments), read_frames(tmp_path, **arguments)
    assert_array_equal(lazy.data[2::3, 1:], fits.getdata(tmp_path / "a.fits")[1::2, ::2][2::3, 1:])
    assert_array_equal(lazy.uncertainty.array[:, :], loaded.uncertainty.array)
    assert len(pickle.dumps(lazy.uncertainty.array)) < 1000


def test_nothing_is_kept_or_left_open(tmp_path):
    for name in "abc":
        write(tmp_path / f"{name}.fits", image("SCI", pixels((1024, 1024))))
    descriptors = Path("/proc/self/fd")
    before = len(list(descriptors.glob("*")))
    open_frames(tmp_path)
    tracemalloc.start()
    frames = open_frames(tmp_path)
    tracemalloc.reset_peak()
    parts = [frame.data[500:520, 100:120] for frame in frames]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames[0].data.size
    assert len(list(descriptors.glob("*"))) <= before
    assert_array_equal(parts[2], fits.getdata(tmp_path / "c.fits")[500:520, 100:120])


def test_mappings_are_bounded_and_go_with_their_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_SMALLEST_MAPPED", 0)
    monkeypatch.setattr(storage, "_MAPPINGS", Mappings(4 * 30 * SHAPE[1], most=2))
    paths = [write(tmp_path / f"{name}.fits", data=pixels(SHAPE)) for name in "abc"]
    if not (maps := Path("/proc/self/maps")).exists():
        pytest.skip("the system does not list mappings")
    frames = open_frames(tmp_path)
    for frame in frames[:2]:  # so few frames stay mapped, whatever their size
        frame.data[:, :]
    assert maps.read_text().count(str(tmp_path)) == 2
    del frame
    storage.keep_mapped([])
    counts = []
    for n, rows in [(0, 9), (1, 9), (0, 9), (2, 9), (0, 40), (1, 9)]:
        part = frames[n].data[:rows, 3:8]
        assert_array_equal(part, fits.getdata(paths[n], memmap=False)[:rows, 3:8])
        counts.append(maps.read_text().count(str(tmp_path)))
    assert counts == [1, 2, 2, 1, 2, 1]
    del frames
    gc.collect()
    assert str(tmp_path) not in maps.read_text()


def test_a_file_that_changes_is_noticed(tmp_path):
    path = write(tmp_path / "a.fits", data=pixels())
    (frame,) = open_frames(path)
    os.utime(path, ns=(0, 0))
    with pytest.raises(OSError, match=r"a\.fits was changed"):
        frame.data[:2]
