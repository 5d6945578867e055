"""The motion that lays one pointing's sources on another's.

Motions are proposed by a vote on the shift, and failing that by like quads. One test judges them
all: the number of false alarms, which is how often chance alone would line up as many sources in so
many tries (Moisan & Stival 2004, IJCV 57, 201).
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .pointing import (
    FALSE_ALARMS,
    STILL,
    TOLERANCE,
    Complexes,
    Field,
    Floats,
    Pointing,
    Rows,
    Similarity,
    as_points,
)
from .quads import propose, quads

# The first vote takes every source, but only shifts this near the guess, in tolerances.
_NEAR = 8
# Later proposals come from this many of the strongest sources: few, for stars among cosmic rays,
# and many, for a small overlap.
STRONGEST = (12, 60, 300)
# A vote among this many shifts takes a few tenths of a second.
MOST_VOTES = 2**19


class Match(NamedTuple):
    """How one pointing lies on another."""

    motion: Similarity
    """What takes its sources to the other's, on the plane."""
    is_still: bool
    """Whether they stay put on the detector to within their errors, as its blemishes would."""
    has_moved: bool
    """Whether each of them has plainly left its pixels."""
    is_loose: bool
    """Whether they are left further apart than good positions would be."""
    error: float
    """Of its shift, in pixels, by the noise of the sources."""


def match(moving: Pointing, fixed: Pointing) -> Match | None:
    """Return how one pointing lies on another, if their sources say."""
    if min(len(moving.places), len(fixed.places)) == 0:
        return None
    # Blemishes look like a sky that has not moved, so the other sources are tried first.
    distances, twins = KDTree(fixed.sources.pixels).query(moving.sources.pixels)
    limits = [np.array(STILL), np.maximum(moving.sources.radius / 3, TOLERANCE)]
    # Blends shift a little as the seeing changes, so a few cannot outvote many wide sources.
    wide = np.sum((distances < STILL) & (moving.sources.width > 1))
    few = np.sum((distances >= STILL) & (distances < limits[1])) < wide / 4
    for limit in limits[1:] if few else limits:
        still = distances < limit
        found = _search(moving.without(still), fixed.without(twins[still]))
        if found is None or found.has_moved:
            break
    if found is None and not still.any():
        return None
    # The stars of a lattice can fall on each other's pixels too, and then match only loosely.
    if found is None or not found.has_moved or (found.is_loose and still.mean() > 0.1):
        whole = _search(moving, fixed)
        found = found if found and found.has_moved and not (whole and whole.has_moved) else whole
    if found and found.is_still and moving.located and fixed.located:
        return found if abs(found.motion(moving.centre) - moving.centre) < STILL else None
    return found


