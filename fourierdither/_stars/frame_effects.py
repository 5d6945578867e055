"""What each frame does to some property of all its stars, such as their shape.

Star s in frame a shows

    value_sa = B_a + u_s + e_sa

B_a is the frame's effect. u_s is the star's own part, from its colour or a faint companion, and
e_sa is noise and the effect of its pixel phase. The variances of u and e come from the scatter of
the stars, and give that of B. B is then shrunk toward the frames' mean (empirical Bayes). It gets
there exactly unless the frames differ by too much for chance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .statistics import Array, Indices, excess_variance, group_means, robust_weights

# A steady set is taken for a changing one with this probability.
_FALSE_ALARM = 0.003
# The expected scatter counts for this many measured stars.
_PRIOR_STARS = 4


@dataclass(frozen=True, eq=False)
class Sightings:
    """A row for each star in each frame. Sources and frames are numbered from 0, without gaps."""

    source: Indices
    frame: Indices
    values: Array
    """(rows, k)."""
    variance: Array
    """Of each of the k, from noise."""
    scatter: Array
    """The rms of e beyond that noise, as expected before any star is seen."""


def frame_effects(table: Sightings) -> tuple[Array, Array]:
    """Return B for each frame, and the variance of its elements as it differs from the others."""
    source, frame, values, noise = table.source, table.frame, table.values, table.variance
    sightings, count, expected = np.bincount(source), frame.max() + 1, table.scatter**2
    freedom = max(len(frame) - count - len(sightings) + 1, 0)
    scatter, shared, own_variance = expected, sightings[source] > 1, 0.0
    weights = 1 / (noise + scatter)
    level = group_means(frame, values, weights, count)
    for _ in range(5):
        left = values - level[frame]
        means = group_means(source, left, weights, len(sightings))[source]
        errors = 1 / np.bincount(source, weights)[source]
        own_variance = excess_variance(means**2, errors[:, None])
        if freedom:
            squares = (left - means)[shared] ** 2 * shared.sum() / freedom
            unit = expected[shared, None]
            found = excess_variance(squares / unit, noise[shared, None] / unit)
            scatter = expected * (freedom * found + _PRIOR_STARS) / (freedom + _PRIOR_STARS)
        own = means * (own_variance / (own_variance + errors))[:, None]
        weights = robust_weights(np.mean((left - own) ** 2, axis=1), noise + scatter)
        level = group_means(frame, values - own, weights, count)
    # A star's own part cancels between the frames that share it.
    unshared = own_variance * (1 - sightings[source] / count)
    return level, 1 / np.bincount(frame, 1 / (np.maximum(1 / weights, noise + scatter) + unshared))


def shrink(level: Array, variance: Array, negligible: Array | float) -> tuple[Array, Array]:
    """Return the mean of (frames, k) effects, and the effects shrunk toward it.

    Frames that differ by about ``negligible`` are as good as equal, however sure that difference.
    """
    count, terms = level.shape
    weights = 1 / (variance + negligible**2)
    mean = weights @ level / weights.sum()
    squares = np.sum((level - mean) ** 2, axis=1)
    together = demand(squares @ weights, terms * max(count - 1, 1))
    alone = demand(squares * weights, terms, count)
    prior = np.maximum(squares @ weights / weights.sum(), squares) / terms
    factor = np.maximum(together, alone) * prior / (prior + variance)
    return mean, mean + factor[:, None] * (level - mean)


def demand(chi_square: Array | float, freedom: int, trials: int = 1) -> Array:
    """Return 0 for a chi-square that chance could give, rising to 1 at twice the largest such."""
    return np.asarray(np.clip(chi_square / chdtri(freedom, _FALSE_ALARM / trials) - 1, 0, 1))
