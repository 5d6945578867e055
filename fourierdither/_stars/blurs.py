"""Each frame's blur, from the shapes of its stars.

    S_sa = B_a + F_a(place) + u_s + e_sa

F_a is a quadratic, the change over the frame's field, and the rest is as in `frame_effects.py`.
Like B, it is shrunk to exactly nothing unless the stars demand it: a blur that is only noise does
the solve harm, and frames with equal blurs can share their weights.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.blur import Blur
from .._core.geometry import Box
from .frame_effects import Sightings, demand, frame_effects, shrink
from .stamp_fit import to_matrix
from .statistics import Array, Indices, excess_variance, group_means, robust_weights, rows_of_groups

# Frames whose PSFs differ by this share of their variance (1% in width) are as good as equal.
_NEGLIGIBLE = 0.02
# So are those that differ by this share of what the stars of one frame do.
_NEGLIGIBLE_SCATTER = 0.5
# So is a PSF that changes over the field by this share, rms. Where the frames are alike it takes
# more, since such a change is then the same in all of them, and lets no alias through.
_NEGLIGIBLE_IN_FIELD, _NEGLIGIBLE_IF_STEADY = 0.05, 0.1
# The prior of each term of the field, as such a share. It keeps F flat where there are no stars.
_FIELD_PRIOR = 0.5
# Each term of a frame's field needs this many stars.
_STARS_PER_TERM = 5


@dataclass(frozen=True, eq=False)
class Blurs:
    """Lists have an entry for each frame of the shapes."""

    mean: Array
    """(t, e1, e2), for a frame that shows no star."""
    shrunk: list[Blur]
    measured: list[Blur]
    """With less shrinking: what a frame's own fluxes are fitted with."""


class _Field(NamedTuple):
    """One frame's F, with a mean of zero over its stars."""

    blur: Blur
    at_stars: Array
    size: float
    """Its rms beyond noise, over the variance of the PSF's core; 0 if chance could give it."""

    def share(self, negligible: float) -> float:
        return float(np.clip(2 * self.size / negligible - 2, 0, 1))


def fit_blurs(
    shapes: Sightings, places: Array, size: Array, bounds: list[Box], doubt: Array
) -> Blurs:
    """Return the blurs of frames that cover these boxes of the plane.

    The shapes are (t, e1, e2) of stars at ``places``, whose cores have the variances ``size``.
    ``doubt`` is the variance of an error that all stars of a frame may share.
    """
    by_frame = rows_of_groups(shapes.frame)
    sizes = group_means(shapes.frame, size[:, None], 1 / shapes.variance, len(bounds))[:, 0]
    fields = [
        _field(shapes, rows, places[rows], own, box)
        for rows, own, box in zip(by_frame, sizes, bounds, strict=True)
    ]
    shares = np.array([field.share(_NEGLIGIBLE_IN_FIELD) for field in fields])
    flat = shapes.values.copy()
    for rows, field, share in zip(by_frame, fields, shares, strict=True):
        flat[rows] -= share * field.at_stars
    level, variance = frame_effects(replace(shapes, values=flat))
    variance += doubt
    scatter = excess_variance((flat - level[shapes.frame]) ** 2, shapes.variance[:, None]) ** 0.5
    negligible = np.hypot(_NEGLIGIBLE * sizes, _NEGLIGIBLE_SCATTER * scatter)
    parts = [shrink(level[:, k], variance, negligible) for k in (np.s_[:1], np.s_[1:])]
    mean, shrunk = (np.hstack(columns) for columns in zip(*parts, strict=True))

    kept = shares
    if (shrunk == mean).all():
        kept = shares * np.median([field.share(_NEGLIGIBLE_IF_STEADY) for field in fields])
    # The noise of one faint star must not set the shape that it is measured with.
    trust = 1 / (1 + variance / (5 * _NEGLIGIBLE * sizes) ** 2)
    measured = shrunk + trust[:, None] * (level - shrunk)
    return Blurs(
        mean, list(map(_blur, shrunk, fields, kept)), list(map(_blur, measured, fields, shares))
    )


def _blur(shape: Array, field: _Field, share: float) -> Blur:
    blur = field.blur if share else Blur()
    terms = share * blur.terms
    terms[0] += to_matrix(shape)
    return replace(blur, terms=terms)


def _field(shapes: Sightings, rows: Indices, places: Array, size: float, box: Box) -> _Field:
    terms = 6 if len(rows) >= 6 * _STARS_PER_TERM else 3
    values, noise = shapes.values[rows], shapes.variance[rows]
    if len(rows) < terms * _STARS_PER_TERM:
        return _Field(Blur(), np.zeros_like(values), 0.0)
    radius = box.shape[1] / 2, box.shape[0] / 2
    u, v = np.clip((places - box.centre) / radius, -1, 1).T
    design = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v][:terms], axis=1)
    prior = np.diag([0.0] + [1.0] * (terms - 1)) / (_FIELD_PRIOR * size) ** 2
    weights = 1 / (noise + (_NEGLIGIBLE_IF_STEADY * size) ** 2)
    for _ in range(3):
        weighted = design.T * weights
        solution = np.linalg.solve(weighted @ design + prior, weighted @ values)
        squares = (values - design @ solution) ** 2 * len(rows) / (len(rows) - terms)
        variances = noise + excess_variance(squares, noise[:, None]) + (_NEGLIGIBLE * size) ** 2
        weights = np.minimum(robust_weights(squares.mean(axis=1), variances), 1 / variances)
    solution[0] -= weights @ design @ solution / weights.sum()
    chi_square, freedom = weights @ np.sum((design @ solution) ** 2, axis=1), 3 * (terms - 1)
    solution *= (factor := demand(chi_square, freedom))
    change = factor * np.sqrt(max(chi_square - freedom, 0) / weights.sum())
    return _Field(Blur(to_matrix(solution), box.centre, radius), design @ solution, change / size)
