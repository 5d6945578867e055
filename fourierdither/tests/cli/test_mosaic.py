import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from matplotlib.image import imread

from fourierdither.datasets import simulate_field

from .helpers import INNER, assert_refused, listing, write_chips, write_frames

QUICK = ("--offsets", "wcs", "--no-reject-outliers")
BRIGHTNESS = {"r": 1.0, "g": 2.0, "b": 0.5}


def error(path, field, factor=1.0):
    """Return the largest difference from the truth, away from the edges, over the highest peak."""
    image = CCDData.read(path)
    truth = factor * field.truth(image)[INNER]
    return np.abs(image.data[INNER] - truth).max() / truth.max()


def test_defaults_find_a_hit_and_report_on_the_file(cli, files, field):
    with fits.open(files[1], mode="update") as hdus:
        hdus[0].data[45, 40] += 20_000
    run = cli("mosaic", *files, "--save-outliers", "hits.fits", "--plot", "sheet.png")
    assert (run.status, run.err) == (0, "")
    assert error("mosaic.fits", field) < 0.03
    heading, *rows = (line.split() for line in run.out.splitlines()[:5])
    table = dict(zip(heading, np.transpose(rows), strict=True))
    assert list(table["file"]) == files
    np.testing.assert_allclose(table["dx"].astype(float), field.offsets[:, 0], atol=0.02)
    np.testing.assert_allclose(table["chi2"].astype(float), 1, atol=0.3)
    with fits.open("mosaic.fits") as hdus:
        assert hdus["EXPOSURE"].data[INNER].max() == pytest.approx(400)
        assert np.median(hdus["LEAKAGE"].data[INNER]) < 0.05
        assert f"Masked {hdus['MASK'].data.sum():,} pixels" in run.out
    with fits.open("hits.fits") as hdus:
        assert [hdu.header["FILE"] for hdu in hdus[1:]] == files
        assert [hdu.data.sum() for hdu in hdus[1:]] == list(table["outliers"].astype(int))
        assert hdus["OUTLIERS", 2].shape == (96, 96)
        assert hdus["OUTLIERS", 2].data[45, 40] == 1
    assert imread("sheet.png").std() > 0.1


def test_a_fractional_subsample_and_another_image_on_its_grid(cli, files, field):
    assert cli("mosaic", files[0], *QUICK, "--subsample", 1.5, "-o", "one.fits").status == 0
    assert cli("mosaic", *files[::-1], *QUICK, "--like", "one.fits").status == 0
    one, deep = CCDData.read("one.fits"), CCDData.read("mosaic.fits")
    assert one.shape == deep.shape
    assert one.shape == pytest.approx((144, 144), abs=1)
    assert one.wcs.pixel_to_world(7, 99).separation(deep.wcs.pixel_to_world(7, 99)).mas < 1e-3
    assert error("mosaic.fits", field) < 0.03


def test_chips_far_apart_share_a_file_whose_empty_part_is_no_fault(cli):
    left, right = (simulate_field(shape=48, seed=seed) for seed in (1, 2))
    for frame in right.frames:
        frame.wcs.wcs.crpix -= (100, 100)
    names = write_chips([left, right], "chips")
    run = cli("mosaic", *names, *QUICK)
    assert (run.status, run.err) == (0, "")
    assert listing() == [*names, "mosaic.fits"]
    seconds = fits.getdata("mosaic.fits", "EXPOSURE")
    assert seconds[[48, 150, -48], [48, 150, -48]] == pytest.approx([400, 0, 400])
    assert fits.getdata("mosaic.fits", "MASK").mean() > 0.5


@pytest.fixture(scope="module")
def smooth():
    """A field that one colour's pixels sample as coarsely as the standard one's do."""
    offsets = [(0, 0), (3.1, 0.1), (-0.1, 1), (1, -2.9)]
    return simulate_field(shape=96, offsets=offsets, cutoff=0.48, seed=3)


def write_raw(field, with_wcs=True):
    gains = np.tile([[BRIGHTNESS[color] for color in row] for row in ("gr", "bg")], (48, 48))
    frames = [
        CCDData(frame.data * gains, unit="adu", wcs=frame.wcs if with_wcs else None)
        for frame in field.frames
    ]
    return write_frames(frames, "raw", BAYERPAT="GRBG")


