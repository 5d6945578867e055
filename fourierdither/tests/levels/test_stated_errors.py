"""Errors that are missing, or that are not the frames' scatter."""

import numpy as np
import pytest
from astropy.nddata import StdDevUncertainty
from scipy.ndimage import gaussian_filter

from fourierdither import FourierCombiner, FourierDitherWarning
from fourierdither._core.scatter import measure_variance

from ..skies import Stars, ccds, observe, output_grid, sample
from .uneven import FOUR, expose, light, star_list

STARS = star_list(128)


@pytest.mark.parametrize(("ratio", "size"), [(2.1, "small"), (0.4, "large")])
def test_misstated_errors_are_warned_of_with_their_ratio(ratio, size):
    frames = expose(lambda n, x, y: light(x, y, STARS))
    for frame in frames:
        frame.uncertainty.array /= ratio**2
    with pytest.warns(FourierDitherWarning, match=f"by {ratio} times.* 2 more.* too {size}"):
        FourierCombiner(frames, offsets=FOUR)


@pytest.mark.parametrize("noise", [True, False])
def test_a_crowded_field_is_not_taken_for_noise(noise):
    rng = np.random.default_rng(0)
    stars = np.column_stack([rng.uniform(-8, 104, (1500, 2)), 10 ** rng.uniform(1.5, 3.5, 1500)])
    frames = expose(lambda n, x, y: light(x, y, stars), size=96, noise=noise)
    assert (FourierCombiner(frames, offsets=FOUR).summary["scale"] == 1).all()


def test_the_rings_of_close_stars_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    x, y = np.mgrid[6:72:12, 6:72:12].reshape(2, -1) + rng.random((2, 36))
    clean = sample(Stars(x, y, 1e5), FOUR, 72)
    blurred = [gaussian_filter(c, blur) for c, blur in zip(clean, (0, 0.45, 0.3, 0), strict=True)]
    assert all(f.scale == 1 for f in FourierCombiner(observe(blurred, rng), offsets=FOUR)._frames)


@pytest.mark.parametrize("subtracted", [0, 5])
def test_pixels_are_not_masked_by_their_sign(subtracted):
    rng, stars = np.random.default_rng(0), STARS * [1, 1, 0.05]
    y, x = np.indices((128, 128))
    arrays = [rng.normal(rng.poisson(5 + light(x - dx, y - dy, stars)), 5) for dx, dy in FOUR]
    frames = ccds([array - subtracted for array in arrays])
    for frame, array in zip(frames, arrays, strict=True):
        frame.uncertainty = StdDevUncertainty(np.sqrt(np.where(array < 0, np.nan, array + 25)))
    frames[1].data[3, 3], frames[1].uncertainty.array[3, 3] = -900, np.nan
    combiner = FourierCombiner(frames, offsets=FOUR)
    assert list(combiner.summary["bad_pixels"]) == [0, 1, 0, 0]
    assert np.isnan(frames[0].uncertainty.array).any()
    result = combiner.combine(conserve_flux=False)
    truth = light(*output_grid(result), stars)
    sky = result.data[truth < 0.01].mean()
    assert sky + subtracted == pytest.approx(5, abs=0.15)
    assert (result.data - sky)[truth > 0.01].sum() == pytest.approx(truth.sum(), rel=0.01)


@pytest.mark.parametrize("wild", [0, 0.08])
def test_wild_pixels_do_not_raise_the_measured_noise(wild):
    rng = np.random.default_rng(0)
    data = rng.normal(100, 5, (200, 200)) + 900 * (rng.random((200, 200)) < wild)
    assert measure_variance(data, None, 100) == pytest.approx(25, rel=0.08)


@pytest.mark.parametrize("mean", [0.005, 0.03, 0.1, 0.3, 1, 5])
def test_the_measured_noise_of_few_photons(mean):
    counts = np.random.default_rng(0).poisson(mean, (200, 200))
    assert measure_variance(counts, None, 0) ** 0.5 == pytest.approx(mean**0.5, rel=0.3)
