"""Frames whose PSFs differ, and the one PSF of their mosaic."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import block_reduce

from fourierdither import MosaicCombiner

from ..skies import observe, tangent_wcs
from .helpers import PATTERNS, TRAILS, StarGrid, disc, measure_star, seeing, star_grid_figures


@pytest.mark.parametrize(
    ("pattern", "blurs", "difference", "noise"),
    [
        ("box", seeing(4), 0.03, 1.15),
        ("3-point line", seeing(3), 0.055, 1.15),
        ("four rolls", seeing(4), 0.05, 1.35),
        ("box", TRAILS, 0.03, 1.15),
        ("four rolls", TRAILS, 0.05, 1.35),
        ("four rolls", 0.0, 0.035, 1.35),
    ],
    ids=["box seeing", "line seeing", "rolls seeing", "box trails", "rolls trails", "rolls steady"],
)
def test_all_stars_have_one_shape(pattern, blurs, difference, noise):
    grid = StarGrid()
    frames = grid.frames(*PATTERNS[pattern], rng=np.random.default_rng(0), blurs=blurs)
    combiner = MosaicCombiner(frames)
    combiner.reject_outliers()
    found, mosaic = star_grid_figures(grid, frames, combiner, blurs), combiner.combine()
    assert found["difference"] < difference
    assert found["noise"] < noise
    assert 0.95 < found["fwhm"] < 1.07
    # Photon noise alone moves the worst of 25 fluxes by 0.5%.
    assert found["flux"] < 0.01
    mean, middle = grid.stamps(mosaic.data, mosaic).mean(axis=0), len(mosaic.psf) // 2
    psf = mosaic.psf[middle - 8 : middle + 9, middle - 8 : middle + 9]
    assert np.abs(psf / psf.sum() - mean).max() < 0.02 * mean.max()


def test_panels_of_different_seeing_have_one_width():
    grid = StarGrid(side=9, size=72)
    panels = [np.add(PATTERNS["box"][0], (step, 0)) for step in (-24, 24)]
    frames = grid.frames(np.vstack(panels), blurs=[0.1] * 4 + [0.4] * 4)
    mosaic = MosaicCombiner(frames).combine()
    grid.world = grid.world[np.abs(grid.places[:, 1] - 35.5) < 20]
    widths = grid.measure(mosaic.data, mosaic)[2]
    assert widths.max() / widths.min() < 1.03


def test_well_sampled_frames_keep_no_noise_beyond_their_band():
    grid = StarGrid(cutoff=0.45)
    frames = grid.frames(*PATTERNS["box"], rng=np.random.default_rng(0))
    mosaic = MosaicCombiner(frames).combine(conserve_flux=False)
    blank = disc(mosaic.shape, 100, 22, 8) > 0
    assert np.sqrt(mosaic.uncertainty.array[blank].mean() / 125) < 0.58
    mosaic.data /= 4
    true = grid.measure(grid.truth(frames, mosaic), mosaic)[2].mean()
    assert grid.measure(mosaic.data, mosaic)[2].mean() == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize(("pattern", "blurs"), [("box", seeing(4)), ("box", 0.0)])
def test_a_faint_star_is_measured_as_well_as_the_frames_allow(pattern, blurs):
    grid = StarGrid()
    frames = grid.frames(*PATTERNS[pattern], blurs=blurs)
    for frame in frames:
        frame.uncertainty.array[...] = 125
    combiner = MosaicCombiner(frames)
    faint = StarGrid(seed=1, side=1, flux=1)
    y, x = np.indices(frames[0].shape)
    seen = [faint.seen(f.wcs, x, y, b) for f, b in zip(frames, np.resize(blurs, 4), strict=True)]
    bound = 125 / np.sum(np.square(seen))
    star = np.nan_to_num(combiner.apply(seen, conserve_flux=False))
    fitted = combiner.aperture_variance(star / np.sum(star**2), conserve_flux=False).value
    assert 0.99 < np.sqrt(fitted / bound) < 1.06


@pytest.fixture(scope="module")
def changing():
    grid = StarGrid(side=3, size=64)
    return grid, grid.frames(*PATTERNS["box"], blurs=seeing(4))


@pytest.mark.parametrize("width", [1.3, 2.0, 4.0])
def test_a_target_width_is_reached(changing, width):
    grid, frames = changing
    combiner = MosaicCombiner(frames, target_psf=width)
    mosaic = combiner.combine()
    middle = mosaic.wcs.all_world2pix(grid.world[4:5], 0)[0]
    assert measure_star(mosaic.data - 25, *middle, 2)[2] == pytest.approx(width, rel=0.05)
    assert np.nanmedian(combiner.leakage_map()) < 0.1
    assert np.nansum(mosaic.data - 25) == pytest.approx(np.sum(frames[0].data - 100), rel=0.01)


def test_the_widest_target_is_the_blurriest_frames_psf(changing):
    grid, frames = changing
    mosaic = MosaicCombiner(frames, target_psf="widest").combine()
    found = grid.measure(mosaic.data, mosaic)
    true = grid.measure(grid.truth(frames[3:], mosaic, 0.45), mosaic)
    np.testing.assert_allclose(found[2], true[2], rtol=0.02)
    np.testing.assert_allclose(found[3], true[3], rtol=0.005)


def test_a_target_may_be_an_angle(changing):
    frames = changing[1]
    pixel = frames[0].wcs.proj_plane_pixel_scales()[0].to(u.arcsec)
    by_angle, by_pixels = (MosaicCombiner(frames, target_psf=w).combine() for w in (2 * pixel, 2))
    np.testing.assert_allclose(by_angle.data, by_pixels.data, atol=0.5)


@pytest.mark.parametrize("target", [0.5, 30, -1, np.nan, True, [1, 2], 2 * u.s])
def test_a_target_that_cannot_be_reached_is_refused(changing, target):
    with pytest.raises(ValueError, match="target_psf"):
        MosaicCombiner(changing[1], target_psf=target)


def test_a_width_needs_a_star():
    frames = StarGrid(side=1, flux=0, size=48).frames(*PATTERNS["box"], np.random.default_rng(0))
    with pytest.raises(ValueError, match="no star shows the PSF"):
        MosaicCombiner(frames, offsets="wcs", target_psf=2)


def test_leakage_shows_where_only_a_blurred_frame_lies():
    grid = StarGrid(side=7, size=72)
    offsets = np.vstack([np.add(PATTERNS["box"][0], (-18, 0)), (18, 0)])
    frames = grid.frames(offsets, blurs=[0, 0, 0, 0, 0.6])
    combiner = MosaicCombiner(frames, offsets="wcs", scaling=None)
    leakage, depth = combiner.leakage_map(), combiner.exposure_map()
    assert np.median(leakage[depth == 100]) > 0.2
    assert np.median(leakage[depth == 500]) < 0.06


def test_a_binned_frame_fills_in_and_blurs_nothing():
    grid = StarGrid(side=3, size=64)
    fine = grid.frames(*PATTERNS["box"])
    wide = StarGrid(side=3, size=128)
    wide.world = grid.world
    (binned,) = observe([block_reduce(wide.frames([(0, 0)])[0].data - 100, 4)], sky=1600)
    binned.wcs, binned.meta = tangent_wcs(32), fine[0].meta
    binned.wcs.wcs.cd *= 4
    mosaic = MosaicCombiner([*fine, binned], offsets="wcs").combine()
    assert mosaic.mask.mean() < 0.05
    true = grid.measure(grid.truth(fine, mosaic), mosaic)
    found = grid.measure(mosaic.data, mosaic)
    np.testing.assert_allclose(found[2], true[2], rtol=0.07)
    np.testing.assert_allclose(found[3], true[3], rtol=0.01)
