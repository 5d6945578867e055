"""The closing check: each step is sabotaged and must be named, and right corrections pass."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

from fourierdither import FourierCombiner, MosaicCombiner
from fourierdither._cli import main
from fourierdither._cli.messages import as_flags
from fourierdither._core.sky_pattern import SkyPattern
from fourierdither._preparation import prepare
from fourierdither._preparation.closing import ClosingCheck
from fourierdither._preparation.closing_stars import median_of_others, quantile

from .cli.helpers import write_frames
from .skies import BOX, add_cosmic_rays, dithered_wcs, gaussians, observe_through

SIZE = 80
both = pytest.mark.parametrize("kind", [MosaicCombiner, FourierCombiner])


def star_frames(offsets=BOX, width=SIZE, side=4):
    """Return frames of a grid of bright stars, 14 px apart. A sky of 100 has a noise of 11."""
    rng = np.random.default_rng(1)
    x, y = np.meshgrid(
        np.arange(19, width - 15, 14)[: side * width // SIZE], 19 + 14 * np.arange(side)
    )
    sky = gaussians(*(z.ravel() + rng.random(z.size) for z in (x, y)), 5e4, 0.75)
    return observe_through(sky, dithered_wcs(SIZE, offsets), SIZE, rng)


def heard(kind, frames, **keywords):
    """Return the warnings of a run, as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        kind(frames, workers=1, **keywords).combine()
    return "\n".join(str(warning.message) for warning in caught)


def sabotage(monkeypatch, module, change):
    """Let a change spoil the frames that a combiner has prepared, as a step that failed would."""

    def spoilt(*arguments):
        found = prepare.prepare(*arguments)
        frames = [change(n, frame) for n, frame in enumerate(found.frames)]
        return replace(found, frames=frames, placement=replace(found.placement, source="pixels"))

    monkeypatch.setattr(f"{module.__module__}.prepare", spoilt)


def figure(pattern, text):
    found = re.search(pattern, text)
    assert found, text
    return float(found[1])


@both
@pytest.mark.parametrize("side", [1, 4])
def test_a_wrong_scale_is_named(kind, side, monkeypatch):
    def change(n, frame):
        return replace(frame, scale=1.1, background=100 / 11) if n == 2 else frame

    sabotage(monkeypatch, kind, change)
    text = heard(kind, star_frames(side=side))
    assert figure(r"stars of frame 2 have (\S+) times", text) == pytest.approx(1.1, abs=0.015)
    assert "The scaling failed: pass scaling=None" in text


@both
def test_a_wrong_offset_is_named(kind, monkeypatch):
    def change(n, frame):
        return replace(frame, pixel_map=frame.pixel_map.moved(np.eye(2), (0, 0.3 * (n == 1))))

    sabotage(monkeypatch, kind, change)
    text = heard(kind, star_frames())
    assert figure(r"stars of frame 1 lie up to (\S+) px", text) == pytest.approx(0.3, abs=0.03)
    assert 'The alignment failed: pass offsets="wcs"' in text


def test_a_strip_that_drifts_from_good_headers_is_named(monkeypatch):
    """Every overlap still agrees, but the whole has turned."""
    turn = np.array([[1, -0.01], [0.01, 1]])
    sabotage(
        monkeypatch,
        MosaicCombiner,
        lambda n, frame: replace(frame, pixel_map=frame.pixel_map.moved(turn, (0, 0))),
    )
    frames = star_frames([(0, 0), (-35.5, 0.5), (-70, 0)], width=150)
    text = heard(MosaicCombiner, frames, offsets="wcs")
    assert figure(r"the alignment moved stars by (\S+) px", text) == pytest.approx(1.2, abs=0.2)
    assert 'Pass offsets="wcs"' in text


@both
def test_clipped_cores_are_named(kind, monkeypatch):
    class AfterClipping(ClosingCheck):
        def __init__(self, prepared, cleaned, *rest):
            cores = [np.flatnonzero(frame.data > 5000).astype(np.uint32) for frame in cleaned]
            pairs = zip(cleaned, cores, strict=True)
            super().__init__(prepared, [replace(f, outliers=own) for f, own in pairs], *rest)

        def see(self, box, image, mask):
            super().see(box, np.minimum(image, 25 + 0.5 * 5e4 / (8 * np.pi * 0.75**2)), mask)

    monkeypatch.setattr("fourierdither._combiners.base.ClosingCheck", AfterClipping)
    text = heard(kind, star_frames(side=2))
    # A Gaussian that is cut off at half its height keeps (1 + ln 2) / 2 of its flux.
    kept = figure(r"rejection of outliers clipped the cores of 4 of 4 .* keep (\d+)%", text)
    assert kept == pytest.approx(84.7, abs=1)
    assert "pass --no-reject-outliers" in as_flags(text)


