"""The least-squares solution for the frames' shifts, rolls, zooms and brightness."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .patches import TERMS, Evidence

# Rolls, zooms or gains are applied once one of them is this many times its error. They stay down
# to a lower figure, or the iteration could swing between two answers.
SIGNIFICANCE = 5.0
_KEPT = 3.0
# How far the terms (dx, dy, roll, zoom, brightness) may go where the pixels say nothing.
_PRIOR = np.array([3.0, 3.0, 0.02, 0.02, 1.0])


@dataclass(frozen=True)
class Refinement:
    """Corrections to a field: each frame's dx, dy, roll, zoom and log brightness, as (N, 5)."""

    terms: NDArray[np.float64]
    """As they are to be applied: zero, but for shifts, where noise could explain them."""
    errors: NDArray[np.float64]
    doubts: NDArray[np.float64]
    """Errors at their most cautious, on which to base decisions."""
    free: NDArray[np.float64]
    """With every term as measured."""

    @classmethod
    def nothing(cls, count: int, reference: int) -> Refinement:
        errors = np.full((count, TERMS), np.inf)
        errors[reference] = 0
        return cls(np.zeros((count, TERMS)), errors, errors.copy(), np.zeros((count, TERMS)))

    def adopt(self, frames: Any, part: Refinement) -> None:
        """Take over the rows of some frames."""
        for name, values in vars(part).items():
            getattr(self, name)[frames] = values


class Anchor(NamedTuple):
    """What a fit holds still."""

    reference: int
    pivot: tuple[float, float]
    """The (x, y) about which frames roll and zoom."""
    rigid: bool
    """Whether they do neither."""


class _Fit(NamedTuple):
    terms: NDArray[np.float64]
    errors: NDArray[np.float64]
    doubts: NDArray[np.float64]


def solve(evidence: Evidence, terms: NDArray[Any], anchor: Anchor) -> Refinement:
    """Return the step from ``terms``, at which the evidence was gathered."""
    movable = np.ones(terms.shape, bool)
    movable[anchor.reference] = False
    movable[:, 2:4] &= not anchor.rigid
    free = _fit(evidence, terms, movable)
    limit = np.where(terms.any(axis=0), _KEPT, SIGNIFICANCE) * free.doubts
    movable[:, 2:] &= (np.abs(free.terms) > limit)[:, 2:].any(axis=0)
    applied = _fit(evidence, terms, movable)
    applied.doubts[:, 2:] = free.doubts[:, 2:]
    return Refinement(*applied, free.terms)


def _fit(evidence: Evidence, terms: NDArray[Any], movable: NDArray[np.bool_]) -> _Fit:
    """Fit the terms that are ``movable``, with the others at zero."""
    matrix, vector, scatter = (part.sum(axis=0) for part in evidence)
    chosen = movable.ravel()
    among = np.ix_(chosen, chosen)
    scale = np.broadcast_to(_PRIOR, terms.shape)[movable]
    scales = np.outer(scale, scale)
    covariance = scales * np.linalg.inv(matrix[among] * scales + np.eye(len(scale)))
    solution, errors, doubts, unrest = np.zeros((4, *terms.shape))
    solution[movable] = covariance @ (vector + matrix @ terms.ravel())[chosen]
    spread = covariance @ (scatter[among] + np.diag(scale**-2)) @ covariance
    errors[movable] = np.sqrt(np.abs(np.diag(spread)))
    doubts[movable] = np.sqrt(np.abs(np.diag(covariance)))
    # Real sources can disagree by more than their noise, as when the PSF changes. How hard each
    # patch still pulls at the solution shows that.
    pulls = evidence.vector - evidence.matrix @ (solution - terms).ravel()
    unrest[movable] = np.linalg.norm(pulls[:, chosen] @ covariance, axis=0)
    errors = np.maximum(errors, unrest)
    # The step is linear, and so only good within these bounds.
    step = np.clip(solution - terms, -_PRIOR / 2, _PRIOR / 2)
    return _Fit(terms + step, errors, np.maximum(doubts, errors))
