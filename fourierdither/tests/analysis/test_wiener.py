import numpy as np
import pytest
from astropy.nddata import CCDData, VarianceUncertainty

from fourierdither import (
    FourierCombiner,
    FourierDitherWarning,
    read_frames,
    rectify,
    wiener_filter,
    write_superimage,
)
from fourierdither._analysis.masked_image import MaskedImage
from fourierdither._analysis.spectra import mean_spectrum
from fourierdither.datasets import simulate_field

from .helpers import noise_superimage, rms, turned


def combine(field, k=2):
    return FourierCombiner(field.frames, subsample=k, offsets=field.offsets).combine()


@pytest.fixture(scope="module")
def bright_sky():
    field = simulate_field(shape=192, sky=1e5)
    return field, combine(field)


def error_ratio(field, image):
    truth, good = field.truth(image), ~image.mask
    return rms((wiener_filter(image).data - truth)[good]) / rms((image.data - truth)[good])


def test_error_falls_where_the_sky_dominates(bright_sky):
    field, image = bright_sky
    assert error_ratio(field, image) < 0.8


def test_without_a_variance(bright_sky):
    field, image = bright_sky
    image = image.copy()
    image.uncertainty = None
    assert error_ratio(field, image) < 0.8
    assert wiener_filter(image).uncertainty is None


@pytest.mark.parametrize("zoom", [1, 0.5])
def test_after_rectifying(bright_sky, zoom):
    field, image = bright_sky
    assert error_ratio(field, rectify(image, turned(image, 23, zoom))) < 0.8


@pytest.mark.parametrize("seed", range(3))
def test_bright_stars_come_to_no_harm(seed):
    field = simulate_field(shape=128, seed=seed)
    image = combine(field)
    assert error_ratio(field, image) < 1
    y, x = np.unravel_index(np.where(image.mask, 0, image.data).argmax(), image.shape)
    assert error_ratio(field, image[: y + 1] if y > 128 else image[y:]) < 1
    image.mask[y, x] = True
    assert error_ratio(field, image) < 1


def test_gain_is_that_of_a_known_spectrum():
    rng = np.random.default_rng(0)
    radius = np.hypot(*np.meshgrid(np.fft.fftfreq(512), np.fft.fftfreq(512)))
    signal_power = 30 * np.exp(-((radius / 0.1) ** 2))
    signal = np.fft.ifft2(np.fft.fft2(rng.normal(size=radius.shape)) * signal_power**0.5).real
    noisy = signal + rng.normal(size=radius.shape)
    ideal = np.fft.ifft2(np.fft.fft2(noisy) * signal_power / (signal_power + 1)).real
    image = CCDData(noisy, unit="adu", uncertainty=VarianceUncertainty(np.ones(noisy.shape)))
    assert rms(wiener_filter(image).data - signal) == pytest.approx(rms(ideal - signal), rel=0.02)


def variance_ratio(field, k, prepare=lambda image: image):
    """Return the noise power in a filtered image, over what its variance says."""
    clean = prepare(combine(field, k))
    noise = prepare(noise_superimage(field))
    results = []
    for sign in (1, -1):
        image = clean.copy()
        image.data += sign * 300 * noise.data
        image.uncertainty = VarianceUncertainty(300**2 * noise.uncertainty.array)
        results.append(wiener_filter(image))
    good = ~clean.mask
    left = (results[0].data - results[1].data)[good] / 2
    return np.mean(left**2) / results[0].uncertainty.array[good].mean()


@pytest.mark.parametrize("k", [2, 3])
def test_variance_matches_the_noise(k):
    field = simulate_field(k * k, subsample=k, shape=192, noise=False)
    assert variance_ratio(field, k) == pytest.approx(1, abs=0.1)


def test_variance_for_a_poor_pattern():
    crowded = 0.2 * np.array(list(np.ndindex(3, 3)))
    field = simulate_field(offsets=crowded, subsample=3, shape=192, noise=False)
    with pytest.warns(FourierDitherWarning, match="amplify the noise"):
        assert variance_ratio(field, 3) == pytest.approx(1, abs=0.1)


