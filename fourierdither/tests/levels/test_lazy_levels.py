"""Frames that stay in their files are read and levelled as those in memory are."""

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from fourierdither import MosaicCombiner, read_frames
from fourierdither._core.lazy import LazyImage
from fourierdither._core.parallel import Runner
from fourierdither._io.reading import open_frames
from fourierdither._nddata.frames import to_frames

from .uneven import expose, leveled, light, star_list

STARS = star_list(128)


@pytest.fixture
def folder(tmp_path):
    frames = expose(lambda n, x, y: (1 - 0.05 * n) * light(x, y, STARS) - 95)
    frames[1].data += np.random.default_rng(0).normal(0, 8, (128, 1)) + np.arange(128) / 4
    for n, frame in enumerate(frames):
        data, errors = np.minimum(frame.data, 20_000), np.sqrt(frame.uncertainty.array)
        flags = np.zeros((128, 128), "i2")
        errors[data < -5] = np.nan
        data[3, 4], data[100, 127], errors[50, 0], flags[70, 9] = np.nan, -1e30, 1e12, 1
        header = frame.wcs.to_header()
        header.update(BUNIT="electron", EXPTIME=100.0)
        hdus = [
            fits.ImageHDU(data.astype("f4"), header, name="SCI"),
            fits.ImageHDU(errors.astype("f4"), name="ERR"),
            fits.ImageHDU(flags, name="DQ"),
        ]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / f"{n}.fits")
    return tmp_path


def test_the_same_values_and_no_pixels_kept(folder):
    lazy, loaded = (
        MosaicCombiner(read(folder), offsets="wcs") for read in (open_frames, read_frames)
    )
    assert_array_equal(leveled(lazy), leveled(loaded))
    assert lazy._frames[1].pattern is not None
    for frame in lazy._frames:
        assert all(isinstance(x, LazyImage) for x in (frame.data, frame.uncertainty, frame.bad))
        wanted = frame.data[:, :] == 20_000
        wanted[[3, 100, 50, 70], [4, 127, 0, 9]] = True
        assert_array_equal(frame.bad[:, :], wanted)


@pytest.mark.parametrize("dtype", ["f4", ">f8", "u2"])
def test_block_maxima(dtype):
    rng = np.random.default_rng(0)
    (image,) = expose(lambda n, x, y: 0 * x, [(0, 0)], size=75)
    image.data, image.mask = image.data.astype(dtype), rng.random((75, 75)) < 0.3
    values = np.where(image.mask, 0, image.data)
    starts = range(0, 75, 16)
    wanted = [[values[y : y + 16, x : x + 16].max() for x in starts] for y in starts]
    assert_array_equal(to_frames([image], Runner())[0].maxima, wanted)
