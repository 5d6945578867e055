"""Which pointings are compared, and how their matches join them into groups.

Each way of matching is tried only on pointings that the ways before it have left apart: patterns of
sources, then a lone source, then the correlation of all pixels, and last the faintest sources.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations, pairwise, product

import numpy as np
from scipy.spatial import KDTree

from .._core.parallel import Runner
from .correlation import Correlation
from .lone import dominant, match_lone, wide_and_moving
from .patterns import STRONGEST, Match, match, match_shift
from .pointing import STILL, TOLERANCE, Field, Pointing, Rows, Similarity, as_complex, as_points
from .quads import sharing

# Each pointing is compared with this many of its site, since any one may be clouded.
LEADERS = 3
# Sources that give a shift no better than this, in pixels, hold little of what the frames share.
_WEAK = STILL / 2


class Network:
    """Pointings in groups, each in line with its first. Lists have an entry for each pointing."""

    def __init__(self, pointings: Sequence[Pointing]) -> None:
        self.pointings = pointings
        self.motions = [Similarity()] * len(pointings)
        """What brings it into line with its anchor."""
        self.anchors = list(range(len(pointings)))
        """The first pointing of its group."""
        self.groups = {n: [n] for n in self.anchors}
        """The members of each anchor's group."""
        self.neighbours = _neighbours(pointings)
        self.unmoved: set[int] = set()
        """Those without a header that were matched on their neighbour's very pixels."""
        self.correlations: list[Correlation] = []
        self.weak: dict[tuple[int, int], Match] = {}
        """Matches on faint sources, which are used only if correlation does no better."""
        self.loose: dict[tuple[int, int], Match] = {}
        """Loose matches far from the headers, which are used only if no other pair does better."""

    def join(self, fixed: int, moving: int, motion: Similarity | None) -> bool:
        """Merge two pointings' groups by a match, unless there is none or they are one already."""
        kept, merged = self.anchors[fixed], self.anchors[moving]
        if motion is None or kept == merged:
            return False
        step = self.motions[fixed].after(motion).after(self.motions[moving].inverse)
        if merged < kept:
            kept, merged, step = merged, kept, step.inverse
        for n in self.groups.pop(merged):
            self.motions[n], self.anchors[n] = step.after(self.motions[n]), kept
            self.groups[kept].append(n)
        return True

    def take(self, fixed: int, moving: int, motion: Similarity, is_still: bool) -> None:
        """Join two pointings, and note if nothing but the match says that they have not moved."""
        both_located = self.pointings[fixed].located and self.pointings[moving].located
        if self.join(fixed, moving, motion) and is_still and not both_located:
            self.unmoved.add(moving)

    def leaders(self, anchor: int) -> list[int]:
        """Return a pointing for each site of a group."""
        members = sorted(self.groups[anchor])
        centres = [complex(self.motions[n](self.pointings[n].centre)) for n in members]
        return [
            members[site[0]] for site in sites(centres, [self.pointings[n].reach for n in members])
        ]

    def may_match(self, n: int, m: int) -> bool:
        """Whether two neighbours may share enough of their pixels for a correlation."""
        a, b = self.pointings[n], self.pointings[m]
        return not (a.located and b.located) or abs(a.centre - b.centre) < max(a.reach, b.reach)

    def field(self, anchor: int) -> Field:
        """Return the sources of a whole group, each once, in line with its anchor."""
        members = [(self.pointings[n], self.motions[n]) for n in self.leaders(anchor)]
        places = np.concatenate([motion(own.places) for own, motion in members])
        strengths = np.concatenate([own.sources.strength for own, _ in members])
        points, first = as_points(places[np.argsort(-strengths, kind="stable")]), members[0][0]
        twice = KDTree(points).query_pairs(TOLERANCE * first.pixel_size, output_type="ndarray")
        rim = np.vstack([points, as_points([first.low, first.high])])
        low, high = complex(*rim.min(axis=0)), complex(*rim.max(axis=0))
        return Field(
            as_complex(np.delete(points, twice[:, 1], 0)), low, high, first.pixel_size, False
        )

    def apart(self, n: int, others: Iterable[int]) -> list[int]:
        """Return the later pointings among some others that are not yet in one's group."""
        return [m for m in others if m > n and self.anchors[m] != self.anchors[n]]


def sites(centres: Sequence[complex], reaches: Sequence[float]) -> list[list[int]]:
    """Gather pointings that see nearly the same field, in their order."""
    points = as_points(np.array(centres))
    tree, free, found = KDTree(points), np.ones(len(points), bool), []
    for n, reach in enumerate(reaches):
        if free[n]:
            near = tree.query_ball_point(points[n], reach / 4, return_sorted=True)
            found.append([m for m in near if free[m]])
            free[near] = False
    return found


def connect(
    pointings: Sequence[Pointing],
    correlate: Callable[[Pointing, Pointing], Correlation | None],
    runner: Runner,
    *,
    target_first: bool,
) -> Network:
    """Match the pointings.

    With ``target_first``, a source that has most of the light is followed rather than the rest.
    """
    network = Network([pointing.distinct() for pointing in pointings])
    if target_first:
        _by_lone_source(network, 0, dominant(network.pointings[0]))
    for n, near in enumerate(network.neighbours):
        _by_patterns(network, n, network.apart(n, near), runner)
    for (n, m), one in network.loose.items():
        network.take(n, m, one.motion, one.is_still)
    for n, m in _blind_pairs(network):
        _by_patterns(network, n, network.apart(n, [m]), runner)
    _by_groups(network)
    for n in (n for n in range(len(pointings)) if n in network.groups):
        _by_lone_source(network, n, np.flatnonzero(network.pointings[n].errors <= _WEAK))
    _by_correlation(network, correlate)
    for (n, m), one in network.weak.items():
        network.take(n, m, one.motion, one.is_still)
    for n in (n for n in range(len(pointings)) if n in network.groups):
        _by_lone_source(network, n, np.flatnonzero(network.pointings[n].errors > _WEAK))
    return network


