"""The effective gain of a result: the electrons behind one unit of a source's summed flux.

Frame n has the weight w_n and the gain g_n, and one unit of its flux becomes m_n in the result. A
source of flux F there has the photon variance F / G, with

    G = (sum_n w_n)^2 / sum_n (w_n^2 m_n / g_n)

For N like frames that is N g, as SExtractor's manual asks for an average.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.frame import Frame
from .._nddata.headers import exposure_time, header_value

_GAIN_CARDS = ("EGAIN", "ATODGAIN", "CCDGAIN", "GAIN")
# Many cameras put a setting, such as 100, in GAIN. Hardly a detector has more electrons per count.
_LARGEST_GAIN = 20.0


def effective_gain(
    images: Sequence[NDData],
    frames: Sequence[Frame],
    weights: NDArray[np.float64],
    multipliers: NDArray[np.float64],
) -> float | None:
    """Return G, from the frames that have weight; None if the gain of none is known."""
    used = np.flatnonzero(weights).tolist()
    gains = np.array([_frame_gain(images[n], frames[n]) for n in used])
    if not (known := np.isfinite(gains)).any():
        return None
    # Frames of one set have much the same gain on the common scale.
    per_unit = np.abs(multipliers[used]) / gains
    per_unit[~known] = np.median(per_unit[known])
    return float(weights.sum() ** 2 / np.sum(weights[used] ** 2 * per_unit))


def _frame_gain(image: NDData, frame: Frame) -> float:
    """Return the electrons in one unit of a frame: by its unit, its errors or its header."""
    seconds = exposure_time(image.meta) or math.nan
    for unit, electrons in ((u.one, 1.0), (1 / u.s, seconds)):
        if image.unit in (u.electron * unit, u.photon * unit) and math.isfinite(electrons):
            return electrons
    if frame.sky_variance is not None and (found := frame.sky_variance.gain):
        return found
    for key in _GAIN_CARDS:
        value = header_value(image.meta, key)
        if type(value) in (int, float) and 0 < value < (
            _LARGEST_GAIN if key == "GAIN" else math.inf
        ):
            for counts in (u.adu, u.count, u.DN):
                if image.unit in (counts, counts / u.s):
                    return float(value) * (1.0 if image.unit == counts else seconds)
    return math.nan