@both
@pytest.mark.parametrize("fault", ["level", "slope", "stripes"])
def test_a_spoilt_sky_is_named(kind, fault, monkeypatch):
    rows = np.arange(SIZE)[:, None]

    def change(n, frame):
        if fault == "level":
            return replace(frame, background=frame.background + 20 * (n == 3))
        # The slope is the same on the sky in all frames, so they still agree with each other.
        along_y = rows - BOX[n, 1] - SIZE / 2 if fault == "slope" else 20.0 * (-1) ** rows
        return replace(frame, pattern=SkyPattern(along_y, np.ones((SIZE, 1))))

    sabotage(monkeypatch, kind, change)
    text = heard(kind, star_frames(side=2))
    assert {"level": "sky of frame 3 differs", "slope": "sky varies", "stripes": "as noisy"}[
        fault
    ] in text
    assert "The matching of skies failed: pass background=None" in text


@both
@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"scaling": [1, 0.9, 1, 1]}, "frame 1 have 0.90 times .* given scaling is wrong"),
        ({"offsets": BOX + np.outer([0, 0, 0, 1], [0.2, 0.2])}, "frame 3 .* given offsets are"),
        ({"background": [0, 0, 25, 0]}, "sky of frame 2 .* given levels are wrong"),
    ],
)
def test_wrong_arguments_are_named(kind, keywords, words):
    assert re.search(words, heard(kind, star_frames(), **keywords))


@both
def test_right_corrections_draw_no_warning(kind):
    frames = star_frames()
    frames[1].wcs.wcs.crpix += (1.3, -0.6)
    frames[2].data = (frames[2].data - 100) * 0.85 + 160
    frames[2].uncertainty.array = frames[2].uncertainty.array * 0.85**2
    add_cosmic_rays(frames, np.random.default_rng(0))
    combiner = kind(frames, workers=1)
    combiner.reject_outliers()
    combiner.combine()
    assert combiner.summary["scale"][2] == pytest.approx(1 / 0.85, rel=0.01)


@pytest.mark.parametrize("keywords", [{"target_psf": 6.0}, {"subsample": 0.5}])
def test_a_wide_psf_or_coarse_pixels_are_no_loss_of_light(keywords):
    assert heard(MosaicCombiner, star_frames(side=2), **keywords) == ""


@pytest.mark.parametrize("command", ["mosaic", "combine"])
def test_the_commands_print_one_line_and_name_the_flag(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = [command, *write_frames(star_frames(), "a"), "--overwrite", "--workers", "1"]
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert "warning" not in err
    assert figure(r"Checked .*: 1\d stars have (\S+) of", out) == pytest.approx(1, abs=0.005)
    assert main([*words, "--scaling", "1,1,1.2,1"]) == 0
    assert re.search("warning: the stars of frame 2 .* --scaling auto", capsys.readouterr().err)


def test_a_frame_that_does_not_fit_draws_a_warning():
    frames = star_frames(side=2)
    y, x = np.indices((SIZE, SIZE))
    frames[1].data = frames[1].data + 80 * np.sin(x / 1.5) * np.sin(y / 1.5)
    combiner = MosaicCombiner(frames, workers=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        combiner.reject_outliers(threshold=100)
        combiner.combine()
    assert re.search(r"chi-square is up to \S+ in frame 1", str([w.message for w in caught]))


def test_medians_of_groups_are_numpys():
    rng = np.random.default_rng(0)
    groups, values = rng.integers(0, 30, 100), rng.normal(size=(100, 2))
    lower, others = quantile(values[:, 0], groups, 0.25), median_of_others(values, groups)
    for row, group in enumerate(groups):
        own = groups == group
        assert lower[row] == np.percentile(values[own, 0], 25, method="lower")
        own[row] = False
        expected = np.median(values[own], axis=0) if own.any() else [np.nan] * 2
        np.testing.assert_allclose(others[row], expected)