def _by_patterns(network: Network, n: int, others: list[int], runner: Runner) -> None:
    fixed, moving = network.pointings[n], [network.pointings[m] for m in others]
    found = runner.map(partial(match, fixed=fixed), moving, "Matching") if others else []
    if all(one is None or one.is_still for one in found) and any(found):
        # The pattern may be one of hot pixels or dust, across which a planet or a galaxy moves.
        alone = match_lone(fixed, moving, wide_and_moving(fixed, moving))
        for m, motion in zip(others, alone, strict=True):
            network.join(n, m, motion)
    for m, other, one in zip(others, moving, found, strict=True):
        is_far = one and abs(one.motion(other.centre) - other.centre) > other.reach / 8
        if one and one.error > _WEAK:
            network.weak[n, m] = one
        elif one and one.is_loose and is_far and m in network.neighbours[n] and other.located:
            network.loose[n, m] = one
        elif one:
            network.take(n, m, one.motion, one.is_still)


def _by_groups(network: Network) -> None:
    """Match the groups that no header locates with the largest, on all their overlaps at once."""
    largest = max(network.groups.values(), key=len)[0]
    is_blind = not network.pointings[largest].located
    for n in [n for n in network.groups if is_blind or not network.pointings[n].located]:
        fixed, moving = network.anchors[largest], network.anchors[n]
        if fixed != moving and len(network.leaders(fixed)) > 1:
            network.join(fixed, moving, match_shift(network.field(moving), network.field(fixed)))


def _by_lone_source(network: Network, n: int, stars: Rows) -> None:
    """Join an anchor's neighbours by one of its sources, if that moves as the patterns do."""
    first, near = network.pointings[n], [m for m in network.neighbours[n] if m > n]
    if not network.apart(n, near):
        return
    alone = match_lone(first, [network.pointings[m] for m in near], stars)
    gaps = [
        abs(motion(first.low) - network.motions[m](first.low))
        for m, motion in zip(near, alone, strict=True)
        if motion and network.anchors[m] == n
    ]
    if not gaps or np.median(gaps) < 2 * first.tolerances.max():
        for m, motion in zip(near, alone, strict=True):
            network.join(n, m, motion)


def _by_correlation(
    network: Network, correlate: Callable[[Pointing, Pointing], Correlation | None]
) -> None:
    # Correlation is slow, so it goes on only while a fair share of the tries succeed.
    pointings, tries = network.pointings, 2 * LEADERS
    pairs = ((n, m) for n, near in enumerate(network.neighbours) for m in near)
    for n, m in pairs:
        if tries and network.apart(n, [m]) and network.may_match(n, m):
            found, tries = correlate(pointings[m], pointings[n]), tries - 1
            # The detector's own pattern must overrule neither sources nor headers.
            is_known = (n, m) in network.weak or (pointings[n].located and pointings[m].located)
            if found and not (found.is_still and is_known):
                network.take(n, m, Similarity(shift=found.shift), found.is_still)
                network.correlations.append(found)
                tries += LEADERS


def _blind_pairs(network: Network) -> list[tuple[int, int]]:
    """Return the pairs worth trying where no header says which pointings overlap."""
    pointings = network.pointings
    if len(network.groups) == 1 or all(pointing.located for pointing in pointings[1:]):
        return []
    leaders = sorted(n for anchor in network.groups for n in network.leaders(anchor))
    shared = sharing([pointings[n].places[: STRONGEST[-1]] for n in leaders], STILL)
    # An overlap may hold too few stars for that. Among a few pointings, every pair can be tried.
    pairs = [(leaders[a], leaders[b]) for a, b in shared] + list(combinations(leaders[:16], 2))
    return [(n, m) for n, m in dict.fromkeys(pairs) if m not in network.neighbours[n]]


def _neighbours(pointings: Sequence[Pointing]) -> list[list[int]]:
    """Return whom each pointing is compared with. The number of pairs grows as the pointings do."""
    located = [n for n, p in enumerate(pointings) if p.located or n == 0]
    blind = [n for n, p in enumerate(pointings) if n and not p.located]
    found = sites([pointings[n].centre for n in located], [pointings[n].reach for n in located])
    groups = [[located[k] for k in site] for site in found]
    pairs = {*product([0], blind), *pairwise(sorted(blind, key=lambda n: pointings[n].frames[0]))}
    for group in groups:
        pairs.update(product(group[:LEADERS], group), pairwise(group))
    leaders = [n for group in groups for n in group[:LEADERS]]
    tree = KDTree(as_points(np.array([pointings[n].centre for n in leaders])))
    for a, b in tree.query_pairs(2 * max(pointings[n].reach for n in leaders)):
        if pointings[leaders[a]].overlaps(pointings[leaders[b]]):
            pairs.add((leaders[a], leaders[b]))
    near: list[set[int]] = [set() for _ in pointings]
    for a, b in pairs:
        if a != b:
            near[a].add(b)
            near[b].add(a)
    return [sorted(others) for others in near]