def match_shift(moving: Field, fixed: Field) -> Similarity | None:
    """Return the shift that lays a field on a far larger one, if their sources say."""
    if min(len(moving.places), len(fixed.places)) == 0:
        return None
    pair, ours = Pair(moving, fixed), moving.places[: STRONGEST[-1]]
    shifts = fixed.places[: MOST_VOTES // len(ours), None] - ours
    motion, false_alarms = pair.best([vote(shifts.ravel(), pair.tolerance / 4)])
    # What stays on the detector matches without a shift, and has been judged frame by frame.
    is_sure = false_alarms < np.log(FALSE_ALARMS) and abs(motion.shift) > _NEAR * pair.tolerance
    return motion if is_sure else None


def _search(moving: Pointing, fixed: Pointing) -> Match | None:
    """Match two pointings, and tell how their sources move. Even undithered stars jitter."""
    if min(len(moving.places), len(fixed.places)) == 0:
        return None
    pair = Pair(moving, fixed)
    longest = max(len(moving.places), len(fixed.places))
    counts = STRONGEST[: 1 + np.searchsorted(STRONGEST, longest)]
    motion, false_alarms = pair.best(_proposals(pair, counts))
    # Longer lists of sources give more proposals, and so more chances.
    if false_alarms > np.log(FALSE_ALARMS / len(counts) ** 3):
        return None
    ours, theirs, misses = pair.paired(motion)
    steps = moving.sources.pixels[ours] - fixed.sources.pixels[theirs]
    middle = np.median(steps, axis=0)
    scatter = np.median(np.hypot(*(steps - middle).T))
    error = scatter / np.sqrt(len(steps)) + STILL / len(steps) ** 2
    is_still = scatter < TOLERANCE and np.hypot(*middle) <= 4 * error
    has_moved = np.median(np.hypot(*steps.T)) > STILL + 3 * np.median(misses) / moving.pixel_size
    weight = np.sum(1 / (moving.errors[ours] ** 2 + fixed.errors[theirs] ** 2))
    return Match(
        motion, bool(is_still), bool(has_moved), pair.is_loose(motion), float(weight**-0.5)
    )


def _proposals(pair: Pair, counts: tuple[int, ...]) -> Iterator[list[Similarity]]:
    """Yield motions to try, in batches, the likeliest and cheapest first."""
    if pair.moving.located and pair.fixed.located:
        yield pair.near_vote()
    for count in counts:
        ours, theirs = pair.moving.places[:count], pair.fixed.places[:count]
        yield vote((theirs[:, None] - ours).ravel(), pair.tolerance)
        # The fewest sources make every quad that they can, and the others about as many.
        first, second = (quads(places, STRONGEST[0] ** 3 * 2) for places in (ours, theirs))
        yield propose(ours, theirs, first, second, tries=STRONGEST[-1] * 8 // count)


class Pair:
    """Two fields, while a motion between them is sought."""

    def __init__(self, moving: Field, fixed: Field, doubt: float = 0) -> None:
        """``doubt`` is how far the first was moved to bring it here, if it was."""
        self.moving, self.fixed, self.doubt = moving, fixed, doubt
        self.tree = KDTree(as_points(fixed.places))
        self.tolerance = TOLERANCE * max(moving.pixel_size, fixed.pixel_size)

    def near_vote(self) -> list[Similarity]:
        """Return the shift near the guess that most sources agree on."""
        rows, columns = self._within(self.moving.places, _NEAR * self.tolerance)
        return vote(self.fixed.places[columns] - self.moving.places[rows], self.tolerance)

    def best(self, batches: Iterable[list[Similarity]]) -> tuple[Similarity, float]:
        """Return the best motion that some proposals lead to, and the log of its false alarms."""
        best, least = Similarity(), np.inf
        for number, batch in enumerate(batches):
            for motion in (motion for proposal in batch for motion in self._settled(proposal)):
                if (false_alarms := self._false_alarms(motion)) < least:
                    best, least = motion, false_alarms
            # A bare pass is no end: after a half turn, any two stars match by a shift, exchanged.
            # Nor is a loose fit, as a lattice of sources gives in many ways. A header lends weight.
            confirms = self.moving.located and self.fixed.located and number == 0
            if least < (1.5 if confirms else 3) * np.log(FALSE_ALARMS) and not self.is_loose(best):
                break
        return best, least

    def is_loose(self, motion: Similarity) -> bool:
        """Whether neighbouring pairs miss each other in unlike ways, as no distortion would."""
        ours, theirs, distances = self.paired(motion)
        points, misses = (
            as_points(self.moving.places[ours]),
            motion(self.moving.places[ours]) - self.fixed.places[theirs],
        )
        if len(ours) > STRONGEST[0]:
            distances = np.abs(misses - misses[KDTree(points).query(points, 2)[1][:, 1]]) / np.sqrt(
                2
            )
        return bool(np.median(distances) > self.tolerance / 8)

    def paired(self, motion: Similarity, slack: float = 1) -> tuple[Rows, Rows, Floats]:
        """Return the rows in each field of the sources that a motion pairs, and their misses."""
        distances, nearest = self.tree.query(as_points(motion(self.moving.places)))
        close = np.flatnonzero(distances < slack * self.tolerance * max(abs(motion.factor), 1))
        return close, nearest[close], distances[close]

    def _settled(self, motion: Similarity) -> Iterator[Similarity]:
        """Fit a motion to the sources that it pairs; then again with a free roll and zoom."""
        moving, fixed, flip = (
            self.moving.places,
            self.fixed.places,
            motion._replace(factor=1, shift=0),
        )
        ours, theirs, _ = self.paired(motion)
        if len(ours) == 0 or not 0.1 < abs(motion.factor) < 10:
            return
        step = np.median(as_points(fixed[theirs] - motion(moving[ours])), axis=0)
        motion = motion._replace(shift=motion.shift + complex(*step))
        yield motion
        first, count, is_turned = len(ours), 0, motion.factor != 1 or self.doubt > 0
        # A roll or zoom that is a little off pairs one part of the field, and each fit pairs more.
        while len(ours) > max(count, 2):
            factor, shift = Similarity.terms(flip(moving[ours]), fixed[theirs])
            count, motion = len(ours), Similarity(complex(factor), complex(shift), flip.mirrored)
            ours, theirs, misses = self.paired(motion, 2)
            if len(ours) == 0 or not 0.1 < abs(motion.factor) < 10:
                return
            close = misses <= max(3 * float(np.median(misses)), self.tolerance)
            ours, theirs = ours[close], theirs[close]
        # A roll must pair more sources than a shift does, unless one was proposed.
        if count and len(self.paired(motion)[0]) > first - is_turned:
            yield motion

    def _within(self, places: Complexes, distance: float) -> tuple[Rows, Rows]:
        pairs = KDTree(as_points(places)).sparse_distance_matrix(
            self.tree, distance, output_type="ndarray"
        )
        return pairs["i"], pairs["j"]

    def _false_alarms(self, motion: Similarity) -> float:
        """Work out the log of the number of false alarms that are as good as a motion.

        The strongest 1, 2, 4... sources of the overlap are counted, within several distances.
        """
        moving, fixed = self.moving, self.fixed
        places, tolerance = motion(moving.places), self.tolerance * max(abs(motion.factor), 1)
        ours, theirs = fixed.covers(places), moving.covers(motion.inverse(fixed.places))
        rows, columns = self._within(places, _NEAR * tolerance)
        ranks = np.maximum(np.cumsum(ours)[rows], np.cumsum(theirs)[columns])
        distances = np.abs(places[rows] - fixed.places[columns]) / tolerance
        counts = 2 ** np.arange(1 + int(np.log2(2 * max(ours.sum(), theirs.sum(), 1))))
        among = ranks <= counts[:, None]

        # Chance pairs are counted from the area, and from the near misses, which know of clusters.
        steps, sides = np.linspace(0.01, 0.99, 32), fixed.high - fixed.low
        grid = fixed.low + sides.real * steps + 1j * sides.imag * steps[:, None]
        area = max(fixed.area * np.mean(moving.covers(motion.inverse(grid))), tolerance**2)
        even = np.minimum(counts, ours.sum()) * np.minimum(counts, theirs.sum()) / area
        misses = np.sum(among & (distances > 2), axis=1) / (_NEAR**2 - 4)
        expected = np.maximum(np.maximum(even, 1 / area) * np.pi * tolerance**2, misses)
        limits = np.array([[1], [1 / 2], [1 / 4]])
        found = np.array([np.sum(among & (distances < limit), axis=1) for limit in limits])
        found = np.minimum(found, min(len(set(side[distances < 1])) for side in (rows, columns)))

        moved = abs(motion(moving.centre) - moving.centre) + self.doubt
        tries = 1 + (moved / (limits * tolerance)) ** 2
        if motion.factor != 1 or motion.mirrored or self.doubt:
            tries = tries * 2 * np.pi * (fixed.reach / (limits * tolerance)) ** 2
        return float(np.min(_log_tail(found, expected * limits**2) + np.log(tries * found.size)))


def _log_tail(count: Floats, mean: Floats) -> Floats:
    """Return the log of the chance that a Poisson variable reaches a count (Chernoff's bound)."""
    count = np.maximum(count, mean)
    return np.asarray(
        count - mean - count * np.log(count / mean) - np.log(1 + 2 * np.pi * (count - mean)) / 2
    )


def vote(shifts: Complexes, tolerance: float) -> list[Similarity]:
    """Return the shift that most others are close to; of equals, the shortest."""
    if len(shifts) == 0:
        return []
    # Counting in cells first leaves only a few shifts to be counted exactly.
    cells = np.rint(shifts.real / (2 * tolerance)) * 1e7 + np.rint(shifts.imag / (2 * tolerance))
    _, firsts, counts = np.unique(cells, return_index=True, return_counts=True)
    tried = shifts[firsts[np.argsort(-counts, kind="stable")[: STRONGEST[1]]]]
    tried = tried[np.argsort(np.abs(tried), kind="stable")]
    tree = KDTree(as_points(shifts), balanced_tree=False, compact_nodes=False)
    voters = max(tree.query_ball_point(as_points(tried), 1.5 * tolerance), key=len)
    return [Similarity(shift=complex(*np.median(as_points(shifts[voters]), axis=0)))]
