import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.nddata import CCDData

from fourierdither import DitherPattern
from fourierdither._preparation import prepare
from fourierdither.datasets import simulate_field

from .helpers import assert_refused, chi, listing, through_colour_filters, write_chips, write_frames

COLUMNS = "exposure wcs_dx wcs_dy wcs_roll dx dy error roll phase_x phase_y fwhm"


def table(run):
    """Return the columns of the table of frames."""
    rows = [line.split()[2:] for line in run.out.split("\n\n")[0].splitlines()[2:]]
    values = np.array([["nan" if cell == "-" else cell for cell in row] for row in rows], float)
    return dict(zip(COLUMNS.split(), values.T, strict=True))


def report(run):
    """Return the report, with the lines of each sentence joined."""
    assert (run.status, run.err) == (0, "")
    return " ".join(run.out.split())


def remedy(run):
    """Return what the report says would let combine take the set."""
    return re.search(r"What would work with combine: (.*?)\. Use ", report(run))[1]


def advised(run):
    """Return the command that the report advises, and why."""
    return re.search(r"Use 'fourierdither (\w+)' for this set: (.*)$", report(run)).groups()


def follow_advice(cli, run, names, *more):
    """Combine as the report says, and return the output's name."""
    advice = remedy(run)
    unwanted, _, flags = advice.partition("pass ")
    left_out = [int(number) for number in re.findall(r"\d+", unwanted)]
    kept = [name for index, name in enumerate(names) if index not in left_out]
    assert advice
    assert cli("combine", *kept, *flags.split(), *more, "--no-reject-outliers").status == 0
    return "superimage.fits"


def seen_through(field, index, matrix, *, header=True):
    """Take one frame again with its pixel grid changed, and with a WCS that knows it or not."""
    frame = field.frames[index]
    wcs = frame.wcs.deepcopy()
    wcs.wcs.cd = wcs.wcs.cd @ matrix
    truth = field.truth(CCDData(frame.data, unit=frame.unit, wcs=wcs))
    frame.uncertainty.array = truth + 25
    frame.data = np.random.default_rng(index).normal(truth, (truth + 25) ** 0.5)
    if header:
        frame.wcs = wcs


