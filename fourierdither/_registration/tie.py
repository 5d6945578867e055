"""How a list of our stars lies on a list of reference stars: one shift, roll and scale.

Either list may hold many stars that the other lacks. The match is sought as between two frames, but
the reference may be far wider and deeper, and without a WCS even its scale is unknown. So quads are
made at every depth of both lists, since they can agree only where the two are about as dense.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.frame import Frame
from .._stars.finder import StarFinder
from .adjustment import SIMILARITY, USUAL_FLOOR, Problem, Unknowns, adjust
from .patterns import MOST_VOTES, STRONGEST, Pair, vote
from .pointing import (
    FALSE_ALARMS,
    Complexes,
    Field,
    Floats,
    Guess,
    Rows,
    Similarity,
    as_complex,
    as_points,
    gather_pointings,
)
from .quads import propose, quads
from .reference_stars import ReferenceStars, Tie
from .sightings import Linked

# A shift, a roll and a scale take two stars, and as many again must confirm them.
FEWEST_STARS = 4
# The rows of a catalogue that are searched without a header, and the quads at each depth. The
# search then takes a few seconds at most.
_DEEPEST = 2**15


class StarMatch(NamedTuple):
    """The best match that was found, which may be mere chance."""

    motion: Similarity
    """What takes the reference stars to our plane."""
    ours: Rows
    theirs: Rows
    """The rows of the stars that it pairs."""
    tolerance: float
    is_sure: bool


def tie_frames(
    frames: Sequence[Frame],
    guesses: dict[int, Guess],
    stars: ReferenceStars,
    finder: StarFinder,
    centre: complex,
) -> tuple[Tie | None, int, int]:
    """Return the tie of some placed frames, the number of stars matched, and that of our sources.

    The tie's shift is that of the place ``centre``. There is no tie if chance explains the match.
    """
    sources = finder.find(frames, {n: guess.box for n, guess in guesses.items()})
    pointings = dict(enumerate(gather_pointings(guesses, sources)))
    field, variances = Linked(pointings, {n: g.pixel_map for n, g in guesses.items()}).field()
    found = match_stars(field, stars)
    tie = _fitted(field, variances, stars, found, centre) if found.is_sure else None
    return tie, len(found.ours), len(field.places)


def match_stars(field: Field, stars: ReferenceStars) -> StarMatch:
    """Match a field's stars with reference stars, which may be good only to some pixels."""
    places, none = as_complex(stars.places), np.empty(0, np.intp)
    best, least = StarMatch(Similarity(), none, none, 0, False), np.inf
    located = field.located and stars.is_located
    # A header may be wrong by the size of the field, but not by more.
    rows = np.flatnonzero(field.covers(places, field.reach) if located else np.isfinite(places))
    if min(len(rows), len(field.places)) == 0:
        return best
    for start, doubt in _starts(field, places[rows], located, stars.is_sorted):
        moved = start(places[rows])
        near = np.flatnonzero(field.covers(moved, field.reach / 4))
        for slack in (1, 3, 9) if len(near) else ():
            rim, size = as_points(moved[near]), slack * field.pixel_size
            low, high = complex(*rim.min(axis=0) - size), complex(*rim.max(axis=0) + size)
            pair = Pair(Field(moved[near], low, high, size, located), field, doubt)
            motion, false_alarms = pair.best([[Similarity()] if start.shift else pair.near_vote()])
            if false_alarms + np.log(slack) < least:
                least, (theirs, ours, misses) = false_alarms + np.log(slack), pair.paired(motion)
                # Of several rows near one of our stars, the nearest is its twin.
                order = np.argsort(misses, kind="stable")
                order = order[np.unique(ours[order], return_index=True)[1]]
                # There are some tens of starts and tolerances, and each is another try.
                is_sure = least < np.log(FALSE_ALARMS / 30) and len(order) >= FEWEST_STARS
                pairs = ours[order], rows[near[theirs[order]]]
                best = StarMatch(motion.after(start), *pairs, pair.tolerance, bool(is_sure))
                # A lattice of stars fits loosely in many ways, so only a close fit ends the search.
                if (
                    is_sure
                    and least < 3 * np.log(FALSE_ALARMS)
                    and np.median(misses) < pair.tolerance / 8
                ):
                    return best
    return best


def _starts(
    field: Field, places: Complexes, located: bool, is_sorted: bool
) -> Iterator[tuple[Similarity, float]]:
    """Yield motions that may bring reference stars onto a field, and how far each was sought."""
    if located:
        yield Similarity(), 0
        for count in STRONGEST:
            shifts = field.places[:count, None] - places[: MOST_VOTES // count]
            for motion in vote(shifts.ravel(), 2 * field.pixel_size):
                yield motion, abs(motion.shift)
    ours = _at_all_depths(field.places[: 2 * STRONGEST[-1]])
    is_deep = is_sorted and len(places) > STRONGEST[-1]
    for depth in (STRONGEST[-1], _DEEPEST) if is_deep else (_DEEPEST,):
        theirs = (
            _at_all_depths(places[:depth]) if is_sorted else quads(places[:depth], 2 * _DEEPEST)
        )
        for motion in propose(field.places[: STRONGEST[1]], places[:depth], ours, theirs, 1000):
            yield motion.inverse, field.reach + np.std(places) / abs(motion.factor)


def _at_all_depths(places: Complexes) -> Complexes:
    depths = [len(places) >> k for k in range(16) if len(places) >> k >= STRONGEST[0] or k == 0]
    return np.concatenate([quads(places[:depth], 2 * _DEEPEST) for depth in depths])


def _fitted(
    field: Field, variances: Floats, stars: ReferenceStars, found: StarMatch, centre: complex
) -> Tie:
    """Fit a match to its stars, by their errors."""
    ours, listed = field.places[found.ours], as_complex(stars.places[found.theirs])
    star, moved, zoom = np.arange(len(ours)), found.motion(listed), abs(found.motion.factor)
    variance = (
        variances[found.ours] + zoom**2 * stars.variances[found.theirs] + USUAL_FLOOR**2
    ) / 2
    problem = Problem.plain(
        np.r_[star, star],
        np.repeat([0, 1], len(star)),
        np.r_[ours, moved],
        np.r_[variance, variance],
        3 * found.tolerance,
    )
    is_catalogue, middle = np.array([False, True]), np.full(2, field.centre)
    unknowns = Unknowns(
        middle,
        np.full(2, field.reach),
        np.zeros(2, int),
        SIMILARITY * ~is_catalogue,
        is_catalogue,
        np.full((2, 2), np.nan + 0j),
    )
    terms, errors, _ = adjust(problem, unknowns, SIMILARITY, SIMILARITY)
    turn = terms[1, 1] / field.reach
    motion = Similarity(1 + turn, terms[1, 0] - turn * field.centre).after(found.motion)
    misses, back = np.abs(motion(listed) - ours), motion.inverse
    # A false row that happens to lie near a star is not counted.
    kept = misses <= 4 * np.maximum(np.median(misses), np.sqrt(2 * variance))
    moves = back(np.r_[centre, ours[kept]]) - np.r_[centre, ours[kept]]
    moves = moves if stars.is_located else moves * np.nan
    return Tie(
        int(kept.sum()),
        (float(moves[0].real), float(moves[0].imag)),
        float(np.sqrt(np.average(misses[kept] ** 2, weights=1 / variance[kept]))),
        float(np.sqrt(np.mean(np.abs(moves[1:]) ** 2))),
        back.matrix,
        as_points(back.shift),
        float(np.linalg.norm(errors[1])),
    )
