"""Why most of a result is masked."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, percent, some, warn
from .._elimination.methods import Elimination
from .._elimination.phases import POOR, noise_amplification
from .._nddata.scanning import count_true
from .._products.coverage import Coverage

_MOSTLY = 0.5
_SAMPLES = 64  # along each axis of a mask; they give a share to about 1%
_RIM = 8  # input pixels; the exact method masks no deeper than this for an edge alone
# Fewer bad pixels than this share of a frame are filled, and mask next to nothing.
_MANY_BAD = 0.05
# The pattern may be poor over this share of the field, as in its corners, without a warning.
_POOR_SHARE = 0.1
_KEEPS_ALL = "Use MosaicCombiner, which keeps every place that has a good pixel"


def warn_if_mostly_masked(coverage: Coverage, mask: NDArray[Any]) -> None:
    """Say why, if most of a mosaic is masked. Where it has no frame does not count.

    Every so many pixels of the mask will do.
    """
    if (share := _masked_share_of_frames(coverage, mask)) > _MOSTLY and not mask.all():
        cause = _bad_pixels(coverage) or "no frame has good pixels there. Check their flags."
        warn(
            f"{share:.0%} of the area that the frames cover is masked, because {cause}", Rank.CAUSE
        )


def warn_of_distortion(plan: Elimination) -> None:
    """Say so, if the dither pattern turns degenerate or poor in a part of the field."""
    stack, degenerate = plan.stack, plan.degenerate_share
    if degenerate > 0:
        warn(
            f"MosaicCombiner would keep the whole field. Here {percent(degenerate)} of it is "
            "masked, where distortion or roll makes the dither pattern degenerate.",
            Rank.CAUSE,
        )
    elif (poor := plan.poor_share) > _POOR_SHARE and (
        # A pattern that is poor at the centre has had its warning.
        noise_amplification(plan.offsets, stack.subsample, stack.frame_weights) <= POOR
    ):
        warn(
            f"distortion or roll bunches the dithers over {poor:.0%} of the field, which more than "
            "doubles the noise there. Use MosaicCombiner, which keeps the noise even."
        )


def warn_of_lost_parts(coverage: Coverage, plan: Elimination, mask: NDArray[np.bool_]) -> None:
    """Say why, if most of a superimage is masked, unless `warn_of_distortion` has."""
    share = np.count_nonzero(mask) / mask.size
    if share > _MOSTLY and plan.degenerate_share < share / 2:
        part = "every pixel" if share == 1 else percent(share)
        warn(
            f"{part} of the superimage is masked, because {_cause(coverage, plan, mask)}",
            Rank.CAUSE,
        )


def _masked_share_of_frames(coverage: Coverage, mask: NDArray[Any]) -> float:
    y, x = (np.linspace(0, side - 1, _SAMPLES).round().astype(int) for side in mask.shape)
    masked = np.asarray(mask[np.ix_(y, x)], bool)
    if masked.mean() <= _MOSTLY:  # the empty parts only add to it
        return 0.0
    pixels = np.stack(np.meshgrid(x, y), axis=-1) * np.divide(coverage.shape, mask.shape)[::-1]
    covered = coverage.weights_at(pixels.reshape(-1, 2)).any(axis=1).reshape(masked.shape)
    return float(masked[covered].mean()) if covered.any() else 0.0


def _cause(coverage: Coverage, plan: Elimination, mask: NDArray[np.bool_]) -> str:
    """Return why a superimage is mostly masked, and a way out."""
    (ky, kx), (ny, nx) = plan.stack.subsample, plan.stack.region.shape
    inside = mask[_RIM * ky : -_RIM * ky, _RIM * kx : -_RIM * kx]
    if not inside.size or inside.mean() < _MOSTLY / 2:
        return f"the region of {nx} x {ny} px is too near the frames' edges. {_KEEPS_ALL}."
    otherwise = f"too few frames have good pixels there to cancel the aliases. {_KEEPS_ALL}."
    return _bad_pixels(coverage, f"{_KEEPS_ALL}.") or otherwise


def _bad_pixels(coverage: Coverage, way_out: str = "") -> str | None:
    frames = coverage.frames.frames
    sizes = [frame.data.size for frame in frames]
    flagged = np.divide([0 if f.bad is None else count_true(f.bad) for f in frames], sizes)
    rejected = np.divide([0 if f.outliers is None else len(f.outliers) for f in frames], sizes)
    shares = flagged + rejected
    worst = [n for n in np.argsort(-shares, kind="stable") if shares[n] > _MANY_BAD]
    if not worst:
        return None
    if rejected.sum() > flagged.sum():
        why, check = "rejected as outliers", "Check the frames' errors and offsets."
    else:
        why, check = "flagged, saturated or not finite", "Check their flags and saturation level."
    return (
        f"up to {shares.max():.0%} of the pixels of {some(frames[n].label for n in worst)} "
        f"are {why}. {way_out or check}"
    )
