"""From the user's ``CCDData`` to plain arrays: validation, units, variance and region."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.typing import NDArray

from ._algebra.geometry import Box
from ._algebra.parallel import Runner
from ._algebra.stack import Frame
from ._headers import frame_name

# The power that turns each kind of uncertainty into a variance.
_POWERS = {StdDevUncertainty: 2, VarianceUncertainty: 1, InverseVariance: -1}
# Pixels from which a frame's typical value and variance are taken.
_SAMPLE = 20_000
# Pixels checked at a time, so that the check needs no memory to speak of.
_CHUNK = 1 << 18


def collect(frames: Iterable[NDData]) -> list[NDData]:
    """Return the frames as a list, or raise if they are not images that can be combined."""
    if isinstance(frames, NDData | str | os.PathLike):
        raise TypeError(
            f"frames must be a list of CCDData, not one {type(frames).__name__}. "
            "Files are read with read_frames()."
        )
    images = list(frames)
    if not images:
        raise ValueError("there are no frames to combine.")
    for index, image in enumerate(images):
        if not isinstance(image, NDData):
            raise TypeError(
                f"frame {index} is a {type(image).__name__}, not a CCDData or NDData. Wrap an "
                "array as CCDData(array, unit=...), and read files with read_frames()."
            )
        data = np.asarray(image.data)
        if data.ndim != 2 or data.size == 0 or data.dtype.kind not in "iuf":
            raise ValueError(
                f"{label(index, image)} is not a two-dimensional image of real numbers: it has "
                f"shape {data.shape} and type {data.dtype}."
            )
    _check_alike(images)
    return images


def label(index: int, image: NDData) -> str:
    """Return how messages name a frame."""
    name = frame_name(image.meta)
    return f"frame {index}" if name is None else f"frame {index} ({name})"


def _check_alike(images: Sequence[NDData]) -> None:
    for index, image in enumerate(images):
        if image.unit != images[0].unit:
            raise u.UnitsError(
                f"{label(index, image)} has the unit {image.unit}, but {label(0, images[0])} has "
                f"{images[0].unit}. Convert them to one unit, as with CCDData.convert_unit_to."
            )
    without = [label(n, image) for n, image in enumerate(images) if not _has_uncertainty(image)]
    if 0 < len(without) < len(images):
        raise ValueError(
            f"some frames have an uncertainty, but these have none: {', '.join(without)}. Give "
            "one to all frames, or to none."
        )


def _has_uncertainty(image: NDData) -> bool:
    return image.uncertainty is not None and image.uncertainty.array is not None


def to_frames(images: Sequence[NDData], runner: Runner) -> list[Frame]:
    """Return views of the images' arrays, with their bad pixels found."""
    return runner.map(
        lambda n: _to_frame(images[n], label(n, images[n])), range(len(images)), "Reading"
    )


def _to_frame(image: NDData, name: str) -> Frame:
    data = np.asarray(image.data)
    frame = Frame(name, data, None, 0.0)
    bad = (
        None
        if image.mask is None
        else _per_pixel(image.mask, frame, "mask").astype(bool, copy=False)
    )
    if bad is not None and not bad.any():
        bad = None
    bad = _add_outside(bad, data, -np.inf)
    if _has_uncertainty(image):
        frame = _with_uncertainty(frame, image)
        assert frame.uncertainty is not None
        # An inverse variance of zero says that nothing was measured.
        lowest = 0.0 if frame.power < 0 else -float(np.finfo(np.float32).tiny)
        bad = _add_outside(bad, frame.uncertainty, lowest)
    return _with_statistics(replace(frame, bad=bad))


def _per_pixel(values: Any, frame: Frame, what: str) -> NDArray[Any]:
    values = np.asarray(values)
    if values.shape not in ((), frame.data.shape):
        raise ValueError(
            f"the {what} of {frame.label} has shape {values.shape}, but its data have "
            f"{frame.data.shape}."
        )
    return np.broadcast_to(values, frame.data.shape)


def _with_uncertainty(frame: Frame, image: NDData) -> Frame:
    uncertainty = image.uncertainty
    power = next((p for kind, p in _POWERS.items() if isinstance(uncertainty, kind)), None)
    if power is None:
        raise ValueError(
            f"the uncertainty of {frame.label} is of an unknown kind. Give a StdDevUncertainty, "
            "VarianceUncertainty or InverseVariance."
        )
    factor = 1.0
    if uncertainty.unit is not None and image.unit is not None:
        factor = float((uncertainty.unit**power).to(image.unit**2))
    values = _per_pixel(uncertainty.array, frame, "uncertainty")
    return replace(frame, uncertainty=values, power=power, variance_factor=factor)


