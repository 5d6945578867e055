import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from matplotlib.image import imread
from scipy.optimize import curve_fit

from fourierdither._io.output import atomic
from fourierdither.datasets import simulate_field

from ..outliers.helpers import BOX, MIDDLE, SIZE, field_with, stars
from ..skies import dithered_wcs
from .helpers import INNER, assert_refused, chi, listing, write_chips, write_frames

QUICK = ("--offsets", "wcs", "--no-reject-outliers")


def test_defaults_give_the_truth_and_leave_the_inputs(cli, files, field):
    before = [Path(name).read_bytes() for name in files]
    run = cli("combine", *files)
    assert (run.status, run.err) == (0, "")
    assert chi("superimage.fits", field) == pytest.approx(1, abs=0.1)
    rows = [line.split() for line in run.out.splitlines()[1:5]]
    assert [row[1] for row in rows] == files
    np.testing.assert_allclose(np.array(rows)[:, 2:4].astype(float), field.offsets, atol=0.02)
    assert [Path(name).read_bytes() for name in files] == before


def test_outliers_are_rejected_and_counted_unless_told_not_to(cli, files, field):
    with fits.open(files[1], mode="update") as hdus:
        hdus[0].data[30:70:10, 40] += 5000
    run = cli("combine", *files, "--offsets", "wcs", "-o", "clean.fits")
    assert 4 <= int(re.search(r"Rejected (\d+)", run.out)[1]) <= 40
    assert chi("clean.fits", field) < 1.1
    assert "Rejected" not in cli("combine", *files, *QUICK, "-o", "raw.fits").out
    assert chi("raw.fits", field) > 3


def test_changing_sources_are_counted_in_one_line(cli):
    def extra(n, offset):
        return stars(MIDDLE + offset, 1e4 * (1 + n), 0.6) + stars((33, 58), 2e4 * (n == 2), 0.6)

    frames = field_with(extra, BOX)
    for frame, wcs in zip(frames, dithered_wcs(SIZE, BOX), strict=True):
        frame.wcs = wcs
    run = cli("combine", *write_frames(frames, "epoch"), "--offsets", "wcs")
    assert "Sources that vary: 1; that move: 0; that were removed: 1." in run.out


def test_exact_interlace_from_a_table_in_any_order(cli):
    scene = np.random.default_rng(0).normal(size=(40, 90))
    rows = []
    for index in (2, 0, 1):
        CCDData(scene[:, index::3], unit="adu").write(f"é {index}.fits")
        rows.append(f"é {index}.fits,{-index / 3!r},0")
    Path("shifts.csv").write_text("\n".join(["file,dx,dy", *rows]), encoding="utf-8")
    flags = "--offsets shifts.csv --background none --no-conserve-flux --no-reject-outliers"
    run = cli("combine", "--subsample", 1, 3, "é *.fits", *flags.split())
    assert run.status == 0
    image = fits.getdata("superimage.fits")
    first = np.abs(scene[0] - image[0, 0]).argmin()
    assert image.shape[1] >= 84
    np.testing.assert_allclose(image, scene[:, first : first + image.shape[1]], atol=1e-6)


def test_region_reference_and_dtype(cli, files, field):
    flags = "--position 40 50 --size 21 31 --reference 2 --dtype float32 --workers 1"
    assert cli("combine", *files, *QUICK, *flags.split()).status == 0
    image = CCDData.read("superimage.fits")
    assert (image.shape, image.dtype.itemsize) == ((42, 62), 4)
    first = field.frames[2].wcs.world_to_pixel(image.wcs.pixel_to_world(0, 0))
    np.testing.assert_allclose(first, (25, 40), atol=1e-3)


def test_gain_and_read_noise_give_a_variance(cli, field):
    frames = [CCDData(frame.data / 2, unit="adu", wcs=frame.wcs) for frame in field.frames]
    run = cli("combine", *write_frames(frames, "adu"), *QUICK, "--gain", 2, "--read-noise", 5)
    assert run.status == 0
    image = CCDData.read("superimage.fits")
    truth = field.truth(image) / (2 if image.unit == "adu" else 1)
    scatter = ((image.data - truth) / image.uncertainty.array**0.5)[INNER].std()
    assert scatter == pytest.approx(1, abs=0.05)


def test_plot_and_rectify(cli, files, field):
    run = cli("combine", *files, *QUICK, "--rectify", "--plot", "sheet.png")
    assert (run.status, run.err) == (0, "")
    assert chi("superimage.fits", field) == pytest.approx(1, abs=0.1)
    assert imread("sheet.png").std() > 0.1
    assert f"Masked {fits.getdata('superimage.fits', 'MASK').sum():,} pixels" in run.out


