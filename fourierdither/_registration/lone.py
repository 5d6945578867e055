"""Frames that share a single source, which makes no pattern and must be known by its looks.

A cosmic ray can pass for a star in one frame. It is unlikely to have a twin, as bright and as wide,
in most of the others.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc

from .._stars.finder import Sources
from .._stars.peaks import USUAL_RADIUS
from .pointing import STILL, Flags, Floats, Pointing, Rows, Similarity

# The strongest few sources of a frame are considered.
_CANDIDATES = 8
# A cosmic ray that passes for a star is seldom wider than this sigma, in pixels, or rounder than
# this.
_WIDEST_HIT, _ROUND = 0.85, 0.7
# A lookalike has its flux within this factor, and its width within this share.
_FLUX_RANGE, _WIDTH_RANGE = 3.0, 0.2
# A source stands if chance would give it such twins in fewer than this share of sets.
_FALSE_ALARMS = 0.003
# A frame's twin is then accepted if a lookalike would be as good less often than this.
_DOUBTFUL = 0.05


def match_lone(fixed: Pointing, others: Sequence[Pointing], stars: Rows) -> list[Similarity | None]:
    """Return the shifts that lay each other pointing on one of the ``stars`` of ``fixed``."""
    tried = stars[stars < _CANDIDATES]
    tried = tried[(_is_wide(fixed.sources) | (fixed.sources.roundness > _ROUND))[tried]]
    # Each is one try of several, and the likelier to be the target the more light it has.
    strengths = fixed.sources.strength[tried]
    tries = 2 / (strengths / strengths.sum() + 1 / max(len(tried), 1))
    found = [
        _shifts(fixed, star, others, own) for star, own in zip(tried, tries, strict=True) if others
    ]
    chosen: list[Similarity | None] = []
    for n, other in enumerate(others):
        shifts = np.array([own[n] for own in found if own and own[n] is not None])
        # Where a second source asks for another shift, the frame may be turned.
        sure = len(shifts) and (
            other.located or np.all(abs(shifts - shifts[0]) < 3 * other.tolerances.max())
        )
        chosen.append(Similarity(shift=shifts[0]) if sure else None)
    return chosen


def dominant(pointing: Pointing) -> Rows:
    """Return the row of a source that has most of the light, if there is one."""
    return np.flatnonzero(pointing.sources.strength > pointing.sources.strength.sum() / 2)


def wide_and_moving(fixed: Pointing, others: Sequence[Pointing]) -> Rows:
    """Return the row of the strongest wide source, if it leaves its pixels in most frames."""
    rows = np.flatnonzero(_is_wide(fixed.sources[:_CANDIDATES]))[:1]
    return rows[[not _stays_put(fixed, row, others) for row in rows.tolist()]]


def _shifts(
    fixed: Pointing, star: int, others: Sequence[Pointing], tries: float
) -> list[complex | None] | None:
    """Return the shift that one source gives each frame; nothing if its twins could be chance."""
    lookalikes = [_lookalikes(fixed, star, other) for other in others]
    if _stays_put(fixed, star, others):
        lookalikes = [
            rows[~_defies_header(fixed, star, other)[rows]]
            for rows, other in zip(lookalikes, others, strict=True)
        ]
    # The rate of lookalikes comes from those beyond one in each frame, and a little for luck.
    rivals = zip([*others, fixed], [*lookalikes, _lookalikes(fixed, star, fixed)], strict=True)
    spare = sum(_are_apart(pointing.sources[rows]).sum() for pointing, rows in rivals)
    few_hits = all(len(pointing.places) <= 1 for pointing in (fixed, *others))
    luck = 0.05 if few_hits or _is_wide(fixed.sources[star]) else 0.5
    rate = (spare + luck / (1 + 9 * (star == 0 and _stands_out(fixed)))) / (len(others) + 1)
    twins, chances = zip(
        *(_twin(fixed, star, *pair, rate) for pair in zip(others, lookalikes, strict=True)),
        strict=True,
    )
    # This is Fisher's way to combine the frames' chances.
    chance = tries * gammaincc(len(others), -np.log(chances).sum())
    if chance > _FALSE_ALARMS or np.median(chances) > _DOUBTFUL:
        return None
    found = [
        (fixed.places[star] - other.places[twin], other.located, own)
        if own < _DOUBTFUL
        else (np.nan, False, own)
        for other, twin, own in zip(others, twins, chances, strict=True)
    ]
    # To overrule its header by much more than the other frames do, a twin must be far surer.
    usual = np.nanpercentile([abs(shift) for shift, *_ in found], 50, method="lower")
    far = 3 * fixed.tolerances[star] + 2 * usual
    return [
        shift if own < _DOUBTFUL / (100 if located and abs(shift) > far else 1) else None
        for shift, located, own in found
    ]


def _is_wide(sources: Sources) -> Flags:
    """Whether sources are wider than a cosmic ray, even along their short axes."""
    across = sources.width * np.sqrt(np.abs(sources.roundness))
    return np.asarray((across > _WIDEST_HIT) | (sources.radius > 2 * USUAL_RADIUS))


def _are_apart(sources: Sources) -> Flags:
    """Return which sources are no part of the strongest, as its speckles and its halo are."""
    distances = np.hypot(*(sources.pixels - sources.pixels[:1]).T)
    return np.asarray(distances > sources.radius + sources.radius[:1])


def _stands_out(pointing: Pointing) -> bool:
    """Whether the strongest source is wide, and ten times as strong as any other."""
    sources = pointing.sources
    rival = sources.strength[_are_apart(sources)].max(initial=pointing.noise)
    return bool(np.any(_is_wide(sources[:1]) & (sources.strength[:1] > 10 * rival)))


def _lookalikes(fixed: Pointing, star: int, other: Pointing) -> Rows:
    """Return the sources that could be a star's twin."""
    wanted, seen = fixed.sources[star], other.sources
    widths = np.abs(np.log(np.hypot(seen.width, 1) / np.hypot(wanted.width, 1)))
    alike = (widths < _WIDTH_RANGE) & (seen.roundness > _ROUND * wanted.roundness)
    # The seeing may change much, and a galaxy may be found at another binning.
    alike |= _is_wide(wanted) & _is_wide(seen) & (widths < 4 * _WIDTH_RANGE)
    alike &= _flux_misfit(wanted, seen) < np.log(_FLUX_RANGE)
    alike[:1] |= star == 0 and _stands_out(fixed) and _stands_out(other)
    return np.flatnonzero(alike)