def test_variance_on_finer_pixels():
    field = simulate_field(shape=192, noise=False)
    ratio = variance_ratio(field, 2, lambda image: rectify(image, turned(image, 23, 0.6)))
    assert ratio == pytest.approx(1, abs=0.1)


def test_masked_values_take_no_part(bright_sky):
    image = bright_sky[1][50:200, 50:200].copy()
    image.mask[70:74, 30:90] = True
    expected = wiener_filter(image)
    image.data[70:72, 30:90], image.data[72:74, 30:90] = 1e30, np.nan
    result = wiener_filter(image)
    assert np.array_equal(result.mask, image.mask)
    assert np.array_equal(result.data[~image.mask], expected.data[~image.mask])
    assert np.array_equal(result.data[image.mask], image.data[image.mask], equal_nan=True)


@pytest.mark.parametrize("shape", [(8, 8), (9, 301), (1001, 40)])
@pytest.mark.parametrize("level", [0, 7])
def test_flat_stays_flat(shape, level):
    image = CCDData(np.full(shape, level), unit="adu")
    assert wiener_filter(image).data == pytest.approx(image.data)
    image.uncertainty = VarianceUncertainty(np.ones(shape))
    assert wiener_filter(image).data == pytest.approx(image.data)


def test_flux_is_kept_and_blocks_leave_no_seams(monkeypatch):
    y, x = np.indices((300, 280))
    star = 100 * np.exp(-((x - 140.3) ** 2 + (y - 151.1) ** 2) / 8)
    image = CCDData(star, unit="adu", uncertainty=VarianceUncertainty(np.ones(star.shape)))
    whole = wiener_filter(image)
    assert whole.data.sum() == pytest.approx(star.sum(), rel=1e-6)
    assert np.unravel_index(whole.data.argmax(), star.shape) == (151, 140)
    monkeypatch.setattr("fourierdither._analysis.wiener._BLOCK", 70)
    assert np.abs(wiener_filter(image).data - whole.data).max() < 1e-9


@pytest.mark.parametrize("read", [CCDData.read, lambda path: read_frames(path)[0]])
def test_from_and_to_files(bright_sky, tmp_path, read):
    image = bright_sky[1]
    write_superimage(image, tmp_path / "super.fits")
    stored = read(tmp_path / "super.fits")
    before = stored.copy()
    result = wiener_filter(stored)
    assert np.array_equal(stored.data, before.data)
    assert np.array_equal(stored.uncertainty.array, before.uncertainty.array)
    assert "FDWIENER" not in stored.meta
    assert not np.shares_memory(result.mask, stored.mask)
    np.testing.assert_allclose(result.data, wiener_filter(image).data, rtol=1e-6)
    write_superimage(result, tmp_path / "filtered.fits")
    again = read(tmp_path / "filtered.fits")
    assert (again.unit, again.meta["OBJECT"]) == (image.unit, image.meta["OBJECT"])
    with pytest.raises(ValueError, match="filtered already"):
        wiener_filter(again)


def test_too_small():
    with pytest.raises(ValueError, match="too small"):
        wiener_filter(CCDData(np.ones((7, 50)), unit="adu"))


@pytest.mark.parametrize("tile", [(16, 16), (15, 21)])
def test_spectrum_of_a_wave_and_of_white_noise(tile):
    y, x = np.indices((200, 200))
    none = np.zeros(x.shape, bool)
    wave = np.cos(2 * np.pi * (3 * y / tile[0] - 5 * x / tile[1]))
    power = mean_spectrum(MaskedImage(wave, None, none), tile).power
    assert power[3, -5] == power[-3, 5] == pytest.approx(power.max())
    noise = np.random.default_rng(0).normal(0, 2, x.shape)
    assert np.median(mean_spectrum(MaskedImage(noise, None, none), tile).power) == pytest.approx(
        4, 0.03
    )
