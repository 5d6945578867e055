"""Frames are brought to one sky and one exposure."""

import numpy as np
import pytest

from fourierdither import FourierCombiner
from fourierdither.datasets import simulate_field

from ..outliers.helpers import medians
from ..skies import BOX, add_cosmic_rays, ccds, error, gaussians, output_grid, sample


@pytest.mark.parametrize("offsets", ["wcs", "auto"])
def test_unequal_skies_and_exposures(offsets):
    errors = []
    for seed in range(3):
        field = simulate_field(noise=False, seed=seed)
        for frame, sky, time in zip(field.frames, (0, 30, -20, 50), (1, 4, 1, 0.5), strict=True):
            frame.data = (frame.data + sky) * time
            frame.uncertainty.array = (frame.uncertainty.array + sky) * time
            frame.meta["EXPTIME"] *= time
        combiner = FourierCombiner(field.frames, offsets=offsets)
        np.testing.assert_allclose(combiner.summary["scale"], [1, 0.25, 1, 2])
        result = combiner.combine()
        errors.append(error(result, field.truth(result)))
    assert medians([{"worst error": max(errors)}])["worst error"] <= 1e-4


def test_a_galaxy_that_fills_the_frame():
    galaxy = gaussians([40, 44], [52, 50], [4e6, 3e5], [35, 7])
    arrays = [a + sky for a, sky in zip(sample(galaxy, BOX, 96), (0, 3, -2, 5), strict=True)]
    combiner = FourierCombiner(ccds(arrays, 25.0), offsets=BOX)
    np.testing.assert_allclose(combiner.summary["background"], [0, 3, -2, 5], atol=0.03)
    result = combiner.combine(conserve_flux=False)
    inner = np.s_[32:-32, 32:-32]
    difference = (result.data - galaxy(*output_grid(result)))[inner]
    assert np.ptp([difference[y::2, x::2].mean() for y in (0, 1) for x in (0, 1)]) < 0.03
    assert abs(difference.sum()) < 1e-4 * result.data[inner].sum()


def test_hits_and_masks_do_not_move_the_sky():
    field = simulate_field(seed=1)
    add_cosmic_rays(field.frames[1:2], np.random.default_rng(1))
    field.frames[2].mask = np.indices((256, 256))[1] < 100  # the faint side of the sky's gradient
    for frame, sky in zip(field.frames, (0, 30, -20, 50), strict=True):
        frame.data += sky
    levels = FourierCombiner(field.frames, offsets="wcs").summary["background"]
    np.testing.assert_allclose(levels, [0, 30, -20, 50], atol=0.3)
