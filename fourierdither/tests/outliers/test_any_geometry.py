"""Outliers of mosaics: rolled frames, few frames, and frames that differ."""

import numpy as np
import pytest

from fourierdither import FourierDitherWarning, MosaicCombiner

from ..mosaic.helpers import PATTERNS, StarGrid
from ..skies import add_cosmic_rays, ccds
from .helpers import medians

FIVE = [(0, 0), (3.2, -1.7), (-2.4, 2.9), (1.6, 0.3), (-0.7, -2.2)], [0, 17, 48, 71, 133]
TRUSTED = {"offsets": "wcs", "scaling": None}


def outliers(frames):
    combiner = MosaicCombiner(frames, **TRUSTED)
    combiner.reject_outliers()
    return np.array(combiner.outliers)


def light_of(grid, *pattern, **keywords):
    return np.array([frame.data - 100 for frame in grid.frames(*pattern, **keywords)])


def middle(size, radius):
    return np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < radius


def scattered_stars(seed, size, count, cutoff=0.96):
    grid, rng = StarGrid(side=1, size=size, cutoff=cutoff), np.random.default_rng(seed)
    grid.world = grid.standard.wcs_pix2world(rng.uniform(0, size, (count, 2)), 0)
    grid.flux = 10 ** rng.uniform(2.5, 5, count)
    return grid, rng


def test_five_rolled_frames():
    grid, rng = scattered_stars(0, 192, 60)
    frames, on_stars = grid.frames(*FIVE, rng), light_of(grid, *FIVE) > 900
    hits = np.array(add_cosmic_rays(frames, rng))
    flagged = outliers(frames)
    found, cut = flagged[hits & middle(192, 91)].mean(), flagged[on_stars & ~hits].mean()
    medians([{"found": found, "on stars": cut}])
    assert found >= 0.97
    assert cut <= 0.002


@pytest.mark.parametrize("cutoff", [0.96, 1.5])
@pytest.mark.parametrize(("pattern", "least"), [("2-point line", 0.94), ("3-point line", 0.93)])
def test_two_or_three_frames(pattern, least, cutoff):
    grid, rng = scattered_stars(1, 160, 40, cutoff)
    frames, light = grid.frames(*PATTERNS[pattern], rng), light_of(grid, *PATTERNS[pattern])
    hits = np.array(add_cosmic_rays(frames, rng))
    flagged = outliers(frames)
    found, cut = flagged[hits & middle(160, 72)].mean(), flagged[(light > 100) & ~hits].mean()
    medians([{"found": found, "on stars": cut}])
    assert found >= least
    assert cut <= 0.002


@pytest.mark.parametrize("pattern", ["2-point line", "3-point line", "box", "four rolls"])
def test_stars_are_kept_when_the_seeing_changes(pattern):
    grid = StarGrid(flux=[1e3, 1e4, 1e5, 1e6])
    blurs = np.linspace(0, 0.7, len(PATTERNS[pattern][0]))
    frames = grid.frames(*PATTERNS[pattern], np.random.default_rng(0), blurs)
    assert not np.any(outliers(frames) & (light_of(grid, *PATTERNS[pattern], blurs=blurs) > 100))


def test_where_one_frame_is_alone_only_what_is_sharper_than_a_star_goes():
    grid, rng = scattered_stars(2, 128, 40)
    pattern = [(0, 0), (50.5, 0.5)], 0
    frames, light = grid.frames(*pattern, rng), light_of(grid, *pattern)
    hot = np.zeros(light.shape, bool)
    hot[0, 8:120:12, 86:124:12] = True
    hot &= light < 10
    frames[0].data[hot[0]] += 3000
    flagged = outliers(frames)
    assert hot.sum() > 20
    assert flagged[hot].mean() > 0.9
    assert not flagged[light > 30].any()


@pytest.mark.parametrize("count", [2, 3])
def test_a_track_that_crosses_another_frames_hit_or_bad_pixel(count):
    frames = StarGrid(side=2).frames(
        [(0, 0), (2.1, 1.2), (-3.2, 0.1)][:count], 0, np.random.default_rng(0)
    )
    frames[0].data[[15, 80], 20:29] += 2000
    frames[1].data[16, 26] += 3000
    frames[1].mask = np.zeros(frames[1].shape, bool)
    frames[1].mask[81, 26] = True
    flagged = outliers(frames)
    assert flagged[0, [15, 80], 20:29].all()
    assert flagged[1, 16, 26]
    assert flagged.sum() < 25


def test_a_single_frame_loses_nothing():
    grid = StarGrid(cutoff=2.0)
    assert not outliers(grid.frames([(0, 0)], 0, np.random.default_rng(0))).any()


def test_a_frame_that_is_mostly_outliers_is_named():
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(5, 48, 48))
    arrays[2, :, :12] += 50
    offsets = rng.uniform(-0.5, 0.5, (5, 2))
    combiner = MosaicCombiner(ccds(arrays, 1.0), offsets=offsets, scaling=None, background=None)
    with pytest.warns(FourierDitherWarning, match="of the pixels of frame 2 were rejected"):
        combiner.reject_outliers()
