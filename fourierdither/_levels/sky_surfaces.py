"""Smooth differences between skies that are no tilt, such as scattered light and vignetting."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.sky_pattern import SkyPattern
from .joint_fit import MAD_TO_SIGMA, Array
from .sky_samples import WINDOW, SkySamples

# A part of the model is used only if it lowers chi-square by this much. Chance does so once in
# many thousand frames, though neighbouring windows overlap.
SIGNIFICANT = 50.0
# A surface is a cubic spline on at most this many intervals along each axis, and on the first look
# at a frame on fewer, as there must be several samples to an interval.
_MOST_INTERVALS = 14
_SAMPLES_PER_INTERVAL = 5
# Frames are fitted one after another, each to the rest. Each sweep leaves about a third.
_SWEEPS = 4
# The penalties on roughness that are tried, over the typical weight of a coefficient.
_PENALTIES = np.logspace(-5, 3, 17)
# Samples this many sigma from the surface get half their weight.
_OUTLYING = 3.0
# A blob in one frame touches less than this share of the pairs of another.
_BLOB_SHARE = 0.04


def fit_surfaces(
    samples: SkySamples, residuals: Array, frames: Sequence[Frame], boxes: Sequence[Box]
) -> list[SkyPattern | None]:
    """Return a surface for each frame that differs from the others by more than its noise.

    The worst frame goes first. If it was the only odd one, the others are then left as they are.
    """
    pairs, count = samples.pairs, len(frames)
    ends = np.concatenate([pairs.first, pairs.second])
    others = np.concatenate([pairs.second, pairs.first])
    differences = np.concatenate([residuals, -residuals])
    weights = np.tile(pairs.share / pairs.variance, 2)
    variances = np.tile(pairs.variance, 2)
    order = np.argsort(samples.frame[ends], kind="stable")
    of_frame = np.split(order, np.searchsorted(samples.frame[ends[order]], np.arange(1, count)))
    starts = np.searchsorted(samples.frame, np.arange(count + 1))
    model = np.zeros(len(samples.frame))
    surfaces: list[SkyPattern | None] = [None] * count

    def excess(n: int) -> tuple[Array, Array]:
        """Return frame n's samples less the other frames' as corrected, and their weights."""
        own, size = of_frame[n], starts[n + 1] - starts[n]
        rows, values = ends[own] - starts[n], differences[own] + model[others[own]]
        total = np.bincount(rows, weights[own], size).astype(float)
        # The frames that agree with this one outvote another's blob, such as a snowball.
        scores = (values - model[ends[own]]) / np.sqrt(variances[own])
        has_majority = np.bincount(rows, (np.abs(scores) < _OUTLYING) - 0.5, size) > 0
        outvoted = has_majority[rows] & (scores < -2 * _OUTLYING)
        trust = weights[own] * ~(outvoted & (outvoted.sum() < _BLOB_SHARE * len(own)))
        sums, votes = (np.bincount(rows, terms, size) for terms in (trust * values, trust))
        return sums / np.where(votes > 0, votes, 1), total

    def misfit(n: int) -> float:
        values, total = excess(n)
        rows = np.s_[starts[n] : starts[n + 1]]
        return _coherence(samples.pixel[rows], values - model[rows], total, boxes[n])

    for _ in range(_SWEEPS):
        misfits = np.array([misfit(n) for n in range(count)])
        odd = [n for n in np.argsort(-misfits) if misfits[n] > SIGNIFICANT]
        for n in odd:
            if misfit(n) > SIGNIFICANT:
                rows = np.s_[starts[n] : starts[n + 1]]
                surfaces[n], model[rows] = _smooth(
                    samples.pixel[rows], *excess(n), frames[n].box, boxes[n]
                )
        if not odd:
            break
    return surfaces


def _coherence(pixels: Array, values: Array, weights: Array, box: Box) -> float:
    """Return how far chi-square falls, beyond chance, with a constant in each of a few cells."""
    used = weights > 0
    if not used.any():
        return 0.0
    pixels, weights = pixels[used], weights[used]
    scores = values[used] * np.sqrt(weights)
    # A lone sample that a star has spoilt must not count as structure.
    limit = _OUTLYING * max(MAD_TO_SIGMA * np.median(np.abs(scores)), 1)
    scores = np.clip(scores, -limit, limit)
    best = 0.0
    for side in (1, 3, 8):
        x, y = ((pixels + 0.5 - [box.x0, box.y0]) / box.shape[::-1] * side).astype(int).T
        cells = x + side * y
        sizes = np.bincount(cells)
        between = float(np.sum(np.bincount(cells, scores) ** 2 / np.maximum(sizes, 1)))
        terms = int(np.count_nonzero(sizes))
        within = (float(scores @ scores) - between) / max(len(scores) - terms, 1)
        best = max(best, between / max(within, 1) - 2 * terms)
    return best


def _smooth(
    pixels: Array, values: Array, weights: Array, whole: Box, box: Box
) -> tuple[SkyPattern, Array]:
    """Return a penalised spline through samples in a box, and its values at them.

    The penalty is on slopes, so beyond the overlaps the surface levels off.
    """
    most = min(np.sqrt(len(values) / _SAMPLES_PER_INTERVAL), _MOST_INTERVALS)
    ky, kx = (int(np.clip(side / WINDOW, 1, max(most, 1))) for side in box.shape)
    across, down = (
        _basis(box.x0, box.x1, kx, pixels[:, 0]),
        _basis(box.y0, box.y1, ky, pixels[:, 1]),
    )
    used = weights > 0
    design = (down[used, :, None] * across[used, None]).reshape(used.sum(), -1)
    values, weights = values[used], weights[used]
    trust = weights
    for _ in range(3):
        terms = _penalised_fit(design, values, trust, _roughness(ky + 3, kx + 3))
        scores = (values - design @ terms) * np.sqrt(weights)
        width = _OUTLYING * max(MAD_TO_SIGMA * np.median(np.abs(scores)), 1)
        trust = weights / (1 + (scores / width) ** 2)
    grid = terms.reshape(ky + 3, kx + 3)
    pattern = SkyPattern(
        _basis(box.y0, box.y1, ky, np.arange(whole.y1, dtype=float)) @ grid,
        _basis(box.x0, box.x1, kx, np.arange(whole.x1, dtype=float)),
    )
    return pattern, np.sum((down @ grid) * across, axis=1)


def _penalised_fit(design: Array, values: Array, weights: Array, roughness: Array) -> Array:
    """Return the coefficients at the penalty that generalised cross-validation prefers."""
    weights = weights / weights.sum() * len(roughness)
    weighted = design.T * weights
    normal = weighted @ design
    # In this basis both the normal matrix and the roughness are diagonal.
    seen, basis = linalg.eigh(normal, normal + roughness)
    seen = np.clip(seen, 0, 1)
    right = basis.T @ (weighted @ values)
    gains = 1 / (seen + _PENALTIES[:, None] * (1 - seen))
    squares = weights @ values**2 - (gains * (2 - gains * seen)) @ right**2
    # Counting each term twice guards against the undersmoothing that overlapping windows invite.
    freedom = np.maximum(len(values) - 2 * gains @ seen, 1e-3)
    return np.asarray(basis @ (gains[np.argmin(squares / freedom**2)] * right))


def _basis(start: int, stop: int, intervals: int, places: Array) -> Array:
    """Return the values of evenly spaced cubic B-splines, as (places, intervals + 3)."""
    along = np.clip((places + 0.5 - start) / (stop - start), 0, 1) * intervals
    knots = np.arange(-3.0, intervals + 4)
    return np.asarray(BSpline.construct_fast(knots, np.eye(intervals + 3), 3)(along))


@cache
def _roughness(rows: int, columns: int) -> Array:
    """Return the matrix that sums the squared steps between neighbouring coefficients."""
    down, across = (np.diff(np.eye(size), axis=0) for size in (rows, columns))
    return np.asarray(
        np.kron(down.T @ down, np.eye(columns)) + np.kron(np.eye(rows), across.T @ across), float
    )
