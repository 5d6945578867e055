"""Weights from a table, beside those that each stamp solves for itself."""

import numpy as np
import pytest

from fourierdither import MosaicCombiner
from fourierdither._mosaic import cells, lookup

from ..skies import Stars, dithered_wcs, observe_through
from .helpers import PATTERNS, StarGrid, seeing


def both_ways(frames, monkeypatch, **keywords):
    """Return the mosaic, its variance, its leakage and its exposure: shared, and by stamps."""
    combiner = MosaicCombiner(frames, offsets="wcs", workers=1, **keywords)
    calls, apply_table, results = [], lookup.apply_table, []
    monkeypatch.setattr(
        "fourierdither._mosaic.cell_solver.apply_table",
        lambda *given: calls.append(len(given[3])) or apply_table(*given),
    )
    for _ in range(2):
        mosaic = combiner.combine()
        maps = combiner.leakage_map(), combiner.exposure_map()
        results.append((mosaic.data, mosaic.uncertainty.array, *maps))
        monkeypatch.setattr(cells, "_FEWEST_POINTS", np.inf)
    assert 16 * sum(calls) > 0.5 * mosaic.data.size
    return results


@pytest.mark.parametrize("pattern", ["2-point line", "3-point line", "box", "one phase"])
def test_they_agree_with_changing_seeing_and_bad_and_noisy_pixels(pattern, monkeypatch):
    offsets, rng = np.add(PATTERNS[pattern][0], (0.13, 0.29)), np.random.default_rng(0)
    frames = StarGrid().frames(offsets, rng=rng, blurs=seeing(len(offsets)))
    for frame in frames:
        frame.mask = rng.random(frame.shape) < 0.02
        frame.uncertainty.array[rng.random(frame.shape) < 0.02] += 3000
    shared, alone = both_ways(frames, monkeypatch, subsample=2.3)
    np.testing.assert_allclose(shared[0], alone[0], atol=0.003 * np.nanmax(alone[0]))
    assert np.nanquantile(np.abs(shared[1] / alone[1] - 1), 0.99) < 0.03
    np.testing.assert_allclose(shared[2], alone[2], atol=0.03)
    assert np.mean(shared[3] != alone[3]) < 1e-3


def test_they_agree_where_distortion_changes_the_offsets(monkeypatch):
    wcss = dithered_wcs(120, np.array(PATTERNS["box"][0]), sip=0.002 / 120)
    frames = observe_through(Stars.field(120, 0), wcss, 120)
    shared, alone = both_ways(frames, monkeypatch)
    np.testing.assert_allclose(shared[0], alone[0], atol=0.005 * np.nanmax(alone[0]))
