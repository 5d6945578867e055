"""Each frame's blur, from the shapes of its stars.

Star s in frame a has the shape

    S_sa = B_a + F_a(place) + u_s + e_sa

B_a is the frame's blur and F_a its change over the field. u_s is the star's own part, from its
colour or a faint companion, and e_sa is noise and the effect of its pixel phase. The variances of u
and e come from the scatter of the stars, and give those of B and F. Both are then shrunk, B toward
the frames' mean and F toward zero (empirical Bayes; Efron and Morris 1973). They get there exactly
unless they are too large for chance, since a blur that is only noise does the solve harm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._core.blur import Blur
from .._core.geometry import Box
from .stamp_fit import to_matrix
from .statistics import Array, Indices, excess_variance, group_means, robust_weights

# A steady set is taken for a changing one with this probability.
_FALSE_ALARM = 0.003
# Frames whose PSFs differ by this share of their variance (1% in width) are as good as equal.
_NEGLIGIBLE = 0.02
# So is a PSF that changes over the field by this share, rms (6% in width).
_NEGLIGIBLE_IN_FIELD = 0.12
# The scatter that the profile's misfit suggests counts for this many measured stars.
_PRIOR_STARS = 4
# Each term of a frame's field needs this many stars.
_STARS_PER_TERM = 4


@dataclass(frozen=True, eq=False)
class Shapes:
    """A row for each star in each frame. Sources and frames are numbered from 0."""

    source: Indices
    frame: Indices
    places: Array
    values: Array
    """(rows, 3): (t, e1, e2), less what the size of the frame's pixels explains."""
    variance: Array
    """Of each of the three, from noise."""
    size: Array
    """The variance of the star's core, against which a blur is large or small."""
    misfit: float
    """How far the profile is from a star, as a share of it."""


@dataclass(frozen=True, eq=False)
class Blurs:
    """Lists have an entry for each frame of the shapes."""

    mean: Array
    """(t, e1, e2), for a frame that shows no star."""
    shrunk: list[Blur]
    measured: list[Blur]
    """With each frame's own mean, however uncertain: what its fluxes are fitted with."""


def fit_blurs(shapes: Shapes, bounds: list[Box]) -> Blurs:
    """Return the blurs of frames that cover these boxes of the plane."""
    count, frame = len(bounds), shapes.frame
    by_frame = np.split(np.argsort(frame, kind="stable"), np.cumsum(np.bincount(frame))[:-1])
    flat, fields = shapes.values.copy(), []
    for rows, box in zip(by_frame, bounds, strict=True):
        field, change = _field(shapes, rows, box)
        flat[rows] -= change
        fields.append(field)
    level, variance = _levels(shapes, flat, count)
    size = group_means(frame, shapes.size[:, None], 1 / shapes.variance, count)[:, 0]
    parts = [_shrink(level[:, part], variance, size) for part in (np.s_[:1], np.s_[1:])]
    mean, shrunk = (np.hstack(columns) for columns in zip(*parts, strict=True))

    def blur(shape: Array, field: Blur) -> Blur:
        terms = field.terms.copy()
        terms[0] += to_matrix(shape)
        return Blur(terms, field.centre, field.radius)

    # The noise of one faint star must not set the shape that it is measured with.
    trust = (1 / (1 + variance / (5 * _NEGLIGIBLE * size) ** 2))[:, None]
    measured = shrunk + trust * (level - shrunk)
    return Blurs(mean, list(map(blur, shrunk, fields)), list(map(blur, measured, fields)))


