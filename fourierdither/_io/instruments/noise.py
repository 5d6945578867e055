"""The noise of a frame: from its gain and read noise, or as its pixels show it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from astropy import units as u
from astropy.io import fits
from numpy.typing import NDArray

from ..._core.lazy import Computed, LazyImage
from ..._nddata.headers import exposure_time, header_value
from .table import identify
from .units import is_counts

Amount: TypeAlias = float | u.Quantity | None
"""A gain or a read noise, as the user gave it."""

# A sample of so many rows and pixels gives the noise, or a correlation, to about 1%.
_SAMPLE_ROWS, _SAMPLE_PIXELS = 32, 2**15


def check_noise_arguments(gain: Amount, read_noise: Amount) -> None:
    """Refuse values that no detector has, before any file is read."""
    if gain is not None and read_noise is None:
        raise ValueError("a gain needs a read noise too: pass read_noise=... in electrons, or 0.")
    if gain is not None and not 0 < _number(gain) < math.inf:
        raise ValueError(f"the gain must be a positive number of electrons per count, not {gain}.")
    if read_noise is not None and not 0 <= _number(read_noise) < math.inf:
        raise ValueError(f"the read noise must be a number of electrons, not {read_noise}.")


def detector_noise(
    data: LazyImage,
    unit: u.UnitBase,
    header: fits.Header,
    gain: Amount,
    read_noise: Amount,
    name: str,
) -> LazyImage:
    """Return the photon and read noise of a frame, as a standard deviation in its own unit."""
    counts, seconds = _counts_and_seconds(unit, header, name)
    per_count = _gain(header, gain, counts, name)
    noise = _number(read_noise)
    if isinstance(read_noise, u.Quantity) and read_noise.unit != u.electron:
        if read_noise.unit != counts:
            raise ValueError(f"the read noise must be in electrons, not {read_noise.unit}.")
        noise *= per_count
    return Computed(partial(_deviation, per_count * seconds, noise), data.dtype, data)


def sample(image: LazyImage | NDArray[np.number]) -> NDArray[np.float64]:
    """Return whole rows from all over an image, the same ones for all images of its shape."""
    height, width = image.shape
    rows = max(_SAMPLE_ROWS, _SAMPLE_PIXELS // width)
    step = max(height // rows, 1) | 1  # odd, to meet all rows of a colour pattern
    return np.asarray(image[step // 2 :: step], dtype=float)


def neighbors(rows: NDArray[np.floating]) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return pairs of pixels two apart, which have one colour and nearly one scene."""
    whole = rows.shape[1] // 4 * 4
    return rows[:, 0:whole:4], rows[:, 2:whole:4]


def _deviation(
    electrons: float, read_noise: float, values: NDArray[np.floating]
) -> NDArray[np.floating]:
    """Negative pixels get the read noise alone. A value of 1 stands for ``electrons``."""
    return np.asarray(np.sqrt(np.maximum(values, 0) * electrons + read_noise**2) / electrons)


def _counts_and_seconds(
    unit: u.UnitBase, header: fits.Header, name: str
) -> tuple[u.UnitBase, float]:
    """Return the kind of counts in a frame, and what its values are multiplied by to be such."""
    if is_counts(unit):
        return unit, 1.0
    if not is_counts(unit * u.s):
        raise ValueError(
            f"{name} is in {unit}; gain and read noise apply only to counts and count rates."
        )
    seconds = exposure_time(header)
    if seconds is None:
        raise ValueError(f"{name} is in {unit}, and its noise needs an EXPTIME card.")
    return unit * u.s, seconds


def _gain(header: fits.Header, gain: Amount, counts: u.UnitBase, name: str) -> float:
    if isinstance(gain, u.Quantity) and gain.unit != u.one:
        per = u.electron / gain.unit
        if not is_counts(per):
            raise ValueError(f"the gain must be in electrons per count, not {gain.unit}.")
    if counts in (u.electron, u.photon):
        if gain is not None and _number(gain) != 1:
            raise ValueError(f"{name} is in {counts}s already. Give the read noise alone.")
        return 1.0
    if gain is not None:
        return _number(gain)
    instrument = identify(header)
    key = instrument.gain_key
    stated = header_value(header, key)
    if not 0 < _number(stated) < math.inf:
        problem = f"no {key} card" if stated is None else f"{key} = {stated!r}, which is no gain"
        raise ValueError(f"{name} has {problem}. Pass gain=... in electrons per count.")
    return instrument.true_gains.get(_number(stated), _number(stated))


def _number(value: Any) -> float:
    try:
        return float(getattr(value, "value", value))
    except (TypeError, ValueError):
        return np.nan
