"""Other values in the place of the frames' own, to be sent through the same weights."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import ArrayLike, NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.lazy import Constant, LazyImage
from .._core.sky_variance import SkyVariance

# A fill repeats its neighbours' noise. On blank sky it counts as a pixel of about this variance.
_FILL_ON_SKY = 2.5


@dataclass(frozen=True)
class Layers:
    """Frames that hold a user's arrays, divided by ``scale`` to suit single precision."""

    frames: tuple[Frame, ...]
    scale: float
    dtype: np.dtype[np.floating]
    """That of the result."""


def read_layers(
    layers: Iterable[ArrayLike | NDData | None],
    frames: Sequence[Frame | None],
    unit: u.UnitBase | None,
) -> Layers:
    """Put an array into each frame, with no sky to subtract. None is a frame that was left out."""
    if isinstance(layers, NDData) or (isinstance(layers, np.ndarray) and layers.ndim < 3):
        raise ValueError("layers must be a list with an image for each frame, not one image.")
    if len(given := list(layers)) != len(frames):
        raise ValueError(
            f"there are {len(given)} layers for {len(frames)} frames. Give one for each input "
            "frame; None will do for a frame that was left out."
        )
    used = [frame for frame in frames if frame is not None]
    arrays = [_values(one, f, unit) for one, f in zip(given, frames, strict=True) if f is not None]
    peaks = [
        float(np.abs(values).max()) * abs(frame.scale) / np.sqrt(frame.noise)
        for values, frame in zip(arrays, used, strict=True)
    ]
    # A power of two changes no digit.
    scale = 2.0 ** round(np.log2(max(peaks))) if max(peaks) > 0 else 1.0
    swapped = (
        replace(f, data=(values / scale), background=0.0, pattern=None, fills=None)
        for values, f in zip(arrays, used, strict=True)
    )
    return Layers(tuple(swapped), scale, np.result_type(*{values.dtype for values in arrays}))


def _values(layer: object, frame: Frame, unit: u.UnitBase | None) -> NDArray[np.floating]:
    """Return a layer as floats in the frames' unit, with zeros where its frame is bad."""
    own = getattr(layer, "unit", None)
    values = np.asarray(layer.data if isinstance(layer, NDData) else layer)
    if values.shape != frame.data.shape or values.dtype.kind not in "biuf":
        raise ValueError(
            f"the layer for {frame.label} must be real numbers in that frame's shape, "
            f"{frame.data.shape}; it has the shape {values.shape} and the type {values.dtype}."
        )
    values = np.where(frame.read_bad(frame.box), 0, values)
    values = values.astype(np.result_type(values, np.float32), copy=False)
    if count := np.count_nonzero(~np.isfinite(values)):
        raise ValueError(
            f"the layer for {frame.label} is not finite at {count:,} of that frame's good pixels. "
            "The weights are fixed, so give those pixels a value."
        )
    if own is None or unit is None or own == unit:
        return values
    if not own.is_equivalent(unit):
        raise u.UnitsError(f"the layer for {frame.label} is in {own}, and the frames in {unit}.")
    return values * float(own.to(unit))


def with_sky_variance(frame: Frame) -> Frame:
    """Return a frame that states the sky's variance alone, so that errors follow from that."""
    relative: Any = Constant(frame.data.shape, np.float32(1))  # lazy, which `Frame` allows
    if frame.sky_variance is not None:
        relative = _SkyImage(frame.sky_variance)
    fills = frame.fills
    if fills is not None:
        fills = fills._replace(variance=np.minimum(fills.penalty, _FILL_ON_SKY) * frame.noise)
    return replace(
        frame,
        uncertainty=relative,
        power=1,
        variance_factor=frame.noise / frame.scale**2,
        has_zero_variance=False,
        fills=fills,
    )


class _SkyImage(LazyImage):
    def __init__(self, variance: SkyVariance) -> None:
        super().__init__(variance.data.shape, np.float32)
        self._variance = variance

    def _read(self, rows: slice, columns: slice) -> NDArray[np.float32]:
        box = Box(rows.start, rows.stop, columns.start, columns.stop)
        return self._variance.read(box)[:: rows.step, :: columns.step]
