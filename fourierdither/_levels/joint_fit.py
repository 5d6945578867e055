"""One robust fit to the differences between frames that measured the same things.

Frame a measures thing p as ``thing_p + design_a @ terms``, be it a patch of sky or the logarithm of
a star's flux. The things cancel in differences. The terms follow by iteratively reweighted least
squares with Cauchy's weights (Holland & Welsch 1977), and errors come from the residuals' scatter.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from .._stars.statistics import group_medians

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Matrix: TypeAlias = Array | sparse.csr_array

MAD_TO_SIGMA = 1.4826
# A correction is applied only if it is this many times its error: by chance, once in 2,000.
SIGNIFICANT_SIGMAS = 3.5
# A measurement is compared with this many others on each side, so work grows as the frames do.
_NEIGHBOURS = 4
# Cauchy's weights at this width keep 95% of the efficiency of a mean.
_CAUCHY = 2.385
# Reweighting has settled after so many fits.
ROUNDS = 5
# Errors may prove this much smaller than stated, as they do in simulations without noise.
_LEAST_SCATTER = 1e-4
# Too weak to move what the data fix, but it settles what they leave free.
_RIDGE = 1e-10
# With so few unknowns dense matrices are the quicker.
_FEW_TERMS = 16


@dataclass(frozen=True)
class Pairs:
    """Differences between two frames' measurements of one thing."""

    first: Indices
    """Row numbers in the table of measurements, as is ``second``."""
    second: Indices
    frames: Indices
    """(2, pairs): the frames of those rows."""
    difference: Array
    variance: Array
    share: Array
    """How much each pair counts, given that a measurement serves in several."""

    @classmethod
    def of(
        cls,
        things: NDArray[np.integer],
        frames: Indices,
        keys: Array,
        values: Array,
        variances: Array,
    ) -> Pairs:
        """Pair the rows of a table that have the same number in ``things``.

        The fractions of ``keys`` shuffle them, whatever the order of the frames.
        """
        order = np.lexsort((keys % 1, things))
        firsts, seconds = [], []
        for lag in range(1, _NEIGHBOURS + 1):
            same = things[order[:-lag]] == things[order[lag:]]
            firsts.append(order[:-lag][same])
            seconds.append(order[lag:][same])
        a, b = np.concatenate(firsts), np.concatenate(seconds)
        uses = np.bincount(np.concatenate([a, b]), minlength=len(things))
        share = 4 / (uses[a] + uses[b] + 2)
        owners = np.stack([frames[a], frames[b]])
        return cls(a, b, owners, values[a] - values[b], variances[a] + variances[b], share)

    def __len__(self) -> int:
        return len(self.first)

    def between(self, values: Array) -> Array:
        """Return the differences of some other column of the table."""
        return np.asarray(values[self.first] - values[self.second])

    def islands(self, count: int) -> Indices:
        """Number the groups of frames that pairs link, and return that of each frame."""
        links = sparse.coo_matrix((np.ones(len(self)), tuple(self.frames)), (count, count))
        return np.asarray(connected_components(links, directed=False)[1], np.intp)

    def scatter(self, residuals: Array, count: int) -> Array:
        """Return the robust rms of each frame's residuals, in units of their errors."""
        sizes = np.tile(np.abs(residuals) / np.sqrt(self.variance), 2)
        return np.maximum(
            MAD_TO_SIGMA * group_medians(self.frames.ravel(), sizes, count), _LEAST_SCATTER
        )

    def weights(self, residuals: Array, scatter: Array) -> Array:
        """Return weights that pass over outliers, given each frame's scatter."""
        variance = self.variance * scatter[self.frames].max(axis=0) ** 2
        return np.asarray(self.share / (variance + (residuals / _CAUCHY) ** 2))


@dataclass(frozen=True)
class JointFit:
    """The result of `fit_jointly`."""

    terms: Array
    residuals: Array
    """One for each pair."""
    scatter: Array
    """One for each frame: see `Pairs.scatter`."""


def fit_jointly(
    pairs: Pairs, design: sparse.csr_array, count: int, stiffness: Array | None = None
) -> JointFit:
    """Find terms such that ``measurement - design @ terms`` is the same in all ``count`` frames.

    Whatever the pairs leave free is zero, or shared out in inverse proportion to ``stiffness``.
    """
    rows = design.toarray() if design.shape[1] <= _FEW_TERMS else design
    matrix = rows[pairs.first] - rows[pairs.second]
    residuals, terms = pairs.difference, np.zeros(design.shape[1])
    for _ in range(ROUNDS):
        weighted = _weighted(matrix, pairs.weights(residuals, pairs.scatter(residuals, count))).T
        normal = weighted @ matrix
        floor = _RIDGE * (normal.diagonal().max(initial=0) or 1.0)
        ridge = np.full(len(terms), floor) if stiffness is None else floor * stiffness
        terms = _solve(normal, ridge, weighted @ pairs.difference)
        residuals = pairs.difference - matrix @ terms
    return JointFit(terms, residuals, pairs.scatter(residuals, count))


def _weighted(matrix: Matrix, weights: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * weights[:, None]
    weighted = matrix.copy()
    weighted.data *= np.repeat(weights, np.diff(matrix.indptr))
    return weighted


def _solve(normal: Matrix, ridge: Array, right: Array) -> Array:
    if isinstance(normal, np.ndarray):
        return np.asarray(np.linalg.solve(normal + np.diag(ridge), right), float)
    return np.asarray(spsolve(sparse.csc_matrix(normal + sparse.diags(ridge)), right))


def indicators(groups: Indices, count: int, values: Array | None = None) -> sparse.csr_array:
    """Return a design with a column for each group, holding 1 or ``values`` in its rows."""
    values = np.ones(len(groups)) if values is None else values
    return sparse.csr_array((values, groups, np.arange(len(groups) + 1)), (len(groups), count))


def means_by_row(values: Array, groups: Indices) -> Array:
    """Return for each value the mean of its group."""
    return np.asarray(np.bincount(groups, values)[groups] / np.bincount(groups)[groups])


def row_medians(values: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the median along the last axis, passing over NaN; much quicker than numpy's own."""
    ordered = np.sort(values, axis=-1)
    size = ordered.shape[-1]
    if not np.isnan(ordered[..., -1]).any():
        return np.asarray((ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2)
    known = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, -1) for k in ((known - 1) // 2, known // 2))
    return np.asarray((low + high)[..., 0] / 2)
