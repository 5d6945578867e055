"""Signs that frames differ by more than cosmic rays explain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, some, warn
from .._core.frame import Frame
from .._scene.cutouts import FrameSet
from .tolerance import FEWEST_SOURCES, WORST_MISMATCH, Tolerance

# No camera that this method suits has so many of its pixels hit.
_MOST_REJECTED = 0.2
# One frame is odd if it differs by half of the worst mismatch, and so many times the usual one.
_ODD = 3.0
_ADVICE = "Use MosaicCombiner, which allows for a changing PSF, or check the offsets."


def warn_of_losses(frames: Sequence[Frame], shares: NDArray[np.float64]) -> None:
    """Warn of frames that lost too large a share of their pixels."""
    worst = [frames[n].label for n in np.argsort(-shares) if shares[n] > _MOST_REJECTED]
    if worst:
        warn(
            f"up to {shares.max():.0%} of the pixels of {some(worst)} were rejected, so the sky, "
            "scaling or uncertainty there must be wrong. Leave out frames that do not belong.",
            Rank.CAUSE,
        )


def warn_of_mismatch(frames: FrameSet, tolerance: Tolerance) -> None:
    """Warn of frames that differ on their sources by more than an exact elimination bears."""
    if tolerance.sources < FEWEST_SOURCES:
        return
    # The predictions allow for each frame's blur, but the elimination does not. Over a star's core,
    # the rms difference is about a third of that in the peak.
    peaks = tolerance.scene.peak(frames.blurs).mean(axis=1)
    mismatch = np.hypot(tolerance.mismatch, (peaks / np.median(peaks) - 1) / 3) * (
        frames.weights > 0
    )
    usual = float(np.median(mismatch))
    limit = max(_ODD * usual, WORST_MISMATCH / 2)
    odd = [frames.frames[n].label for n in np.argsort(-mismatch) if mismatch[n] > limit]
    if odd:
        warn(
            f"the sources in {some(odd)} fit the other frames badly, so the offsets or the PSF "
            f"must differ between them. {_ADVICE}"
        )
    elif usual > WORST_MISMATCH and len(mismatch) > 1:
        warn(
            f"the frames differ on their sources by {usual:.0%}, so the offsets or the PSF must "
            f"differ between them; outliers that small were not rejected. {_ADVICE}"
        )
