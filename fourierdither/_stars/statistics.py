"""Robust averages over the rows of a table of sources and frames."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

# A normal distribution's sigma over its median absolute deviation.
MAD_TO_SIGMA = 1.4826
# The median of the square of a unit normal deviate.
_MEDIAN_SQUARE = 0.455
# Student's t with this many degrees of freedom is the usual heavy-tailed stand-in for a Gaussian.
_TAIL = 4


def renumbered(groups: Indices) -> Indices:
    """Return the same groups, numbered from 0 without gaps."""
    return np.asarray(np.unique(groups, return_inverse=True)[1])


def rows_of_groups(groups: Indices) -> list[Indices]:
    """Return the rows of each group."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


def group_medians(groups: Indices, values: Array, count: int, empty: float = 0.0) -> Array:
    """Return the median of the values in each of ``count`` groups."""
    ordered, sizes = values[np.lexsort((values, groups))], np.bincount(groups, minlength=count)
    medians, filled = np.full(count, empty), sizes > 0
    starts, sizes = (np.cumsum(sizes) - sizes)[filled], sizes[filled]
    medians[filled] = (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2
    return medians


def group_means(
    groups: Indices, values: Array, weights: Array, count: int, prior_weight: float = 0.0
) -> Array:
    """Return the weighted mean of (rows, k) values in each group, under a prior of zero."""
    sums = np.stack([np.bincount(groups, weights * column, count) for column in values.T], axis=1)
    totals = np.bincount(groups, weights, count) + prior_weight
    return np.asarray(sums / np.where(totals > 0, totals, 1)[:, None])


def row_medians(rows: NDArray[np.floating]) -> Array:
    """Return the median of the values that are not NaN in each row, far faster than numpy's."""
    good = np.count_nonzero(rows == rows, axis=1)
    # NaN is sorted last.
    return np.asarray(np.sort(rows, axis=1)[np.arange(len(rows)), good // 2], float)


def weighted_median(values: Array, weights: Array) -> Array:
    """Return it along the first axis."""
    order = np.argsort(values, axis=0)
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    below = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, 0), axis=0)
    middle = np.argmax(below >= below[-1] / 2, axis=0)[None]
    return np.asarray(np.take_along_axis(values, np.take_along_axis(order, middle, 0), 0)[0])


def excess_variance(squares: Array, variances: Array) -> float:
    """Return what must be added to some variances for them to explain these squared residuals."""
    return max(float(np.median(squares / _MEDIAN_SQUARE - variances)), 0.0) if squares.size else 0.0


def robust_weights(squares: Array, variances: Array) -> Array:
    """Return inverse variances, lowered for the rows whose squared residuals are far too large."""
    return (_TAIL + 1) / (_TAIL * variances + squares)
