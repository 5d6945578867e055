"""The trails along which a CCD spills the charge of a saturated star.

Their pixels are full, but often read a little less than the saturation level. They end at a cliff,
which no scene has, and which would leave a dark outline in the result.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.frame import BLOCK, Frame
from .._core.geometry import Box

# As shares of the saturation level above the sky: a full pixel, and one that is partly filled.
_FULL, _PARTLY = 0.8, 0.15
# A trail has at least this many full pixels, and beside it the light falls by this factor.
_SMALLEST, _CLIFF = 10, 12.0
_SIDES = ndimage.generate_binary_structure(2, 1)


def bled_pixels(frame: Frame, level: float) -> NDArray[np.intp]:
    """Return the (2, n) rows and columns of the pixels that bled but read less than the level."""
    assert frame.maxima is not None
    highest, found = frame.maxima.astype(float), [np.empty((2, 0), np.intp)]
    bright = highest - frame.median >= _FULL * (level - frame.median)
    for rows, columns in ndimage.find_objects(ndimage.label(bright)[0]):
        if highest[rows, columns].max() >= level:
            blocks = Box(rows.start, rows.stop, columns.start, columns.stop)
            box = Box(*(BLOCK * end for end in blocks)).grown(2).overlap(frame.box)
            shares = (frame.data[box.slices].astype(float) - frame.median) / (level - frame.median)
            found.append(np.add(np.nonzero(_bled(np.nan_to_num(shares))), [[box.y0], [box.x0]]))
    return np.concatenate(found, axis=1)


def _bled(shares: NDArray[np.float64]) -> NDArray[np.bool_]:
    full = shares >= _FULL
    labels, count = ndimage.label(full)
    on_cliff = shares > _CLIFF * ndimage.minimum_filter(shares, footprint=_SIDES)
    size, saturated, steep = (
        np.bincount(labels[full & chosen], minlength=count + 1)
        for chosen in (full, shares >= 1, on_cliff)
    )
    trails = ((size >= _SMALLEST) & (saturated > 0) & (steep > 0))[labels]
    ends = ndimage.binary_dilation(trails) & on_cliff & (shares > _PARTLY)
    return np.asarray((trails | ends) & (shares < 1))
