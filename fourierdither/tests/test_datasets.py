"""The simulator, which other tests and the demonstration take as the truth."""

import numpy as np
import pytest
from astropy.nddata import CCDData
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import DitherPattern
from fourierdither._analysis.optics import transfer_function
from fourierdither.datasets import simulate_field

from .skies import BOX, tangent_wcs


@pytest.fixture(scope="module")
def field():
    return simulate_field(shape=(60, 71), offsets=BOX, noise=False)


def test_frames_are_the_truth_at_their_own_wcs(field):
    assert_array_equal(field.offsets, BOX)
    for frame, offset in zip(field.frames, BOX, strict=True):
        assert frame.shape == (60, 71)
        assert_allclose(field.truth(frame), frame.data, atol=1e-6 * frame.data.max())
        place = field.frames[0].wcs.pixel_to_world(10, 20)
        assert_allclose(frame.wcs.world_to_pixel(place), offset + np.array([10, 20]), atol=1e-6)


def test_truth_on_a_turned_grid():
    field = simulate_field(1, subsample=1, cutoff=0.96, shape=61, noise=False)
    turned = CCDData(np.zeros((61, 61)), unit="adu", wcs=tangent_wcs(61, roll=90, scale=0.0455))
    wanted = np.rot90(field.frames[0].data, -1)
    assert_allclose(field.truth(turned), wanted, atol=3e-6 * wanted.max())


def test_optics_against_galsim():
    galsim = pytest.importorskip("galsim")
    psf = galsim.Convolve(galsim.Airy(lam_over_diam=1 / 0.96, obscuration=0.33), galsim.Pixel(1))
    f = np.linspace(-1.1, 1.1, 12)
    wanted = [[psf.kValue(2 * np.pi * fx, 2 * np.pi * fy).real for fx in f] for fy in f]
    assert_allclose(transfer_function(f, f, 0.96, 0.33), wanted, atol=1e-7)


def test_noise_is_as_stated(field):
    noisy = simulate_field(shape=(60, 71), offsets=BOX)
    scores = [
        (frame.data - clean.data) / np.sqrt(frame.uncertainty.array)
        for frame, clean in zip(noisy.frames, field.frames, strict=True)
    ]
    assert np.std(scores) == pytest.approx(1, abs=0.02)
    assert np.abs(np.corrcoef(np.reshape(scores, (4, -1))) - np.eye(4)).max() < 0.05


def test_the_seed_fixes_everything():
    first, again, other = (simulate_field(shape=32, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.frames[3].data, again.frames[3].data)
    assert not np.allclose(first.offsets, other.offsets)


@pytest.mark.parametrize(("subsample", "count"), [(2, 4), (3, 9), (3, 20), (4, 16), ((1, 2), 2)])
def test_dithers_are_imperfect_but_not_poor(subsample, count):
    field = simulate_field(count, subsample=subsample, shape=16)
    assert len(field.frames) == count
    assert 1 < DitherPattern(field.offsets, subsample).noise_amplification <= 1.5


@pytest.mark.parametrize(
    "keywords", [{"n_frames": 0}, {"shape": 0}, {"cutoff": 0}, {"sky": -1}, {"offsets": [1, 2]}]
)
def test_bad_arguments(keywords):
    with pytest.raises(ValueError, match="must be"):
        simulate_field(**keywords)
