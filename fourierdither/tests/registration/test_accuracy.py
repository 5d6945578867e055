"""Offsets from the pixels, against the true ones."""

import numpy as np
import pytest
from astropy.table import Table

from fourierdither import FourierCombiner, FourierDitherWarning, RotationError, read_frames
from fourierdither.datasets import simulate_field

from ..skies import (
    Stars,
    add_cosmic_rays,
    add_defects,
    dithered_wcs,
    dithers,
    error,
    gaussians,
    observe,
    observe_through,
    sample,
)
from .helpers import misplaced_field, placed, worst


@pytest.mark.parametrize(("count", "k", "limit"), [(4, 2, 0.0032), (8, 2, 0.003), (12, 3, 0.002)])
def test_the_standard_field(count, k, limit):
    """The limits lie a third above the manual's figures, which rounding and libraries can move."""
    clean, hit = [], []
    for seed in range(6 if count == 4 else 2):
        field = misplaced_field(count, k, seed, wcs=seed % 2)
        clean.append(worst(placed(field.frames), field.offsets))
        add_cosmic_rays(field.frames, np.random.default_rng(seed))
        hit.append(worst(placed(field.frames), field.offsets))
    print(f"worst offset error {max(clean):.4f} px, and {max(hit):.4f} px with cosmic rays")
    assert max(*clean, *hit) < limit


@pytest.mark.parametrize(("count", "k", "seed"), [(4, 2, 0), (4, 2, 1), (5, 2, 2), (9, 3, 3)])
def test_correct_headers_are_kept(count, k, seed):
    field = simulate_field(count, subsample=k, noise=False, seed=seed)
    result = FourierCombiner(field.frames, subsample=k).combine()
    print(f"error {error(result, field.truth(result)):.2g}")
    assert error(result, field.truth(result)) <= 1e-4


@pytest.mark.parametrize("count", [4, 8])
def test_reported_errors_match_the_scatter_of_repeats(count):
    offsets = dithers(count, 2, seed=1)
    light = sample(Stars.field(128, seed=1), offsets, 128)
    found, errors = [], []
    for seed in range(64 // count):
        frames = observe(light, np.random.default_rng(seed))
        placement = placed(frames)
        found.append(placement.offsets[1:])
        errors.append(placement.errors[1:])
    ratio = np.sqrt(np.mean(np.square(errors)) / np.var(found, axis=0, ddof=1).mean())
    print(f"reported over repeated {ratio:.2f}")
    assert 1 / 1.5 < ratio < 1.5
    summary = FourierCombiner(frames).summary
    np.testing.assert_array_equal(np.c_[summary["dx_err"], summary["dy_err"]][1:], errors[-1])


def crowd(size, rng):
    count = size**2 // 25
    return Stars(*rng.uniform(-10, size + 10, (2, count)), 10 ** rng.uniform(2.5, 4.5, count))


SKIES = {
    "crowded": (lambda rng: crowd(96, rng), 0.01),
    "cluster": (
        lambda rng: Stars(*rng.normal(48, 7, (2, 150)), 10 ** rng.uniform(3, 5, 150)),
        0.01,
    ),
    "one star": (lambda rng: Stars(45.3, 51.8, 1e5), 0.02),
    "galaxy with a core": (lambda rng: gaussians(47, 50, [3e6, 1e6], [14, 5]), 0.04),
    "featureless galaxy": (lambda rng: gaussians(47, 50, 1e7, 12), 0.04),
    "disc": (
        lambda rng: lambda x, y: 2e4 * np.exp(-np.hypot(3, np.hypot(x - 47, 1.4 * y - 70)) / 20),
        0.04,
    ),
}


@pytest.mark.parametrize("kind", SKIES)
def test_other_skies(kind):
    make, limit = SKIES[kind]
    rng, offsets = np.random.default_rng(3), dithers(4, 2, seed=3, steps=6)
    assert worst(FourierCombiner(observe(sample(make(rng), offsets, 96), rng)), offsets) < limit


@pytest.mark.filterwarnings("ignore:the pixels fix the offset")
@pytest.mark.parametrize("kind", SKIES)
def test_other_skies_under_cosmic_rays(kind):
    """A hit on the only source does harm, and the reported errors must own up to it."""
    rng, offsets = np.random.default_rng(3), dithers(4, 2, seed=3, steps=6)
    frames = observe(sample(SKIES[kind][0](rng), offsets, 96), rng)
    add_cosmic_rays(frames, rng)
    combiner = FourierCombiner(frames)
    assert worst(combiner, offsets) < min(4 * combiner._prepared.placement.errors.max(), 0.1)


@pytest.mark.parametrize("wcs", [False, True])
def test_hot_pixels_that_stay_put(wcs):
    field = misplaced_field(4, 2, seed=4, wcs=wcs)
    rng = np.random.default_rng(4)
    hot = (rng.random((256, 256)) < 0.01) * 10 ** rng.uniform(2, 4.5, (256, 256))
    hot[:, 77] += 300
    for frame in field.frames:
        frame.data += hot
    assert worst(FourierCombiner(field.frames), field.offsets) < 0.01


def test_masked_pixels_have_no_say():
    field = misplaced_field(4, 2, seed=5, wcs=False)
    add_defects(field.frames, np.random.default_rng(5), share=0.04)
    assert worst(FourierCombiner(field.frames), field.offsets) < 0.01


@pytest.mark.parametrize("size", [150, 540])
def test_steps_of_a_third_of_the_frame(size):
    offsets = dithers(4, 2, seed=6, steps=0) + size // 3 * np.array(
        [(0, 0), (1, 0), (0, -1), (1, -1)]
    )
    frames = simulate_field(offsets=offsets, shape=size, seed=6).frames
    for frame in frames:
        frame.wcs = None
    assert worst(FourierCombiner(frames), offsets) < 0.01


