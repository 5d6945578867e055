"""The sky's variance must follow the detector, and never the light."""

import numpy as np
import pytest
from astropy.nddata import CCDData, VarianceUncertainty

from fourierdither._core.parallel import Runner
from fourierdither._nddata.frames import to_frames

SIDE = 160
Y, X = np.mgrid[:SIDE, :SIDE]


def stars():
    rng, light = np.random.default_rng(1), np.zeros((SIDE, SIDE))
    for x, y, flux in zip(*rng.uniform(0, SIDE, (2, 40)), np.geomspace(1e2, 1e6, 40), strict=True):
        light += flux / np.pi * np.exp(-((X - x) ** 2) - (Y - y) ** 2)
    return light


def sky_variance(data, variance, unit=1.0):
    stated = VarianceUncertainty(variance * unit**2)
    (frame,) = to_frames([CCDData(data * unit, unit="adu", uncertainty=stated)], Runner(1, False))
    found = np.empty(data.shape, np.float32)
    frame.read_sky_variance(frame.box, found, unit)
    return found, frame.has_uniform_sky_variance


@pytest.mark.parametrize("sky", [3, 100])
@pytest.mark.parametrize("flat_error", [0, 0.01])
@pytest.mark.parametrize("from_counts", [True, False])
def test_stars_and_a_galaxy_leave_no_trace(sky, flat_error, from_counts):
    light = sky + stars() + 3000 * np.exp(-np.hypot(X - 60, Y - 70) / 6)
    rng = np.random.default_rng(2)
    data = rng.poisson(light) + rng.normal(0, 3, light.shape)
    counts = np.maximum(data, 0) if from_counts else light
    found, _ = sky_variance(data, counts + 9 + (flat_error * counts) ** 2, unit=1e-21)
    assert found == pytest.approx(np.median(found), rel=0.1)
    assert np.median(found) == pytest.approx(sky + 9, rel=0.25)


@pytest.mark.parametrize("photons", [0, 1])
def test_a_short_ramp_counts_for_less_even_under_a_star(photons):
    rng, light = np.random.default_rng(3), stars()
    factor = np.where(rng.random(light.shape) < 0.02, 25, 1)
    variance = factor * (100 + photons * light)
    found, uniform = sky_variance(rng.normal(light, np.sqrt(variance)), variance)
    assert not uniform
    assert found[factor == 1] == pytest.approx(100, rel=0.1)
    assert np.median(found[factor > 1]) == pytest.approx(2500, rel=0.01)
    assert found[(factor > 1) & (light > 1000)].min() > 2000


def test_a_noisy_part_keeps_its_variance_under_stars():
    sky, light = np.where(X < 48, 40_000.0, 100.0), stars()
    data = np.random.default_rng(4).normal(light, np.sqrt(sky + light))
    assert sky_variance(data, sky + light)[0] == pytest.approx(sky, rel=0.1)


def test_vignetting_is_followed():
    flat = 1 - 0.6 * (np.hypot(X - 80, Y - 80) / 113) ** 2
    counts = np.random.default_rng(5).poisson((400 + stars()) * flat)
    ratio = sky_variance(counts / flat, counts / flat**2)[0] / (400 / flat)
    assert np.percentile(ratio, [2, 98]) == pytest.approx(1, abs=0.2)
    assert ratio[stars() > 1000] == pytest.approx(1, abs=0.3)


def test_hits_without_noise_do_not_hide_the_gain():
    rng, light = np.random.default_rng(6), stars()
    hits = (rng.random(light.shape) < 0.1) * rng.uniform(100, 1e4, light.shape)
    assert sky_variance(rng.normal(light, np.sqrt(100 + light)) + hits, 100 + light)[1]
