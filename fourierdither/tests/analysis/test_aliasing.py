import warnings

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage

from fourierdither import FourierCombiner, FourierDitherWarning, read_frames
from fourierdither._analysis.aliasing import ALIASED, STAMP, measure_aliasing
from fourierdither._core.frame import Planes
from fourierdither.datasets import simulate_field


def highest_peaks(image, subsample):
    smooth = ndimage.median_filter(np.nan_to_num(image), 3)
    peaks = np.argwhere(smooth == ndimage.maximum_filter(smooth, np.multiply(subsample, 5)))
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")] // subsample
    last = np.floor_divide(image.shape, subsample) - STAMP // 2
    return peaks[((peaks >= STAMP // 2) & (peaks <= last)).all(axis=1)]


def measured(image, variance, mask, subsample):
    planes = Planes(image, variance, np.broadcast_to(False if mask is None else mask, image.shape))
    return measure_aliasing(planes, subsample, highest_peaks(image, subsample))


def response(*arguments):
    return measured(*arguments).response


def combine(field, subsample, **keywords):
    return FourierCombiner(field.frames, subsample=subsample, offsets=field.offsets).combine(
        **keywords
    )


def gaussian_stars(fwhm, subsample, size=96):
    """Sample Gaussian stars, of (y, x) widths in input pixels, on a grid finer by (Ky, Kx)."""
    rng = np.random.default_rng(0)
    y, x = (np.arange(size * k) / k for k in subsample)
    sigma = np.array(fwhm) / 2.355
    return sum(
        np.outer(
            np.exp(-(((y - y0) / sigma[0]) ** 2) / 2), np.exp(-(((x - x0) / sigma[1]) ** 2) / 2)
        )
        for y0, x0 in rng.uniform(14, size - 14, (5, 2))
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("k", [2, 3])
def test_proper_k_is_quiet(k, noise, seed):
    field = simulate_field(k * k, subsample=k, shape=128, noise=noise, seed=seed)
    result = combine(field, k, dtype="float32")
    assert result.meta["FDALIAS"] < ALIASED / 2
    assert response(result.data, None, None, (k, k)) < ALIASED / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["local", "global"])
def test_sharp_field_at_too_small_a_k_warns(method, seed):
    field = simulate_field(9, subsample=3, shape=192, seed=seed)
    with pytest.warns(FourierDitherWarning, match=r"Use subsample=3, which needs at least 9"):
        result = combine(field, 2, method=method)
    # An annular aperture that cuts off at 1.4 cycles per pixel passes 0.27 at 0.96.
    assert result.meta["FDALIAS"] == pytest.approx(0.27, abs=0.08)


def test_a_single_undersampled_frame_warns():
    way_out = "Use MosaicCombiner, or subsample=2, which needs at least 4"
    with pytest.warns(FourierDitherWarning, match=way_out):
        combine(simulate_field(1, shape=128), 1)


def test_only_the_aliased_axis_is_raised():
    found = measured(gaussian_stars((1.4, 1.4), (1, 2)), None, None, (1, 2))
    assert found.response > ALIASED
    assert found.enough == (2, 2)
    assert response(gaussian_stars((3, 1.4), (1, 2)), None, None, (1, 2)) < ALIASED


@pytest.mark.parametrize("place", [(300.2, 250.4), (13.6, 700.1), (880.3, 886.0)])
def test_a_lone_star_is_seen_anywhere_in_a_large_image(place):
    y, x = np.arange(900) - place[0], np.arange(1800) / 2 - place[1]
    image = 1e4 * np.outer(np.exp(-(y**2) / 0.7), np.exp(-(x**2) / 0.7))
    image += np.random.default_rng(0).normal(size=image.shape)
    mask = np.zeros(image.shape, bool)
    mask[int(place[0]) + 3, int(2 * place[1]) - 5] = True  # a bad pixel in its wing
    assert response(image, None, mask, (1, 2)) > ALIASED


@pytest.mark.parametrize("k", [2, 3])
def test_uneven_noise_is_not_aliasing(k):
    crowded = 0.55 * np.array(list(np.ndindex(k, k))) / k
    field = simulate_field(offsets=crowded * (0.6 if k == 2 else 1), subsample=k, shape=96)
    with pytest.warns(FourierDitherWarning, match="amplify the noise"):
        result = combine(field, k)
    assert response(result.data, None, result.mask, (k, k)) < ALIASED


@pytest.mark.parametrize("hits", [3, 60])
def test_cosmic_rays_are_not_aliasing(hits):
    field = simulate_field(shape=128)
    rng = np.random.default_rng(1)
    for frame in field.frames:
        frame.data[tuple(rng.integers(0, 128, (2, hits)))] += 10 ** rng.uniform(2, 5, hits)
    assert combine(field, 2).meta["FDALIAS"] < ALIASED


@pytest.mark.parametrize("k", [1, 2, 3, 8])
def test_images_without_sources(k):
    shape = (40 * k, 50 * k)
    noise = np.random.default_rng(k).normal(100, 10, shape)
    unequal_skies = noise + 50 * (np.indices(shape).sum(axis=0) % k)
    for image in (np.zeros(shape), np.full(shape, 7, "f4"), noise, unequal_skies):
        assert response(image, None, None, (k, k)) == 0


def test_nothing_to_measure():
    image = gaussian_stars((1, 1), (2, 2))
    assert measured(image[:47], None, None, (2, 2)) is None
    assert measured(image, None, np.ones(image.shape, bool), (2, 2)) is None
    assert measured(image * np.nan, None, None, (2, 2)) is None


@pytest.mark.parametrize("shape", [(48, 48), (49, 51), (48, 1101)])
def test_smallest_shapes(shape):
    assert response(np.ones(shape), np.ones(shape), None, (2, 2)) == 0


def test_a_large_image_is_only_sampled():
    # Too large to hold in memory, so this passes only if nothing copies it.
    image = np.broadcast_to(np.float32(1), (500_000, 500_000))
    planes = Planes(image, image, np.broadcast_to(False, image.shape))
    assert measure_aliasing(planes, (2, 2), np.array([[900, 900]])).response == 0


def test_hubble_uvis_is_well_sampled_at_2(real_data):
    folder = real_data / "hst_uvis_box"
    table = Table.read(folder / "offsets.csv", format="ascii.csv", comment="#")
    offsets = np.column_stack([table["dx"], table["dy"]])
    with warnings.catch_warnings(action="ignore", category=FourierDitherWarning):
        result = FourierCombiner(read_frames(folder / "*_flc.fits"), offsets=offsets).combine()
    assert result.meta["FDALIAS"] < ALIASED


@pytest.mark.filterwarnings("ignore:the chi-square is up to")
@pytest.mark.parametrize("region", [{}, {"position": (138, 130), "size": 64}])
def test_the_lone_star_of_a_hubble_line_dither_is_aliased_at_1_by_2(real_data, region):
    with warnings.catch_warnings(action="ignore", category=FourierDitherWarning):
        combiner = FourierCombiner(
            read_frames(real_data / "hst_ir_line"), subsample=(1, 2), **region
        )
        combiner.reject_outliers()
    with pytest.warns(FourierDitherWarning, match="still aliased .* Use MosaicCombiner"):
        assert combiner.combine().meta["FDALIAS"] > ALIASED
