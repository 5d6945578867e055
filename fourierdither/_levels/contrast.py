"""Whether frames show extended light, such as a nebula or a planet, with the same contrast.

This sets no scale, since seeing and scattered light change a contrast too. It only tells where a
scale that no star has measured is in doubt. Both frames' samples are noisy, so the true ratio lies
between the slopes of the two regressions, of each on the other (Frisch's bounds).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .joint_fit import SIGNIFICANT_SIGMAS, Array, Indices, fit_jointly, indicators
from .sky_samples import SECOND_LOOK, lattice_spacing, sample_skies, sky_variance

# A star lights up to four windows.
_FEWEST_PLACES = 12


def contrasts(
    frames: Sequence[Frame], islands: Indices, area: Box | None, runner: Runner
) -> tuple[Array, Array]:
    """Return each frame's contrast over that in other islands, and its upper limit; or NaN."""
    found = np.full((len(frames), 2), np.nan)
    samples = sample_skies(frames, area, lattice_spacing(frames, area, SECOND_LOOK // 4), runner)
    pairs = samples.pairs
    # How much of a star is clipped depends on the frame's noise, so only smooth windows count.
    is_smooth = np.isfinite(pairs.between(samples.scatter))
    if (between := is_smooth & (np.diff(islands[pairs.frames], axis=0)[0] != 0)).any():
        levels = fit_jointly(pairs, indicators(samples.frame, len(frames)), len(frames)).terms
        values = samples.value - levels[samples.frame]
        own = np.concatenate([pairs.first[between], pairs.second[between]])
        other = np.concatenate([pairs.second[between], pairs.first[between]])
        rows, place, sizes = np.unique(own, return_inverse=True, return_counts=True)
        others = np.bincount(place, values[other]) / sizes
        starts = np.searchsorted(samples.frame[rows], np.arange(1, len(frames)))
        for n, part in enumerate(np.split(np.arange(len(rows)), starts)):
            series = np.array([values[rows[part]], others[part]])
            if _is_extended(series, np.sqrt(sky_variance(frames[n]))):
                found[n] = _ratio(samples.pixel[rows[part]], *series)
    return found[:, 0], found[:, 1]


def _is_extended(series: Array, noise: float) -> bool:
    """Tell whether both series are bright at more places than a few stars could light."""
    if not series.size:
        return False
    light = series - np.quantile(series, 0.1, axis=1, keepdims=True)
    least = np.maximum(light.max(axis=1, keepdims=True) / 10, noise)
    return bool(np.sum((light > least).all(axis=0)) >= _FEWEST_PLACES)


def _ratio(pixels: Array, own: Array, other: Array) -> tuple[float, float]:
    """Compare two series once a quadratic, which may be the sky's, is taken out of each."""
    u, v = ((pixels - pixels.mean(axis=0)) / (np.ptp(pixels, axis=0) + 1)).T
    smooth = np.linalg.qr(np.column_stack([np.ones_like(u), u, v, u * u, u * v, v * v]))[0]
    light, others = (np.mean(values) - np.quantile(values, 0.1) for values in (own, other))
    own, other = (values - smooth @ (smooth.T @ values) for values in (own, other))
    if own @ other <= 0 or others <= 0:
        return np.nan, np.nan
    low, high = own @ other / (other @ other), own @ own / (own @ other)
    # The jackknife's error is large if a few samples, such as one star's, hold all the contrast.
    leverage = other**2 / (other @ other) + np.sum(smooth**2, axis=1)
    moves = other * (own - low * other) / (other @ other) / np.maximum(1 - leverage, 1e-3)
    limit = high + SIGNIFICANT_SIGMAS * np.linalg.norm(moves)
    # A blur lowers the contrast too, but keeps the light above the darkest parts.
    return max(np.sqrt(low * high), light / others), max(limit, light / others)
