"""The same data in every form that users have them, and with the usual blemishes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither import FourierCombiner, MosaicCombiner, write_superimage

from .skies import (
    BOX,
    INTERLACE,
    Stars,
    ccds,
    deviations,
    observe,
    output_grid,
    sample,
    tangent_wcs,
)
from .wcs_examples import CARDS, example_wcs, largest_error

METHODS = pytest.mark.parametrize("method", ["local", "global"])


@pytest.fixture(scope="module")
def sky():
    return Stars.field(96, 2)


@pytest.fixture(scope="module")
def arrays(sky):
    return sample(sky, BOX, 96)


@pytest.fixture
def frames(arrays):
    return observe(arrays, np.random.default_rng(0))


def combine(frames, method="local", **keywords):
    return FourierCombiner(frames, **{"offsets": BOX, **keywords}).combine(method=method)


def assert_same(result, wanted, rtol=1e-9):
    assert_allclose(result.data, wanted.data, rtol=0, atol=rtol * np.abs(wanted.data).max())
    assert_allclose(result.uncertainty.array, wanted.uncertainty.array, rtol=10 * rtol)
    assert_array_equal(result.mask, wanted.mask)


def test_every_kind_of_uncertainty(frames):
    wanted = combine(frames)
    kinds = [
        lambda v: StdDevUncertainty(np.sqrt(v)),
        lambda v: InverseVariance(1 / v),
        lambda v: StdDevUncertainty(np.sqrt(v) / 1000, unit="1000 electron"),
        lambda v: InverseVariance(1e6 / v, unit=u.Unit("1000 electron") ** -2),
    ]
    for frame, kind in zip(frames, kinds, strict=True):
        frame.uncertainty = kind(frame.uncertainty.array)
    assert_same(combine(frames), wanted)


@pytest.mark.filterwarnings("ignore:Not setting psf")
def test_counts_are_as_rates_and_rates_are_not_divided_twice(arrays):
    times = np.array([100, 400, 400, 100])
    counts = [
        observe([array * time / 100], np.random.default_rng(n), time, meta={"EXPTIME": time})[0]
        for n, (array, time) in enumerate(zip(arrays, times, strict=True))
    ]
    rates = [
        frame.divide(time * u.s, handle_meta="first_found")
        for frame, time in zip(counts, times, strict=True)
    ]
    assert rates[1].meta["EXPTIME"] == 400
    assert_same(combine(rates).multiply(100 * u.s), combine(counts))


def test_one_frame_has_a_mask_and_the_list_is_shuffled(frames, sky):
    frames[2].mask = np.random.default_rng(1).random((96, 96)) < 0.02
    frames[2].data[frames[2].mask] += 1e4
    result = combine(frames)
    assert np.abs(deviations(result, (sky(*output_grid(result)) + 100) / 4)).max() < 7
    order = [2, 3, 0, 1]
    assert_same(combine([frames[n] for n in order], offsets=BOX[order], reference=2), result, 1e-4)


def set_data(value):
    def spoil(frame, where):
        frame.data[where] = value

    return spoil


def set_variance(value):
    def spoil(frame, where):
        frame.data[where], frame.uncertainty.array[where] = 3e4, value

    return spoil


def mask_huge_value(frame, where):
    frame.data[where], frame.mask = 1e30, where


def mask_in_the_data(frame, where):
    frame.data = np.ma.array(np.where(where, 1e9, frame.data), mask=where)


def flag_top_bit(frame, where):
    frame.data[where], frame.mask = 1e9, where * np.uint32(1 << 31)


def set_weight(value):
    def spoil(frame, where):
        frame.data[where] = 3e4
        frame.uncertainty = InverseVariance(np.where(where, value, 1 / frame.uncertainty.array))

    return spoil


BLEMISHES = {
    "NaN": set_data(np.nan),
    "inf": set_data(np.inf),
    "-inf": set_data(-np.inf),
    "1e30": set_data(1e30),
    "least float32": set_data(np.finfo("f4").min),
    "masked 1e30": mask_huge_value,
    "masked array": mask_in_the_data,
    "top bit": flag_top_bit,
    "NaN error": set_variance(np.nan),
    "infinite error": set_variance(np.inf),
    "huge error": set_variance(1e20),
    "negative variance": set_variance(-1),
    "no weight": set_weight(0),
    "tiny weight": set_weight(1e-30),
}


@pytest.fixture(scope="module")
def blemished(arrays):
    """Return the places of some blemishes, and the result if they are simply masked."""
    where = np.zeros((96, 96), bool)
    where[40, 30] = where[43:45, 33:35] = True
    frames = observe(arrays, np.random.default_rng(0))
    frames[1].mask = where
    return where, combine(frames)


@pytest.mark.parametrize("kind", BLEMISHES)
def test_a_bad_value_is_as_a_masked_pixel(frames, blemished, kind):
    where, wanted = blemished
    BLEMISHES[kind](frames[1], where)
    assert_same(combine(frames), wanted, 1e-6)


def test_damage_stays_local(frames, blemished):
    result, clean = blemished[1], combine(frames, background=None, weights=None)
    frames[1].data[blemished[0]] = np.nan
    damaged = combine(frames, background=None, weights=None)
    x, y = output_grid(result)
    far = (np.abs(x - 28.5) > 20) | (np.abs(y - 43) > 20)
    assert_allclose(damaged.data[far], clean.data[far], atol=1e-9)
    assert np.abs(deviations(damaged, clean.data)).max() < 4
    assert_array_equal(damaged.mask[far], clean.mask[far])


@METHODS
def test_nothing_that_is_not_finite_comes_out(frames, method):
    for n, frame in enumerate(frames):
        frame.data[30:50, 30:50] = frame.data[:, 70 + n] = frame.data[0] = np.nan
    result = combine(frames, method)
    assert np.isfinite([result.data, result.uncertainty.array]).all()
    x, y = output_grid(result)
    assert result.mask[(np.abs(x - 39) < 6) & (np.abs(y - 39) < 6)].all()


def test_errors_of_zero_in_a_patch(frames):
    wanted = combine(frames, weights=None)
    frames[1].uncertainty.array[10:20, 60:70] = 0
    result = combine(frames, weights=None)
    assert_allclose(result.data, wanted.data)
    on_sky = wanted.uncertainty.array < 1.1 * np.median(wanted.uncertainty.array)
    assert_allclose(result.uncertainty.array[on_sky], wanted.uncertainty.array[on_sky], rtol=0.2)


@pytest.mark.filterwarnings("ignore:Not setting psf")
def test_large_values_are_not_blanks_where_all_are_large(frames):
    large = ccds([f.data * 1e28 for f in frames], [f.uncertainty.array * 1e56 for f in frames])
    assert_same(combine(large).divide(1e28), combine(frames))


@METHODS
def test_ones_dithered_by_several_pixels(method):
    arrays = np.ones((4, 60, 61))
    assert_allclose(combine(ccds(arrays), method, offsets=11 * INTERLACE).data, 1 / 4, rtol=1e-9)


def test_nothing_wraps_round():
    arrays = np.ones((4, 60, 61))
    arrays[:, :, -8:] = np.arange(100, 104)[:, None, None]
    result = combine(ccds(arrays), offsets=BOX + 5 * np.sign(BOX), background=None)
    assert_allclose(result.data[:, :30], 1 / 4, rtol=1e-9)


def test_one_wcs_written_in_three_ways(frames, tmp_path):
    results = []
    for kinds in (
        ["CD"] * 4,
        ["PC"] * 4,
        ["CROTA2"] * 4,
        ["CD beside CDELT", "PC", "CROTA2", "CD"],
    ):
        for frame, kind, offset in zip(frames, kinds, BOX, strict=True):
            frame.wcs, frame.meta = example_wcs(kind), fits.Header(CARDS[kind])
            frame.wcs.wcs.crpix += offset
        results.append(result := combine(frames, offsets="wcs"))
        assert_same(result, results[0], 1e-6)
        assert not set(result.header) & set(CARDS[kinds[0]])
        write_superimage(result, tmp_path / "super.fits", overwrite=True)
        written = WCS(fits.getheader(tmp_path / "super.fits"), fix=False)
        assert largest_error(written, result.shape, results[0].wcs) < 1e-6


@METHODS
def test_every_kind_of_array(frames, tmp_path, method):
    counts = np.clip(65_535 - np.array([frame.data for frame in frames]), 0, 65_535).round()
    wanted = combine(ccds(counts, 100.0), method)
    mapped = np.memmap(tmp_path / "frame.raw", ">f4", "w+", shape=(96, 96))
    mapped[...] = counts[2]
    mapped.flags.writeable = False
    forms = [
        counts[0].astype("u2"),
        counts[1].astype(">u2"),
        mapped,
        counts[3].astype("i4").T.copy().T,
    ]
    errors = StdDevUncertainty(np.full((96, 96), 10, ">u1"))
    meta = fits.Header({"BZERO": 32768, "BSCALE": 1, "BITPIX": 16})
    result = combine(
        [CCDData(form, unit="electron", uncertainty=errors, meta=meta) for form in forms], method
    )
    assert result.dtype == np.float32
    assert_same(result, wanted, 1e-6)
    assert not {"BZERO", "BSCALE", "BITPIX"} & set(result.header)


def test_views_that_run_backwards(frames):
    wanted = combine(frames)
    for frame in frames:
        frame.data = frame.data[::-1, ::-1].copy()[::-1, ::-1]
        frame.uncertainty = VarianceUncertainty(np.asfortranarray(frame.uncertainty.array))
    assert_same(combine(frames), wanted)


@METHODS
def test_a_single_row(method):
    def wave(x):
        return np.exp(-(((x - 40) / 1.7) ** 2))[None]

    frames = ccds([wave(np.arange(80) - dx) for dx in (0, 2.4)], 1.0, "MJy/sr")
    result = combine(frames, method, offsets=[(0, 0), (2.4, 0)], subsample=(1, 2))
    assert_allclose(result.data, wave(output_grid(result)[0][0]), atol=3e-5)


FORMS = {
    "array": lambda frame: frame.data,
    "Quantity": lambda frame: frame.data * frame.unit,
    "masked array": lambda frame: np.ma.array(frame.data, mask=frame.mask),
    "masked Quantity": lambda frame: Masked(frame.data * frame.unit, frame.mask),
    "Cutout2D": lambda frame: Cutout2D(frame.data, (47.5, 47.5), 96, wcs=frame.wcs),
}


@pytest.mark.parametrize("combiner", [FourierCombiner, MosaicCombiner])
@pytest.mark.parametrize("form", FORMS)
def test_images_that_are_no_ccddata(frames, form, combiner):
    for frame, offset in zip(frames, BOX, strict=True):
        frame.uncertainty = None
        frame.mask = np.eye(96, dtype=bool) & ("masked" in form)
        frame.wcs = tangent_wcs(96, shift=offset) if form == "Cutout2D" else None
    options = {"offsets": "wcs" if form == "Cutout2D" else BOX, "position": (48, 48), "size": 24}
    wanted = combiner(frames, **options).combine()
    result = combiner([FORMS[form](frame) for frame in frames], **options).combine()
    assert_array_equal(result.data, wanted.data)
    assert result.unit == (u.electron if "Quantity" in form else u.one)


def test_a_cube_is_a_list_of_frames(arrays):
    assert_array_equal(combine(np.array(arrays)).data, combine(ccds(arrays)).data)


def test_a_collection_of_files(frames, tmp_path):
    from ccdproc import ImageFileCollection

    for n, frame in enumerate(frames):
        frame.write(tmp_path / f"{n}.fits")
    assert_same(combine(ImageFileCollection(tmp_path)), combine(frames), 1e-6)
