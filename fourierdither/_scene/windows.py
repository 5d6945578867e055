"""The samples of one frame that lie nearest to a place.

Every frame gives a window the same number of samples, bad ones too. So the systems of many windows
have one shape, and frames that are translations of each other have the same window everywhere.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import kernel
from .cutouts import Cutouts, find_pixel

# No window holds more samples of one frame, which is a radius of 11 px.
WIDEST = 384
# A place is rounded to this fraction of a pixel before its window is chosen.
_PHASES = 8

Steps = NDArray[np.int8]


@cache
def nearest_steps() -> Steps:
    """Return, for each phase (y, x) within a pixel, the (rows, columns) to the nearest pixels."""
    reach = int(np.sqrt(WIDEST / np.pi)) + 2
    steps = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    phases = np.moveaxis(np.indices((_PHASES, _PHASES)), 0, -1)[:, :, None]
    squares = np.sum((_PHASES * steps - phases) ** 2, axis=-1)
    return steps[np.argsort(squares, kind="stable")[..., :WIDEST]].astype(np.int8)


@kernel
def find_window(
    cutouts: Cutouts, steps: Steps, k: int, x: float, y: float, samples: NDArray[np.int64]
) -> None:
    """Fill ``samples`` with those of the k-th cutout nearest to a position; -1 if off it."""
    box, first = cutouts.boxes, cutouts.start[k]
    height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
    column, row = find_pixel(cutouts, k, x, y)
    left, across = divmod(int(np.floor(column * _PHASES + 0.5)), _PHASES)
    top, down = divmod(int(np.floor(row * _PHASES + 0.5)), _PHASES)
    own = steps[down, across]
    for n in range(len(samples)):
        i, j = top + own[n, 0], left + own[n, 1]
        samples[n] = first + i * width + j if (0 <= i < height) & (0 <= j < width) else -1