def _levels(shapes: Shapes, values: Array, count: int) -> tuple[Array, Array]:
    """Return B for each frame, and the variance of its elements as it differs from the others."""
    source, frame, noise = shapes.source, shapes.frame, shapes.variance
    sightings = np.bincount(source)
    freedom = max(len(frame) - count - np.count_nonzero(sightings) + 1, 0)
    guess = (shapes.misfit * shapes.size) ** 2
    weights = 1 / (noise + guess + (_NEGLIGIBLE * shapes.size) ** 2)
    level = group_means(frame, values, weights, count)
    shared = sightings[source] > 1
    scatter, own_variance = guess, 0.0
    for _ in range(5):
        left = values - level[frame]
        means = group_means(source, left, weights, len(sightings))
        errors = 1 / np.bincount(source, weights)[source]
        own_variance = excess_variance(means[source] ** 2, errors[:, None])
        own = means[source] * (own_variance / (own_variance + errors))[:, None]
        if freedom:
            squares = (left - means[source])[shared] ** 2 * shared.sum() / freedom
            relative = shapes.size[shared, None] ** 2
            found = excess_variance(squares / relative, noise[shared, None] / relative)
            scatter = (freedom * found * shapes.size**2 + _PRIOR_STARS * guess) / (
                freedom + _PRIOR_STARS
            )
        weights = robust_weights(np.mean((left - own) ** 2, axis=1), noise + scatter)
        level = group_means(frame, values - own, weights, count)
    # A star's own part cancels between the frames that share it.
    unshared = own_variance * (1 - sightings[source] / count)
    return level, 1 / np.bincount(frame, 1 / (np.maximum(1 / weights, noise + scatter) + unshared))


def _shrink(level: Array, variance: Array, size: Array) -> tuple[Array, Array]:
    """Return the mean of (frames, k) values, and the values shrunk toward it."""
    count, terms = level.shape
    weights = 1 / (variance + (_NEGLIGIBLE * size) ** 2)
    mean = weights @ level / weights.sum()
    squares = np.sum((level - mean) ** 2, axis=1)
    together = _demand(squares @ weights, terms * max(count - 1, 1), _FALSE_ALARM)
    alone = _demand(squares * weights, terms, _FALSE_ALARM / count)
    prior = np.maximum(squares @ weights / weights.sum(), squares) / terms
    factor = np.maximum(together, alone) * prior / (prior + variance)
    return mean, mean + factor[:, None] * (level - mean)


def _demand(chi_square: Array | float, freedom: int, probability: float) -> Array:
    """Return 0 for a chi-square that chance could give, rising to 1 at twice the largest such."""
    return np.asarray(np.clip(chi_square / chdtri(freedom, probability) - 1, 0, 1))


def _field(shapes: Shapes, rows: Indices, box: Box) -> tuple[Blur, Array]:
    """Return F for one frame, with a mean of zero over its stars, and its value at each."""
    nothing = Blur(), np.zeros((len(rows), 3))
    terms = 6 if len(rows) >= 6 * _STARS_PER_TERM else 3
    if len(rows) < terms * _STARS_PER_TERM:
        return nothing
    values, noise = shapes.values[rows], shapes.variance[rows]
    size, radius = np.median(shapes.size[rows]), (box.shape[1] / 2, box.shape[0] / 2)
    if np.var(values, axis=0).sum() < (_NEGLIGIBLE_IN_FIELD * size) ** 2:
        return nothing
    u, v = np.clip((shapes.places[rows] - box.centre) / radius, -1, 1).T
    design = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v][:terms], axis=1)
    # The prior on each term keeps the field flat where the frame has no stars.
    prior = np.diag([0.0] + [1.0] * (terms - 1)) / (4 * _NEGLIGIBLE_IN_FIELD * size) ** 2
    weights = 1 / (noise + (_NEGLIGIBLE_IN_FIELD * size) ** 2)
    for _ in range(3):
        weighted = design.T * weights
        solution = np.linalg.solve(weighted @ design + prior, weighted @ values)
        squares = (values - design @ solution) ** 2 * len(rows) / (len(rows) - terms)
        scatter = excess_variance(squares, noise[:, None]) + (_NEGLIGIBLE * size) ** 2
        weights = robust_weights(squares.mean(axis=1), noise + scatter)
    solution[0] -= weights @ design @ solution / weights.sum()
    chi_square = weights @ np.sum((design @ solution) ** 2, axis=1)
    # Part of any fitted change is noise.
    freedom = 3 * (terms - 1)
    change = np.sqrt(max(chi_square - freedom, 0) / weights.sum())
    importance = change / (_NEGLIGIBLE_IN_FIELD * size)
    factor = _demand(chi_square, freedom, _FALSE_ALARM) * np.clip(2 * importance - 2, 0, 1)
    if not factor:
        return nothing
    solution *= factor
    return Blur(to_matrix(solution), box.centre, radius), design @ solution
