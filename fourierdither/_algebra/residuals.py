"""Each frame less what the superimage predicts for it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .edges import mask_edges
from .geometry import common_box
from .local import eliminate_local
from .parallel import Runner
from .phases import frame_gains
from .stack import Planes, Stack
from .tiles import plan_tiles

# A frame that the others constrain less than this share is fitted exactly, and says nothing.
_LEAST_FREEDOM = 1e-3
# Residuals are judged against the noise, not a star's peak, so their rim is masked deeper.
_STRICTNESS = 20.0


def frame_residual(stack: Stack, index: int, runner: Runner, dtype: Any) -> Planes:
    """Return one frame's residual, in its own shape and units; masked where there is none.

    The superimage is band-limited, so its value at the frame's pixels is the elimination evaluated
    there. With h the frame's own weight in that value, the residual of a pixel of variance v has
    the variance v (1 - 2 h) plus that of the prediction.
    """
    frame = stack.frames[index]
    field = stack.field.seen_from(index)
    moved = stack.region.shifted(*np.round(stack.field.at(*stack.region.centre)[index]))
    region = common_box(moved, field, [f.data.shape for f in stack.frames], stack.subsample)
    result = Planes.allocate(frame.data.shape, dtype, stack.has_variance)
    result.image[...], result.mask[...] = np.nan, True
    if result.variance is not None:
        result.variance[...] = np.nan
    if region.empty:
        return result
    view = replace(stack, field=field, region=region)
    tiles = plan_tiles(view)
    predicted = eliminate_local(view, tiles, runner, dtype=np.float64, samples=(1, 1))
    mask_edges(predicted.mask, view, [f.box for f in stack.frames], (1, 1), _STRICTNESS)
    own = np.empty(region.shape)
    frame.read_data(region, 0.0, own)
    bad = frame.read_bad(region)
    result.image[region.slices] = np.where(bad, np.nan, (own - predicted.image) / frame.scale)
    result.mask[region.slices] = bad | predicted.mask
    if result.variance is not None and predicted.variance is not None:
        leverage = np.empty(region.shape)
        for tile in tiles:
            gains = frame_gains(tile.offsets, stack.subsample, stack.frame_weights, (1, 1))
            leverage[tile.box.within(region)] = (gains[:, index] * tile.blend((1, 1))).sum(axis=0)
        frame.read_variance(region, own)
        variance = np.maximum(own * (1 - 2 * leverage) + predicted.variance, 0)
        variance[leverage > 1 - _LEAST_FREEDOM] = 0
        result.variance[region.slices] = np.where(bad, np.nan, variance / frame.scale**2)
    return result


def reduced_chi_square(residual: Planes) -> float:
    """Return the mean of the squared residuals over their variances; NaN if there are none."""
    if residual.variance is None:
        return np.nan
    good = ~residual.mask & (residual.variance > 0)
    if not good.any():
        return np.nan
    return float(np.mean(residual.image[good] ** 2 / residual.variance[good]))
