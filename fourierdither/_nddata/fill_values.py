"""Values that a pipeline wrote where it had no data, such as 0 or -999, without flagging them.

A measured value is continuous with its neighbours, and noise keeps it from repeating. So a value
that piles up is a fill if its pixels end at a cliff, many times the step between the next two
pixels. The zeros of a photon counter, of a clipped sky or of a simulation end at no cliff. In a
frame whose sky was subtracted, a fill lies within the noise; there it is known by forming patches
that noise cannot make.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.frame import Frame
from .._core.lazy import Held, LazyImage, pixelwise, strips
from .scanning import Mask

Array = NDArray[np.float64]

# So many equal pixels are no chance; below the sky they are not a hit either.
_FEWEST, _FEWEST_ABOVE = 4, 100
# A cliff is this many steps high. Counts reach it at a mean of 15, when 3 in 10 million are zero.
_CLIFF = 4.0
# The chance that noise makes a patch at any one place.
_CHANCE = 1e-9
# A taper leaves its last pixel under this share of the one before: 0.05 in Hubble's standard PSFs.
_TAPER = 0.1


class _Border(NamedTuple):
    """The pixels next to those of one value, and the next ones beyond; both less that value."""

    pixels: int
    """How many have the value."""
    first: Array
    second: Array


def find_fill_values(
    frame: Frame, sample: NDArray[np.number], low: float, high: float
) -> dict[float, Mask]:
    """Return the fill values, each with the pixels at which it means that there are no data.

    ``sample`` has good pixels from all over the frame, whose range is ``low`` to ``high``.
    """
    found: dict[float, Mask] = {}
    values, counts = np.unique(sample, return_counts=True)
    for value in _candidates(values, counts, low, high):
        border, others = _border(frame, value), values != value
        if border.pixels < _FEWEST or not border.first.size or not others.any():
            continue
        rest = sample[sample != value].astype(float) - value
        is_value = pixelwise(partial(np.equal, frame.data.dtype.type(value)), bool, frame.data)
        is_minor = 2 * rest.size > sample.size
        if _is_cliff(border, rest, is_minor=is_minor):
            found[value] = is_value
        elif _is_within_noise(border, rest) and (is_minor or not _is_tapered(border)):
            # Whole counts have the value by chance too, about as often as their commonest other.
            commonest = counts[others].max()
            chance = commonest / (commonest + counts[others].sum())
            side = math.ceil(math.sqrt(math.log(_CHANCE) / math.log(chance)))
            is_unique = commonest <= _FEWEST < counts[~others].sum() / _FEWEST
            found[value] = is_value if is_unique else _patches(is_value, side)
    return found


def _candidates(
    values: NDArray[np.number], counts: NDArray[np.intp], low: float, high: float
) -> list[float]:
    """Return the values that pile up in a sample, and the usual fills, which it may have missed."""
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    piles = np.flatnonzero(counts >= _FEWEST * (beside + 1))
    found = set(values[piles[np.argsort(-counts[piles])[:3]]].astype(float).tolist())
    if low <= 0 <= high and (values[len(values) // 100] > 0 or 0 in values):
        found.add(0.0)
    if low.is_integer() and low < 0:
        found.add(low)
    return sorted(found)


def _border(frame: Frame, value: float) -> _Border:
    pixels, parts = 0, [np.empty((2, 0))]
    for rows in strips(frame.data.shape):
        data = frame.data[rows]
        if not (is_value := data == value).any():
            continue
        good = np.ones(data.shape, bool) if frame.bad is None else ~frame.bad[rows]
        is_value &= good
        pixels += int(np.count_nonzero(is_value))
        places = np.flatnonzero(is_value & ~_eroded(is_value))
        y, x = np.divmod(places[:: 1 + len(places) // 2000], data.shape[1])
        for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            j, i = np.add(y, [[dy], [2 * dy]]), np.add(x, [[dx], [2 * dx]])
            inside = (j[1] >= 0) & (j[1] < len(data)) & (i[1] >= 0) & (i[1] < data.shape[1])
            near = j[:, inside], i[:, inside]
            parts.append(data[near][:, good[near].all(axis=0) & ~is_value[near][0]])
    first, second = np.concatenate(parts, axis=1) - value
    return _Border(pixels, first, second)


def _eroded(mask: NDArray[np.bool_]) -> NDArray[np.bool_]:
    inner = mask.copy()
    inner[1:] &= mask[:-1]
    inner[:-1] &= mask[1:]
    inner[:, 1:] &= mask[:, :-1]
    inner[:, :-1] &= mask[:, 1:]
    return inner


def _is_cliff(border: _Border, others: Array, *, is_minor: bool) -> bool:
    height = np.median(border.first)
    # Whole counts may differ by less than one count at most places.
    least_step = min(np.diff(np.unique(others)).tolist(), default=0.0)
    noise = np.median(np.abs(border.second - border.first))
    step = max(noise, least_step)
    # A simulation cuts off its stars' wings where they are fainter than all the rest.
    if abs(height) < max(np.quantile(np.abs(others), 0.1) / 2, 1e-5 * others.max()):
        return False
    if height > 0:
        # A flat shape on a blank ground is a test pattern.
        return bool(height > _CLIFF * step and (noise > 0 or is_minor))
    # Saturated stars end at shoulders, and are left to the search for saturation.
    is_sheer = np.mean(border.first < 0.9 * height) > 0.98 and -height > _CLIFF * step
    return bool(is_sheer and noise > 0 and is_minor and border.pixels >= _FEWEST_ABOVE)


def _is_within_noise(border: _Border, others: Array) -> bool:
    """Whether pixels scatter to both sides of the value, up to its very border."""
    is_two_sided = min(np.mean(others < 0), np.mean(others > 0)) > 1e-3
    is_rough = np.median(np.abs(border.second)) > np.quantile(np.abs(others), 0.1)
    return bool(is_two_sided and is_rough and np.mean(border.second == 0) < 0.3)


def _is_tapered(border: _Border) -> bool:
    """Whether the pixels fade into the value, as a measured PSF does on its blank ground."""
    return bool(np.median(np.abs(border.first)) < _TAPER * np.median(np.abs(border.second)))


def _patches(mask: Mask, side: int) -> Mask:
    if isinstance(mask, LazyImage):
        return _Patches(mask, side)
    return np.asarray(_Patches(Held(mask), side))


class _Patches(LazyImage):
    """The parts of a mask that whole squares of some side fit into."""

    def __init__(self, mask: LazyImage, side: int) -> None:
        super().__init__(mask.shape, bool)
        self._mask, self._side = mask, side | 1

    def _read(self, rows: slice, columns: slice) -> NDArray[np.bool_]:
        top, left = (max(part.start - self._side, 0) for part in (rows, columns))
        mask = self._mask[top : rows.stop + self._side, left : columns.stop + self._side]
        mask = ndimage.maximum_filter(ndimage.minimum_filter(mask, self._side), self._side)
        return np.asarray(
            mask[rows.start - top : rows.stop - top : rows.step][
                :, columns.start - left : columns.stop - left : columns.step
            ]
        )
