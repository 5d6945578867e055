"""The search for cosmic rays and other outliers within one block.

An undersampled star looks like a hit in its own frame, but its neighbours in the other frames
predict it. So pixels are flagged, the worst first, while they stand out from their prediction by
the unflagged ones, and are released again if they turn out to fit.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .blocks import MARGIN, spread
from .prediction import STAR_OVERSHOOT, Forecaster, near

# Next to a hit in the same frame, this share of the threshold is enough: tracks have faint wings.
_WING = 0.55
# A hit makes its neighbours in other frames look too low, so dips wait their turn.
_DIP_HANDICAP = 0.6
# Pixels are looked at closely if they pass this share of the threshold against the rough scene,
_SUSPECT = 0.7
# or wherever the scene's contrast, in sigmas, makes the rough scene useless.
_STRUCTURED = 10.0
# The model fits a typical star. The worst sub-pixel phases miss by more, and cutting a star's core
# does far more harm than leaving a weak hit on it. So the scene's share of the variance is raised,
# and every pixel may differ by a share of the contrast.
_CAUTION = 3.0
_ALLOWANCE = 0.01
# Diffraction rings, which a smooth model lacks, get this share of the nearest peak.
_RING_ALLOWANCE = 0.0015
_ROUNDS = 14
# After this many releases a pixel that is flagged again stays flagged, so that the search ends.
_RELEASES = 2
_WINDOW_RADIUS = 2


def find_outliers(forecaster: Forecaster, threshold: float) -> NDArray[np.bool_]:
    """Return the block's outliers, as a cube."""
    block = forecaster.block
    usable = ~block.bad & block.inner(MARGIN - _WINDOW_RADIUS)
    sigma = np.sqrt(forecaster.variance)
    excess = block.data - block.scene
    flagged = ~block.bad & (
        excess > _SUSPECT * threshold * sigma + STAR_OVERSHOOT * forecaster.near_contrast
    )
    watched = (np.abs(excess) > _SUSPECT * threshold * sigma) | spread(flagged, np.logical_or)
    structured = forecaster.near_contrast**2 > _STRUCTURED**2 * forecaster.quiet_noise
    watched = ((watched | structured) & usable).any(axis=0)
    scores = np.zeros(block.data.shape, np.float32)
    releases = np.zeros(block.data.shape, np.int8)
    stale = watched
    for _ in range(_ROUNDS):
        places = np.flatnonzero(stale)
        scores.reshape(len(scores), -1)[:, places] = score(forecaster, places, flagged)
        scores *= usable
        beside_hit = spread(flagged & (scores > threshold), np.logical_or)
        beyond = (np.abs(scores) > threshold) | (beside_hit & (scores > _WING * threshold))
        added = _worst(scores, beyond & ~flagged)
        # Scores near a newly found hit are spoiled by it, and are no ground for a release.
        released = flagged & usable & ~beyond & (releases < _RELEASES)
        released &= ~near(added.any(axis=0), 2)
        changed = (added | released).any(axis=0)
        if not changed.any():
            break
        flagged ^= added | released
        releases += released
        watched |= near(added.any(axis=0), 1) & usable.any(axis=0)
        stale = watched & near(changed, _WINDOW_RADIUS)
    return flagged


def score(
    forecaster: Forecaster, places: NDArray[np.intp], flagged: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """Return how many sigmas each frame's pixels lie from their predictions, as (N, places)."""
    block = forecaster.block
    prediction = forecaster.predict(places, block.bad | flagged)
    data, own = (
        cube.reshape(len(cube), -1)[:, places].T for cube in (block.data, forecaster.variance)
    )
    allowance = np.maximum(
        _ALLOWANCE * forecaster.near_contrast.take(places),
        _RING_ALLOWANCE * forecaster.contrast.take(places),
    )
    variance = own + prediction.noise_variance + _CAUTION * prediction.scene_variance
    return ((data - prediction.value) / np.sqrt(variance + allowance[:, None] ** 2)).T


def _worst(scores: NDArray[Any], candidates: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the candidates that no other within two pixels outranks."""
    rank = np.maximum(scores, -_DIP_HANDICAP * scores) * candidates
    return candidates & (rank >= spread(spread(rank.max(axis=0), np.maximum), np.maximum))
