"""The search for cosmic rays and other small outliers within one box.

An undersampled star looks like a hit in its own frame, but its neighbours in the other frames
predict it. So pixels are flagged, the worst first, while they stand out from their prediction by
the unflagged ones, and are released again if they turn out to fit.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._scene.cutouts import union
from .forecast import MARGIN, Forecast
from .forecast_loops import RINGS, STAR_OVERSHOOT, Values
from .neighbours import AROUND, Indices, beside, filter_around

# Next to a hit in the same frame, this share of the threshold is enough: tracks have faint wings.
_WING = 0.55
# No such wing lies fewer sigmas than this above the rough scene.
_FAINTEST_WING = 1.5
# A hit makes its neighbours in other frames look too low, so dips wait their turn.
_DIP_HANDICAP = 0.6
# Pixels are predicted only if they pass this share of the threshold against the rough scene.
_SUSPECT = 0.7
# Those that pass this many times the threshold, away from any source, need no prediction.
_BLATANT = 3.0
# The model fits a typical star. The worst sub-pixel phases miss by more, and cutting a star's core
# does far more harm than leaving a weak hit on it. So the scene's share of the variance is raised,
# and every pixel may differ by a share of the contrast; by more where the PSF model fits poorly.
_CAUTION = 3.0
_ALLOWANCE = 0.01
_ROUNDS = 14
# After this many releases a pixel that is flagged again stays flagged, so that the search ends.
_RELEASES = 2
# How far, in pixels, a hit spoils the predictions of others.
_REACH = 2


def find_hits(
    forecast: Forecast, threshold: float, places: NDArray[np.bool_] | None = None
) -> NDArray[np.bool_]:
    """Return which samples are outliers. Only those at ``places``, if given, are looked at well."""
    cutouts, excess = forecast.cutouts, forecast.excess
    # Where one frame is all there is, no prediction can tell a hit from a star.
    judged = forecast.inner(MARGIN - _REACH) & forecast.compared
    if places is not None:
        judged &= places
    watched, flagged = _suspects(forecast, threshold), forecast.sharp.copy()
    sharp = np.flatnonzero(flagged)
    scores, releases = np.zeros(len(excess), np.float32), np.zeros(len(excess), np.int8)
    plain = _plain_hits(forecast, watched, _SUSPECT * threshold, 0.0)
    blatant = _plain_hits(forecast, plain, _BLATANT * threshold, RINGS)
    flagged[plain], scores[blatant] = True, np.inf
    watched = union(watched[forecast.at(judged, watched)], _wings(forecast, plain, judged), sharp)
    watched = stale = watched[scores[watched] == 0]
    for _ in range(_ROUNDS):
        scores[stale] = score(forecast, stale, cutouts.bad | flagged)
        beyond = _beyond(forecast, watched, scores, flagged, threshold)
        added = _worst(forecast, watched[beyond & ~flagged[watched]], scores)
        # Scores near a newly found hit are spoiled by it, and are no ground for a release.
        released = watched[~beyond & flagged[watched] & (releases[watched] < _RELEASES)]
        changed = forecast.marks(added)
        released = released[~forecast.at(filter_around(changed, np.logical_or, _REACH), released)]
        if not len(added) + len(released):
            break
        flagged[added], flagged[released] = True, False
        releases[released] += 1
        wings = _wings(forecast, added, judged)
        watched = union(watched, wings[np.isfinite(scores[wings])])
        changed = filter_around(changed | forecast.marks(released), np.logical_or, _REACH)
        stale = watched[forecast.at(changed, watched)]
    return flagged


def score(forecast: Forecast, samples: Indices, missing: NDArray[np.bool_]) -> NDArray[np.float32]:
    """Return how many sigmas some samples lie from their predictions; 0 if there is none."""
    cutouts, expected = forecast.cutouts, forecast.expect(samples, missing)
    amplitude = forecast.at(forecast.amplitude, samples)
    light = np.clip(expected.value, 0, forecast.at(forecast.contrast, samples))
    variance = forecast.own_variance(samples, expected) + expected.carried
    # Away from a star's peak, less is missed than a field of its strength would have.
    variance += (
        _CAUTION * expected.scene_variance * amplitude / forecast.at(forecast.contrast, samples)
    )
    variance += (_CAUTION * forecast.mismatch**2 + _ALLOWANCE**2)[
        cutouts.owners(samples)
    ] * amplitude**2
    variance += (3 * _ALLOWANCE * forecast.tolerance.scene.share * light) ** 2
    # Beside a bright star the prediction can ring, but no light is below the sky.
    sky = np.fmin(forecast.at(forecast.scene, samples), 0) - forecast.at(forecast.sigma, samples)
    difference = cutouts.value[samples] - np.maximum(expected.value, sky)
    # A hit that is too weak to find raises its neighbours' predictions, so a dip must be deep.
    variance += (difference < 0) * (expected.value / 10) ** 2
    return np.nan_to_num(difference / np.sqrt(variance))


def _suspects(forecast: Forecast, threshold: float) -> NDArray[np.intp]:
    """Return the samples that are worth a prediction."""
    cutouts = forecast.cutouts
    samples = np.flatnonzero(np.abs(forecast.excess) > _SUSPECT * threshold)
    rise = np.abs(cutouts.value[samples] - forecast.at(forecast.scene, samples))
    excused = forecast.mismatch[cutouts.owners(samples)] * forecast.at(forecast.amplitude, samples)
    return samples[rise > _SUSPECT * threshold * excused]


def _plain_hits(forecast: Forecast, suspects: Indices, sigmas: float, share: float) -> Indices:
    """Return the suspects that lie further above the rough scene than any star's peak could.

    They must do so by some sigmas, and by a share of the contrast.
    """
    high = suspects[forecast.excess[suspects] > sigmas]
    rise = forecast.cutouts.value[high] - forecast.at(forecast.scene, high)
    margin = sigmas * forecast.at(forecast.sigma, high)
    margin += share * forecast.at(forecast.contrast, high)
    return high[rise > margin + STAR_OVERSHOOT * forecast.at(forecast.near, high)]


def _wings(forecast: Forecast, hits: Indices, judged: NDArray[np.bool_]) -> Indices:
    """Return the neighbours of some hits that may be their wings."""
    near = beside(forecast.cutouts, hits, AROUND).ravel()
    return near[(forecast.excess[near] > _FAINTEST_WING) & forecast.at(judged, near)]


def _beyond(
    forecast: Forecast,
    watched: Indices,
    scores: Values,
    flagged: NDArray[np.bool_],
    threshold: float,
) -> NDArray[np.bool_]:
    """Return which of the watched samples pass the threshold, or the lower one beside a hit."""
    own = scores[watched]
    beyond = np.abs(own) > threshold
    faint = np.flatnonzero(~beyond & (own > _WING * threshold))
    near = beside(forecast.cutouts, watched[faint], AROUND)
    beyond[faint] = np.any(flagged[near] & (scores[near] > threshold), axis=0)
    return beyond


def _worst(forecast: Forecast, candidates: Indices, scores: Values) -> Indices:
    """Return the candidates that no other within reach outranks. On blank sky none need wait."""
    rank = np.maximum(scores[candidates], -_DIP_HANDICAP * scores[candidates])
    best = np.zeros(forecast.area.shape, np.float32)
    np.maximum.at(best.ravel(), forecast.place[candidates], rank)
    first = rank >= forecast.at(filter_around(best, np.maximum, _REACH), candidates)
    blank = forecast.at(forecast.quiet, candidates) & (scores[candidates] > 0)
    return candidates[first | (blank & (forecast.excess[candidates] > 1))]
