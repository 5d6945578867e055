"""The profile and the blurs, against the PSFs that the frames were made with."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from fourierdither import read_frames
from fourierdither._core.profile import Profile

from ..mosaic.helpers import PATTERNS, StarGrid, star_profile
from ..skies import BOX, add_cosmic_rays, gaussians, observe, sample
from .helpers import blurs, expose, gaussian_fwhm, light, measure, rows_at, scattered, table

ROUND = np.array([1.0, 0, 1])
SEEING = np.array([0.1, 0.45, 0.2, 0.33])
LONE = [(23.3, 24.6, 1e5)]


def are_equal(found):
    return all(np.array_equal(b.terms, found.blurs[0].terms[:1]) for b in found.blurs)


@pytest.mark.parametrize(("pattern", "side"), [("box", 5), ("four rolls", 5), ("box", 1)])
def test_the_seeing_of_undersampled_stars(pattern, side):
    frames = StarGrid(side=side).frames(*PATTERNS[pattern], np.random.default_rng(0), SEEING)
    found = measure(frames)
    assert found.catalogue.is_star.sum() == side**2
    error = blurs(found) - SEEING[:, None] ** 2 * ROUND
    assert_allclose(error - error.mean(axis=0), 0, atol=0.01 if side > 1 else 0.015)


@pytest.mark.parametrize(("pattern", "side"), [("box", 5), ("four rolls", 5), ("3-point line", 1)])
def test_pixel_phases_make_no_blur(pattern, side):
    assert are_equal(
        measure(StarGrid(side=side).frames(*PATTERNS[pattern], np.random.default_rng(1)))
    )


@pytest.mark.parametrize("name", ["lorri_proxima", "hst_ir_line", "irac_dithers"])
def test_steady_cameras_have_equal_blurs(real_data, name):
    found = measure(read_frames(real_data / name))
    assert found.profile is not None
    assert are_equal(found)


@pytest.mark.parametrize(("count", "size", "tolerance"), [(12, 96, 0.03), (150, 112, 0.12)])
def test_trails_and_defocus_among_hits(count, size, tolerance):
    matrices = np.array([(0.6, 0, 0.6), (1.1, 0.3, 0.8), (0.6, 0, 0.6), (2.4, 0, 2.4)])
    frames = expose(scattered(count, size), size, matrices)
    add_cosmic_rays(frames, np.random.default_rng(0))
    found = measure(frames, BOX)
    assert_allclose(
        blurs(found) - blurs(found)[0], matrices - matrices[0], atol=0.02, rtol=tolerance
    )
    assert_allclose(
        found.profile.at(0, 0, blurs(found)[0]), light([(8, 8, 1)], 16)[8, 8], rtol=0.06
    )


@pytest.mark.parametrize("cutoff", [0.3, 0.45, 0.7, 1.4])
def test_optics_of_any_sampling(cutoff):
    frames = StarGrid(side=4, size=72, cutoff=cutoff).frames(
        *PATTERNS["box"], np.random.default_rng(0)
    )
    found = measure(frames)
    truth = star_profile(cutoff)[3::3, 3::3][95:160, 95:160]
    assert found.catalogue.is_star.sum() == 16
    assert are_equal(found)
    assert found.profile.fwhm() == pytest.approx(
        gaussian_fwhm(truth) / 4, rel=0.08 if cutoff < 1 else 0.2
    )


def test_a_trail_that_the_finder_passes_over():
    frames = expose(scattered(12, 128, faintest=2e4), 128)
    frames[2].data = ndimage.uniform_filter1d(frames[2].data, 7)
    found = measure(frames, BOX)
    # A trail has the variance 4, and a flat top that a Gaussian fits as wider.
    xx, xy, yy = blurs(found)[2] - blurs(found)[0]
    assert 3.5 < xx < 6.5
    assert_allclose([xy, yy], 0, atol=0.15)
    flux = table(found, "flux")[found.catalogue.is_star]
    assert np.median(flux[:, 2] / flux[:, 0]) == pytest.approx(1, abs=0.015)


def test_broad_stars_are_binned():
    matrices = np.outer([30, 36, 30, 30], ROUND)
    stars = [(50.2, 60.7, 3e6), (140.5, 55.1, 2e6), (100.1, 150.3, 4e6)]
    found = measure(expose(stars, 200, matrices), BOX)
    assert found.profile.fwhm(blurs(found)[0]) == pytest.approx(2.355 * 30.4**0.5, rel=0.02)
    assert_allclose(blurs(found) - blurs(found)[0], matrices - matrices[0], atol=0.4)


def test_a_misplaced_or_clouded_frame_is_not_blurred():
    frames = expose(LONE, 48)
    frames[2].data = 100 + (frames[2].data - 100) / 2
    assert are_equal(measure(frames, np.add(BOX, [(0, 0), (0.7, -0.5), (0, 0), (0, 0)])))


@pytest.mark.parametrize("charge", [3e3, 1e4, 1e5])
@pytest.mark.parametrize("step", [0, 1, 2])
def test_a_hit_on_a_lone_star_is_no_blur(step, charge):
    frames = expose(LONE, 48)
    frames[0].data[25, 23 + step] += charge
    found = measure(frames, BOX)
    assert found.profile is not None
    assert np.ptp(blurs(found), axis=0).max() < 0.01


def test_a_psf_that_changes_over_the_field():
    def matrix(x, y):
        return 0.5 + 0.6 * (x / 200) ** 2, 0.15 * (y / 100 - 1), 0.5 + 0.3 * x / 200

    found = measure(expose(scattered(120, 200), 200, [matrix] * 2, BOX[:2]), BOX[:2])
    places = np.array([(30, 30), (170, 40), (100, 100), (40, 170), (170, 170)])
    for blur in found.blurs:
        error = blur.at(places) - np.transpose(matrix(*places.T))
        assert_allclose(error - error[2], 0, atol=0.04)


@pytest.mark.parametrize("stars", [scattered(20, 128), []], ids=["stars", "no star"])
@pytest.mark.parametrize("side", [2, 4])
def test_larger_pixels_blur(stars, side):
    frames = expose(stars, 128)
    (frames[3],) = observe([light(stars, 128, BOX[3]).reshape((128 // side, side) * 2).sum((1, 3))])
    found = measure(frames, BOX, sides=[1, 1, 1, side])
    assert_allclose(
        blurs(found)[3] - blurs(found)[0], (side**2 - 1) / 12 * ROUND, rtol=0.15, atol=0.04
    )
    assert (found.profile is None) == (len(stars) == 0)


def test_two_stars_among_galaxies():
    rng, sources = np.random.default_rng(0), np.mgrid[20:160:30, 20:160:30].reshape(2, -1).T
    sizes = np.append([0, 0], rng.uniform(0.5, 5, 23))
    images = [
        sum(
            light([(*place, 4e4)], 160, offset, (0.6 + size) * ROUND)
            for place, size in zip(sources, sizes, strict=True)
        )
        for offset in BOX
    ]
    found = measure(observe(images, rng), BOX)
    assert_array_equal(found.catalogue.is_star[rows_at(found, sources)], sizes == 0)
    assert found.profile.fwhm() == pytest.approx(gaussian_fwhm(light([(10, 10, 1)], 21)), rel=0.03)
    assert are_equal(found)


def test_a_planet_and_hits_are_no_stars():
    def planet(x, y):
        disc = 2000 / (1 + np.exp(np.clip(np.hypot(x - 40, y - 40) - 12, -9, 9) / 0.5))
        return disc + gaussians([36, 45], [43, 37], 2e4, [1.0, 1.8])(x, y)

    rng = np.random.default_rng(0)
    for images in sample(planet, BOX, 80), np.zeros((4, 80, 80)):
        frames = observe(images, rng)
        add_cosmic_rays(frames, rng)
        found = measure(frames, BOX)
        assert found.profile is None
        assert not found.catalogue.is_star.any()


def test_the_fwhm_is_that_of_the_best_gaussian():
    profile, (y, x) = Profile((0.5, 0.4, 0.1), (0.3, 1.5, 6.0)), np.mgrid[-80:81, -80:81] / 10
    width = gaussian_fwhm(profile.at(x, y, (0.2, 0, 0.2))) / 10
    assert profile.fwhm((0.2, 0, 0.2)) == pytest.approx(width, rel=0.005)
    assert Profile((1.0,), (4.0,)).fwhm() == pytest.approx(4 * np.sqrt(2 * np.log(2)), rel=1e-4)
