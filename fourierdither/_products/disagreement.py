"""The sky's real noise against the stated one, from how frames disagree on blank sky.

Pipelines misstate errors by tens of per cent, and real noise is shared between neighbours, through
charge transfer, bias patterns or resampling. Let m_n be the mean of frame n in a square of sky, and
v_n the variance that its errors give to that mean. The scene is the same in all frames, so

    sum_n (m_n - mean)^2 / v_n

has N - 1 degrees of freedom if the errors are right. Its ratio to that number is measured for
squares of several sizes, like the empty apertures of Labbe et al. 2003, AJ 125, 1107, but free of
faint sources. Each ratio is shrunk to that of the next smaller square, and the first to 1, by the
positive-part James-Stein rule. So errors that are right stay exactly as they are.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .._scene.cutouts import Cutouts, FrameSet

Array = NDArray[np.float64]

SIDES = np.array([2, 4, 8, 16])
"""Of the squares, in input pixels."""
# The side of a patch with its own sky level, in input pixels; and the most patches and frames.
_PATCH, _MOST_PATCHES, _MOST_FRAMES = 96, 12, 8
# A square is blank if the frames' mean lies within so many sigma of the patch's median.
_BLANK = 3.5
# A ratio moves from its prior once it is this many errors away. Leaked sources and rounding of the
# errors make its logarithm uncertain by the second figure.
_DEMANDED, _LEAST_ERROR = 3.0, 0.015
# Frames that scatter by less than half their errors are simulations without noise.
_NOISELESS = 0.25


def variance_ratios(frames: FrameSet, places: Array) -> Array:
    """Return the real over the stated variance for each of `SIDES`, near (M, 2) places."""
    pixel = float(frames.pixel_sides.max())
    totals, reach = np.zeros((len(SIDES), 2)), round(_PATCH * pixel / 2)
    for x, y in _apart(places, 2 * reach):
        area = Box(-reach, reach, -reach, reach).shifted(x, y)
        if len(found := frames.over(area)) > 1:
            cutouts = frames.read(area, found[:: -(-len(found) // _MOST_FRAMES)])
            totals += [_chi_square(cutouts, side * pixel, _PATCH // side) for side in SIDES]
    (chi_squares, degrees), logs = totals.T, [0.0]
    if chi_squares[0] <= _NOISELESS * degrees[0]:
        return np.ones(len(SIDES))
    for chi_square, count in zip(chi_squares, degrees, strict=True):
        step = np.log(chi_square / count) - logs[-1] if chi_square > 0 else 0.0
        # Errors that are wrong on one scale earn no trust on the next.
        doubt = (1.0 if logs[-1] else _DEMANDED**2) * (2 / max(count, 1) + _LEAST_ERROR**2)
        logs.append(logs[-1] + (step - doubt / step if step**2 > doubt else 0.0))
    return np.exp(logs[1:])


def _apart(places: Array, distance: float) -> list[Array]:
    """Return the first places whose patches do not overlap."""
    chosen: list[Array] = []
    for place in places:
        if len(chosen) < _MOST_PATCHES and all(np.abs(place - p).max() >= distance for p in chosen):
            chosen.append(place)
    return chosen


def _chi_square(cutouts: Cutouts, side: float, across: int) -> tuple[float, float]:
    """Return the chi-square between the frames in a patch's blank squares, and its degrees."""
    column, row = (np.floor(v / side).astype(np.intp) for v in (cutouts.x, cutouts.y))
    inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) < across) & ~cutouts.bad
    samples, shape = np.flatnonzero(inside), (len(cutouts.frame), across**2)
    index = cutouts.owners(samples) * across**2 + (row * across + column)[samples]
    counts, sums, variances = (
        np.bincount(index, values, np.prod(shape)).reshape(shape)
        for values in (None, cutouts.value[samples], cutouts.variance[samples])
    )
    full = (2 * counts > counts.max(axis=1, keepdims=True, initial=0)) & (variances > 0)
    full &= full.sum(axis=0) > 1
    means = np.divide(sums, counts, out=np.zeros(shape), where=full)
    weights = np.divide(counts**2.0, variances, out=np.zeros(shape), where=full)
    if not (shared := full.any(axis=0)).any():
        return 0.0, 0.0
    for own, seen in zip(means, full, strict=True):
        own -= np.median(own[seen]) if seen.any() else 0
    means, weights = means[:, shared], weights[:, shared]
    mean = np.average(means, 0, weights)
    # The mean is independent of the differences, so choosing by it does not bias them.
    blank = mean**2 * weights.sum(axis=0) < _BLANK**2
    residuals, weights = (means - mean)[:, blank], weights[:, blank]
    seen = weights.any(axis=1)
    residuals[seen] -= np.average(residuals[seen], 1, weights[seen])[:, None] if seen.any() else 0
    degrees = np.count_nonzero(weights) - blank.sum() - max(seen.sum() - 1, 0)
    return (float(np.sum(weights * residuals**2)), float(degrees)) if degrees > 0 else (0.0, 0.0)