def roll(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


def test_good_set_with_wrong_headers(cli):
    field = simulate_field(shape=128, seed=3)
    field.frames[2].wcs.wcs.crpix += (0.12, 0)
    names = write_frames(field.frames, "a")
    run = cli("inspect", *names)
    found, text = table(run), report(run)
    dx, dy = field.offsets.T
    np.testing.assert_allclose(found["wcs_dx"] - dx, [0, 0, 0.12, 0], atol=1e-3)
    np.testing.assert_allclose([found["dx"], found["dy"]], [dx, dy], atol=0.015)
    np.testing.assert_allclose(np.exp(2j * np.pi * (found["phase_y"] - dy)), 1, atol=0.15)
    assert (found["error"][1:] < 0.01).all()
    assert (found["exposure"] == 100).all()
    # A Gaussian fitted to the true PSF of these optics has a FWHM of 1.19 px.
    np.testing.assert_allclose(found["fwhm"], 1.19, atol=0.06)
    assert float(re.search(r"differ by up to (\S+) px, in frame 2", text)[1]) == pytest.approx(
        0.12, abs=0.015
    )
    assert float(re.search(r"^ +2   (\d\.\d\d)$", run.out, re.M)[1]) == pytest.approx(
        DitherPattern(field.offsets).noise_amplification, abs=0.03
    )
    assert "3 needs 9 frames For combine, the largest K that these frames support is 2." in text
    assert "combine would accept these frames." in text
    assert advised(run)[0] == "combine"
    assert listing() == names


def test_nine_frames_support_a_larger_k_than_asked_for(cli):
    names = write_frames(simulate_field(9, subsample=3, shape=64).frames, "a")
    assert "support is 3." in report(cli("inspect", *names, "--offsets", "wcs"))


def test_given_offsets_get_columns_and_set_the_phases(cli, files):
    Path("shifts.csv").write_text("dx,dy\n1,1\n1.5,1\n1,1.5\n0.5,0.5\n")
    run = cli("inspect", *files, "--offsets", "shifts.csv", "--reference", 1)
    assert "given" in report(run)
    assert run.out.splitlines()[5].split()[-5:-1] == ["-1.000", "-0.500", "0.00", "0.50"]
    assert re.search(r"^ +2   1\.00$", run.out, re.M)


@pytest.mark.parametrize(
    ("matrix", "phrase", "advice"),
    [
        (roll(0.07), "is rotated by 0.07 deg", "pass --max-rotation 0.1."),
        (roll(30), "is rotated by 30 deg", "pass --on-rotation drop."),
        (np.diag([-1, 1]), "is mirrored", "pass --on-rotation drop."),
        (np.eye(2) * 1.02, "has a pixel scale 1.02 times", "pass --on-rotation drop."),
    ],
)
def test_frame_at_another_attitude(cli, matrix, phrase, advice):
    field = simulate_field(5, shape=96, seed=3)
    seen_through(field, 4, matrix)
    names = write_frames(field.frames, "a")
    run = cli("inspect", *names)
    assert f"Frame 4 {phrase}" in report(run)
    assert f"{remedy(run)}." == advice
    rolls = table(run)["wcs_roll"][4], table(run)["roll"][4]
    assert np.isnan(rolls).tolist() == [phrase == "is mirrored"] * 2
    assert advised(run) == ("mosaic", "it takes all 5 frames, and combine would refuse it.")
    np.testing.assert_allclose(table(run)["dx"][:4], field.offsets[:4, 0], atol=0.02)
    assert chi(follow_advice(cli, run, names), field) < 1.15


def test_roll_that_only_the_pixels_show(cli):
    field = simulate_field(5, shape=160, seed=3)
    seen_through(field, 4, roll(0.2), header=False)
    names = write_frames(field.frames, "a")
    run = cli("inspect", *names)
    assert (table(run)["wcs_roll"][4], table(run)["roll"][4]) == pytest.approx((0, 0.2), abs=0.03)
    follow_advice(cli, run, names, "--method", "global")  # following a roll takes 1000 tiles


def test_all_remedies_come_at_once(cli):
    field = simulate_field(shape=96, offsets=[(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5), (1.5, 0)])
    seen_through(field, 1, roll(0.03))
    seen_through(field, 2, roll(90))
    field.frames[3].wcs.wcs.crval += (1, 0)
    names = write_frames(field.frames, "a")
    run = cli("inspect", *names)
    assert "of the 3 frames that have a phase" in report(run)
    assert remedy(run) == (
        "leave out frame 3, and pass --max-rotation 0.05 --on-rotation drop --subsample 1 2"
    )
    follow_advice(cli, run, names)


@pytest.mark.parametrize(
    ("offsets", "row", "flag"),
    [
        ([(0, 0), (1, 2), (3, 1), (2, 2)], "2 degenerate", "--subsample 1."),
        ([(0, 0), (0.5, 0), (1, 2), (1.5, 3)], "2 degenerate", "--subsample 1 2."),
        ([(0, 0), (2, 2.5)], "2 needs 4 frames", "--subsample 2 1."),
        ([(0, 0)], "2 needs 4 frames", "--subsample 1."),
    ],
)
def test_patterns_that_cannot_hold_k(cli, offsets, row, flag):
    names = write_frames(simulate_field(shape=96, offsets=offsets).frames, "a")
    run = cli("inspect", *names, "--offsets", "wcs")
    assert f"{row} " in report(run)
    assert "support is 1." in report(run)
    assert f"{remedy(run)}." == f"pass {flag}"
    follow_advice(cli, run, names)


def test_frame_without_overlap(cli):
    field = simulate_field(5, shape=96, seed=3)
    field.frames[4].wcs.wcs.crpix += (500, 0)
    names = write_frames(field.frames, "a")
    run = cli("inspect", *names)
    assert table(run)["wcs_dx"][4] == pytest.approx(500 + field.offsets[4, 0], abs=1e-3)
    assert remedy(run) == "leave out frame 4"
    assert chi(follow_advice(cli, run, names), field) < 1.1


@pytest.mark.parametrize("has_wcs", [True, False])
def test_no_signal(cli, field, has_wcs):
    noise = np.random.default_rng(0).normal(100, 10, (4, 96, 96))
    frames = [
        CCDData(data, unit="adu", wcs=frame.wcs if has_wcs else None)
        for data, frame in zip(noise, field.frames, strict=True)
    ]
    run = cli("inspect", *write_frames(frames, "a"))
    assert np.isnan(table(run)["dx"][1:]).all()
    if has_wcs:
        assert re.search("combine would say: .* combine would accept", report(run))
    else:
        assert re.search("Frame 3 has no known offset.* combine would refuse", report(run))
        assert "largest K" not in run.out


@pytest.mark.parametrize("blank", [0, 2])
def test_a_blank_frame_is_left_out_as_the_combiners_would(cli, blank):
    field = simulate_field(8, shape=96, seed=3)
    frames = [CCDData(frame.data, unit="adu") for frame in field.frames]
    frames[blank].data = np.random.default_rng(0).normal(100, 10, (96, 96))
    run = cli("inspect", *write_frames(frames, "a"))
    assert re.search(rf"no stars in frame {blank} .* combine would accept", report(run))
    assert np.flatnonzero(np.isnan(table(run)["dx"])).tolist() == [blank]


def test_a_frame_without_a_usable_pixel_is_dropped_as_mosaic_does(cli):
    field = simulate_field(5, shape=96, seed=3)
    field.frames[1].data[:] = np.nan
    run = cli("inspect", *write_frames(field.frames, "a"))
    assert re.search("mosaic would say: every pixel of frame 1 .* left out", report(run))
    assert advised(run)[1].startswith("it takes 4 of the 5 frames")
    np.testing.assert_allclose(table(run)["dx"][2:], field.offsets[2:, 0], atol=0.02)


def test_missing_exposure_time_is_shown(cli):
    frames = simulate_field(shape=96, seed=3).frames
    del frames[1].meta["EXPTIME"]
    run = cli("inspect", *write_frames(frames, "a"))
    assert np.isnan(table(run)["exposure"]).tolist() == [False, True, False, False]
    assert re.search("combine would refuse: .*--scaling none", report(run))


def test_each_chip_gets_a_report(cli, field):
    names = write_chips([field, simulate_field(shape=96, offsets=np.zeros((4, 2)))], "chips")
    text = report(cli("inspect", *names, "--offsets", "wcs"))
    assert re.search("Chip SCI,1 .* would accept .* Chip SCI,2 .* would refuse", text)
    assert text.endswith("mosaic' for this set: it puts all 2 chips into one image.")
    assert "Chip" not in report(cli("inspect", *names, "--hdu", "SCI,1"))


@pytest.mark.parametrize(
    ("offsets", "why"),
    [
        # They share 31 x 63 of 64 x 64 pixels.
        ([(0, 0), (0.5, 0), (0, 0.5), (32.5, 0.5)], "keep only 48% of the reference's field"),
        ([(0, 0), (0.1, 0), (0, 0.1), (0.1, 0.1)], "amplify the noise of this pattern"),
    ],
)
def test_mosaic_is_advised_where_combine_would_serve_badly(cli, offsets, why):
    names = write_frames(simulate_field(shape=64, offsets=offsets).frames, "a")
    run = cli("inspect", *names, "--offsets", "wcs")
    assert "combine would accept" in report(run)
    assert advised(run) == ("mosaic", f"it takes all 4 frames, and combine would {why}.")


def test_mosaic_is_advised_where_the_pattern_fails_in_a_part_of_the_field(cli):
    field = simulate_field(shape=192, offsets=[(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)])
    seen_through(field, 3, roll(0.29))  # half a pixel at the edges
    run = cli("inspect", *write_frames(field.frames, "a"), "--offsets", "wcs", "--max-rotation", 1)
    assert re.search(r"amplify the noise over \d+% of the field", advised(run)[1])


@pytest.mark.parametrize("kind", ["colour", "detectors"])
def test_sets_that_only_mosaic_reads(cli, field, kind):
    if kind == "colour":
        names = write_frames(through_colour_filters(field.frames[:2]), "a", BAYERPAT="RGGB")
    else:
        cards = {"TELESCOP": "JWST", "INSTRUME": "NIRCAM"}
        names = write_frames(field.frames[:2], "a", **cards, DETECTOR="NRCA1", EXPOSURE="1")
        names += write_frames(field.frames[2:], "b", **cards, DETECTOR="NRCA2", EXPOSURE="1")
    run = cli("inspect", *names, "--offsets", "wcs")
    assert advised(run) == ("mosaic", "it takes all 4 frames, and combine would refuse it.")


@pytest.mark.parametrize("command", ["inspect", "combine"])
def test_a_report_or_a_refusal_costs_one_search_for_stars(cli, monkeypatch, command):
    field = simulate_field(shape=96, offsets=[(0, 0), (1, 2), (3, 1), (2, 2)])
    finder = Mock(wraps=prepare.StarFinder)
    monkeypatch.setattr(prepare, "StarFinder", finder)
    run = cli(command, *write_frames(field.frames, "a"))
    assert "degenerate" in run.out + run.err
    assert finder.call_count == 1


@pytest.mark.parametrize("flags", ["missing.fits", "--reference 4", "--position 900 5 --size 9"])
def test_bad_input_gets_one_line(cli, files, flags):
    assert_refused(cli("inspect", *files, *flags.split()))


def test_new_horizons_frames(cli, real_data):
    run = cli("inspect", real_data / "lorri_proxima")
    assert abs(table(run)["wcs_roll"]).max() == pytest.approx(0.06, abs=0.005)
    assert "support is 2." in report(run)
    assert remedy(run) == "pass --max-rotation 0.1"
    assert advised(run)[0] == "mosaic"
