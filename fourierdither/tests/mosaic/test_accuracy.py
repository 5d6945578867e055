"""Mosaics beside the scenes that their frames saw."""

import numpy as np
import pytest

from fourierdither import MosaicCombiner

from ..skies import Stars, dithered_wcs, observe_through, through
from .helpers import PATTERNS, StarGrid, disc, measure_star, star_grid_figures

TRUSTED = {"offsets": "wcs", "background": None, "scaling": None}
# The error, the centroids' scatter and the aperture noise.
LIMITS = {
    "2-point line": (0.10, 0.006, 1.1),
    "3-point line": (0.06, 0.004, 1.1),
    "box": (0.01, 0.001, 1.1),
    "one phase": (0.06, 0.006, 1.8),
    "four rolls": (0.06, 0.004, 1.35),
    "three rolls of two": (0.03, 0.002, 1.2),
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_star_grid(pattern):
    grid = StarGrid()
    frames = grid.frames(*PATTERNS[pattern])
    found = star_grid_figures(grid, frames, MosaicCombiner(frames))
    assert np.less([found[name] for name in ("error", "centroid", "noise")], LIMITS[pattern]).all()
    assert 0.99 < found["fwhm"] < 1.03
    assert found["flux"] < 0.01


def test_bright_and_faint_stars_have_one_shape():
    def stamps(flux):
        grid = StarGrid(flux=flux)
        mosaic = MosaicCombiner(grid.frames(*PATTERNS["four rolls"]), **TRUSTED).combine()
        return grid.measure(mosaic.data, mosaic)

    first, second = stamps([1e3, 1e5]), stamps([1e5, 1e3])
    # A bright neighbour's wings add a little to a faint star.
    np.testing.assert_allclose(first[2], second[2], rtol=0.01)
    np.testing.assert_allclose(first[:2], second[:2], atol=0.01)


def test_long_steps_under_distortion_leave_no_seam():
    size = 120
    offsets = np.array([(0, 0), (40.3, 0.6), (0.4, 40.2), (40.7, 40.5)])
    wcss = dithered_wcs(size, offsets, sip=0.02 / size)
    rng = np.random.default_rng(1)
    x, y = np.mgrid[-28:112:17, -28:112:17].reshape(2, -1) + rng.uniform(-2, 2, (2, 81))
    sky = Stars(x, y, 1e5)
    combiner = MosaicCombiner(observe_through(sky, wcss, size), **TRUSTED)
    mosaic = combiner.combine()
    world = mosaic.wcs.all_pix2world(*np.indices(mosaic.shape)[::-1], 0)
    on_frames = [np.abs(np.subtract(w.all_world2pix(*world, 0), 59.5)).max(axis=0) for w in wcss]
    # An edge is placed to within the distortion over a stamp, which is 2% of 2 px.
    clear = np.all(np.abs(np.subtract(on_frames, 60)) > 0.04, axis=0)
    depth = np.sum(np.less(on_frames, 60), axis=0)
    np.testing.assert_array_equal(combiner.exposure_map()[clear], depth[clear])
    np.testing.assert_array_equal(mosaic.mask[clear], depth[clear] == 0)
    area = 1 / mosaic.meta["FDSUBX"] ** 2
    truth = through(sky, mosaic.wcs, mosaic.shape, wcss[0]) * area
    # The steps change by a pixel across the field, so no two parts may share their weights.
    errors = np.abs(mosaic.data - 100 * area - truth)[combiner.leakage_map() < 0.02]
    assert errors.size > 5000
    assert errors.max() < 0.04 * truth.max()
    places = mosaic.wcs.all_world2pix(wcss[0].wcs_pix2world(np.column_stack([x, y]), 0), 0)
    for place in places:
        found, true = (measure_star(v, *place, 2)[3] for v in (mosaic.data - 100 * area, truth))
        assert found == pytest.approx(true, rel=0.015)
    assert {1, 2, 4} <= {depth[round(b), round(a)] for a, b in places}


@pytest.mark.parametrize("pattern", ["2-point line", "four rolls"])
def test_a_smooth_sky_shows_no_stamps_tiles_or_depths(pattern):
    frames = StarGrid(side=1, flux=0, size=240).frames(*PATTERNS[pattern])

    def sky(image):
        world = image.wcs.all_pix2world(*np.indices(image.shape)[::-1], 0)
        x, y = frames[0].wcs.all_world2pix(*world, 0)
        return 1000 + 300 * np.sin(x / 23) * np.cos(y / 31)

    for frame in frames:
        frame.data = sky(frame)
    mosaic = MosaicCombiner(frames, **TRUSTED).combine(conserve_flux=False)
    errors = np.abs(mosaic.data - sky(mosaic))
    # Only on the rim, where the sky is extrapolated, is the error a share of its slope.
    assert np.nanmax(errors) < 8
    assert errors[disc(mosaic.shape, *np.array(mosaic.shape[::-1]) / 2, 220) > 0].max() < 0.3


@pytest.mark.parametrize("pattern", ["box", "3-point line", "one phase", "four rolls"])
def test_frames_of_different_seeing_do_not_ring(pattern):
    offsets, rolls = PATTERNS[pattern]
    grid, blurs = StarGrid(), np.linspace(0, 0.45, len(offsets))
    frames = grid.frames(offsets, rolls, blurs=blurs)
    combiner = MosaicCombiner(frames)
    combiner.reject_outliers()
    mosaic = combiner.combine()
    found = grid.measure(mosaic.data, mosaic)
    true = grid.measure(grid.truth(frames, mosaic, blurs), mosaic)
    figures = found[4].min(), found[2].mean() / true[2].mean(), abs(found[3] / true[3] - 1).max()
    assert figures[0] > -0.02
    assert figures[1] == pytest.approx(1, abs=0.06)
    assert figures[2] < 0.015


def test_unequal_skies_print_no_grid():
    frames = StarGrid(side=1, flux=0).frames(*PATTERNS["one phase"])
    for frame, sky in zip(frames, (0, 30, -20, 50), strict=True):
        frame.data += sky
    mosaic = MosaicCombiner(frames, **TRUSTED).combine(conserve_flux=False)
    np.testing.assert_allclose(mosaic.data[30:-30, 30:-30], 115, atol=1)


@pytest.mark.parametrize(
    ("pattern", "count", "cutoff"),
    [("2-point line", 2, 0.96), ("four rolls", 4, 0.96), ("box", 1, 0.96), ("box", 1, 0.7)],
)
def test_leakage_is_the_error_on_a_scene_of_stars(pattern, count, cutoff):
    grid = StarGrid(side=1, cutoff=cutoff)
    rng = np.random.default_rng(2)
    grid.world = grid.standard.wcs_pix2world(rng.uniform(10, 86, (60, 2)), 0)
    grid.flux = np.full(60, 1e5)
    frames = grid.frames(*PATTERNS[pattern])[:count]
    combiner = MosaicCombiner(frames, **TRUSTED)
    mosaic = combiner.combine()
    truth = grid.truth(frames, mosaic)
    inside = disc(mosaic.shape, *np.array(mosaic.shape[::-1]) / 2, 66) > 0
    actual = np.std((mosaic.data - truth)[inside]) / np.std(truth[inside])
    stated = np.sqrt(np.mean(combiner.leakage_map()[inside] ** 2))
    assert 0.5 < stated / actual < 2


def test_a_deep_stack_is_solved_in_groups_that_each_cover_the_phases():
    rng = np.random.default_rng(3)
    phases = np.repeat([(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)], 5, axis=0)
    grid = StarGrid()
    frames = grid.frames(phases + rng.integers(-2, 3, (20, 2)) + rng.normal(0, 0.03, (20, 2)))
    found = star_grid_figures(grid, frames, MosaicCombiner(frames, **TRUSTED))
    assert found["error"] < 0.01
    assert found["noise"] < 1.05


@pytest.mark.parametrize("subsample", [0.3, 0.8, 1, 1.5, 3])
def test_any_subsampling_keeps_the_flux(subsample):
    grid = StarGrid(side=1, size=48)
    frames = grid.frames(*PATTERNS["three rolls of two"])
    for frame in frames:
        frame.data -= 100
    mosaic = MosaicCombiner(frames, subsample=subsample, **TRUSTED).combine()
    assert mosaic.meta["FDSUBX"] == pytest.approx(subsample)
    truth = grid.truth(frames, MosaicCombiner(frames, **TRUSTED).combine()) - 25
    assert np.nansum(mosaic.data) == pytest.approx(truth.sum(), rel=0.005)


def test_mirrored_frames():
    grid = StarGrid(side=3)
    frames = grid.frames(*PATTERNS["box"])
    for frame in frames[2:]:
        frame.data, frame.uncertainty.array = frame.data[:, ::-1], frame.uncertainty.array[:, ::-1]
        frame.wcs.wcs.cd = frame.wcs.wcs.cd * [-1, 1]
        frame.wcs.wcs.crpix[0] = grid.size + 1 - frame.wcs.wcs.crpix[0]
        frame.wcs.wcs.set()
    mosaic = MosaicCombiner(frames, **TRUSTED).combine()
    truth = grid.truth(frames, mosaic)
    assert np.nanmax(np.abs(mosaic.data - truth)) < 0.01 * truth.max()