def _add_outside(
    bad: NDArray[np.bool_] | None, values: NDArray[Any], lowest: float
) -> NDArray[np.bool_] | None:
    """Add the pixels that are not finite and above ``lowest``, never writing to ``bad`` itself."""
    result = bad
    step = max(_CHUNK // values.shape[1], 1)
    for top in range(0, len(values), step):
        rows = values[top : top + step]
        if rows.min() > lowest and rows.max() < np.inf:
            continue
        if result is bad:
            result = np.zeros(values.shape, bool) if bad is None else bad.copy()
        assert result is not None
        result[top : top + step] |= ~((rows > lowest) & (rows < np.inf))
    return result


def _with_statistics(frame: Frame) -> Frame:
    # An odd step does not keep to one sub-pixel phase, amplifier or set of columns.
    step = int(np.sqrt(frame.data.size / _SAMPLE)) | 1
    sample: Any = np.s_[::step, ::step]
    if frame.bad is not None and frame.bad[sample].all():
        sample = np.s_[:, :]
    good: Any = ... if frame.bad is None else ~frame.bad[sample]
    values = frame.data[sample][good]
    if values.size == 0:
        raise ValueError(
            f"{frame.label} has no usable pixel: all are masked or not finite. Leave it out."
        )
    frame = replace(frame, median=float(np.median(values)))
    if frame.uncertainty is None:
        return frame
    variances = frame.uncertainty[sample][good].astype(float) ** frame.power * frame.variance_factor
    positive = variances[variances > 0]
    # Zeros among a frame's errors mean that none was worked out, not that the pixel is perfect.
    typical = float(np.median(positive)) if 2 * positive.size > variances.size else 0.0
    has_zeros = typical > 0 and not frame.uncertainty.min() > 0
    return replace(frame, typical_variance=typical, has_zero_variance=has_zeros)


def requested_box(reference: NDData, position: Any, size: Any) -> Box:
    """Return the part of the reference frame that ``position`` and ``size`` pick."""
    shape = np.shape(reference.data)
    if position is None and size is None:
        return Box.of(shape)
    if position is None or size is None:
        raise ValueError("position and size go together: give both, or neither.")
    from astropy.coordinates import SkyCoord
    from astropy.nddata import Cutout2D, NoOverlapError

    in_angles = isinstance(position, SkyCoord) or any(
        isinstance(side, u.Quantity) and side.unit != u.pix
        for side in (size if isinstance(size, tuple | list) else [size])
    )
    if in_angles and reference.wcs is None:
        raise ValueError(
            "a position or size on the sky needs a WCS, and the reference frame has none. Give "
            "them in pixels."
        )
    if isinstance(position, SkyCoord):
        position = reference.wcs.world_to_pixel(position)
    if np.shape(position) != (2,) or not np.isfinite(position).all():
        raise ValueError(f"position must be one (x, y) or SkyCoord near the frame; got {position}.")
    try:
        cutout = Cutout2D(
            np.broadcast_to(0, shape), position, size, wcs=reference.wcs if in_angles else None
        )
    except NoOverlapError:
        raise ValueError(
            f"the region at position ({position[0]:g}, {position[1]:g}) does not overlap the "
            f"reference frame, which is {shape[1]} x {shape[0]} pixels."
        ) from None
    rows, columns = cutout.slices_original
    box = Box(int(rows.start), int(rows.stop), int(columns.start), int(columns.stop))
    if box.empty:
        raise ValueError(f"size must be at least one pixel; got {size}.")
    return box


def like(
    image: NDData, data: NDArray[Any], variance: NDArray[Any] | None, mask: NDArray[np.bool_]
) -> CCDData:
    """Return new arrays with a copy of a frame's unit, WCS and header."""
    return CCDData(
        data,
        unit=u.one if image.unit is None else image.unit,
        uncertainty=None if variance is None else VarianceUncertainty(variance, copy=False),
        mask=mask,
        wcs=image.wcs.deepcopy() if isinstance(image.wcs, WCS) else None,
        meta=copy.deepcopy(image.meta),
    )
