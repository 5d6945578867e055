"""Rolls, mosaics, cubes, sparse fields and blemished detectors, against their true geometry."""

import numpy as np
import pytest
from scipy import ndimage

from fourierdither import FourierDitherWarning, RegistrationError, read_frames

from ..skies import BOX, INTERLACE, Stars, add_cosmic_rays, gaussians, observe, sample
from .helpers import Camera, misses, placed, report, shoot, star_list, worst


def shifted(rng, size, count, reach):
    return [Camera(size, rng.uniform(-reach, reach, 2) * (n > 0)) for n in range(count)]


def add_hot_clumps(frames, rng, share=0.002):
    shape = frames[0].shape
    hot = ndimage.uniform_filter((rng.random(shape) < share) * 10 ** rng.uniform(3, 4.5, shape), 2)
    for frame in frames:
        frame.data += hot


@pytest.mark.parametrize("header_errors", [(3, 0.1), None])
def test_any_roll(header_errors):
    rng = np.random.default_rng(1)
    rolls = (0, 17, 48, 95, 140, 180)
    cameras = [Camera(192, rng.uniform(-8, 8, 2) * (roll > 0), roll) for roll in rolls]
    frames = shoot(cameras, star_list(rng, 120, -40, 232), rng, header_errors=header_errors)
    add_cosmic_rays(frames, rng)
    placement = placed(frames)
    report(misses(placement, cameras).max(), 0.01)
    np.testing.assert_allclose(np.abs(placement.rolls), rolls, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_stars_on_a_rough_lattice(seed):
    rng = np.random.default_rng(seed)
    lattice = 23.5 + 12 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-0.5, 0.5, (25, 2))
    rolls = (0, 0.01, 17, 48, 90, 180)
    cameras = [Camera(96, rng.uniform(-8, 8, 2) * (roll > 0), roll) for roll in rolls]
    frames = shoot(cameras, (lattice, np.full(25, 1e5)), rng)
    add_cosmic_rays(frames, rng)
    assert misses(placed(frames), cameras).max() < 0.02


def test_other_scales_without_a_wcs():
    rng = np.random.default_rng(0)
    cameras = [Camera(192), Camera(192, (3, 4), 33, 1.5), Camera(192, (3, 4), -70, 0.6)]
    frames = shoot(cameras, star_list(rng, 200, -60, 252), rng, [2])
    assert misses(placed(frames), cameras).max() < 0.03


@pytest.mark.parametrize("header_errors", [(1, 0), None])
def test_a_mosaic_of_three_by_three(header_errors):
    rng = np.random.default_rng(0)
    cameras = [Camera(256, (-205.3 * i, -204.6 * j)) for j in range(3) for i in range(3)]
    frames = shoot(cameras, star_list(rng, 740, 0, 666), rng, header_errors=header_errors)
    report(misses(placed(frames), cameras).max(), 0.02)


def test_a_cube_of_one_drifting_star():
    drift = np.linspace(0, 0.2, 64)[:, None] * [1, -0.5]
    frames = observe(sample(Stars(15.3, 16.1, 1e5), drift, 32), np.random.default_rng(0))
    for frame in frames:
        frame.wcs = Camera(32).wcs()
    report(np.sqrt(np.mean(np.sum((placed(frames).offsets - drift) ** 2, axis=1))), 0.02)


def test_cutouts_of_a_few_pixels():
    rng = np.random.default_rng(0)
    cameras = shifted(rng, 7, 10, 0.3)
    frames = shoot(cameras, ([(3.2, 2.9)], [1e5]), rng, [(1.6, 2.2)])
    assert misses(placed(frames), cameras).max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_five_stars_among_cosmic_rays(seed):
    rng = np.random.default_rng(seed)
    cameras = shifted(rng, 256, 6, 8)
    frames = shoot(cameras, star_list(rng, 5, 20, 236, 3.7), rng, rng.uniform(1.1, 1.5, 6))
    add_cosmic_rays(frames, rng, 150 * 3.3 / 256**2)
    report(misses(placed(frames), cameras).max(), 0.05)


def test_a_night_with_a_small_telescope():
    """A meridian flip, a mirror, changing seeing, saturation, blemishes and a padded border."""
    rng = np.random.default_rng(1)
    cameras = [
        Camera(256, rng.uniform(-15, 15, 2) * (n > 0), 180.3 * (n > 2) + 0.1 * n, mirrored=n == 5)
        for n in range(6)
    ]
    frames = shoot(
        cameras, star_list(rng, 40, -20, 276, 3.3, 6), rng, rng.uniform(2.5, 4.5, (6, 2))
    )
    add_hot_clumps(frames, rng)
    for frame in frames:
        frame.data[:, 70:72] += 400
        frame.data, frame.uncertainty = np.minimum(frame.data, 16000), None
        frame.data[:20] = 0
    assert misses(placed(frames), cameras).max() < 0.05


