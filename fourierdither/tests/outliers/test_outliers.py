"""Cosmic rays go, and undersampled stars stay."""

import numpy as np
import pytest
from astropy.table import Table
from scipy import ndimage, special

from fourierdither import FourierCombiner, FourierDitherWarning, read_frames
from fourierdither.datasets import simulate_field

from ..skies import (
    Stars,
    add_cosmic_rays,
    deviations,
    dithered_wcs,
    dithers,
    gaussians,
    observe,
    observe_through,
    output_grid,
    sample,
    through,
)
from .helpers import PATTERNS, combiner_of, medians, rms, standard_fields


def judge(field, k, rng):
    on_stars = np.array([frame.data > 1000 for frame in field.frames])
    hits = np.array(add_cosmic_rays(field.frames, rng))
    combiner = combiner_of(field, k)
    combiner.reject_outliers()
    flagged = np.array(combiner.outliers)
    figures = {"found": flagged[hits].mean(), "on stars": flagged[on_stars & ~hits].mean()}
    return figures, combiner


@PATTERNS
def test_cosmic_rays(count, k):
    rows = []
    for field, rng in standard_fields(count, k):
        figures, combiner = judge(field, k, rng)
        result = combiner.combine()
        rows.append({**figures, "chi": rms(deviations(result, field.truth(result)))})
    figures = medians(rows)
    assert figures["found"] >= (0.97 if count == 4 else 0.98)
    assert figures["on stars"] <= 0.002
    assert figures["chi"] <= (1.15 if count == 4 else 1.05)


def test_cosmic_rays_in_frames_without_uncertainties():
    rows = []
    for field, rng in standard_fields(4, 2):
        for frame in field.frames:
            frame.uncertainty = None
        rows.append(judge(field, 2, rng)[0])
    figures = medians(rows)
    assert figures["found"] >= 0.97
    assert figures["on stars"] <= 0.002


def boxed_gaussians(x0, y0, flux):
    """Stars of 1 px FWHM, integrated over square pixels."""

    def share(distance):
        return np.diff(special.ndtr((distance[..., None] + [-0.5, 0.5]) * 2.3548))[..., 0]

    return lambda x, y: sum(flux * share(x - a) * share(y - b) for a, b in zip(x0, y0, strict=True))


SHARP_STARS = {
    "sampled": lambda x, y: gaussians(x, y, 1e6, 1 / 2.3548),
    "integrated": lambda x, y: boxed_gaussians(x, y, 1e6),
    "diffracted": lambda x, y: Stars(x, y, 1e6, cutoff=1.4),
}


@pytest.mark.parametrize("kind", SHARP_STARS)
@pytest.mark.parametrize(("count", "k", "stars"), [(4, 2, 1), (4, 2, 9), (8, 2, 9), (9, 3, 4)])
def test_sharp_bright_stars_are_left_alone(kind, count, k, stars):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        side = round(stars**0.5)
        x, y = (np.mgrid[:side, :side].reshape(2, -1) + 0.5) * 26 + 8 + rng.random((2, stars))
        offsets = dithers(count, k, seed)
        light = sample(SHARP_STARS[kind](x, y), offsets, 26 * side + 16)
        combiner = FourierCombiner(observe(light, rng), offsets=offsets, subsample=k)
        combiner.reject_outliers()
        assert not np.any(np.array(combiner.outliers) & (np.array(light) > 10))


@pytest.fixture
def field():
    return simulate_field(4, shape=128, seed=7)


def test_a_track_goes_with_its_faint_wings(field):
    frame = field.frames[2]
    blank = ndimage.maximum_filter(frame.data, (9, 25)) < 190
    y, x = np.argwhere(blank[20:-20, 20:-20])[0] + 20
    frame.data[y, x - 8 : x + 8] += 3000
    frame.data[y + 1, x - 8 : x + 8] += 55  # five sigmas: alone, half would pass
    combiner = combiner_of(field)
    combiner.reject_outliers()
    found = combiner.outliers[2]
    assert found[y, x - 8 : x + 8].all()
    assert found[y + 1, x - 8 : x + 8].sum() >= 14
    assert sum(each.sum() for each in combiner.outliers) <= 36


