"""The catalogue and its fluxes, against those that were planted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fourierdither._core.frame import Frame
from fourierdither._core.pixel_map import PixelMap
from fourierdither._stars.catalogue import match_detections
from fourierdither._stars.finder import Sources
from fourierdither.datasets import simulate_field

from ..mosaic.helpers import PATTERNS, StarGrid
from ..skies import BOX, add_cosmic_rays, ccds, observe, sample
from .helpers import expose, light, measure, rows_at, scattered, table

GRID = np.column_stack(
    [np.mgrid[16:190:16, 16:190:16].reshape(2, -1).T, np.geomspace(1e3, 1e5, 121)]
)
GRID[:, :2] += np.random.default_rng(0).uniform(-0.5, 0.5, (121, 2))


@pytest.mark.parametrize("stated", [True, False], ids=["errors", "no errors"])
def test_fluxes_and_places_scatter_as_their_errors_say(stated):
    frames = expose(GRID, 192, np.outer([0.5, 0.7, 1.2, 0.9], [1, 0, 1]))
    for frame in () if stated else frames:
        frame.uncertainty = None
    found = measure(frames, BOX)
    rows = rows_at(found, GRID)
    assert found.catalogue.is_star[rows].mean() > 0.97
    flux, error = table(found, "flux")[rows], np.sqrt(table(found, "flux_variance")[rows])
    assert_allclose(np.median(flux / GRID[:, 2:], axis=0), 1, atol=0.006)
    for third in np.array_split((flux - GRID[:, 2:]) / error, 3):
        assert 0.5 < third.std() < 1.25
    places = found.catalogue.places[rows, None] + table(found, "shift")[rows]
    misses = (places - GRID[:, None, :2]) / np.sqrt(table(found, "shift_variance")[rows])[..., None]
    assert 0.6 < misses.std() < 1.25


def test_wings_that_grow_with_the_seeing_are_counted():
    stars = np.add(GRID.reshape(11, 11, 3)[::3, ::3].reshape(-1, 3), (0, 0, 3e4))

    def moffats(width):
        return lambda x, y: sum(
            f * 2 / (np.pi * width**2) * (1 + ((x - a) ** 2 + (y - b) ** 2) / width**2) ** -3
            for a, b, f in stars
        )

    images = [sample(moffats(w), [o], 192)[0] for w, o in zip([1.6, 2, 3, 2.4], BOX, strict=True)]
    found = measure(observe(images, np.random.default_rng(0)), BOX)
    ratios = np.median(table(found, "flux")[rows_at(found, stars)] / stars[:, 2:], axis=0)
    assert_allclose(ratios, 1, atol=0.008)


def test_stars_beside_far_brighter_ones():
    grid = StarGrid(flux=[1e3, 1e4, 1e5, 1e6])
    found = measure(grid.frames(*PATTERNS["box"], np.random.default_rng(0), np.linspace(0, 0.7, 4)))
    bright = grid.flux > 1e4
    rows = rows_at(found, grid.places[bright])
    ratios = table(found, "flux")[rows] / grid.flux[bright, None]
    errors = np.sqrt(table(found, "flux_variance")[rows]) / grid.flux[bright, None]
    assert (np.abs(ratios - ratios.mean(axis=1, keepdims=True)) < 3 * errors).all()
    assert_allclose(ratios, 0.94, atol=0.06)


def test_blends_are_parted_and_keep_their_fluxes():
    stars = np.array([*scattered(10, 60), (100, 100, 5e4), (105, 101.3, 2e4), (30, 100, 5e4)])
    blend = np.vstack([stars, (31.6, 100.5, 4e4)])
    found = measure(expose(blend, 128, np.outer([0.5, 0.7, 1.0, 0.9], [1, 0, 1])), BOX)
    assert_allclose(
        table(found, "flux")[rows_at(found, stars[10:12])] / stars[10:12, 2:], 1, atol=0.04
    )
    assert not found.catalogue.is_star[np.hypot(*(found.catalogue.places - (31, 100)).T) < 3].any()


def test_hits_do_not_draw_a_fit_away():
    field = simulate_field(8, shape=128, seed=1)
    clean = measure(field.frames, field.offsets)
    add_cosmic_rays(field.frames, np.random.default_rng(0))
    found = measure(field.frames, field.offsets)
    stars = np.flatnonzero(clean.catalogue.is_star & (clean.catalogue.flux > 1e4))
    rows = rows_at(found, clean.catalogue.places[stars])
    change = table(found, "flux")[rows] - table(clean, "flux")[stars]
    assert np.nanmin(change / table(clean, "flux")[stars]) > -0.1
    assert np.nanmean(change**2 < 25 * table(found, "flux_variance")[rows]) > 0.93
    assert found.catalogue.is_star.sum() <= clean.catalogue.is_star.sum() + 1


def test_dead_pixels_that_are_not_flagged():
    stars, rng = scattered(30, 160, faintest=2e4), np.random.default_rng(0)
    frames = expose(stars, 160)
    frames[1].data[rng.random((160, 160)) < 0.04] = -700
    flux = table(measure(frames, BOX), "flux")[:25]
    assert np.nanmedian(flux[:, 1] / flux[:, 0]) == pytest.approx(1, abs=0.005)


def test_a_blank_frame_a_transient_a_saturated_star_and_an_edge():
    stars = np.array([(20, 20, 3e4), (60, 25, 5e4), (25, 60, 4e4), (60, 60, 2e6), (91.5, 40, 4e4)])
    images = [light(stars, 96, offset) for offset in BOX]
    images[2] *= 0
    images[0] += light([(42, 80, 3e4)], 96)
    frames = observe(images, np.random.default_rng(0))
    for frame in frames:
        frame.mask = frame.data > 6e4
    found = measure(frames, BOX)
    rows = rows_at(found, [*stars[:4], (42, 80, 0)])
    assert found.catalogue.is_star[rows].tolist() == [True, True, True, False, False]
    expected = np.vstack([np.outer(stars[:4, 2], [1, 1, 0, 1]), (3e4, 0, 0, 0)])
    assert_allclose(table(found, "flux")[rows], expected, rtol=0.04, atol=300)


def test_neither_the_unit_nor_the_workers_matter():
    frames = expose(scattered(15, 80), 80)
    found = measure(frames, BOX)
    assert_array_equal(measure(frames, BOX, workers=3).photometry.flux, found.photometry.flux)
    tiny = ccds([f.data * 1e-21 for f in frames], [f.uncertainty.array * 1e-42 for f in frames])
    assert_allclose(measure(tiny, BOX).photometry.flux * 1e21, found.photometry.flux, rtol=1e-4)


def test_hits_do_not_pile_up_in_the_catalogue_of_a_deep_stack():
    rng, stars, shape = np.random.default_rng(0), scattered(20, 4000)[:, :2], (4000, 4000)
    frame = Frame("", np.broadcast_to(0.0, shape), None, 0.0, pixel_map=PixelMap.translation())

    def detections():
        pixels, ones = np.vstack([rng.uniform(0, 3999, (300, 2)), stars]), np.ones(320)
        return Sources(pixels, ones, 4.5 * ones, np.linspace(900, 90, 320), ones, ones), 1.0

    found = {n: detections() for n in range(40)}
    matches = match_detections([frame] * 40, found, dict.fromkeys(found, frame.box))
    assert len(matches.places) < 12 * 300
    assert_allclose(np.sort(matches.places[matches.is_confirmed], axis=0), np.sort(stars, axis=0))
