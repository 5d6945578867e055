"""Symmetries of the mosaic, on seeded sets with random counts, shapes, steps, rolls and masks."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import MosaicCombiner

from ..skies import gaussians, observe, tangent_wcs, through

pytestmark = pytest.mark.parametrize("seed", range(3))


def random_set(seed):
    """Return frames of a few stars; those of odd seeds are rolled, and so share no weights."""
    rng = np.random.default_rng(seed)
    count, shape = 2 + seed, rng.integers(44, 56, 2)
    sky = gaussians(*rng.uniform(8, 40, (2, 5)), rng.uniform(1e4, 1e5, 5), 0.7)
    wcss = [
        tangent_wcs(48, roll=rng.uniform(0, 360) * (seed % 2), shift=rng.uniform(-5, 5, 2))
        for _ in range(count)
    ]
    frames = observe([through(sky, wcs, shape, tangent_wcs(48)) for wcs in wcss], rng)
    for frame, wcs in zip(frames, wcss, strict=True):
        frame.wcs, frame.mask = wcs, rng.random(shape) < 0.005
    return frames


def changed(frames, factor=1.0, level=0.0, unit=u.electron):
    return [
        CCDData(
            frame.data * factor + level,
            unit=unit,
            uncertainty=VarianceUncertainty(frame.uncertainty.array * factor**2),
            mask=frame.mask,
            wcs=frame.wcs,
        )
        for frame in frames
    ]


def mosaic_of(frames, **keywords):
    combiner = MosaicCombiner(frames, offsets="wcs", workers=1, **keywords)
    combiner.reject_outliers()
    return combiner.combine()


def assert_alike(result, expected, factor=1.0, level=0.0):
    """The weights have single precision, so allow a twentieth of the noise."""
    good, variance = ~expected.mask, expected.uncertainty.array
    assert_array_equal(result.mask, expected.mask)
    differences = (np.asarray(result.data, float) - level) / factor - expected.data
    assert np.abs(differences / np.sqrt(variance))[good].max() < 0.05
    assert_allclose(result.uncertainty.array[good] / factor**2, variance[good], rtol=0.01)


def test_the_mosaic_is_linear_in_the_frames(seed):
    frames = random_set(seed)
    combiner = MosaicCombiner(frames, offsets="wcs", background=None, workers=1)
    rng = np.random.default_rng(seed)
    first = [rng.normal(0, 100, frame.shape) for frame in frames]
    second = [frame.data - 3 * layer for frame, layer in zip(frames, first, strict=True)]
    summed = 3 * combiner.apply(first) + combiner.apply(second)
    assert_allclose(summed, combiner.combine().data, rtol=1e-4, atol=0.01)


def test_the_order_of_the_frames_changes_nothing(seed):
    frames = random_set(seed)
    order = np.roll(np.arange(len(frames))[::-1], seed // 2)
    shuffled = mosaic_of([frames[n] for n in order], reference=order.tolist().index(0))
    assert_alike(shuffled, mosaic_of(frames))


def test_the_unit_changes_nothing(seed):
    frames, factor = random_set(seed), (3e-21, 7e20, 1 / 3)[seed]
    result = mosaic_of(changed(frames, factor, unit=u.Jy))
    assert result.unit == u.Jy
    assert_alike(result, mosaic_of(changed(frames, unit=u.mJy)), factor)


def test_a_flat_sky_adds_itself(seed):
    frames = random_set(seed)
    assert_alike(mosaic_of(changed(frames, level=-60)), mosaic_of(frames), level=-60 / 4)


def test_flat_frames_give_a_flat_mosaic_up_to_its_edge(seed):
    frames = random_set(seed)
    for n, frame in enumerate(frames):
        frame.data, frame.uncertainty = np.full(frame.shape, 7.0 + 2 * n), None
    result = MosaicCombiner(frames, offsets="wcs", workers=1).combine()
    assert np.count_nonzero(~result.mask) > 4 * frames[0].size
    assert_allclose(result.data[~result.mask], 7 / 4, rtol=1e-5)