def test_each_chip_gets_a_file_unless_one_is_picked(cli, field):
    other = simulate_field(shape=96, seed=4)
    names = write_chips([field, other], "chips")
    assert cli("combine", *names, *QUICK, "-o", "m31.v2.fits").status == 0
    assert chi("m31.v2_sci1.fits", field) < 1.1
    assert chi("m31.v2_sci2.fits", other) < 1.1
    assert cli("combine", *names, *QUICK, "--hdu", "SCI,2", "-o", "one.fits").status == 0
    assert chi("one.fits", other) < 1.1

    Path("m31.v2_sci1.fits").unlink()
    assert_refused(cli("combine", *names, *QUICK, "-o", "m31.v2.fits"), "m31.v2_sci2.fits")
    assert not Path("m31.v2_sci1.fits").exists()


def test_a_refused_chip_does_not_stop_the_other(cli, field):
    names = write_chips([simulate_field(shape=96, offsets=np.zeros((4, 2))), field], "chips")
    assert_refused(cli("combine", *names, *QUICK), "sci1")
    assert listing() == [*names, "superimage_sci2.fits"]


def test_one_table_for_several_chips_warns(cli, field):
    names = write_chips([field, field], "chips")
    np.savetxt("shifts.txt", field.offsets, header="dx dy", comments="")
    run = cli("combine", *names, "--offsets", "shifts.txt", "--no-reject-outliers")
    assert run.status == 0
    assert re.match("warning: .*--hdu", run.err)


def test_rotation_is_refused_or_dropped_in_the_words_of_the_shell(cli):
    field = simulate_field(5, shape=96, seed=3)
    cos, sin = np.cos(np.radians(0.5)), np.sin(np.radians(0.5))
    field.frames[4].wcs.wcs.cd = field.frames[4].wcs.wcs.cd @ [[cos, -sin], [sin, cos]]
    names = write_frames(field.frames, "at gain=2 n")
    assert_refused(cli("combine", ".", *QUICK), names[4], "--on-rotation drop")

    run = cli("combine", *names, "--offsets", "wcs", "--on-rotation", "drop")
    assert run.status == 0
    assert re.fullmatch(rf"warning: .*{names[4]}.*\n", run.err)
    assert "dropped" in run.out
    assert "4 of 5 frames" in run.out


def test_too_few_frames_say_what_would_work(cli, files):
    run = cli("combine", *files[:2], *QUICK)
    assert_refused(run, "--subsample 1")
    assert "subsample=" not in run.err


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("missing.fits", "missing.fits"),
        ("notes.fits", "notes.fits"),
        ("-o notes.fits", "--overwrite"),
        ("-o frame1.fits --overwrite", "input"),
        ("--offsets notes.fits -o notes.fits --overwrite", "input"),
        ("-o nowhere/out.fits", "nowhere"),
        ("-o .", "folder"),
        ("--plot sheet.doc", "sheet.doc"),
        ("--plot nowhere/sheet.png", "nowhere"),
        ("-o same.png --plot same.png", "same.png"),
        ("--offsets wsc", "wsc"),
        ("--reference 4", "reference"),
        ("--position 5 5", "size"),
        ("--unit furlongs", "furlongs"),
        ("--hdu SCI,7", "SCI"),
        ("--weights 1,2", "weights"),
        ("--scaling 1,1,1e300,1", "scaling"),
        ("--hdu all", "fourierdither mosaic"),
        ("--subsample 100000", "subsample"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, files, flags, phrase):
    Path("notes.fits").write_text("precious")
    assert_refused(cli("combine", *files, *flags.split()), phrase)
    assert listing() == [*files, "notes.fits"]
    assert Path("notes.fits").read_text() == "precious"


def test_ctrl_c_while_writing_leaves_nothing(cli, files, monkeypatch):
    def interrupted(written, *_):
        assert written.stat().st_size
        raise KeyboardInterrupt

    monkeypatch.setattr(atomic, "_move", interrupted)
    assert cli("combine", *files, *QUICK) == (130, "", "interrupted\n")
    assert listing() == files


def test_hubble_frames_of_a_moving_target(cli, real_data):
    folder = real_data / "hst_uvis_box"
    region = ("--position", 247, 263, "--size", 96)
    run = cli("combine", folder / "*_flc.fits", "--offsets", folder / "offsets.csv", *region)
    assert run.status == 0
    image = fits.getdata("superimage.fits").astype(float)
    y, x = (np.indices(image.shape) - 96) / 2
    near = (abs(x) <= 4) & (abs(y) <= 4)

    def gaussian(_, peak, x0, y0, fwhm, sky):
        return peak * 0.5 ** (4 * ((x - x0) ** 2 + (y - y0) ** 2)[near] / fwhm**2) + sky

    (_, x0, y0, fwhm, _), _ = curve_fit(gaussian, None, image[near], (400, 0, 0, 2, 8))
    flux = (image - np.median(image))[np.hypot(x - x0, y - y0) <= 4].sum()
    assert 2.08 <= fwhm <= 2.16
    assert flux == pytest.approx(10_700, rel=0.02)
