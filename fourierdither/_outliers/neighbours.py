"""Small operations on neighbouring pixels, of an image or of the cutouts."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .._scene.cutouts import Cutouts

Value = TypeVar("Value", bound=np.generic)
Indices = NDArray[np.intp]

# Steps (along x, along y) to the four sides of a pixel, and to its sides and corners.
SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)])
AROUND = np.concatenate([SIDES, [(-1, -1), (1, -1), (-1, 1), (1, 1)]])


def filter_around(values: NDArray[Value], combine: np.ufunc, times: int = 1) -> NDArray[Value]:
    """Take the most, or the least, of each pixel of an image and its eight neighbours."""
    result, width = values.copy(), values.shape[1]
    flat, pairs = result.ravel(), np.empty(values.size, values.dtype)
    inward = min(width - 1, 1)
    for _ in range(times):
        # Whole arrays are much faster than rows, so rows run on, and their ends are mended.
        left = combine(result[:, 0], result[:, inward])
        right = combine(result[:, -1], result[:, -1 - inward])
        combine(flat[:-1], flat[1:], out=pairs[:-1])
        combine(pairs[:-2], pairs[1:-1], out=flat[1:-1])
        result[:, 0], result[:, -1] = left, right
        if len(values) > 1:
            combine(flat[:-width], flat[width:], out=pairs[:-width])
            combine(pairs[: -2 * width], pairs[width:-width], out=flat[width:-width])
            flat[:width], flat[-width:] = pairs[:width], pairs[-2 * width : -width]
    return result


def beside(cutouts: Cutouts, samples: Indices, steps: Indices) -> Indices:
    """Return the samples some steps from these in their own frames, as (steps, samples).

    A step stops at the edge of the cutout.
    """
    owner = cutouts.owners(samples)
    y0, y1, x0, x1 = cutouts.boxes.T
    first, height, width = cutouts.start[owner], (y1 - y0)[owner], (x1 - x0)[owner]
    y, x = np.divmod(samples - first, width)
    x = np.minimum(np.maximum(x + steps[:, :1], 0), width - 1)
    return first + np.minimum(np.maximum(y + steps[:, 1:], 0), height - 1) * width + x
