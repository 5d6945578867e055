"""From the frames in whatever form a user has them to a checked list of ``NDData``."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import Cutout2D, NDData

from .._core.errors import some
from .._core.lazy import as_image
from .._io.reading import open_frames, read_frames
from .._nddata.frames import has_uncertainty, label


class _WrongUnits(u.UnitsError, ValueError):
    """Like every refusal, a ValueError, which astropy's own is only before version 8."""


def open_paths(frames: Any) -> Any:
    """Return all chips of some files, with their pixels left there; anything else as it is."""
    if isinstance(frames, str | os.PathLike):
        frames = [frames]
    elif isinstance(frames, Iterator):
        frames = list(frames)
    is_list = isinstance(frames, list | tuple) and len(frames) > 0
    if is_list and all(isinstance(item, str | os.PathLike) for item in frames):
        return open_frames(list(frames), hdu="all")
    return frames


def collect(frames: Any) -> list[NDData]:
    """Return the frames as a list, or raise if they are not images that can be combined."""
    if hasattr(frames, "files_filtered"):  # ccdproc's ImageFileCollection, slow to import
        frames = read_frames(frames)
    is_image = isinstance(frames, np.ndarray) and frames.ndim == 2
    if is_image or isinstance(frames, NDData | Cutout2D | str | os.PathLike):
        raise TypeError(
            f"frames must be a list of images, not one {type(frames).__name__}. "
            "Files are read with read_frames()."
        )
    images = [_as_nddata(index, item) for index, item in enumerate(frames)]
    if not images:
        raise ValueError("there are no frames to combine.")
    for index, image in enumerate(images):
        data = as_image(image.data)
        if data.ndim != 2 or data.size == 0 or data.dtype.kind not in "iuf":
            raise ValueError(
                f"{label(index, image)} is not a two-dimensional image of real numbers: it has "
                f"shape {data.shape} and type {data.dtype}."
            )
    _check_alike(images)
    return images


def _as_nddata(index: int, item: Any) -> NDData:
    """Wrap an image, uncopied, with whatever unit, mask and WCS it has."""
    if isinstance(item, NDData):
        return item
    values, wcs = (item.data, item.wcs) if isinstance(item, Cutout2D) else (item, None)
    if isinstance(values, NDData):
        return NDData(values.data, values.uncertainty, values.mask, wcs, values.meta, values.unit)
    if not isinstance(values, np.ndarray):
        raise TypeError(
            f"frame {index} is a {type(item).__name__}, not a CCDData, NDData, Cutout2D or array. "
            "Files are read with read_frames()."
        )
    mask = getattr(values, "mask", None)
    # astropy's masked arrays keep their values in ``unmasked``, and numpy's in ``data``.
    values = np.ma.getdata(values) if np.ma.isMA(values) else getattr(values, "unmasked", values)
    return NDData(np.asarray(values), mask=mask, wcs=wcs, unit=getattr(values, "unit", None))


def _check_alike(images: Sequence[NDData]) -> None:
    for index, image in enumerate(images):
        if image.unit != images[0].unit:
            raise _WrongUnits(
                f"{label(index, image)} has the unit {image.unit}, but {label(0, images[0])} has "
                f"{images[0].unit}. Convert them to one unit; or, if only the names differ, read "
                'them with one, as in unit="adu".'
            )
    unit = images[0].unit
    if isinstance(unit, u.FunctionUnitBase) or unit in (u.mag, u.dex, u.dB):
        raise _WrongUnits(
            f"the frames have the logarithmic unit {unit}, but aliases cancel only in linear "
            "units. Convert them to fluxes first."
        )
    without = [label(n, image) for n, image in enumerate(images) if not has_uncertainty(image)]
    if 0 < len(without) < len(images):
        raise ValueError(
            f"some frames have an uncertainty, but these have none: {some(without)}. Give "
            "one to all frames, or to none."
        )