def _stays_put(fixed: Pointing, star: int, others: Sequence[Pointing]) -> bool:
    """Whether most frames show a source on the same pixels, as they would a blemish."""
    steps = [np.hypot(*(other.sources.pixels - fixed.sources.pixels[star]).T) for other in others]
    count = sum(step.min(initial=np.inf) < STILL + 3 * fixed.errors[star] for step in steps)
    return bool(2 * count > len(others))


def _defies_header(fixed: Pointing, star: int, other: Pointing) -> Flags:
    """Return which sources keep a star's pixels, while the headers say that the sky has moved."""
    stepped = np.hypot(*(other.sources.pixels - fixed.sources.pixels[star]).T) * other.pixel_size
    missed = np.abs(other.places - fixed.places[star])
    defies = (stepped <= other.tolerances) & (missed >= np.maximum(stepped, STILL))
    return np.asarray(defies & fixed.located & other.located)


def _flux_misfit(wanted: Sources, seen: Sources) -> Floats:
    """Return the log of the ratio of brightness. For a broad source its height is the surer."""
    with np.errstate(all="ignore"):
        heights = np.where(
            _is_wide(wanted), np.abs(np.log(seen.strength / wanted.strength)), np.inf
        )
        return np.asarray(np.fmin(np.abs(np.log(seen.flux / wanted.flux)), heights))


def _twin(
    fixed: Pointing, star: int, other: Pointing, rows: Rows, rate: float
) -> tuple[int, float]:
    """Return the likeliest of a star's lookalikes, and the chance of one as good."""
    if len(rows) == 0:
        return 0, 1.0
    misfit = _flux_misfit(fixed.sources[star], other.sources[rows])
    # Fluxes cannot be expected to agree to better than about 1%.
    chances = rate * (misfit + 0.01) / np.log(_FLUX_RANGE)
    if fixed.located and other.located:
        distances = np.abs(other.places[rows] - fixed.places[star]) + other.tolerances[rows]
        share = np.minimum(1, np.pi * distances**2 / other.area)
        chances = chances * share * (1 - np.log(share))
    return int(rows[chances.argmin()]), min(float(chances.min()), 1)
