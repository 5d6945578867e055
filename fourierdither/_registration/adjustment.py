"""The joint fit of every pointing's correction and every star's place.

This is the overlapping-plate method (Eichhorn 1960, AN 285, 233). A sighting of star s in pointing
k lies at z, and

    z + sum_j t_kj b_j(z) + aliases = p_s + error

where p_s is the star's place and the b_j are a shift, a roll and zoom, a shear, and then bends.
Terms are added as far as the stars show that they are needed. A catalogue is one more pointing.

The headers are a prior: what each pointing adds to its header follows Student's t about zero. Its
width, for each kind of term, is learnt from all pointings (MacKay 1992, Neural Computation 4, 415).
So good headers hold what thin overlaps leave free, and bad ones have no weight. The errors of the
sightings follow Student's t too, and their scatter is fitted as well.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import chdtri

from .pointing import Complexes, Flags, Floats, Rows, as_points

# A correction is a sum of complex multiples of z^p conj(z)^q. These are the (p, q), in order of
# need.
_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (2, 1), (3, 0), (1, 2), (0, 3))
# How many of them make each kind of map.
SHIFT, SIMILARITY, AFFINE, QUADRATIC, CUBIC = 1, 2, 3, 6, 10
# The prior width that each real and imaginary part takes: shift, zoom, roll, shear and two bends.
_KINDS = np.repeat(np.arange(6), (2, 1, 1, 2, 6, 8))
# Terms are tried, and then added, if noise alone would improve the fit as much this seldom.
_HINT, _CHANCE = 0.03, 1e-5
# Student's degrees of freedom: so few that a spoilt sighting or header has next to no weight.
_TAILS = 4.0
# The values that are tried for the scatter that noise does not explain, over the window's radius.
_FLOORS = np.r_[0, np.geomspace(1e-4, 0.2, 20)]
# That scatter in pixels, where too few stars show it. Flat fields that are good to 1% give as much.
USUAL_FLOOR = 0.005
# Errors come from this many random draws, which is good to 4% and takes linear time.
_DRAWS = 320


@dataclass(frozen=True)
class Problem:
    """Each array has a row for each sighting."""

    star: Rows
    pointing: Rows
    place: Complexes
    variance: Floats
    """(M, 2), along x and y."""
    radius: Floats
    aliases: Complexes
    """(M, K): how each of K unknown amplitudes, of about 1, would move it."""
    method: Rows
    """Sightings with one number were measured alike, and share their excess of scatter."""

    @classmethod
    def plain(
        cls, star: Rows, pointing: Rows, place: Complexes, variance: Floats, radius: Floats | float
    ) -> Problem:
        """Return sightings without aliases; ``variance`` is for both axes, or for each."""
        zeros = np.zeros(len(star), int)
        variance = (variance.T + np.zeros((2, 1))).T
        return cls(
            star,
            pointing,
            place,
            variance,
            radius + zeros,
            np.empty((len(star), 0), complex),
            zeros,
        )

    @classmethod
    def joined(cls, parts: Sequence[Problem]) -> Problem:
        """Return the sightings of several methods together."""
        columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(cls)}
        width = max(part.aliases.shape[1] for part in parts)
        columns["aliases"] = [
            np.pad(a, [(0, 0), (0, width - a.shape[1])]) for a in columns["aliases"]
        ]
        columns["method"] = [part.method + n for n, part in enumerate(parts)]
        return cls(**{name: np.concatenate(column) for name, column in columns.items()})


@dataclass(frozen=True)
class Unknowns:
    """What may be fitted. Each array has a row for each pointing."""

    centre: Complexes
    reach: Floats
    """A term is the move that it gives at this distance from the centre."""
    anchor: Rows
    first: Rows
    """Its terms before this one stay zero."""
    is_catalogue: Flags
    """If so, it has a shift, a roll and a zoom, whatever the others have."""
    applied: Complexes
    """(K, 2): the first two terms by which it has left its header already; NaN without one."""

    def basis(self, pointing: Rows | int, places: Complexes, count: int) -> Complexes:
        """Return the first ``count`` terms of a correction at some places, along a last axis."""
        arms = (places - self.centre[pointing]) / self.reach[pointing]
        return np.stack([arms**p * np.conj(arms) ** q for p, q in _POWERS[:count]], axis=-1)

    def free(self, count: int) -> Flags:
        """Return which terms of each pointing are fitted."""
        last = np.where(self.is_catalogue, SIMILARITY, count)
        terms = np.arange(last.max())
        return np.asarray((terms >= self.first[:, None]) & (terms < last[:, None]))


class Solution(NamedTuple):
    """Each array has a row for each pointing."""

    terms: Complexes
    """In units of the plane."""
    errors: Floats
    """(pointings, terms, 2), of their real and imaginary parts."""
    size: int
    """The number of terms that the frames needed."""


def adjust(problem: Problem, unknowns: Unknowns, least: int, most: int = CUBIC) -> Solution:
    """Fit from ``least`` to ``most`` terms for each pointing."""
    fit = _Fit(problem, unknowns, least)
    # The start is nearly even weights, or one bright source that is spoilt could bend the fit to
    # it.
    weights = fit.reweighted(1 / (problem.variance + (0.05 * problem.radius[:, None]) ** 2), 4)
    chi_square, spare = fit.solve(weights), len(problem.star) - problem.star.max() - 1
    for count in (SIMILARITY, AFFINE, QUADRATIC, CUBIC):
        free = unknowns.free(count).sum()
        if not fit.count < count <= most or spare < 1.5 * free or free == fit.free.sum():
            continue
        if count == CUBIC and fit.count < QUADRATIC and not unknowns.is_catalogue.any():
            break  # between frames, a cubic distortion never comes without a quadratic one
        richer, added = _Fit(problem, unknowns, count), 2 * (free - fit.free.sum())
        # A missing term passes for scatter, which hides it. So a hint is tried with fresh weights.
        if chi_square - richer.solve(weights) > chdtri(added, _HINT):
            fresh = richer.reweighted(weights, 2)
            if fit.solve(fresh) - (better := richer.solve(fresh)) > chdtri(added, _CHANCE):
                fit, weights, chi_square = richer, fresh, better
    fit.solve(weights)
    errors = np.sqrt(fit.variances(_DRAWS)).reshape(*fit.free.shape, 2)
    return Solution(fit.terms.view(complex), errors, fit.count)


class _Fit:
    """Least squares with a given number of terms. Rows are the sightings' x and y, in turn."""

    def __init__(self, problem: Problem, unknowns: Unknowns, count: int) -> None:
        self.problem, self.count, self.free = problem, count, unknowns.free(count)
        self.prior = _HeaderPrior(unknowns, self.free)
        rows, stars, own = len(problem.star), problem.star.max() + 1, 2 * self.free.size
        # Whichever kind of unknown is more numerous comes first, which keeps the factors sparse.
        first_term, first_star = (0, own) if own > 2 * stars else (2 * stars, 0)
        self.own, width = slice(first_term, first_term + own), 2 * self.free.shape[1]
        shared = own + 2 * stars + np.arange(problem.aliases.shape[1])
        terms = unknowns.basis(problem.pointing, problem.place, width // 2)
        terms = ((terms * self.free[problem.pointing])[..., None] * [1, 1j]).reshape(rows, -1)
        values = np.hstack([terms, np.tile([-1, -1j], (rows, 1)), problem.aliases])
        columns = np.hstack(
            [
                first_term + width * problem.pointing[:, None] + np.arange(width),
                first_star + 2 * problem.star[:, None] + np.arange(2),
                np.tile(shared, (rows, 1)),
            ]
        ).astype("i4")
        entries = np.stack([values.real, values.imag], axis=1).ravel()
        starts = np.arange(2 * rows + 1) * values.shape[1]
        shape = 2 * rows, own + 2 * stars + len(shared)
        self.design = sparse.csr_matrix((entries, columns.repeat(2, axis=0).ravel(), starts), shape)
        self.design.eliminate_zeros()
        self.transposed = self.design.T.tocsr()
        # Places are counted from each star's mean, which spares the precision.
        means = np.zeros(stars, complex)
        np.add.at(means, problem.star, problem.place / np.bincount(problem.star)[problem.star])
        self.wanted = (means[problem.star] - problem.place).view(float)
        self.precisions = np.zeros(shape[1])
        self.precisions[shared] = 1

    def solve(self, weights: Floats) -> float:
        """Return the chi-square."""
        weighted = self.transposed.copy()
        weighted.data *= weights.ravel()[weighted.indices]
        self.precisions[self.own] = self.prior.precisions.ravel()
        normal = (weighted @ self.design + sparse.diags(self.precisions)).tocsc()
        self.factors = splu(normal, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        pulls = weighted @ self.wanted
        pulls[self.own] += (self.prior.precisions * self.prior.means).ravel()
        solved = self.factors.solve(pulls)
        self.terms = solved[self.own].reshape(len(self.free), -1)
        self.misses = (self.design @ solved - self.wanted).reshape(-1, 2)
        return float(np.sum(weights * self.misses**2))

    def reweighted(self, weights: Floats, rounds: int) -> Floats:
        """Return weights that suit the misses which they leave, and learn the prior meanwhile."""
        problem = self.problem
        for done in range(1, 4 * rounds + 8):
            self.solve(weights)
            variances = self.variances(_DRAWS // 8)
            # A miss is smaller than the error behind it, by what the star and the pointing take up.
            taken = np.sum(1 - self.prior.precisions * variances, axis=1, where=self.prior.free) / 2
            free = (1 - _shares(weights, problem.star)) * np.maximum(
                1 - taken[problem.pointing, None] * _shares(weights, problem.pointing), 0
            )
            weights = _weights(
                problem, self.misses**2 / np.maximum(free, 0.1), free.min(axis=1) > 0.1
            )
            if self.prior.learn(self.terms, variances) and done >= rounds:
                break
        return weights

    def variances(self, draws: int) -> Floats:
        """Return those of the terms: exact if they are few, and else from so many random draws."""
        factors, free = self.factors, self.prior.free
        own, found = self.own.start + np.flatnonzero(free), np.zeros(free.shape)
        if len(own) <= draws:
            units = np.zeros((factors.shape[0], len(own)), order="F")
            units[own, np.arange(len(own))] = 1
            found[free] = factors.solve(units)[own].diagonal()
            return found
        # A draw is N^-1 L sqrt(D) z, where the normal matrix N is L D L^T.
        rng, lower = np.random.default_rng(0), factors.L
        sizes = np.sqrt(np.abs(factors.U.diagonal()))[:, None]
        for _ in range(draws // 40):
            noise = lower @ (sizes * rng.standard_normal((len(sizes), 40)))
            found[free] += np.sum(factors.solve(noise[factors.perm_r])[own] ** 2, axis=1) / draws
        return found


class _HeaderPrior:
    """What is expected of the terms' real and imaginary parts, with a row for each pointing."""

    def __init__(self, unknowns: Unknowns, free: Flags) -> None:
        self.free, self.anchor = free.repeat(2, axis=1), unknowns.anchor
        applied = np.pad(unknowns.applied, [(0, 0), (0, CUBIC - 2)])[:, : free.shape[1]]
        self.stated = ~np.isnan(applied).repeat(2, axis=1)
        self.applied = as_points(np.nan_to_num(applied)).reshape(self.free.shape)
        self.kinds = _KINDS[: self.free.shape[1]]
        # Without a header, a term is known only to lie within some pixels of the match.
        self.precisions, self.means = np.full(self.free.shape, 0.01), np.zeros(self.free.shape)
        self.widths = np.full(self.kinds.max() + 1, np.inf)

    def learn(self, terms: Floats, variances: Floats) -> bool:
        """Fit the widths to a solution. Return whether that has changed little that matters."""
        members = np.equal.outer(self.kinds, range(len(self.widths)))
        used, errors = self.stated & self.free, terms + self.applied
        # The anchor's header is as wrong as any, which shows as a shift of all the others.
        for anchor in np.unique(self.anchor[used[:, 0]]):
            rows = (self.anchor == anchor) & self.stated[:, 0]
            errors[rows, :2] -= np.median(errors[rows, :2], axis=0) * (rows.sum() > 2)
        squares = (errors**2 * used) @ members
        # The share of each term that the stars fix, rather than the prior.
        fixed = ((1 - self.precisions * variances).clip(0) * used).sum(axis=0) @ members
        last = self.precisions
        for _ in range(4):
            tails = (_TAILS + used @ (1.0 * members)) / (_TAILS + squares / self.widths**2)
            # A tenth of a measurement keeps a width near 1 px for shifts, and 0.1 px for the rest.
            usual = np.where(np.arange(len(fixed)) == 0, 1, 0.1)
            self.widths = np.sqrt((np.sum(tails * squares, axis=0) + usual**2 / 10) / (fixed + 0.1))
        self.precisions = np.where(used, (tails / self.widths**2)[:, self.kinds], last)
        self.means = np.where(used, terms - errors, 0)
        return bool(np.max(np.abs(self.precisions - last) * variances) < 0.1)


def _shares(weights: Floats, labels: Rows) -> Floats:
    totals = np.stack([np.bincount(labels, column) for column in weights.T], axis=-1)
    return np.asarray(weights / totals[labels])


def _weights(problem: Problem, squares: Floats, telling: Flags) -> Floats:
    """Return weights for sightings with these squared errors, of which only some are telling."""
    variance = problem.variance + USUAL_FLOOR**2
    for method in np.unique(problem.method):
        own = problem.method == method
        if len(rows := np.flatnonzero(telling & own)) > _TAILS:
            factor, floor = _scatter(problem, squares, rows[:: 1 + len(rows) // _DRAWS // 2])
            variance[own] = (
                factor * problem.variance[own] + (floor * problem.radius[own, None]) ** 2
            )
    # A trailed or clouded frame scatters more than the rest. Shrink that factor toward 1, with a
    # prior worth ten sightings.
    chi = np.minimum(np.mean(squares / variance, axis=1), _TAILS) * telling
    sums, counts = (np.bincount(problem.pointing, v) + 10 for v in (chi, telling))
    variance *= np.maximum(sums / counts, 1)[problem.pointing, None]
    chi = np.sum(squares / variance, axis=1, keepdims=True) * telling[:, None]
    return np.asarray(np.minimum((_TAILS + 2) / (_TAILS + chi / 2), 1) ** 2 / variance)


def _scatter(problem: Problem, squares: Floats, rows: Rows) -> tuple[float, float]:
    """Return the likeliest factor on some sightings' variances, and the likeliest floor."""
    factors, floors = 2.0 ** np.arange(6), (_FLOORS[:, None] * problem.radius[rows]) ** 2
    tried = factors[:, None, None] * problem.variance[rows].mean(axis=1) + floors
    ratios = squares[rows].sum(axis=1) / (_TAILS * tried)
    misfit = np.sum(np.log(tried) + (_TAILS / 2 + 1) * np.log1p(ratios), axis=-1)
    factor, floor = np.unravel_index(misfit.argmin(), misfit.shape)
    return float(factors[factor]), float(_FLOORS[floor])
