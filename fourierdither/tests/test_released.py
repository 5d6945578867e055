"""The two promises: programs written for a release keep working, and its files keep opening."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from fourierdither import FourierCombiner, read_frames, rectify, write_superimage
from fourierdither.datasets import simulate_field

from .released import public_flags, public_names

DATA = Path(__file__).parent / "data"
# Recorded by released.py from commit 7623e58. It holds all that commit 3abd63f had.
RELEASED = json.loads((DATA / "released_interface.json").read_text())
# Written by commit 3abd63f from simulate_field(shape=32, seed=3), with offsets="wcs".
FORMAT_1 = DATA / "format1.fits"
# Written by commit 7623e58: "mosaic --offsets wcs" of simulate_field(shape=24, seed=3), as float32.
FORMAT_2 = DATA / "format2.fits"
# These describe a header's stand-in for a WCS with lookup tables, which is not what is read.
OF_THE_FITTED_WCS = ("FDSIPERR", "FDWCSSUM")


@pytest.mark.parametrize("name", RELEASED["names"])
def test_released_names_keep_their_arguments(name):
    then, now = RELEASED["names"][name], public_names()[name]
    assert then.items() <= now.items()
    assert not [new for new in now.keys() - then.keys() if now[new].endswith("required")]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_commands_keep_their_flags(command):
    assert RELEASED["flags"][command].items() <= public_flags()[command].items()


def assert_opens_whole(path, tmp_path, version):
    (image,) = read_frames(path)
    with fits.open(path) as hdus:
        science = hdus["SCI" if "SCI" in hdus else 0]
        np.testing.assert_array_equal(image.data, science.data)
        np.testing.assert_array_equal(image.uncertainty.array, hdus["UNCERT"].data)
        np.testing.assert_array_equal(image.mask, hdus["MASK"].data)
        cards = {**hdus[0].header, **science.header}
    ours = {k: v for k, v in cards.items() if k.startswith("FD") and k not in OF_THE_FITTED_WCS}
    assert ours["FDFORMAT"] == version
    assert ours.items() <= dict(image.meta).items()
    assert image.uncertainty.uncertainty_type == "var"
    write_superimage(image, tmp_path / "again.fits")
    (again,) = read_frames(tmp_path / "again.fits")
    np.testing.assert_array_equal(again.data, image.data)
    np.testing.assert_allclose(
        again.wcs.all_pix2world(10, 20, 0), image.wcs.all_pix2world(10, 20, 0), atol=1e-9, rtol=0
    )
    assert np.isfinite(rectify(image).data).any()
    return image


def test_a_file_of_format_1_opens_whole(tmp_path):
    image = assert_opens_whole(FORMAT_1, tmp_path, 1)
    field = simulate_field(shape=32, seed=3)
    chi = (image.data - field.truth(image)) / np.sqrt(image.uncertainty.array)
    assert np.std(chi[~image.mask]) == pytest.approx(1, abs=0.1)
    assert CCDData.read(FORMAT_1).unit == "electron"


def test_a_mosaic_of_format_2_opens_whole(tmp_path):
    image = assert_opens_whole(FORMAT_2, tmp_path, 2)
    truth = simulate_field(shape=24, seed=3).truth(image)
    chi = (image.data - truth) / np.sqrt(image.uncertainty.array)
    assert np.std(chi[16:-16, 16:-16]) == pytest.approx(1, abs=0.15)
    assert image.unit == CCDData.read(FORMAT_2).unit == "electron"
    for name in ("EXPOSURE", "LEAKAGE"):
        (layer,) = read_frames(FORMAT_2, hdu=name)
        np.testing.assert_array_equal(layer.data, fits.getdata(FORMAT_2, name))


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("format1.fits", 1),
        ("format1_rectified.fits", 1),
        ("format2_mosaic.fits", 2),
        ("format2_mosaic.fits.fz", 2),
        ("format2_superimage.fits", 2),
    ],
)
def test_real_files_of_each_release_open_whole(name, version, real_data, tmp_path):
    assert_opens_whole(real_data / "released" / name, tmp_path, version)


def test_the_exact_method_still_gives_the_released_image():
    frames = simulate_field(shape=32, seed=3).frames
    now, then = FourierCombiner(frames, offsets="wcs").combine(), CCDData.read(FORMAT_1)
    sigma = np.sqrt(then.uncertainty.array)
    assert np.abs((now.data - then.data) / sigma)[~then.mask].max() < 0.2
    np.testing.assert_allclose(now.uncertainty.array, then.uncertainty.array, rtol=1e-4)