@pytest.mark.parametrize("count", [4, 8])
def test_a_hit_on_top_of_a_star(count):
    offsets = dithers(count, 2, seed=5)
    light = sample(Stars([20.3, 43.8, 32], [21.1, 25.4, 44], 3e4), offsets, 64)
    frames = observe(light, np.random.default_rng(5))
    frames[0].data[44, 32] += light[0][44, 32]
    combiner = FourierCombiner(frames, offsets=offsets)
    combiner.reject_outliers()
    assert np.argwhere(combiner.outliers).tolist() == [[0, 44, 32]]
    assert combiner.summary["outliers"].tolist() == [1] + [0] * (count - 1)


def test_a_second_search_replaces_the_first_and_frames_are_untouched(field):
    hits = add_cosmic_rays(field.frames, np.random.default_rng(1))
    before = [frame.data.copy() for frame in field.frames]
    combiner = combiner_of(field)
    assert not np.any(combiner.outliers)
    plain = combiner.combine()
    combiner.reject_outliers()
    assert np.array(combiner.outliers)[np.array(hits)].mean() > 0.9
    combiner.reject_outliers(threshold=1e6)
    with pytest.warns(FourierDitherWarning, match="chi-square"):
        np.testing.assert_array_equal(combiner.combine().data, plain.data)
    np.testing.assert_array_equal([frame.data for frame in field.frames], before)
    assert all(frame.mask is None for frame in field.frames)


def test_workers_do_not_change_the_result():
    field = simulate_field(4, shape=300, seed=8)
    add_cosmic_rays(field.frames, np.random.default_rng(8))
    results = []
    for workers in (1, 3):
        combiner = FourierCombiner(field.frames, offsets="xcorr", workers=workers)
        combiner.reject_outliers()
        results.append(combiner.combine())
    np.testing.assert_array_equal(results[0].data, results[1].data)
    np.testing.assert_array_equal(*(result.uncertainty.array for result in results))


@pytest.mark.parametrize("fault", ["offset", "focus"])
def test_frames_that_disagree_on_their_sources(fault):
    field = simulate_field(8, shape=160, seed=9)
    if fault == "offset":
        field.offsets[3] += 0.3
    else:
        light = simulate_field(8, shape=160, seed=9, noise=False).frames[3].data
        field.frames[3].data += ndimage.gaussian_filter(light, 0.7) - light
    combiner = combiner_of(field)
    with pytest.warns(FourierDitherWarning, match="offsets or the PSF must differ"):
        combiner.reject_outliers()


def test_one_frame_cannot_disagree_with_itself():
    combiner = FourierCombiner(simulate_field(1, shape=64).frames, subsample=1)
    combiner.reject_outliers()
    assert not combiner.outliers[0].any()


def test_rejection_follows_distortion():
    sky, size = Stars.field(192, seed=4), 192
    wcss = dithered_wcs(size, dithers(4, 2, seed=4, steps=9), sip=4e-5)
    rng = np.random.default_rng(4)
    frames = observe_through(sky, wcss, size, rng)
    hits = np.array(add_cosmic_rays(frames, rng))
    combiner = FourierCombiner(frames, offsets="wcs")
    combiner.reject_outliers()
    assert np.sum(np.array(combiner.outliers) & ~hits) < 0.03 * hits.sum()
    result = combiner.combine(conserve_flux=False)
    assert rms(deviations(result, 100 + through(sky, result.wcs, result.shape, wcss[0]))) < 1.15


def test_blank_sky_in_hubble_frames(real_data):
    folder = real_data / "hst_uvis_box"
    table = Table.read(folder / "offsets.csv")
    combiner = FourierCombiner(
        read_frames(folder / "*_flc.fits"),
        offsets=np.column_stack([table["dx"], table["dy"]]),
        position=(247, 263),
        size=160,
    )
    combiner.reject_outliers()
    result = combiner.combine()
    x, y = output_grid(result)
    scores = (result.data - ndimage.median_filter(result.data, 9)) / result.uncertainty.array**0.5
    scores = scores[(np.hypot(x - 247, y - 263) > 12) & ~result.mask]
    figures = medians([{"scatter": scores.std(), "beyond 6 sigma": np.mean(np.abs(scores) > 6)}])
    assert 0.85 <= figures["scatter"] <= 1.15
    assert figures["beyond 6 sigma"] <= 1e-4
