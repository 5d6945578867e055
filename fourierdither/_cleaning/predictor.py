"""Prediction of a pixel from a window of its neighbours in all frames (kriging).

With C the covariance of the window and Q its inverse, (Q d)_i / Q_ii is pixel i less its
prediction from all others, and 1 / Q_ii is the variance of that difference. Missing pixels are
eliminated from Q by a small solve, so one Q serves every window of the same strength.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .model import Sharpness

# The scene's variance over the noise's is rounded to powers of this, within these exponents.
_LEVEL_STEP = 4.0
_LEVELS = np.arange(-2, 14)
# Below this ratio the sky counts as blank.
BLANK = 0.5
# The variance allowed to the window's mean and tilt, in those of the scene plus the noise.
_FREE_MEAN = 100.0
_FREE_TILT = 0.3
# Windows are solved in batches padded to these numbers of missing pixels.
_BUCKETS = (0, 1, 2, 4, 7, 12, 20, 32, 50, 80, 128, 200, 320, 512)
# Numbers held at once while solving.
_WORKSPACE = 1 << 20
# Smaller batches join the next, since padding then costs less than another pass.
_FEWEST = 24


class Filters(NamedTuple):
    """For some windows, how each frame's central pixel is predicted."""

    weights: NDArray[np.float32]
    """(windows, N, window size): the weight of each neighbour."""
    spread: NDArray[np.float64]
    """(windows, N): the variance that the unknown scene leaves, in units of the scene's."""


class Predictor:
    """The filters for one set of sub-pixel phases and one shape of window."""

    def __init__(
        self, sharpness: Sharpness, phases: NDArray[Any], noise: NDArray[Any], radius: int
    ) -> None:
        y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
        inside = y**2 + x**2 <= radius * (radius + 1) + (radius == 1)
        count = len(phases)
        self.frame = np.repeat(np.arange(count), inside.sum())
        self.y, self.x = np.tile(y[inside], count), np.tile(x[inside], count)
        self.centres = np.flatnonzero((self.y == 0) & (self.x == 0))
        self._sharpness, self._phases, self._radius = sharpness, phases, radius
        self._noise = noise[self.frame]
        # One more row and column stand for the padding of the lists of missing pixels.
        self._precisions = np.zeros((len(_LEVELS), len(self.y) + 1, len(self.y) + 1))
        self._known = np.zeros(len(_LEVELS), bool)

    @cached_property
    def _covariance(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The scene's correlation over the window, and the freedom of its mean and tilt."""
        reach = 2 * self._radius
        lags = np.arange(-reach, reach + 1) - (self._phases[:, None] - self._phases)[..., None]
        table = self._sharpness.correlation(lags[:, :, 1], lags[:, :, 0])
        frame, y, x = self.frame[:, None], self.y[:, None], self.x[:, None]
        places = np.hstack([x, y]) - (self._phases - self._phases.mean(axis=0))[self.frame]
        trend = _FREE_MEAN + _FREE_TILT * places @ places.T
        return table[frame, frame.T, y - y.T + reach, x - x.T + reach], trend

    def _prepare(self, levels: NDArray[np.intp]) -> None:
        for level in np.unique(levels[~self._known[levels]]):
            correlation, trend = self._covariance
            strength = _LEVEL_STEP ** _LEVELS[level]
            covariance = strength * correlation + (strength + 1) * trend + np.diag(self._noise)
            self._precisions[level, :-1, :-1] = np.linalg.inv(covariance)
            self._known[level] = True

    @cached_property
    def blank_filter(self) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
        """The weights for a whole window of blank sky, as (size, N), and their spread."""
        weights, spread = self.filters(np.array([BLANK / 3]), np.zeros((1, len(self.y)), bool))
        return weights[0].T.copy(), spread

    def filters(self, strength: NDArray[Any], missing: NDArray[np.bool_]) -> Filters:
        """Return each window's filters.

        ``strength`` is the scene's variance over the noise's, and ``missing`` is (windows, size).
        """
        exponents = np.round(np.log(strength) / np.log(_LEVEL_STEP))
        levels = (np.clip(exponents, _LEVELS[0], _LEVELS[-1]) - _LEVELS[0]).astype(np.intp)
        keys = np.column_stack([np.packbits(missing, axis=1), levels.astype(np.uint8)])
        _, first, index = np.unique(
            keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        levels, missing = levels[first], missing[first]
        self._prepare(levels)
        weights = np.empty((len(first), len(self.centres), len(self.y)), np.float32)
        spread = np.empty(weights.shape[:2])
        counts = np.count_nonzero(missing, axis=1)
        for part in self._batches(counts):
            weights[part], spread[part] = self._solve(levels[part], missing[part], counts[part])
        spread /= _LEVEL_STEP ** _LEVELS[levels, None]
        return Filters(weights[index], spread[index])

    def _batches(self, counts: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
        """Divide windows into batches with like numbers of missing pixels."""
        order = np.argsort(counts, kind="stable")
        start = 0
        for end in np.unique(np.searchsorted(counts[order], (*_BUCKETS, np.inf), "right")):
            if end - start >= _FEWEST or end == len(order):
                step = max(_WORKSPACE // (len(self.y) * (counts[order[end - 1]] + 1)), 1)
                yield from (order[k : min(k + step, end)] for k in range(start, end, step))
                start = end

    def _solve(
        self, levels: NDArray[np.intp], missing: NDArray[np.bool_], counts: NDArray[np.intp]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the weights, and the variance that the scene leaves in units of the noise's."""
        size, own, longest = len(self.y), np.arange(len(self.centres)), counts.max()
        table = self._precisions.reshape(-1, size + 1)
        first_rows = levels[:, None] * (size + 1)
        absent = missing[:, self.centres]
        weights = table.take(first_rows + self.centres, axis=0)
        hidden = np.zeros(absent.shape)
        if longest:
            padding = np.arange(longest) >= counts[:, None]
            gaps = np.full(padding.shape, size)
            gaps[~padding] = np.flatnonzero(missing) % size
            rows = table.take(first_rows + gaps, axis=0)
            among = table.take(((first_rows + gaps) * (size + 1))[:, :, None] + gaps[:, None])
            among.reshape(len(among), -1)[:, :: longest + 1] += padding
            is_centre = gaps[:, :, None] == self.centres
            right = np.where(absent[:, None], -1.0 * is_centre, rows[:, :, self.centres])
            solution = np.linalg.solve(among, right)
            hidden = -np.sum(solution, axis=1, where=is_centre)
            weights[absent] = 0
            weights -= solution.swapaxes(1, 2) @ rows
        pivot = weights[:, own, self.centres]
        weights *= -1 / pivot[:, :, None]
        weights = weights[:, :, :-1]
        spread = np.where(absent, hidden, 1 / pivot) - weights**2 @ self._noise
        weights[:, own, self.centres] = 0
        return weights, np.maximum(spread, 0)