@pytest.mark.parametrize("stated", [True, False])
def test_unequal_skies_and_exposures(stated):
    offsets, times = dithers(4, 2, seed=7, steps=6), (1, 4, 1, 0.5)
    light = sample(Stars.field(192, seed=7), offsets, 192)
    light = [(a + sky) * t for a, sky, t in zip(light, (100, 130, 80, 150), times, strict=True)]
    frames = observe(light, np.random.default_rng(7), sky=0)
    for frame, time in zip(frames, times, strict=True):
        frame.meta.update({"EXPTIME": time} if stated else {})
    combiner = FourierCombiner(frames)
    np.testing.assert_allclose(combiner._inputs().scales * times, 1, atol=0.01)
    assert worst(combiner, offsets) < 0.008


@pytest.mark.parametrize("scale", [1e-18, 1e12])
def test_frames_without_uncertainties_in_any_unit(scale):
    field = misplaced_field(4, 2, seed=8, wcs=False, shape=192)
    add_cosmic_rays(field.frames, np.random.default_rng(8))
    for frame in field.frames:
        frame.uncertainty = None
        frame.data = (frame.data * scale).astype(np.float32)
    assert worst(FourierCombiner(field.frames), field.offsets) < 0.02


def test_many_frames_and_another_reference():
    field = misplaced_field(17, 2, seed=9, wcs=False, shape=128)
    assert (
        worst(FourierCombiner(field.frames, reference=5), field.offsets - field.offsets[5]) < 0.01
    )


def test_wrong_headers_keep_their_distortion():
    sky, size = Stars.field(256, seed=10), 256
    wcss = dithered_wcs(size, dithers(4, 2, seed=10, steps=9), sip=3e-5)
    frames = observe_through(sky, wcss, size)
    right = FourierCombiner(frames, offsets="wcs")
    for frame, slip in zip(frames[1:], [(0.1, -0.2), (-3.3, 0.1), (0.05, 0.1)], strict=True):
        frame.wcs = frame.wcs.deepcopy()
        frame.wcs.wcs.crval += np.array(slip) * 0.05 / 3600
    mended = FourierCombiner(frames)
    assert worst(mended, right.offsets) < 0.003
    assert error(mended.combine(), right.combine().data) < 3e-3


@pytest.mark.parametrize("offsets", ["auto", "xcorr"])
def test_a_region_registers_on_its_own_source(offsets):
    field = simulate_field(shape=192, seed=10)
    path = field.offsets + np.arange(4)[:, None] * [2.05, -2.95]
    for frame, comet in zip(field.frames, sample(Stars(96, 96, 1e6), path, 192), strict=True):
        frame.data += comet
        frame.uncertainty.array += comet
    combiner = FourierCombiner(field.frames, offsets=offsets, position=(96, 96), size=24)
    assert worst(combiner, path) < 0.02


@pytest.mark.parametrize(("offsets", "size"), [("xcorr", 96), ("auto", 48), ("auto", 200)])
def test_a_tracked_target_among_cosmic_rays(real_data, offsets, size):
    frames = read_frames(real_data / "hst_uvis_box" / "*_flc.fits")
    table = Table.read(real_data / "hst_uvis_box" / "offsets.csv")
    combiner = FourierCombiner(frames, offsets=offsets, position=(247, 263), size=size)
    distances = np.hypot(*(combiner.offsets.T - [table["dx"], table["dy"]]))[1:]
    print(f"rms distance {np.sqrt(np.mean(distances**2)):.4f} px")
    assert np.sqrt(np.mean(distances**2)) < 0.05


def rms_distance(placement, offsets):
    distance = np.sqrt(np.mean(np.sum((placement.offsets - offsets)[1:] ** 2, axis=1)))
    print(f"rms distance {distance:.4f} px")
    return distance


def test_a_tracked_target_is_followed_with_no_option(real_data):
    table = Table.read(real_data / "hst_uvis_box" / "offsets.csv")
    with pytest.warns(FourierDitherWarning, match="the frames are aligned on it"):
        placement = placed(read_frames(real_data / "hst_uvis_box" / "*_flc.fits"))
    assert rms_distance(placement, np.c_[table["dx"], table["dy"]]) < 0.05


def test_a_lone_real_star(real_data):
    placement = placed(read_frames(real_data / "hst_ir_line"), "xcorr")
    assert rms_distance(placement, [(0, 0), (3.28, 3.27), (6.70, 6.48)]) < 0.05


@pytest.mark.filterwarnings("ignore:.*saturat")
def test_a_drifting_field_with_trailed_frames(real_data):
    table = Table.read(real_data / "ground_drift" / "centroids.csv")
    placement = placed(read_frames(real_data / "ground_drift" / "*.FITS"))
    centroids = np.c_[table["dx"], table["dy"]]
    assert rms_distance(placement, centroids) < 0.05
    # The centroids have errors of their own, of about 0.01 px where the frame is not trailed.
    assert np.all(np.abs(placement.offsets - centroids) < 2 * np.hypot(placement.errors, 0.01))


def test_lorri_frames_agree_better_than_by_their_headers(real_data):
    frames = read_frames(real_data / "lorri_proxima")
    with pytest.raises(RotationError, match=r"-0\.06\d* deg.*max_rotation=0\.1"):
        FourierCombiner(frames)
    header, pixels = (FourierCombiner(frames, offsets=o, max_rotation=0.1) for o in ("wcs", "auto"))
    for combiner in (header, pixels):
        combiner.reject_outliers()
    print("headers off by", np.hypot(*(pixels.offsets - header.offsets).T).round(3))
    assert worst(pixels, header.offsets) < 0.14
    assert pixels.summary["chi2"].mean() < header.summary["chi2"].mean()
