"""The noise of an image, from its own pixels.

Second differences between neighbours cancel a smooth scene, and have 6 times a pixel's variance.
Their width is read off a quantile, once those that stars and hits have made wild are set aside.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# Places that are looked at, which give the noise to about 1%.
_SAMPLE = 6_000
# The sizes of normal deviates have these two quantiles, and pass the third size 7 times in 10^6.
_MEDIAN, _FOUR_FIFTHS, _WILD = 0.6745, 1.2816, 4.5


def measure_variance(
    data: NDArray[np.number], bad: NDArray[np.bool_] | None, median: float
) -> float:
    """Return the variance of blank sky, from second differences at some places. Never zero."""
    # An odd step does not keep to one sub-pixel phase or colour.
    step = int(np.sqrt(data.size / _SAMPLE)) | 1
    by_axis = [_bends(data, bad, step, axis) for axis in (0, 1)]
    bends = np.concatenate(by_axis)
    # Noiseless frames still need a scale on which to judge a difference.
    floor = max(1e-6 * abs(median), 1e-5 * bends.max(initial=0)) or 1.0
    sigma = min(map(_of_sparse_counts, by_axis)) or robust_sigma(bends)
    return float(max(sigma / np.sqrt(6), floor)) ** 2


def robust_sigma(values: NDArray[np.floating]) -> float:
    """Return the standard deviation about zero of the bulk of the finite values; 0 if none is."""
    sizes = np.sort(np.abs(values[np.isfinite(values)]), axis=None)
    if not sizes.size:
        return 0.0
    if rough := _smooth_quantile(sizes, 0.5) / _MEDIAN:
        bulk, tail = np.searchsorted(sizes, [_WILD * rough, 2 * _WILD * rough], "right")
        # Wild values lie beyond a gap. A crowded or noiseless scene has a tail without one.
        if 20 * (tail - bulk) < bulk:
            sizes = sizes[:bulk]
    # Unlike the median, this is not zero for whole counts of which most are equal.
    return _smooth_quantile(sizes, 0.8) / _FOUR_FIFTHS


def _of_sparse_counts(sizes: NDArray[np.float64]) -> float:
    """Return the rms of sizes that are mostly zero, and else those of a photon or two; or 0."""
    counts = sizes[sizes > 0]
    if not 10 <= len(counts) < len(sizes) / 2:
        return 0.0
    one = quantile(counts, 0.1)
    if quantile(counts, 0.4) > 2.5 * one:
        return 0.0
    return float(np.sqrt(np.mean(sizes[sizes < _WILD * one] ** 2)))


def quantile(values: NDArray[np.number], share: float) -> float:
    """Do as numpy's function for finite values, at a third of its cost."""
    ordered, place = np.sort(values, axis=None), share * (values.size - 1)
    low, high = float(ordered[int(place)]), float(ordered[int(np.ceil(place))])
    return low + (high - low) * (place % 1)


def _smooth_quantile(ordered: NDArray[np.float64], share: float) -> float:
    """Return a quantile that moves smoothly with the noise, though the values be whole counts."""
    place = share * len(ordered)
    value = ordered[int(place)]
    first, stop = (int(np.searchsorted(ordered, value, side)) for side in ("left", "right"))
    if first == 0 or stop == len(ordered):
        return float(value)
    step = min(value - ordered[first - 1], ordered[stop] - value)
    return float(value + step * ((place - first) / (stop - first) - 0.5))


def _bends(
    data: NDArray[np.number], bad: NDArray[np.bool_] | None, step: int, axis: int
) -> NDArray[np.float64]:
    """Return the sizes of second differences along an axis, between good pixels."""
    if data.shape[axis] < 3:
        return np.empty(0)
    left, middle, right = (
        np.s_[k : data.shape[axis] - 2 + k : step, ::step][:: 1 - 2 * axis] for k in range(3)
    )
    with np.errstate(all="ignore"):
        bends = np.abs(data[left] - 2 * data[middle].astype(float) + data[right])
    if bad is not None:
        bends[bad[left] | bad[middle] | bad[right]] = np.nan
    return np.asarray(bends[np.isfinite(bends)])
