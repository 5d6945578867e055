"""Finding the value at which a detector stopped counting, and masking what reached it.

Noise keeps the highest pixels of a frame from being equal. So if many more have its highest value
than have any value near it, they were clipped there.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.frame import BLOCK, Frame
from .._core.geometry import Box
from .._core.lazy import Held, LazyImage, Marked, pixelwise, strips
from .._core.parallel import Runner
from .bleeding import bled_pixels

# No detector saturates within this many sigma of the sky on a frame that is of any use.
_LEAST_HEADROOM = 10.0
# A pile-up has at least this many pixels, and this many times more than any value beside it.
# The equal pixels of symmetrical stars without noise thus make none.
_LEAST_PILE = 3
# Pixels this near the top are its shoulders if they reach this share of it.
_REACH, _SHOULDER = 2, 0.1
# The pile-up is looked for in at most this many blocks of pixels.
_MOST_BLOCKS = 40


class _Top(NamedTuple):
    """A frame's highest good value."""

    value: float
    pixels: int
    """How many have it. None count if they stand alone, as planted blocks and hits do."""
    below: NDArray[np.number]
    """The values on the shoulders of those pixels."""


def is_plausible(level: float, frame: Frame) -> bool:
    """Tell whether a level lies far enough above the sky to be where the frame saturates."""
    return bool(level > frame.median + _LEAST_HEADROOM * np.sqrt(frame.noise) / frame.scale)


def pile_ups(frames: Sequence[Frame], runner: Runner) -> list[float]:
    """Return the value at which each frame is clipped; infinity if it shows no such value.

    Frames with the same highest value are judged together, so one clipped pixel in each is enough.
    """
    tops = list(runner.stream(_top, frames, "Checking saturation"))
    alike = defaultdict(list)
    for top in tops:
        alike[top.value].append(top)
    clipped = set()
    for value, group in alike.items():
        repeats = np.unique(np.concatenate([top.below for top in group]), return_counts=True)[1]
        if sum(top.pixels for top in group) >= _LEAST_PILE * repeats.max(initial=1):
            clipped.add(value)
    return [top.value if top.value in clipped else np.inf for top in tops]


def _top(frame: Frame) -> _Top:
    assert frame.maxima is not None
    peak, pixels, below = float(frame.maxima.max()), 0, []
    blocks = np.argwhere(frame.maxima == frame.maxima.max())
    if peak > 0 and 4 * len(blocks) > frame.maxima.size:
        # The sky itself may be saturated. Few counts of photons have few values, and are not.
        sample = frame.data[:: 1 + len(frame.data) // _MOST_BLOCKS].ravel()
        if len(np.unique(rest := sample[sample < peak])) > _LEAST_HEADROOM:
            return _Top(peak, int(np.sum(sample == peak)), rest)
    if not is_plausible(peak, frame):
        return _Top(np.inf, 0, np.empty(0))
    for row, column in BLOCK * blocks[:: -(-len(blocks) // _MOST_BLOCKS)]:
        block = Box(row, row + BLOCK, column, column + BLOCK)
        box = block.grown(_REACH).overlap(frame.box)
        values = np.where(frame.read_bad(box), np.nan, frame.data[box.slices].astype(float))
        at_top = values == peak
        pixels += int(at_top[block.overlap(box).within(box)].sum())
        near = values[ndimage.maximum_filter(at_top, 2 * _REACH + 1) & ~at_top]
        below.append(near[near > frame.median + _SHOULDER * (peak - frame.median)])
    shoulders = np.concatenate(below)
    return _Top(peak, pixels if len(shoulders) else 0, shoulders)


def mask_saturated(frame: Frame, level: float) -> Frame:
    """Return a frame in which the pixels at or above a level, and their trails, are bad."""
    assert frame.maxima is not None
    reached = frame.maxima >= np.float64(level)
    if not reached.any():
        return frame
    # Kept as a recipe, since only the map of flags reads it again.
    is_lazy = isinstance(frame.data, LazyImage)
    data = frame.data if is_lazy else Held(frame.data)
    saturated = pixelwise(partial(np.less_equal, np.float64(level)), bool, data)
    if is_plausible(level, frame) and (bled := bled_pixels(frame, level)).size:
        saturated = pixelwise(np.logical_or, bool, saturated, Marked(data.shape, bled))
    bad = saturated if is_lazy else np.concatenate([saturated[rows] for rows in strips(data.shape)])
    if frame.bad is not None:
        bad = pixelwise(np.logical_or, bool, bad, frame.bad)
        saturated = pixelwise(np.greater, bool, saturated, frame.bad)
    if frame.saturated is not None:
        saturated = pixelwise(np.logical_or, bool, saturated, frame.saturated)
    # What is left in those blocks is of no use as a star.
    maxima = np.where(reached, frame.maxima.dtype.type(frame.median), frame.maxima)
    return replace(frame, bad=bad, saturated=saturated, maxima=maxima)