@pytest.mark.parametrize("offsets", [BOX, INTERLACE], ids=["wide", "sub-pixel"])
def test_blemishes_never_overrule_the_wcs(offsets):
    rng = np.random.default_rng(0)
    cameras = [Camera(128, offset) for offset in offsets]
    frames = shoot(cameras, ([(0, 0)], [0]), rng, header_errors=(0, 0))
    add_hot_clumps(frames, rng)
    flat = ndimage.gaussian_filter(rng.normal(0, 200, (128, 128)), 4)
    for frame in frames:
        frame.data += flat
    with pytest.warns(FourierDitherWarning, match="WCS are kept"):
        assert worst(placed(frames), offsets) < 1e-6


def test_undithered_stars_do_overrule_it():
    rng = np.random.default_rng(2)
    cameras = shifted(rng, 128, 4, 0.1)
    frames = shoot(cameras, star_list(rng, 30, 0, 128), rng, header_errors=(3, 0))
    assert misses(placed(frames), cameras).max() < 0.01


@pytest.mark.parametrize(
    "sky",
    [
        gaussians(60, 70, 3e5, 4),
        lambda x, y: 3000 / (1 + np.exp((np.hypot(x - 80, y - 80) - 30) / 1.5)),
    ],
    ids=["galaxy", "planet"],
)
def test_one_broad_source_that_moves_over_hot_pixels(sky):
    rng, offsets = np.random.default_rng(0), 3 * BOX
    frames = observe(sample(sky, offsets, 160), rng)
    add_hot_clumps(frames, rng, 0.0005)
    assert worst(placed(frames), offsets) < 0.05


def test_a_cloudy_frame_is_left_out_or_keeps_its_wcs():
    rng = np.random.default_rng(0)
    cameras = shifted(rng, 96, 4, 5)
    frames = shoot(cameras, star_list(rng, 20, 0, 96), rng)
    frames[2] = observe([np.zeros((96, 96))], rng)[0]
    with pytest.warns(FourierDitherWarning, match="for frame 2: .* Going on without it"):
        assert list(misses(placed(frames), cameras) < 0.01) == [True, True, False, True]
    with pytest.raises(RegistrationError, match=r"the reference: .* Pass reference=\d"):
        placed(frames[2:] + frames[:2])
    for n in (0, 2):
        frames[n].wcs = cameras[n].wcs()
    with pytest.warns(FourierDitherWarning, match="offsets of frame 2, so those of the WCS"):
        assert misses(placed(frames), cameras).max() < 0.01


@pytest.mark.parametrize("count", [2, 5])
@pytest.mark.parametrize("step", [(1, 0), (0.4, -0.5), (-0.8, 0.8)])
def test_a_lone_target_a_pixel_from_where_the_headers_put_it(count, step):
    stated = np.vstack([(0, 0), (0, 0), BOX[1:]])[:count]
    true = stated + np.outer(np.arange(count) == 1, step)
    frames = observe(sample(gaussians(30.2, 33.4, 4e4, 0.9), true, 64), np.random.default_rng(0))
    for frame, offset in zip(frames, stated, strict=True):
        frame.wcs = Camera(64, offset).wcs()
    assert worst(placed(frames), true) < 0.05


def test_a_shuffled_raster_without_a_wcs():
    rng = np.random.default_rng(0)
    cells = np.indices((5, 5)).reshape(2, -1).T[np.r_[0, 1 + rng.permutation(24)]]
    cameras = [Camera(96, -70.3 * cell) for cell in cells]
    frames = shoot(cameras, star_list(rng, 800, 0, 380, 3.7), rng)
    report(misses(placed(frames), cameras).max(), 0.05)


def test_good_headers_hold_thin_overlaps(real_data):
    """The headers of these 2MASS tiles, with pixels of 1 arcsec, are good to 0.1 arcsec."""
    frames = read_frames(real_data / "twomass_m17")
    stated, corners = placed(frames, "wcs").maps, [(0, 0), (0, 1023), (511, 0), (511, 1023)]
    frames[5].wcs.wcs.crpix += (7, -4)  # one bad header must not loosen the others
    moves = [
        new(corners) - old(corners) for new, old in zip(placed(frames).maps, stated, strict=True)
    ]
    report(np.linalg.norm(moves - moves[0].mean(axis=0), axis=-1).max(), 0.25)


@pytest.mark.parametrize("steps", [(0, 35.5, 70), (0, 56.2)])
def test_a_lattice_does_not_overrule_good_headers(steps):
    rng, cameras = np.random.default_rng(1), [Camera(80, (-step, 0)) for step in steps]
    lattice = (5, 19) + 14 * np.indices((10, 4)).reshape(2, -1).T + rng.random((40, 2))
    frames = shoot(cameras, (lattice, np.full(40, 5e4)), rng, header_errors=(0, 0))
    assert misses(placed(frames), cameras).max() < 0.01


def test_blends_do_not_move_unmoved_frames():
    rng, cameras = np.random.default_rng(0), [Camera(128)] * 3
    places, fluxes = star_list(rng, 12, 12, 116, 5, 6)
    stars = np.vstack([places, places[:2] + np.array([0, 6])]), np.r_[fluxes, 0.8 * fluxes[:2]]
    frames = shoot(cameras, stars, rng, [(5, 5), (5, 7), (5, 7.5)])
    assert misses(placed(frames), cameras).max() < 0.05
