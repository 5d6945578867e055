"""The source that a picture zooms in on."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

_ZOOM = 7  # input pixels on each side of a source: its core and first rings
_CORE = 2  # input pixels; a masked pixel this near a peak spoils the view of it
_MOST_TRIES = 30  # then the field is full of masked cores, and the brightest will do


def brightest(
    values: NDArray[np.floating], sampling: tuple[float, float] = (1, 1)
) -> NDArray[np.intp]:
    """Return the (row, column) of the highest peak whose core has no NaN, as saturation leaves."""
    left = np.fmax(values, -np.inf)
    peaks: list[NDArray[np.intp]] = []
    while len(peaks) < _MOST_TRIES and (not peaks or left.max() > -np.inf):
        peaks.append(np.array(np.unravel_index(np.argmax(left), left.shape)))
        if np.isfinite(values[_window(peaks[-1], sampling, _CORE)]).all():
            return peaks[-1]
        left[_window(peaks[-1], sampling, _ZOOM)] = -np.inf
    return peaks[0]


def around(
    values: NDArray[np.floating], centre: ArrayLike, sampling: tuple[float, float] = (1, 1)
) -> tuple[NDArray[np.floating], tuple[int, int]]:
    """Return the surroundings of a (row, column), and their first (row, column).

    ``sampling`` is the image's pixels per input pixel.
    """
    inside = np.clip(np.rint(centre), 0, np.subtract(values.shape, 1)).astype(int)
    rows, columns = _window(inside, sampling, _ZOOM)
    return values[rows, columns], (rows.start, columns.start)


def _window(
    centre: NDArray[np.intp], sampling: tuple[float, float], reach: int
) -> tuple[slice, ...]:
    steps = np.ceil(np.multiply(sampling, reach)).astype(int)
    return tuple(map(slice, np.maximum(centre - steps, 0).tolist(), centre + steps + 1))
