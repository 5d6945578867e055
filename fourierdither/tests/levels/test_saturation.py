"""Saturated pixels are masked, though no flag marks them."""

import astropy.units as u
import numpy as np
import pytest

from fourierdither import FourierCombiner, FourierDitherWarning, MosaicCombiner
from fourierdither.datasets import simulate_field

from ..skies import output_grid
from .uneven import FOUR, expose, light

STARS = [(30.3, 34.1, 3e4), (64.2, 60.7, 2e5)]


@pytest.fixture
def frames():
    return expose(lambda n, x, y: light(x, y, STARS), size=96)


def bad_pixels(frames, **keywords):
    return list(FourierCombiner(frames, offsets=FOUR, **keywords).summary["bad_pixels"])


def above(frames, level):
    return [np.count_nonzero(frame.data >= level) for frame in frames]


@pytest.mark.parametrize("key", ["SATURATE", "SATLEVEL", "SATURVAL"])
def test_the_header_gives_the_level(frames, key):
    for frame in frames:
        frame.meta[key] = 12_000
    assert bad_pixels(frames) == above(frames, 12_000)
    assert bad_pixels(frames, saturation=None) == [0] * 4


@pytest.mark.parametrize("value", [0, -1, 50, True, "N/A"])
def test_a_card_that_is_no_level_is_passed_over(frames, value):
    for frame in frames:
        frame.meta.update(SATURATE=value, DATAMAX=frame.data.max())
    assert bad_pixels(frames) == [0] * 4


@pytest.mark.parametrize("level", [12_000, 12 * u.Unit("1000 electron")])
def test_a_given_level(frames, level):
    assert bad_pixels(frames, saturation=level) == above(frames, 12_000)


@pytest.mark.parametrize("level", ["yes", True, [1, 2], np.nan, 3 * u.m, 50])
def test_a_level_that_cannot_be_meant(frames, level):
    with pytest.raises(ValueError, match="saturation"):
        bad_pixels(frames, saturation=level)


def test_a_pile_up_masks_the_core_and_no_other_star(frames):
    for frame in frames:
        frame.data = np.minimum(frame.data, 15_000).round().astype("u2")
    assert bad_pixels(frames) == above(frames, 15_000)
    result = FourierCombiner(frames, offsets=FOUR).combine()
    x, y = output_grid(result)
    faint, bright = (result.mask[np.hypot(x - a, y - b) < 0.8] for a, b, _ in STARS)
    assert bright.all()
    assert not faint.any()


def test_a_masked_value_does_not_hide_a_pile_up(frames):
    for frame in frames:
        frame.data = np.minimum(frame.data, 15_000)
        frame.data[5, 5] = 1e6
        frame.mask = frame.data == 1e6
    assert bad_pixels(frames) == above(frames, 15_000)


def test_equal_peaks_of_symmetrical_stars_are_no_pile_up():
    stars = [(x, y, 1e5) for x in (20, 44, 68) for y in (20, 44, 68)]
    offsets = np.array([(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)])
    frames = expose(lambda n, x, y: light(x, y, stars), offsets, size=96, noise=False)
    assert not FourierCombiner(frames, offsets=offsets).summary["bad_pixels"].any()


def test_a_bleed_trail_leaves_no_dark_outline():
    field = simulate_field(shape=96, seed=2, noise=False)
    for frame, (dx, dy) in zip(field.frames, field.offsets, strict=True):
        x, y = round(48 + dx), round(48 + dy)
        frame.data[...] = 100
        frame.data[y - 8 : y + 9, x : x + 2] = 57_000
        frame.data[y - 3 : y + 4, x : x + 2] = 60_000
        frame.data[y + 9, x] = 25_000
    combiner = MosaicCombiner(field.frames, offsets="wcs", saturation=60_000)
    assert list(combiner.summary["bad_pixels"]) == [35] * 4
    assert np.nanmax(np.abs(combiner.combine(conserve_flux=False).data - 100)) < 1


@pytest.mark.parametrize("known_by", ["pile-up", "header", "argument"])
@pytest.mark.parametrize("odd", [0, 2])
def test_a_frame_whose_sky_is_saturated_is_left_out(frames, known_by, odd):
    rng = np.random.default_rng(0)
    frames[odd].data = np.minimum(rng.normal(60_460, 245, (96, 96)), 60_000).round()
    if known_by == "header":
        frames[odd].data *= rng.uniform(1, 1.001, (96, 96))
        for frame in frames:
            frame.meta["SATURATE"] = 60_000
    saturation = 60_000 if known_by == "argument" else "auto"
    with pytest.warns(FourierDitherWarning) as caught:
        combiner = MosaicCombiner(frames, offsets="wcs", saturation=saturation)
    assert f"% or more of the pixels of frame {odd} are saturated" in str(caught[0].message)
    assert list(combiner.summary["used"]) == [n != odd for n in range(4)]
