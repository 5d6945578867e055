"""A mosaic that is read and written in parts, beside the same one made in memory."""

import shutil
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from fourierdither import MosaicCombiner, read_frames, write_superimage
from fourierdither._cli import main
from fourierdither._combiners import mosaic_file
from fourierdither._io.output import tiled_output
from fourierdither.datasets import simulate_field

from ..cli.helpers import listing, write_frames
from ..skies import ccds, tangent_wcs


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = simulate_field(offsets=[(0, 0), (230.5, 30.5)], shape=240).frames
    frames[0].data[50, 60] = np.nan
    return write_frames(frames, "in/frame")


@pytest.mark.parametrize(("name", "band"), [("m.fits", 4096), ("m.fits", 900), ("m.fits.fz", 900)])
def test_the_file_is_that_of_the_whole_mosaic(files, name, band, monkeypatch, capsys):
    monkeypatch.setattr(tiled_output, "_BAND_WIDTH", band)
    assert main(["mosaic", *files, "--offsets", "wcs", "-o", name]) == 0
    assert listing() == ["in", name]
    combiner = MosaicCombiner(read_frames(files), offsets="wcs")
    combiner.reject_outliers()
    mosaic = combiner.combine()
    maps = {"EXPOSURE": combiner.exposure_map(), "LEAKAGE": combiner.leakage_map()}
    write_superimage(mosaic, f"whole_{name}", maps=maps)
    with fits.open(name) as tiled, fits.open(f"whole_{name}") as whole:
        for hdu in tiled[: 1 + name.endswith(".fz")]:
            del hdu.header["FDDEPTH"]
        # The stars of the file's PSF are solved apart, with another rounding.
        difference = fits.FITSDiff(
            tiled[:-4], whole, ignore_hdus=["PSFIMAGE"], ignore_keywords=["DATE"]
        )
        np.testing.assert_allclose(tiled["PSFIMAGE"].data, mosaic.psf, atol=1e-3 * mosaic.psf.max())
        assert difference.identical, difference.report()
        np.testing.assert_allclose(tiled["WHT"].data, combiner.weight_map(), rtol=1e-5)
        np.testing.assert_array_equal(tiled["FLAGS"].data, combiner.flag_map())
    said = capsys.readouterr().out
    assert f"Masked {mosaic.mask.sum():,} pixels" in said
    assert f"leakage {np.nanmedian(maps['LEAKAGE']):.3f}" in said


def test_an_unfinished_file_is_no_fits_file_and_is_removed(files, monkeypatch):
    seen = []

    def interrupt(self, box, tile):
        if box.y0:
            (partial,) = Path().glob(".partial*.fits")
            seen.append(partial.read_bytes()[:2880])
            raise KeyboardInterrupt

    monkeypatch.setattr(mosaic_file._Tally, "add", interrupt)
    assert main(["mosaic", *files, "--offsets", "wcs", "-o", "m.fits"]) == 130
    assert seen == [bytes(2880)]
    assert listing() == ["in"]


def test_a_full_disk_is_refused_before_the_solve(files, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert main(["mosaic", *files, "--offsets", "wcs", "-o", "m.fits"]) == 1
    assert "GB of disk" in capsys.readouterr().err


def test_neither_the_frames_nor_the_mosaic_are_held(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)

    def peak(count):
        frames = ccds(rng.normal(100, 1, (count, 400, 400)).astype("f4"), 1.0)
        for n, frame in enumerate(frames):
            frame.wcs = tangent_wcs(400, shift=(0, 380 * n))
        words = ["mosaic", *write_frames(frames, f"in{count}/frame"), "--offsets", "wcs"]
        tracemalloc.start()
        assert main([*words, "--workers", "1", "-o", f"m{count}.fits", "--overwrite"]) == 0
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert (
        main(["mosaic", *write_frames(simulate_field(shape=96).frames, "warm"), "-o", "w.fits"])
        == 0
    )
    # Nine more frames are 12 MB, and their part of the mosaic is 93 MB.
    assert peak(12) < peak(3) + 8e6
