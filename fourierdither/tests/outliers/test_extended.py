"""Halos, trails, inflated errors and saturated cores, for both combiners."""

import numpy as np
import pytest

from fourierdither import FourierCombiner, MosaicCombiner

from ..skies import BOX, gaussians, observe, output_grid, sample

SIZE = 128
Y, X = np.indices((SIZE, SIZE))
STARS = np.array([(30.3, 34.1, 4e4), (92.7, 30.6, 3e4), (36.2, 95.8, 2e4), (97.4, 90.2, 5e4)])
SKY = gaussians(*STARS.T, 0.75)
EIGHT = np.r_[BOX, BOX[::-1] + np.array([2.25, -3.25])]
COMBINERS = pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])


def frames_of(offsets, seed=0):
    return observe(sample(SKY, offsets, SIZE), np.random.default_rng(seed))


def cleaned(kind, frames, offsets):
    combiner = kind(frames, offsets=offsets)
    combiner.reject_outliers()
    return combiner, combiner.combine()


def false_flux(combiner, result, where):
    """Return the unmasked flux that is not the truth's, in sigmas, where frame 1 has a flaw."""
    x, y = output_grid(result)
    inside = where(x + BOX[1, 0], y + BOX[1, 1]) & ~result.mask
    flux = np.sum((result.data - (100 + SKY(x, y)) / 4)[inside])
    return flux / np.sqrt(combiner.aperture_variance(inside * 1.0).value)


@COMBINERS
@pytest.mark.parametrize("height", [25, 100, 2000])
def test_a_snowball_goes_with_its_halo(kind, height):
    frames, radius = frames_of(BOX), np.hypot(X - 68, Y - 62)
    frames[1].data += height * np.exp(-(radius**2) / 72)
    frames[1].mask = radius < 4
    combiner, result = cleaned(kind, frames, BOX)
    assert abs(false_flux(combiner, result, lambda x, y: np.hypot(x - 68, y - 62) < 30)) < 4
    assert not combiner.outliers[1][radius > 34].any()
    assert sum(combiner.outliers[n].sum() for n in (0, 2, 3)) < 5


@COMBINERS
@pytest.mark.parametrize(("height", "angle", "length"), [(12, 20, 200), (25, 55, 70), (60, 0, 200)])
def test_a_faint_trail(kind, height, angle, length):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))

    def distance(x, y):
        beyond = np.maximum(np.abs((x - 64) * cos + (y - 60) * sin) - length / 2, 0)
        return np.hypot((y - 60) * cos - (x - 64) * sin, beyond)

    frames = frames_of(BOX)
    frames[1].data += height * np.exp(-(distance(X, Y) ** 2) / 2)
    combiner, result = cleaned(kind, frames, BOX)
    assert abs(false_flux(combiner, result, lambda x, y: distance(x, y) < 4)) < 4
    assert combiner.outliers[1][distance(X, Y) > 16].sum() < 5
    assert sum(combiner.outliers[n].sum() for n in (0, 2, 3)) < 5


@pytest.mark.parametrize("count", [2, 4])
def test_a_shadow_in_one_frame_costs_the_others_nothing(count):
    frames = frames_of(BOX[:count])
    frames[1].data -= 25 * np.exp(-((X - 68) ** 2 + (Y - 62) ** 2) / 72)
    combiner = cleaned(MosaicCombiner, frames, BOX[:count])[0]
    assert combiner.outliers[0].sum() < 5


def test_a_glow_along_an_edge_is_no_trail():
    frames = frames_of(BOX[:2])
    frames[1].data += 7 * np.exp(-(SIZE - 1 - X) / 5)
    combiner = MosaicCombiner(frames, offsets=BOX[:2], background=None)
    combiner.reject_outliers()
    assert np.sum(combiner.outliers) < 5


@COMBINERS
def test_hits_whose_own_errors_are_inflated(kind):
    frames, hit = frames_of(EIGHT), np.s_[50:90:10, 45:90:10]
    frames[1].data[hit] += 170
    frames[1].uncertainty.array[hit] = 185**2
    assert cleaned(kind, frames, EIGHT)[0].outliers[1][hit].all()


@COMBINERS
def test_short_frames_give_the_cores_that_long_ones_saturate(kind):
    rng, frames = np.random.default_rng(0), []
    for light, time in zip(sample(SKY, EIGHT, SIZE), [100.0] * 4 + [5.0] * 4, strict=True):
        frames += observe([light * time / 100], rng, sky=time, meta={"EXPTIME": time})
        frames[-1].mask = frames[-1].data > 3000
    combiner, result = cleaned(kind, frames, EIGHT)
    x, y = output_grid(result)
    for x0, y0, flux in STARS:
        core = np.hypot(x - x0, y - y0) < 3.5
        error = np.sqrt(combiner.aperture_variance(core * 1.0).value)
        assert not result.mask[core].any()
        assert error > 2 * np.sqrt(flux / 4)
        # Without noise the cores come out up to 0.7% low. By chance, the second star is also 2.8%
        # low in these short frames themselves, which is just under three errors.
        assert np.sum(result.data[core] - 25) == pytest.approx(flux, abs=3 * error + 0.015 * flux)
    assert not np.any(combiner.outliers)
