"""How much of their noise frames share, which two separate exposures never do.

Frames are compared at the same pixels of the detector, by differences between neighbours. They can
share the scene and the detector's pattern there too, so a correlation alone proves nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from astropy.nddata import InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from numpy.typing import NDArray

from .._core.scatter import robust_sigma
from .instruments.noise import neighbors, sample

Array = NDArray[np.float64]

_POWERS = {StdDevUncertainty: 2, VarianceUncertainty: 1, InverseVariance: -1}
# Differences in a sample. Chance correlations are about 0.05 for the first, 0.01 for the second.
_FEWEST, _ENOUGH = 500, 8000
_OUTLIER = 4.0  # sigma
# Noise has few outliers, and is as large between neighbours as between pixels four times as far
# apart. A simulation without noise fails one of the two.
_MOST_OUTLIERS, _LEAST_WHITENESS = 0.15, 0.6


@dataclass(frozen=True)
class NoiseSample:
    """Differences between neighbouring pixels, in units of their own scatter."""

    values: Array
    """NaN where a pixel is bad."""
    stated: float | None
    """The scatter that the frame's errors predict, if it has some."""

    @property
    def clipped(self) -> Array:
        """The values, with zero for stars, hits and bad pixels."""
        return np.where(np.abs(self.values) < _OUTLIER, self.values, 0)


def noise_sample(frame: NDData) -> NoiseSample | None:
    """Return a sample of a frame's noise, or None if it is too small or shows none."""
    with np.errstate(all="ignore"):
        left, right = neighbors(sample(frame.data))
        values = (left - right).ravel()[:: left.size // _ENOUGH or 1]
        size = robust_sigma(values)
        if np.count_nonzero(np.isfinite(values)) < _FEWEST or size == 0:
            return None
        is_smooth = size < _LEAST_WHITENESS * robust_sigma(left[:, 2:] - left[:, :-2])
        if is_smooth or np.mean(np.abs(values) > _OUTLIER * size) > _MOST_OUTLIERS:
            return None
        stated = None
        if power := _POWERS.get(type(frame.uncertainty)):
            variances = np.add(*neighbors(sample(frame.uncertainty.array) ** power))
            usable = variances[np.isfinite(variances) & (variances > 0)]
            stated = float(np.sqrt(np.median(usable)) / size) if usable.size else None
        return NoiseSample(np.where(np.isfinite(values), values / size, np.nan), stated)


def correlations(samples: list[NoiseSample]) -> Array:
    """Return the matrix of the samples' correlations."""
    rows = np.array([one.clipped for one in samples], np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows @ rows.T, float)


def unexplained(target: NoiseSample, others: list[NoiseSample]) -> tuple[float, Array]:
    """Fit a sample as a sum of others. Return the scatter that is left, and their factors."""
    columns = np.array([one.values for one in (*others, target)]).T
    columns = columns[(np.abs(columns) < _OUTLIER).all(axis=1)]
    if len(columns) < _FEWEST / 2 + 2 * len(others):
        return 1.0, np.zeros(len(others))
    products = columns.T @ columns
    factors = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
    return robust_sigma(columns[:, -1] - columns[:, :-1] @ factors), factors


def stated_overlap(one: NoiseSample, other: NoiseSample) -> float | None:
    """Return the correlation of two frames' noise alone, going by their errors if both have some.

    What differs between their scenes can only lower it.
    """
    if one.stated is None or other.stated is None:
        return None
    return 1 - robust_sigma(one.values / one.stated - other.values / other.stated) ** 2 / 2
