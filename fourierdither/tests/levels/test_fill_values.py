"""Values that stand for missing data are masked, and measured values never are."""

import numpy as np
import pytest
from astropy.nddata import NDData
from numpy.testing import assert_array_equal

from fourierdither import FourierCombiner, FourierDitherWarning, MosaicCombiner
from fourierdither._core.lazy import Held
from fourierdither._core.parallel import Runner
from fourierdither._nddata.frames import to_frames

from .uneven import FOUR, SIGMA, SKY, expose, light, star_list

Y, X = np.indices((128, 128))
SCENE = light(X, Y, star_list(128))
HOLES = {
    "scattered": np.random.default_rng(0).random((128, 128)) < 0.02,
    "rows": (Y > 40) & (Y < 47),
    "rim": np.hypot(X - 64, Y - 64) > 78,
    "most": X > 30,
    "few": (abs(X - 8) < 2) & (abs(Y - 8) < 2),
}


def masked(data):
    bad = to_frames([NDData(data)], Runner())[0].bad
    return np.zeros(data.shape, bool) if bad is None else bad[:, :]


@pytest.mark.parametrize("holes", HOLES)
@pytest.mark.parametrize(("value", "dtype"), [(0, "u2"), (0, "f4"), (-999, ">f4"), (-32768, "i4")])
def test_a_fill_below_the_sky(holes, value, dtype):
    data = np.random.default_rng(1).poisson(SCENE + 40).astype(dtype)
    data[HOLES[holes]] = value
    assert_array_equal(masked(data), HOLES[holes])


@pytest.mark.parametrize("holes", ["scattered", "rows", "rim"])
@pytest.mark.parametrize(("value", "sky"), [(0, 0), (0, 5), (-99.9, 100), (1e6, 100)])
def test_a_fill_in_or_above_a_sky_of_real_numbers(holes, value, sky):
    data = np.random.default_rng(1).normal(SCENE + sky, 5).astype("f4")
    data[HOLES[holes]] = value
    assert_array_equal(masked(data), HOLES[holes])


def test_padding_of_whole_counts_whose_sky_was_subtracted():
    data = np.random.default_rng(1).normal(SCENE, 5).round().astype("i4")
    assert not masked(data).any()
    data[:, :9] = 0
    assert_array_equal(masked(data), X < 9)
    image = NDData(data)
    image._data = Held(data)
    assert_array_equal(to_frames([image], Runner())[0].bad[3::7, 4::3], (X < 9)[3::7, 4::3])


@pytest.mark.parametrize("mean", [0, 0.003, 0.03, 0.5, 3, 8])
@pytest.mark.parametrize("stars", [0, 1e-3, 1])
def test_zeros_of_a_photon_counter_are_kept(mean, stars):
    rng = np.random.default_rng(2)
    counts = rng.poisson(mean + stars * SCENE)
    for data in counts, counts / rng.normal(300, 3, counts.shape), counts - float(mean):
        assert not masked(data).any()


@pytest.mark.parametrize("sky", [-8, 0, 8])
def test_a_sky_clipped_at_zero_is_kept(sky):
    assert not masked(np.random.default_rng(2).normal(SCENE + sky, 5).clip(0)).any()


def test_simulations_without_noise_are_kept():
    for data in (
        SCENE,
        SCENE + 100,
        7.0 * (X > 90),
        np.random.default_rng(0).normal(SCENE, 0.2).round(),
    ):
        assert not masked(data).any()


@pytest.mark.parametrize("combiner", [FourierCombiner, MosaicCombiner])
def test_zeros_leave_no_mark_and_one_note(combiner):
    frames = expose(lambda n, x, y: 0 * x, size=64)
    for n, frame in enumerate(frames):
        frame.data[10 + 12 * n : 12 + 12 * n, 20:40] = 0
    with pytest.warns(FourierDitherWarning, match="exactly 0 .* 1.0% .* masked") as caught:
        result = combiner(frames, offsets=FOUR).combine(conserve_flux=False)
    assert len(caught) == 1
    assert abs(np.mean(result.data[~result.mask]) - SKY) < 0.03 * SIGMA


def test_saturated_pixels_are_kept_apart_from_flagged_ones():
    frames = expose(lambda n, x, y: light(x, y, [(30.3, 34.1, 3e5)]), size=64)
    frames[0].data[5, 5], frames[0].mask = 1e6, (X == 5)[:64, :64]
    frame = MosaicCombiner(frames, offsets=FOUR, saturation=9000)._frames[0]
    assert_array_equal(frame.read_saturated(frame.box), (frame.data >= 9000) & ~frames[0].mask)
