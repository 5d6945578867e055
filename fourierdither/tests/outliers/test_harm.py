"""Sets on which a plain clipping does harm, or fails to do its work."""

import numpy as np
import pytest
from scipy import ndimage

from fourierdither import FourierCombiner, MosaicCombiner
from fourierdither.datasets import simulate_field

from ..skies import add_cosmic_rays, ccds
from .helpers import BOX, EIGHT, SIZE, STEADY, field_with, medians, rejected, stars

COMBINERS = pytest.mark.parametrize("kind", [FourierCombiner, MosaicCombiner])


def lit_pixels(offsets, sigma, least):
    sigmas = np.broadcast_to(sigma, len(offsets))
    return np.array(
        [stars(STEADY + o, 4e4, s) > least for o, s in zip(offsets, sigmas, strict=True)]
    )


@pytest.mark.parametrize("sigmas", [(1.5, 1.7, 1.6, 0.9), (1.7, 0.9)])
def test_the_frame_with_the_best_seeing_keeps_its_cores(sigmas):
    offsets = BOX[: len(sigmas)]
    frames = field_with(lambda *_: 0, offsets, sigmas)
    hits = np.array(add_cosmic_rays(frames, np.random.default_rng(0)))
    flagged = np.array(rejected(MosaicCombiner, frames, offsets).outliers)
    assert medians([{"found": flagged[hits].mean()}])["found"] > 0.97
    beside_hits = ndimage.maximum_filter(hits, (1, 3, 3))
    assert not np.any(flagged & ~beside_hits & lit_pixels(offsets, sigmas, 300))


@COMBINERS
@pytest.mark.parametrize("seed", [3, 2, 15], ids=["on two of three", "on a flank", "across a core"])
def test_tracks_on_the_few_stars_of_a_cutout(kind, seed):
    frames = simulate_field(shape=160, seed=seed).frames
    clean = np.array([frame.data for frame in frames])
    add_cosmic_rays(frames, np.random.default_rng(seed))
    added = np.array([frame.data for frame in frames]) - clean
    combiner = kind(frames, offsets="wcs", position=(80, 80), size=64, workers=1)
    combiner.reject_outliers()
    flagged, added, clean = (
        a[:, 48:112, 48:112] for a in (np.array(combiner.outliers), added, clean)
    )
    assert flagged[added > 700].all()
    assert not flagged[(added == 0) & (clean > 300)].any()


@pytest.mark.parametrize(("kind", "count"), [(FourierCombiner, 12), (MosaicCombiner, 16)])
def test_a_deep_stack_with_many_hits_is_clean(kind, count):
    rng = np.random.default_rng(0)
    offsets = np.r_[[(0, 0)], rng.uniform(-5, 5, (count - 1, 2))]
    frames = field_with(lambda *_: 0, offsets)
    hits = np.array(add_cosmic_rays(frames, rng, 0.05))
    combiner = rejected(kind, frames, offsets)
    blank = ~lit_pixels(offsets, 0.6, 1)
    blank[:, :10] = blank[:, -10:] = blank[..., :10] = blank[..., -10:] = False
    flagged = np.array(combiner.outliers)
    figures = medians([{"found": flagged[hits].mean(), "on sky": flagged[hits & blank].mean()}])
    assert figures["on sky"] > 0.999
    assert flagged[~hits].mean() < 0.002


@COMBINERS
@pytest.mark.parametrize(("glow", "errors"), [(0.02, "root"), (0.1, None), (0.02, "read noise")])
def test_single_photons_are_signal(kind, glow, errors):
    rng = np.random.default_rng(0)
    counts = np.array([rng.poisson(glow + stars(STEADY + o, 500, 0.8)) for o in EIGHT], float)
    variances = {"root": list(counts), None: None, "read noise": list(counts + 0.04)}[errors]
    values = counts + rng.normal(0, 0.2 * (errors == "read noise"), counts.shape)
    values[3, 46, 46:49] += 40
    combiner = kind(ccds(list(values), variances), offsets=EIGHT, background=None, scaling=None)
    combiner.reject_outliers()
    assert np.argwhere(combiner.outliers).tolist() == [[3, 46, x] for x in (46, 47, 48)]


@pytest.mark.parametrize(("step", "sigma"), [(0.1, 0.6), (0.3, 1.0), (0.7, 1.0)])
def test_hot_pixels_under_a_slow_drift(step, sigma):
    offsets = np.outer(np.arange(12), (step, step / 2.3))
    hot = np.zeros((SIZE, SIZE))
    hot[36:60:6, 34:62:5] = np.geomspace(150, 8000, 24).reshape(4, 6)
    frames = field_with(lambda *_: hot, offsets, sigma)
    combiner = rejected(MosaicCombiner, frames, offsets)
    flagged = np.array(combiner.outliers)
    assert flagged[:, hot > 0].all()
    assert not np.any(flagged & lit_pixels(offsets, sigma, 300))
    assert len(combiner.sources) == len(STEADY)


def test_a_frame_of_no_weight_fills_no_pixel():
    images = []
    for blob in (0, 5000):
        offsets = [(0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5), (0.25, 0.25)]
        frames = simulate_field(shape=64, offsets=offsets).frames
        frames[1].mask = np.zeros(frames[1].shape, bool)
        frames[1].mask[32, 32] = True
        frames[4].data[31:34, 31:34] += blob
        images.append(FourierCombiner(frames, weights=[1, 1, 1, 1, 0], offsets="wcs").combine())
    assert np.abs(images[1].data - images[0].data).max() < 0.1 * np.sqrt(125) / 4


def test_a_fine_interlace_of_many_frames():
    offsets = np.indices((4, 4)).reshape(2, -1).T.repeat(3, axis=0)[1:] / 4
    offsets = offsets + np.random.default_rng(0).integers(-2, 3, offsets.shape)
    frames = field_with(lambda *_: 0, offsets - offsets[0])
    x, y = np.rint(STEADY[0] + offsets[5] - offsets[0]).astype(int)
    frames[5].data[y, x + 1] += 9000
    combiner = FourierCombiner(
        frames, offsets=offsets - offsets[0], subsample=4, position=STEADY[0], size=24
    )
    combiner.reject_outliers()
    assert np.argwhere(combiner.outliers).tolist() == [[5, y, x + 1]]
