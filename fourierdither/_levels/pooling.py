"""Measured values that are often equal in truth, such as the throughputs of a clear night."""

from __future__ import annotations

import numpy as np

from .joint_fit import SIGNIFICANT_SIGMAS, Array, Indices


def pooled(values: Array, covariance: Array) -> Array:
    """Give values that do not differ significantly one value, so that noise moves none of them.

    If they fall into no few such groups, they are only drawn toward their mean, as far as their
    errors warrant. Only differences between the values are used.
    """
    means, groups = _merge(values, covariance)
    if len(means) <= 2 or 2 * np.bincount(groups).max() > len(values):
        return means[groups]
    centring = np.eye(len(values)) - 1 / len(values)
    spread = np.var(values) * np.eye(len(values))
    noise = centring @ covariance @ centring
    return np.asarray(spread @ np.linalg.solve(spread + noise, centring @ values))


def _merge(values: Array, covariance: Array) -> tuple[Array, Indices]:
    """Join the closest two groups that agree, again and again; return their means and members."""
    groups = np.arange(len(values))
    while len(values) > 1:
        sizes, own = np.bincount(groups), np.diag(covariance)
        squares = (values[:, None] - values) ** 2
        variances = own[:, None] + own - 2 * covariance
        # Chance alone parts a sorted sample into halves, by a chi-square below its size.
        limits = (SIGNIFICANT_SIGMAS**2 + sizes[:, None] + sizes - 2) * variances
        distances = np.where(squares < limits, squares + variances, np.inf)
        np.fill_diagonal(distances, np.inf)
        a, b = sorted(divmod(int(distances.argmin()), len(values)))
        if np.isinf(distances[a, b]):
            break
        # That two are equal also bears on all whose errors go with theirs.
        shared = covariance[a] - covariance[b]
        values = np.delete(values - shared * (values[a] - values[b]) / variances[a, b], b)
        covariance = covariance - np.outer(shared, shared / variances[a, b])
        covariance = np.delete(np.delete(covariance, b, 0), b, 1)
        groups = np.where(groups == b, a, groups - (groups > b))
    return values, groups
