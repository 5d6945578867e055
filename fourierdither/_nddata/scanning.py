"""One pass over an image, in memory or in its file, for its range and its unusable pixels."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import BLOCK
from .._core.lazy import LazyImage, pixelwise

Mask = NDArray[np.bool_] | LazyImage

# Pixels checked at a time: few enough that they are still in the cache for the second look.
_CHUNK = 1 << 17


class Scan(NamedTuple):
    """The result of `scan`."""

    bad: NDArray[np.bool_] | None
    """The mask that was given, itself if nothing had to be added."""
    low: float
    """The least of the values between the limits, masked or not; ``high`` is the greatest."""
    high: float
    maxima: NDArray[np.number] | None
    """See `Frame.maxima`."""


def scan(
    values: NDArray[np.number],
    bad: NDArray[np.bool_] | None,
    lowest: float,
    highest: float,
    *,
    maxima: bool = False,
) -> Scan:
    """Add to a mask the pixels that are not between two limits, never writing to the mask."""
    lazy = isinstance(values, LazyImage) or isinstance(bad, LazyImage)
    result, low, high, tops = bad, np.inf, -np.inf, []
    least = -np.inf if values.dtype.kind == "f" else np.iinfo(values.dtype.name).min
    floor = np.array(least, values.dtype)
    for part in _bands(values.shape):
        rows, outside = values[part], None
        columns = _column_maxima(rows) if maxima else rows
        least, greatest = float(rows.min()), float(columns.max())
        if not (least > lowest and greatest < highest):
            outside = _is_outside(lowest, highest, rows)
            kept = rows[~outside]
            least, greatest = (float(kept.min()), float(kept.max())) if kept.size else (low, high)
        low, high = min(low, least), max(high, greatest)
        if outside is None and not maxima:
            continue
        flagged = None if bad is None else bad[part]
        if outside is not None and (flagged is None or (outside > flagged).any()):
            flagged = outside if flagged is None else outside | flagged
            if result is bad:
                result = _lazy_mask(values, bad, lowest, highest) if lazy else _copy(bad, values)
            if not lazy and result is not None:
                result[part] = flagged
        if maxima:
            if flagged is not None:
                rows = np.array(rows, order="C")
                rows.ravel()[np.flatnonzero(flagged)] = floor
                columns = _column_maxima(rows)
            tops.append(columns)
    return Scan(result, low, high, _row_maxima(np.concatenate(tops), floor) if maxima else None)


def has_any(mask: Mask) -> bool:
    return any(mask[part].any() for part in _bands(mask.shape))


def count_true(mask: Mask) -> int:
    return sum(int(np.count_nonzero(mask[part])) for part in _bands(mask.shape))


def _bands(shape: tuple[int, ...]) -> Iterator[slice]:
    height = BLOCK * max(_CHUNK // (BLOCK * shape[1]), 1)
    return (slice(top, top + height) for top in range(0, shape[0], height))


def _is_outside(lowest: float, highest: float, values: NDArray[np.number]) -> NDArray[np.bool_]:
    return ~((values > np.float64(lowest)) & (values < np.float64(highest)))


def _copy(bad: NDArray[np.bool_] | None, values: NDArray[np.number]) -> NDArray[np.bool_]:
    return np.zeros(values.shape, bool) if bad is None else np.array(bad)


def _lazy_mask(
    values: NDArray[np.number], bad: NDArray[np.bool_] | None, lowest: float, highest: float
) -> NDArray[np.bool_]:
    outside: NDArray[np.bool_] = pixelwise(partial(_is_outside, lowest, highest), bool, values)
    return outside if bad is None else pixelwise(np.logical_or, bool, outside, bad)


def _column_maxima(rows: NDArray[np.number]) -> NDArray[np.number]:
    """Return the highest value of each column in each row of blocks."""
    whole = len(rows) // BLOCK * BLOCK
    tops = rows[:whole].reshape(-1, BLOCK, rows.shape[1]).max(axis=1)
    return np.asarray(tops if whole == len(rows) else np.vstack([tops, rows[whole:].max(axis=0)]))


def _row_maxima(columns: NDArray[np.number], floor: NDArray[np.number]) -> NDArray[np.number]:
    if spare := -columns.shape[1] % BLOCK:
        columns = np.pad(columns, ((0, 0), (0, spare)), constant_values=floor)
    for _ in range(BLOCK.bit_length() - 1):
        columns = np.maximum(columns[:, ::2], columns[:, 1::2])
    return columns
