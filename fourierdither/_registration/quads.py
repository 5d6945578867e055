"""Patterns of four stars, which are known again at any shift, roll and scale.

Two stars of a quad are the farthest apart. The places of the other two, in axes that put those at
-1/2 and 1/2, are its code: four numbers that no similarity changes, and that a mirror conjugates
(Lang et al. 2010, AJ 139, 1782). Quads with one code propose a motion.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from math import comb

import numpy as np
from scipy.spatial import KDTree

from .pointing import Complexes, Floats, Similarity, as_points

# Codes agree this well where stars 20 px apart are good to 0.2 px, or distortion is 1%.
_ALIKE = 0.015
# The six ways to choose a quad's first two stars.
_ORDERS = np.array(
    [(a, b, *sorted({0, 1, 2, 3} - {a, b})) for a, b in combinations(range(4), 2)], np.intp
)


def quads(places: Complexes, budget: int) -> Complexes:
    """Return the corners of about so many quads, as (M, 4): each star with its nearest others."""
    near = 5
    while near < len(places) - 1 and len(places) * comb(near + 1, 3) <= budget:
        near += 1
    corners = _cliques(places, 4, near)
    sides = np.abs(corners[:, _ORDERS[:, 0]] - corners[:, _ORDERS[:, 1]])
    corners = np.take_along_axis(corners, _ORDERS[sides.argmax(axis=1)], axis=1)
    corners = corners[sides.min(axis=1) > 0]
    # One order of the corners is chosen from the four that are left.
    turned = _codes(corners)[:, ::2].sum(axis=1) < 0
    corners[turned] = corners[turned][:, [1, 0, 2, 3]]
    swapped = np.diff(_codes(corners)[:, ::2])[:, 0] < 0
    corners[swapped] = corners[swapped][:, [0, 1, 3, 2]]
    return corners


def propose(
    moving: Complexes, fixed: Complexes, ours: Complexes, theirs: Complexes, tries: int
) -> list[Similarity]:
    """Return the best motion, straight and mirrored, that lays ``moving`` places on ``fixed``.

    ``ours`` and ``theirs`` are their quads, of which the ``tries`` most alike are tried.
    """
    if min(len(ours), len(theirs)) == 0:
        return []
    codes = KDTree(_codes(theirs), balanced_tree=False, compact_nodes=False)
    stars, motions = KDTree(as_points(fixed)), []
    for mirrored in (False, True):
        flip = Similarity(mirrored=mirrored)
        distances, twins = codes.query(_codes(flip(ours)), distance_upper_bound=_ALIKE)
        rows = np.argsort(distances)[: min(tries, np.isfinite(distances).sum())]
        if len(rows):
            factors, shifts = Similarity.terms(flip(ours[rows]), theirs[twins[rows]])
            moved = factors[:, None] * flip(moving) + shifts[:, None]
            # A true twin is far nearer than the next star, whatever the scale and the crowding.
            first, second = stars.query(as_points(moved), 2)[0].T
            ratios = first / np.maximum(second, np.finfo(float).tiny)
            best = np.maximum(-np.log(4 * ratios + _ALIKE), 0).sum(axis=0).argmax()
            motions.append(Similarity(complex(factors[best]), complex(shifts[best]), mirrored))
    return motions


def sharing(fields: Sequence[Complexes], tolerance: float) -> list[tuple[int, int]]:
    """Return the pairs of fields that seem to share stars, the likeliest first.

    Like quads of one size show that at any roll. Where an overlap is too thin to hold a quad, three
    stars that lie alike but for a shift will do.
    """
    found = [quads(places, 0) for places in fields]
    turned = [np.c_[_codes(q), np.log(np.abs(q[:, 1] - q[:, 0]))] * 2 / _ALIKE for q in found]
    shifted = [as_points(np.diff(np.sort(_cliques(own, 3, 6)))).reshape(-1, 4) for own in fields]
    counts: Counter[tuple[int, int]] = Counter()
    for keys in (turned, [own / tolerance for own in shifted]):
        owners = np.repeat(np.arange(len(fields)), [len(own) for own in keys])
        tree = KDTree(np.concatenate(keys), balanced_tree=False, compact_nodes=False)
        pairs = owners[tree.query_pairs(1, output_type="ndarray")]
        counts.update(map(tuple, pairs[pairs[:, 0] != pairs[:, 1]].tolist()))
    return [pair for pair, _ in counts.most_common(4 * len(fields))]


def _cliques(places: Complexes, size: int, near: int) -> Complexes:
    """Return each set of ``size`` places that one of them makes with its ``near`` nearest."""
    if len(places) < size:
        return np.empty((0, size), complex)
    near, shape = min(near, len(places) - 1), (len(places),) * size
    rows = KDTree(as_points(places)).query(as_points(places), near + 1)[1]
    rows = np.sort(rows[:, [(0, *others) for others in combinations(range(1, near + 1), size - 1)]])
    keys = np.sort(np.ravel_multi_index(tuple(rows.reshape(-1, size).T), shape))
    return places[np.stack(np.unravel_index(keys[np.diff(keys, prepend=-1) > 0], shape), axis=-1)]


def _codes(corners: Complexes) -> Floats:
    a, b = corners[:, :1], corners[:, 1:2]
    return as_points((corners[:, 2:] - (a + b) / 2) / (b - a)).reshape(-1, 4)
