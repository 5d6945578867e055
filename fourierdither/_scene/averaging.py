"""What the samples around a pixel of blank sky say that it should hold: their weighted mean."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.compiled import kernel
from .._core.scalars import unsigned
from .cutouts import Cutouts, find_pixel
from .lanes import LANES, Rows, larger, load, load_three, prefetch, spread, total
from .leave_one_out import Prediction

# A plain average of the nearest samples misses about this share of a sharp scene's variance.
_BLANK_MISS = 0.3
# Pixels are fetched this many rows ahead of the window.
_AHEAD = 5
# Row b has a one in each of the first three lanes whose bit is set in b.
_CHOSEN = (np.arange(8)[:, None] >> np.arange(LANES) & 1).astype(np.float32)


def average(
    cutouts: Cutouts,
    targets: NDArray[np.integer],
    *,
    missing: NDArray[np.bool_],
    noise: NDArray[np.float32],
    radius: float,
    typical: ArrayLike = 1.0,
) -> Prediction:
    """Predict samples of blank sky, as `predict` would but with no solve.

    Each neighbour's weight is (1 - distance^2 / radius^2) / noise. Each frame gives the nine
    pixels nearest to the target, at most.
    """
    found = np.empty((len(Prediction._fields), len(targets)), np.float32)
    typicals = np.full(len(cutouts.frame), typical, float)
    samples = missing, noise, typicals
    _average(cutouts, np.asarray(targets, np.int64), samples, radius, _CHOSEN, found)
    return Prediction(*found)


@kernel
def _average(
    cutouts: Cutouts,
    targets: NDArray[np.int64],
    samples: tuple[NDArray[np.bool_], NDArray[np.float32], NDArray[np.float64]],
    radius: float,
    chosen: Rows,
    found: NDArray[np.float32],
) -> None:
    """The three pixels of a row are taken at once, in three lanes."""
    missing, noise, typical = samples
    limit, zero, box = spread(radius * radius), spread(0), cutouts.boxes
    for n, target in enumerate(targets):
        x, y = cutouts.x[target], cutouts.y[target]
        weights = value = carried = stated = power = expected = zero
        for k in range(len(cutouts.frame)):
            height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
            if width < 3:
                continue
            column, row = find_pixel(cutouts, k, float(x), float(y))
            left, top = min(max(int(column + 1.5) - 2, 0), width - 3), int(row + 1.5) - 2
            # Targets mostly come row by row, which is too sparse for the processor to foresee.
            ahead = cutouts.start[k] + (top + _AHEAD) * width + left
            for values in (cutouts.x, cutouts.y, cutouts.value, cutouts.variance, noise):
                prefetch(values, ahead)
            prefetch(missing, ahead)
            variances = zero
            for line in range(max(top, 0), min(top + 3, height)):
                first, usable = cutouts.start[k] + line * width + left, 0
                for i in range(3):
                    usable |= ((first + i != target) & ~missing[unsigned(first + i)]) << i
                dx = load_three(cutouts.x, first) - spread(x)
                dy = load_three(cutouts.y, first) - spread(y)
                near = larger(limit - dx * dx - dy * dy, zero) * load(chosen, usable)
                weight = near / load_three(noise, first)
                variance = weight * load_three(cutouts.variance, first)
                weights, variances = weights + weight, variances + variance
                value = value + weight * load_three(cutouts.value, first)
                power, carried = power + weight * weight, carried + weight * near
                stated = stated + weight * variance
            expected = expected + variances / spread(typical[k])
        scale = 1 / total(weights)
        found[0, n], found[1, n] = total(value) * scale, _BLANK_MISS
        found[2, n], found[3, n] = total(carried) * scale**2, total(stated) * scale**2
        found[4, n], found[5, n] = total(power) * scale**2, total(expected) * scale
