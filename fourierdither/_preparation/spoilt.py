"""Frames that would do harm: blank, clouded out, or far out of focus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, some, warn
from .._core.frame import Frame
from .._core.geometry import Box
from .._levels.bright_stars import Photometry, bright_blocks, find_peaks
from .._levels.joint_fit import Array
from .._levels.sky_samples import part_in
from .._levels.throughput import LEAST_STARS, judge_frames

# A frame with less of the stars' light than this would get under 4% of a clear frame's weight, and
# cloud so thick is never even.
_LEAST_LIGHT = 0.2
# Sub-pixel phase alone can make the sharpest stars look 1.6 times as wide in one frame.
_MOST_BLUR = 2.0
# Fewer sources than this may have moved, or be hits. A frame that lacks them is then blank only if
# it has next to no others.
_SURE_STARS = 5
# A blank frame may still have this share of the usual number of peaks, from hits.
_FEWEST_STARS = 0.1
# A star is there, however faint, if it has this many times its error.
_DETECTED = 5.0
# A lone star is remarked on if it has less than this share of its flux in some frames.
_FAINTER = 0.85


def find_spoilt(
    stars: Photometry, frames: Sequence[Frame], area: Box | None, *, may_drop: bool
) -> list[int]:
    """Warn of placed frames that lack the others' stars, and return those to leave out."""
    quality = judge_frames(stars, frames)
    dim = (quality.stars > 0) & (quality.light + 3 * quality.light_error < _LEAST_LIGHT)
    blurred = (quality.stars > 0) & ~dim & (quality.blur > _MOST_BLUR)
    blurred &= quality.light > 10 * quality.light_error
    # One or two sources in only two frames may be hits that fell on one place.
    is_doubtful = (quality.stars < LEAST_STARS) & (len(frames) == 2)
    blurred &= ~is_doubtful
    is_gone = is_doubtful | (quality.light < _DETECTED * quality.light_error)
    for n in np.flatnonzero(dim & is_gone & (quality.stars < _SURE_STARS)).tolist():
        dim[n] = (
            3 * len(find_peaks(frames[n].loaded(), part_in(frames[n], area))) <= quality.stars[n]
        )
    if len(frames) == 2 and quality.stars.max() < 2 * _SURE_STARS:
        # No third frame confirms the stars. Among many hits, a few look like them.
        spots = np.array([bright_blocks(frame) for frame in frames])
        dim &= 2 * spots < spots[::-1]
    spoilt = dim | blurred
    if spoilt.all():
        return []
    outcome = "It is left out." if spoilt.sum() == 1 else "They are left out."
    if not may_drop:
        outcome = 'Give such a frame no weight, or pass weights="auto" to leave it out.'
    rank = Rank.HANDLED if may_drop else Rank.CAUSE
    if dim.any():
        warn(
            f"the stars have {max(quality.light[dim].max(), 0.01):.0%} or less of their light in "
            f"{name_frames(frames, dim)}, as in a frame that is blank, clouded or misplaced. "
            f"{outcome}",
            rank,
        )
    if blurred.any():
        warn(
            f"the stars are at least {quality.blur[blurred].min():.1f} times as wide in "
            f"{name_frames(frames, blurred)} as in the other frames, as when out of focus or "
            f"trailed. {outcome}",
            rank,
        )
    return [int(n) for n in np.flatnonzero(spoilt)] if may_drop else []


def warn_of_unscaled(stars: Photometry, frames: Sequence[Frame], throughputs: Array) -> None:
    """Warn of frames that stay much fainter than the rest, since their stars are too few."""
    factors = 1 / throughputs[stars.frame]
    scaled = replace(stars, flux=stars.flux * factors, variance=stars.variance * factors**2)
    number, light, error, _ = judge_frames(scaled, frames)
    faint = (number < LEAST_STARS) & (light + _DETECTED * error < _FAINTER)
    faint &= (light > _LEAST_LIGHT) & (error < _LEAST_LIGHT / _DETECTED)
    # In a mosaic, one odd star is too weak a witness against a frame.
    if faint.any() and number.max() < LEAST_STARS and len(frames) > 2:
        warn(
            f"the brightest source has as little as {light[faint].min():.0%} of its light in "
            f"{name_frames(frames, faint)}, and there are too few stars to tell a cloud from a "
            "variable. If it is a cloud, give the factors with scaling=... instead."
        )


def find_starless(frames: Sequence[Frame], left_out: frozenset[int]) -> frozenset[int]:
    """Warn of frames with next to no stars where most have some, and return them.

    This needs no offsets, so it serves when such a frame has kept them from being found.
    """
    counts = np.array([len(find_peaks(frame.loaded(), frame.box)) for frame in frames])
    in_use = ~np.isin(np.arange(len(frames)), list(left_out))
    usual = np.sort(counts[in_use])[in_use.sum() // 2]
    starless = in_use & (counts <= _FEWEST_STARS * usual) & (usual >= LEAST_STARS)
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


def name_frames(frames: Sequence[Frame], chosen: NDArray[np.bool_]) -> str:
    return some(frame.label for frame, named in zip(frames, chosen, strict=True) if named)
