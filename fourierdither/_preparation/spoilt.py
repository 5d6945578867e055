"""Frames that would do harm: blank, clouded out, or far out of focus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, percent, some, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._levels.contrast import contrasts
from .._levels.joint_fit import SIGNIFICANT_SIGMAS, Indices, means_by_row
from .._levels.star_table import LEAST_SIGNAL, StarTable, judge_frames
from .._levels.throughput import LEAST_STARS
from .._nddata.scanning import count_true
from .._stars.finder import StarFinder

# A frame with less of the stars' light than this would get under 4% of a clear frame's weight, and
# cloud so thick is never even.
_LEAST_LIGHT = 0.2
# Seeing alone seldom doubles the width of stars within one set.
_MOST_BLUR = 2.0
# Stars that miss the PSF model by ten times the usual amount are of another shape altogether.
_WORST_CHI_SQUARE = 100.0
# A scale that was not measured is in doubt if a lone star has less than the first share of its
# flux, as few variables do within a night, or if extended light has less than the second.
_FAINTER_STAR, _FAINTER_SCENE = 0.85, 0.96
# With over this share of its pixels saturated, a frame's sky is too.
_MOST_SATURATED = 0.9


def find_spoilt(table: StarTable, frames: Sequence[Frame], *, may_drop: bool) -> list[int]:
    """Warn of placed frames that lack the others' stars, and return those to leave out."""
    quality = judge_frames(table, frames)
    # Without a third frame, a few sources may be hits.
    is_judged = quality.sources >= (1 if len(frames) > 2 else LEAST_STARS)
    dim = is_judged & (quality.light + SIGNIFICANT_SIGMAS * quality.light_error < _LEAST_LIGHT)
    # A few sources that are gone may have moved, unless the frame has no others.
    is_seen = quality.light > LEAST_SIGNAL * quality.light_error
    are_many = (quality.sources >= 2 * LEAST_STARS) & (len(frames) > 2)
    dim &= is_seen | are_many | (3 * quality.own_sources <= quality.sources)
    if len(frames) == 2 and not table.is_star.any() and quality.sources.max() < 4 * LEAST_STARS:
        # No third frame confirms these few sources. Among many hits, some look like stars.
        spots = np.array([_bright_blocks(frame) for frame in frames])
        dim &= 2 * spots < spots[::-1]
    blurred = is_judged & is_seen & ~dim & (quality.blur > _MOST_BLUR)
    # Neither the flux nor the blur of such stars has been measured.
    misshapen = ~dim & ~blurred & are_many & (quality.chi_square > _WORST_CHI_SQUARE)
    spoilt = dim | blurred | misshapen
    if spoilt.all():
        return []
    outcome = "It is left out." if spoilt.sum() == 1 else "They are left out."
    if not may_drop:
        outcome = 'Give such a frame no weight, or pass weights="auto" to leave it out.'
    rank = Rank.HANDLED if may_drop else Rank.CAUSE
    if dim.any():
        warn(
            f"the stars have {max(quality.light[dim].max(), 0.01):.0%} or less of their light in "
            f"{name_frames(frames, dim)}, as in a frame that is blank, clouded, misplaced or far "
            f"out of focus. {outcome}",
            rank,
        )
    if blurred.any():
        warn(
            f"the stars are at least {quality.blur[blurred].min():.1f} times as wide in "
            f"{name_frames(frames, blurred)} as in the other frames, as when out of focus or "
            f"trailed. {outcome}",
            rank,
        )
    if misshapen.any():
        warn(
            f"the stars in {name_frames(frames, misshapen)} miss the others' shape by "
            f"{np.sqrt(quality.chi_square[misshapen].min()):.0f} times as much as is usual, as "
            f"when out of focus, trailed or doubled. {outcome}",
            rank,
        )
    return [int(n) for n in np.flatnonzero(spoilt)] if may_drop else []


