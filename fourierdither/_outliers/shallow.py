"""Taking out of the rough scene the hits that get into it where there are few frames.

Left in, they would pass for sources, and excuse themselves and the rest of their tracks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._scene.rough import RoughScene
from .neighbours import AROUND

# A star's peak pixel exceeds the rough scene by at most this many times that scene's contrast.
STAR_OVERSHOOT = 4.0
# In sigmas: blank sky spans less than the first within a pixel, and a hit is above the second.
_FLAT, _HIGH = 6.0, 8.0
# A gap in a frame is narrow if at least so many of the eight places around it are covered.
_ENCLOSED = 5
# With more frames than this, it takes three hits at one place to get in.
_FEW = 3


def mend_shallow(rough: RoughScene, sigma: NDArray[Any], spill: float) -> NDArray[np.bool_]:
    """Lower ``rough.value`` to the sky where it holds a hit, and return those places.

    ``spill`` is as in `Tolerance`.
    """
    mended = np.zeros(sigma.shape, bool)
    high = (rough.value > _HIGH * sigma) & (rough.depth <= _FEW)
    y, x = np.add(np.divmod(np.flatnonzero(high[1:-1, 1:-1]), high.shape[1] - 2), 1)
    around = y + AROUND[:, 1:], x + AROUND[:, :1]
    depth, own_depth, value, noise = (
        rough.depth[around],
        rough.depth[y, x],
        rough.value[y, x],
        sigma[y, x],
    )
    near = np.where(depth > 1, rough.value[around], np.nan)
    lowest = np.where(depth > 2, rough.third[around], near)
    own = np.where(own_depth > 2, rough.third[y, x], np.nan)
    top, bottom = np.fmax(np.fmax.reduce(lowest), own), np.fmin(np.fmin.reduce(lowest), own)
    is_blank = (top - bottom < _FLAT * noise) & (value - top > _HIGH * noise)
    # Two frames of three are hit if the third shows blank sky, since a star is in every frame.
    is_hit = is_blank & (own_depth > 2) & (value - top > STAR_OVERSHOOT * (top - bottom))
    # In another frame's narrow gap a faint star could hide, so the hit must go on beyond it.
    goes_on = np.any((depth > 1) & (rough.highest[around] - top > _HIGH * noise), axis=0)
    is_hit |= is_blank & (own_depth == 1) & goes_on
    # Whatever the frames agree on, it is no star if it is far sharper than any.
    sides = np.fmin(near[0] + near[1], near[2] + near[3])
    is_sharp = sides - 2 * bottom + 2 * noise < spill * (value - bottom)
    is_hit |= is_sharp & (value - sides / 2 > _HIGH * noise)
    is_hit &= (np.sum(depth > 1, axis=0) >= _ENCLOSED) & (bottom > -_FLAT * noise)
    places = y[is_hit], x[is_hit]
    rough.value[places], mended[places] = np.where(is_blank, top, sides / 2)[is_hit], True
    return mended
