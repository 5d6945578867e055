"""Keeping the cores of stars, where the frames are too few or too unlike to predict them.

A star's peak pixel depends on the sub-pixel phase, the seeing and the jitter. Its flux does not,
and a hit adds to the flux.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from .._core.compiled import kernel
from .._scene.cutouts import Cutouts, gather
from .forecast import Forecast
from .hits import find_hits
from .neighbours import spill, spread

# A frame that loses the cores of more stars than chance allows, at these odds, differs from the
# others there. Its mismatch is raised to each of these in turn, until it keeps them.
_CHANCE = 0.003
_RAISED = (0.03, 0.08, 0.2, 0.5)
# Radii in pixels: an aperture fades between the first two, and its sky reaches to the third.
_FLAT, _RIM, _SKY = 1.0, 2.3, 3.5
# With up to this many frames, no model predicts a sharp star well.
_FEW = 3
# Fluxes agree within so many sigmas, and a share of the flux: with few frames, and with more.
_SIGMAS, _SHARE_OF_FEW, _SHARE_OF_MANY = 3.0, 0.25, 0.1


def find_safe_hits(forecast: Forecast, threshold: float) -> NDArray[np.bool_]:
    """Return which samples are outliers and cannot be the core of a star."""
    flagged = _without_stars(forecast, find_hits(forecast, threshold))
    for _ in _RAISED:
        mismatch = forecast.mismatch.copy()
        for k in np.flatnonzero(_loses_stars(forecast, flagged)):
            mismatch[k] = next((m for m in _RAISED if m > 1.5 * mismatch[k]), mismatch[k])
        if np.array_equal(mismatch, forecast.mismatch):
            break
        forecast.set_mismatch(mismatch)
        flagged = _without_stars(forecast, find_hits(forecast, threshold))
    flagged[_too_sharp(forecast, threshold)] = True
    return flagged


def _without_stars(forecast: Forecast, flagged: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Release the samples around which the other frames show a source of the same flux."""
    cutouts, samples = forecast.cutouts, np.flatnonzero(flagged)
    doubtful = forecast.at(forecast.near, samples) > 0
    if forecast.tolerance.correlation.kind == "optics":
        # This model is chosen only for frames that agree.
        doubtful &= forecast.at(forecast.depth, samples) <= _FEW
    samples = samples[doubtful]
    if not len(samples):
        return flagged
    fluxes, variances = found = np.empty((2, len(samples), len(cutouts.frame)), np.float32)
    _photometry(cutouts, samples, flagged, forecast.side, np.empty(256, np.int64), found)
    rows, owners = np.arange(len(samples)), cutouts.owners(samples)
    own, own_variance = fluxes[rows, owners], variances[rows, owners]
    fluxes[rows, owners] = np.nan
    others = np.isfinite(fluxes).sum(axis=1)
    # The lower median, since another frame may be hit there too.
    middle = np.argsort(fluxes, axis=1)[rows, np.maximum(others - 1, 0) // 2]
    flux, variance = fluxes[rows, middle], variances[rows, middle]
    # A hit may have raised its own variance.
    usual = variance * np.maximum(forecast.typical[owners] / forecast.typical[middle], 1)
    allowed = _SIGMAS * np.sqrt(variance + np.minimum(own_variance, 2 * usual))
    allowed += np.where(others < _FEW, _SHARE_OF_FEW, _SHARE_OF_MANY) * flux
    is_star = (flux > _SIGMAS * np.sqrt(variance)) & (np.abs(own - flux) < allowed)
    flagged[samples[is_star]] = False
    return flagged


@kernel
def _photometry(
    cutouts: Cutouts, samples: Any, flagged: Any, side: float, near: Any, found: Any
) -> None:
    """Write each cutout's mean light around some samples, and its variance; NaN if it has a gap."""
    none: Any = np.intp(0)
    for n, centre in enumerate(samples):
        x, y = float(cutouts.x[centre]), float(cutouts.y[centre])
        for k in range(len(cutouts.frame)):
            count = gather(cutouts, k, x, y, _SKY * side, cutouts.bad, near, none)
            weights = total = variance = sky = skies = 0.0
            for i in range(min(count, len(near) - 1)):
                sample = near[i]
                radius = np.sqrt((cutouts.x[sample] - x) ** 2 + (cutouts.y[sample] - y) ** 2) / side
                weight = min((_RIM - radius) / (_RIM - _FLAT), 1.0)
                if weight > 0:
                    weights += weight
                    total += weight * cutouts.value[sample]
                    variance += weight * weight * cutouts.variance[sample]
                elif not flagged[sample]:
                    sky, skies = sky + cutouts.value[sample], skies + 1
            whole = weights > 0.6 * np.pi * _FLAT * _RIM
            found[0, n, k] = total / weights - sky / skies if whole else np.nan
            found[1, n, k] = variance / weights**2


def _loses_stars(forecast: Forecast, flagged: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which cutouts have outliers on the peaks of sources more often than elsewhere."""
    cutouts, peaks = forecast.cutouts, np.flatnonzero(forecast.peaks)
    losing = np.zeros(len(cutouts.frame), bool)
    if len(peaks) < 2:
        return losing
    hits = np.flatnonzero(flagged)
    owners = cutouts.owners(hits)
    for k in range(len(losing)):
        touched = spread(forecast.marks(hits[owners == k]), np.logical_or)
        cut = np.count_nonzero(touched.take(peaks))
        chance = np.count_nonzero(touched) / max(cutouts.image(flagged, k).size, touched.size / 2)
        losing[k] = cut > 1 and bdtrc(cut - 1, len(peaks), min(chance + 0.005, 1)) < _CHANCE
    return losing


def _too_sharp(forecast: Forecast, threshold: float) -> NDArray[np.intp]:
    """Return the samples, where one frame is all there is, that are sharper than any star."""
    cutouts, limit = forecast.cutouts, forecast.tolerance.spill
    alone = ~forecast.compared & (forecast.near > 0.5 * threshold * forecast.sigma)
    if not limit or not alone.any():
        return np.empty(0, np.intp)
    samples = np.flatnonzero(alone.take(forecast.place) & ~cutouts.bad)
    height, sides = spill(cutouts, samples)
    sigma = np.sqrt(forecast.typical[cutouts.owners(samples)])
    # The sky under it is the lowest of four pixels, and the noise of `sides` is about two sigmas.
    return samples[(height > (threshold + 2) * sigma) & (sides + 2 * sigma < limit * height)]
