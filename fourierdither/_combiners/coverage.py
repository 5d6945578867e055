"""Which frames lie under the pixels of a result, and why most of it may be masked."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, percent, some, warn
from .._core.frame import Frame
from .._elimination.methods import Elimination
from .._elimination.phases import POOR, noise_amplification

if TYPE_CHECKING:
    from .base import Combiner
    from .mosaic import MosaicCombiner

_MOSTLY = 0.5
_SAMPLES = 64  # along each axis of a mask; they give a share to about 1%
_RIM = 8  # input pixels; the exact method masks no deeper than this for an edge alone
# Fewer bad pixels than this share of a frame are filled, and mask next to nothing.
_MANY_BAD = 0.05
# The pattern may be poor over this share of the field, as in its corners, without a warning.
_POOR_SHARE = 0.1
_KEEPS_ALL = "Use MosaicCombiner, which keeps every place that has a good pixel"


def frame_under(combiner: MosaicCombiner, x: float, y: float) -> tuple[Frame, NDArray[Any]] | None:
    """Return a frame that covers a pixel of the mosaic, and the (x, y) in it.

    That is the reference, if it can be.
    """
    place = combiner._tiling.grid((x, y))
    for frame in (combiner._frames[combiner._reference], *combiner._prepared.frames_in_use):
        if frame.pixel_map is not None and _covers(frame, place):
            return frame, frame.pixel_map.locate(place)
    return None


def warn_if_mostly_masked(combiner: MosaicCombiner, mask: NDArray[Any]) -> None:
    """Say why, if most of a mosaic is masked. Where it has no frame does not count.

    Every so many pixels of the mask will do.
    """
    if (share := _masked_share_of_frames(combiner, mask)) > _MOSTLY and not mask.all():
        cause = _bad_pixels(combiner) or "no frame has good pixels there. Check their flags."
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


def warn_of_lost_parts(combiner: Combiner, plan: Elimination, mask: NDArray[np.bool_]) -> None:
    """Say why, if most of a superimage is masked, unless `warn_of_distortion` has."""
    share = np.count_nonzero(mask) / mask.size
    if share > _MOSTLY and plan.degenerate_share < share / 2:
        part = "every pixel" if share == 1 else percent(share)
        warn(
            f"{part} of the superimage is masked, because {_cause(combiner, plan, mask)}",
            Rank.CAUSE,
        )


def _masked_share_of_frames(combiner: MosaicCombiner, mask: NDArray[Any]) -> float:
    y, x = (np.linspace(0, side - 1, _SAMPLES).round().astype(int) for side in mask.shape)
    masked = np.asarray(mask[np.ix_(y, x)], bool)
    if masked.mean() <= _MOSTLY:  # the empty parts only add to it
        return 0.0
    steps = np.divide(combiner._grid.shape, mask.shape)[::-1]
    places = combiner._tiling.grid(np.stack(np.meshgrid(x, y), axis=-1) * steps)
    covered = np.zeros(masked.shape, bool)
    for frame in combiner._prepared.frames_in_use:
        covered |= _covers(frame, places)
    return float(masked[covered].mean()) if covered.any() else 0.0


def _covers(frame: Frame, places: NDArray[Any]) -> NDArray[np.bool_]:
    assert frame.pixel_map is not None
    pixels = frame.pixel_map.locate(places) + 0.5
    return np.asarray(((pixels >= 0) & (pixels < frame.data.shape[::-1])).all(axis=-1))


def _cause(combiner: Combiner, plan: Elimination, mask: NDArray[np.bool_]) -> str:
    """Return why a superimage is mostly masked, and a way out."""
    (ky, kx), (ny, nx) = plan.stack.subsample, plan.stack.region.shape
    inside = mask[_RIM * ky : -_RIM * ky, _RIM * kx : -_RIM * kx]
    if not inside.size or inside.mean() < _MOSTLY / 2:
        return f"the region of {nx} x {ny} px is too near the frames' edges. {_KEEPS_ALL}."
    otherwise = f"too few frames have good pixels there to cancel the aliases. {_KEEPS_ALL}."
    return _bad_pixels(combiner, f"{_KEEPS_ALL}.") or otherwise


def _bad_pixels(combiner: Combiner, way_out: str = "") -> str | None:
    table, frames = combiner.summary, combiner._frames
    flagged, rejected = (
        np.where(table["used"], table[name], 0) / [frame.data.size for frame in frames]
        for name in ("bad_pixels", "outliers")
    )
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