def _bright_blocks(frame: Frame) -> int:
    assert frame.maxima is not None
    least = frame.median + LEAST_SIGNAL * np.sqrt(frame.noise) / frame.scale
    return int(np.count_nonzero(frame.maxima > np.float64(least)))


def warn_of_unscaled(
    table: StarTable, frames: Sequence[Frame], islands: Indices, area: Box | None, runner: Runner
) -> None:
    """Warn of frames that look fainter than others to which too few stars tie them."""
    if not np.ptp(islands):
        return
    of_rows = islands[table.frame].astype(float)
    is_bridge = table.count(of_rows != means_by_row(of_rows, table.source)) > 0
    quality = judge_frames(table.rows(table.is_star & is_bridge), frames)
    light, what = quality.light, "the brightest source"
    faint = light + SIGNIFICANT_SIGMAS * quality.light_error < _FAINTER_STAR
    faint &= (quality.sources > 0) & (light > _LEAST_LIGHT)
    if not faint.any():
        (light, limit), what = contrasts(frames, islands, area, runner), "the scene"
        faint = limit < _FAINTER_SCENE
    if faint.any():
        warn(
            f"{what} has as little as {light[faint].min():.0%} of its light in "
            f"{name_frames(frames, faint)}, and there are too few stars to tell a cloud from a "
            "variable. Nothing is scaled. If it is a cloud, give the factors with scaling=...."
        )


def find_starless(
    frames: Sequence[Frame], left_out: frozenset[int], finder: StarFinder
) -> frozenset[int]:
    """Warn of frames with next to no stars where most have some, and return them.

    This needs no offsets, so it serves when such a frame has kept them from being found.
    """
    found = finder.find(frames, {n: f.box for n, f in enumerate(frames) if n not in left_out})
    counts = np.full(len(frames), np.inf)
    counts[list(found)] = [len(sources) for sources, _ in found.values()]
    usual = np.sort(counts)[len(found) // 2]
    # A blank frame may still have a few peaks, from hits.
    starless = (10 * counts <= usual) & (usual >= LEAST_STARS)
    if starless.any():
        warn(
            f"there are next to no stars in {name_frames(frames, starless)}, as in a frame that is "
            "blank, clouded or far out of focus. Such a frame is left out.",
            Rank.HANDLED,
        )
    return frozenset(np.flatnonzero(starless).tolist())


def find_empty(frames: Sequence[Frame]) -> frozenset[int]:
    """Warn of frames without a usable pixel, and return them; or raise if there are no others."""
    empty = np.isnan([frame.median for frame in frames])
    if empty.all():
        raise ValueError("no frame has a usable pixel: all are masked or not finite.")
    if empty.any():
        warn(
            f"every pixel of {name_frames(frames, empty)} is masked or not finite. Such a frame is "
            "left out.",
            Rank.HANDLED,
        )
    return frozenset(np.flatnonzero(empty).tolist())


def find_saturated(frames: Sequence[Frame], left_out: frozenset[int]) -> frozenset[int]:
    """Warn of frames that are saturated nearly all over, and return them, if others are not."""
    shares = np.array(
        [0 if f.saturated is None else count_true(f.saturated) / f.data.size for f in frames]
    )
    full = shares > _MOST_SATURATED
    if full.any() and len(left_out) + full.sum() >= len(frames):
        raise ValueError(
            f"{percent(shares[full].min())} or more of every frame is saturated. If their highest "
            "value is a true one, pass saturation=None."
        )
    if full.any():
        warn(
            f"{percent(shares[full].min())} or more of the pixels of {name_frames(frames, full)} "
            "are saturated. Such a frame is left out.",
            Rank.HANDLED,
        )
    return frozenset(np.flatnonzero(full).tolist())


def name_frames(frames: Sequence[Frame], chosen: NDArray[np.bool_]) -> str:
    return some(frame.label for frame, named in zip(frames, chosen, strict=True) if named)
