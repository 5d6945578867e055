"""Masked pixels are filled from all frames, or else the output is masked."""

import numpy as np
import pytest

from fourierdither import FourierCombiner

from ..skies import (
    BOX,
    EXACT,
    Stars,
    add_defects,
    deviations,
    dithered_wcs,
    dithers,
    observe,
    observe_through,
    output_grid,
    sample,
    through,
)
from .helpers import PATTERNS, combiner_of, medians, rms, standard_fields


@PATTERNS
def test_two_per_cent_masked(count, k):
    rows = []
    for field, rng in standard_fields(count, k):
        rim = combiner_of(field, k).combine().mask
        add_defects(field.frames, rng)
        result = combiner_of(field, k).combine()
        scores = deviations(result, field.truth(result))
        wild, masked = np.mean(np.abs(scores) > 5), np.mean(result.mask & ~rim)
        rows.append({"chi": rms(scores), "beyond 5 sigma": wild, "masked": masked})
    figures = medians(rows)
    assert 0.93 <= figures["chi"] <= 1.05
    assert figures["beyond 5 sigma"] <= 2e-4
    assert figures["masked"] <= 0.005


def masked_frames(sky, offsets, where, frames=slice(None), size=96):
    """Observe a sky, and mask the pixels that see the places ``where`` in some frames."""
    images = observe(sample(sky, offsets, size), np.random.default_rng(0))
    for image, mask in list(zip(images, sample(where, offsets, size), strict=True))[frames]:
        image.mask = mask
        image.data[mask] = 1e30
    return images


def combine(frames, offsets, method="local"):
    combiner = FourierCombiner(frames, offsets=offsets, **EXACT)
    result = combiner.combine(conserve_flux=False, method=method)
    return result, *output_grid(result)


def test_the_peak_of_a_star_comes_from_the_other_frames():
    star, offsets = Stars(48, 48, 1e5), dithers(8, 2, seed=1)
    frames = masked_frames(star, offsets, lambda x, y: np.hypot(x - 48, y - 48) < 0.5, slice(1))
    assert frames[0].mask.sum() == 1
    result, x, y = combine(frames, offsets)
    core = np.hypot(x - 48, y - 48) < 2
    assert not result.mask[core].any()
    assert np.abs(result.data - 100 - star(x, y))[core].max() < 0.02 * star(x, y).max()


@pytest.mark.parametrize("method", ["local", "global"])
@pytest.mark.parametrize("count", [4, 8])
@pytest.mark.parametrize("radius", [0.8, 2.5])
def test_a_core_saturated_in_every_frame(count, radius, method):
    star, offsets = Stars(48.2, 47.7, 3e6), dithers(count, 2, seed=2)
    frames = masked_frames(star, offsets, lambda x, y: np.hypot(x - 48.2, y - 47.7) < radius)
    result, x, y = combine(frames, offsets, method)
    distance = np.hypot(x - 48.2, y - 47.7)
    assert result.mask[distance < radius - 0.25].all()
    if method == "local":  # the global method rings along the whole row and column
        assert not result.mask[(distance > 20) & (distance < 30)].any()
    scores = (result.data - 100 - star(x, y)) / np.sqrt(result.uncertainty.array)
    assert np.abs(scores[~result.mask]).max() < 10


@pytest.mark.parametrize(("count", "masked"), [(4, True), (8, False)])
def test_a_large_hole_in_one_frame(count, masked):
    sky, offsets = Stars.field(96, seed=3), dithers(count, 2, seed=3)

    def hole(x, y):
        return np.maximum(np.abs(x - 50), np.abs(y - 44)) < 12

    result, x, y = combine(masked_frames(sky, offsets, hole, slice(1, 2)), offsets)
    inside = hole(50 + 1.3 * (x - 50), 44 + 1.3 * (y - 44))
    assert np.all(result.mask[inside] == masked)
    assert 0.85 < rms(deviations(result, sky(x, y) + 100)) < 1.1


def test_a_dead_column_with_four_frames_raises_the_variance_there():
    def column(x, y):
        return np.abs(x - 40) < 0.5

    flat = masked_frames(lambda x, y: 0.0 * x, BOX, column, slice(1))
    result, x, _ = combine(flat, BOX)
    variance = np.ma.array(result.uncertainty.array, mask=result.mask)
    assert not result.mask[16:-16, 16:-16].any()
    assert variance[x == 40].mean() > 1.3 * variance[x == 60].mean()
    assert 0.95 < rms(deviations(result, 100)) < 1.05


def test_fills_follow_distortion():
    sky, size = Stars.field(192, seed=4), 192
    wcss = dithered_wcs(size, dithers(4, 2, seed=4, steps=9), sip=4e-5)
    rng = np.random.default_rng(4)
    frames = observe_through(sky, wcss, size, rng)
    add_defects(frames, rng)
    result = FourierCombiner(frames, offsets="wcs").combine(conserve_flux=False)
    truth = 100 + through(sky, result.wcs, result.shape, wcss[0])
    assert 0.93 < rms(deviations(result, truth)) < 1.05