def test_each_colour_gets_an_image_on_one_grid(cli, smooth):
    names = write_raw(smooth)
    flags = "--reference 3 --weights 1,1,1,1 --subsample 1 --save-outliers hits.fits"
    assert cli("mosaic", *names, "--offsets", "wcs", *flags.split()).status == 0
    with fits.open("mosaic_rgb.fits") as hdus:
        assert len(hdus) == 1
        assert np.isfinite(hdus[0].data).all()
        for plane, color in zip(hdus[0].data, "rgb", strict=True):
            own = fits.getdata(f"mosaic_{color}.fits")
            np.testing.assert_allclose(plane[np.isfinite(own)], own[np.isfinite(own)], rtol=1e-6)
    headers = [fits.getheader(f"mosaic_{color}.fits") for color in "rgb"]
    assert len({WCS(header).calc_footprint().tobytes() for header in headers}) == 1
    for (color, factor), header in zip(BRIGHTNESS.items(), headers, strict=True):
        assert error(f"mosaic_{color}.fits", smooth, factor) < 0.05
        assert header[f"FDIN{header['FDREF']:04d}"].startswith(names[3])
        assert fits.getdata(f"hits_{color}.fits", 1).shape == (96, 96)


def test_colours_without_a_wcs_take_offsets_in_raw_pixels(cli, smooth):
    names = write_raw(smooth, with_wcs=False)
    np.savetxt("shifts.txt", smooth.offsets, header="dx dy", comments="")
    flags = "--offsets shifts.txt --subsample 1 --no-reject-outliers"
    assert cli("mosaic", *names, *flags.split()).status == 0
    truth, grids = smooth.truth(smooth.frames[0])[12:-12, 12:-12], set()
    for color, factor in BRIGHTNESS.items():
        image, header = fits.getdata(f"mosaic_{color}.fits", header=True)
        x, y = 12 - header["FDORIGX"], 12 - header["FDORIGY"]
        grids.add((x, y, image.shape))
        assert np.abs(image[y : y + 72, x : x + 72] / factor - truth).max() < 0.05 * truth.max()
    assert len(grids) == 1


def test_combine_sends_colour_frames_to_mosaic(cli, smooth):
    names = write_raw(smooth)
    assert_refused(cli("combine", *names, *QUICK), "raw0.fits", "fourierdither mosaic")
    assert listing() == names


@pytest.mark.parametrize("command", ["combine", "mosaic"])
def test_saturation_masks_the_cores(cli, files, field, command):
    assert cli(command, *files, *QUICK, "--saturation", 3000, "-o", "out.fits").status == 0
    image = CCDData.read("out.fits")
    truth = field.truth(image)[INNER]
    assert image.mask[INNER].flat[truth.argmax()]


@pytest.mark.parametrize("command", ["combine", "mosaic"])
def test_a_mostly_masked_image_names_the_cause(cli, field, command):
    frames = [frame.copy() for frame in field.frames]
    for frame in frames:
        frame.mask = np.indices(frame.shape)[1] > 30
    run = cli(command, *write_frames(frames, "flagged"), *QUICK)
    assert run.status == 0
    assert re.match(r"warning: \d\d% of .* is masked, because up to 68% .* flagged", run.err)


def test_an_image_without_a_good_pixel_is_not_written(cli, field):
    frames = [frame.copy() for frame in field.frames]
    for frame in frames:
        frame.mask = np.zeros(frame.shape, bool)
        frame.mask[25:70, 25:70] = True
    names = write_frames(frames, "holed")
    for command in ("combine", "mosaic"):
        run = cli(command, *names, *QUICK, "--position", 48, 48, "--size", 16)
        assert run.status == 1
        assert run.err.splitlines()[-1].startswith("error: ")
        assert listing() == names


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--like missing.fits", "missing.fits"),
        ("--like plain.fits", "no celestial WCS"),
        ("--like plain.fits -o plain.fits --overwrite", "input"),
        ("--like frame0.fits --subsample 3", "--like"),
        ("--save-outliers mosaic.fits", "both name"),
        ("--save-outliers hits.fits --no-reject-outliers", "nothing to save"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, files, flags, phrase):
    fits.writeto("plain.fits", np.ones((5, 5)))
    before = Path("plain.fits").read_bytes()
    assert_refused(cli("mosaic", *files, *flags.split()), phrase)
    assert listing() == [*files, "plain.fits"]
    assert Path("plain.fits").read_bytes() == before
