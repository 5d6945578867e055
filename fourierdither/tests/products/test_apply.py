"""Other images through the weights of a result."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import StdDevUncertainty

from fourierdither import FourierCombiner, MosaicCombiner
from fourierdither.datasets import simulate_field

from ..skies import add_cosmic_rays, add_defects

SCALES = [1, 1.01, 0.99, 1]


@pytest.fixture(scope="module", params=[FourierCombiner, MosaicCombiner])
def case(request):
    frames, rng = simulate_field(shape=80, seed=1).frames, np.random.default_rng(1)
    add_cosmic_rays(frames, rng)
    add_defects(frames, rng)
    skies = [100, 130, 90, 105]
    for frame, sky in zip(frames, skies, strict=True):
        frame.data += sky - 100
    combiner = request.param(frames, offsets="wcs", background=skies, scaling=SCALES)
    combiner.reject_outliers()
    own = [frame.data - sky for frame, sky in zip(frames, skies, strict=True)]
    return combiner, own, combiner.combine()


def test_the_frames_own_pixels_give_the_result(case):
    combiner, own, result = case
    assert sum(combiner.summary["outliers"]) > 50
    misses = (combiner.apply(own) - result.data) / np.sqrt(result.uncertainty.array)
    assert np.abs(misses[~result.mask]).max() < 0.05


def test_it_is_linear_at_any_scale(case):
    combiner, own, result = case
    noise = np.random.default_rng(2).normal(0, 300, np.shape(own))
    first, second = combiner.apply(own), combiner.apply(noise)
    both = combiner.apply(1e-60 * (np.array(own) - 2 * noise)) / 1e-60
    assert np.abs(both - (first - 2 * second))[~result.mask].max() < 3e-6 * np.nanmax(first)


@pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])
def test_white_noise_scatters_as_the_errors_state(kind):
    frames, rng = simulate_field(shape=80, seed=1).frames, np.random.default_rng(3)
    combiner = kind(frames, offsets="wcs")
    result = combiner.combine()
    layers = [rng.normal(0, f.uncertainty.represent_as(StdDevUncertainty).array) for f in frames]
    chi = combiner.apply(layers) / np.sqrt(result.uncertainty.array)
    assert np.std(chi[~result.mask]) == pytest.approx(1, abs=0.04)


def test_units_are_converted_and_flux_need_not_be_conserved(case):
    combiner, own, result = case
    layers = [np.full(own[0].shape, 2 / s) * u.Unit(1000 * u.electron) for s in SCALES]
    assert combiner.apply(layers, conserve_flux=False)[~result.mask] == pytest.approx(
        2000, rel=1e-3
    )


def test_bad_layers_are_refused(case):
    combiner, own, _ = case
    for layers, phrase in [
        (own[0], "not one image"),
        (own[:3], "3 layers for 4 frames"),
        ([*own[:3], None], "layer for frame 3"),
        ([*own[:3], own[3][1:]], "that frame's shape"),
        ([*own[:3], own[3] * np.nan], "not finite"),
        ([*own[:3], own[3] * u.m], "is in m"),
    ]:
        with pytest.raises((ValueError, u.UnitsError), match=phrase):
            combiner.apply(layers)
