"""Checks on the arguments of `FourierCombiner`, made before any work."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.parallel import worker_count
from .._elimination.pattern import has_units, parse_offsets, parse_weights
from .._io.lists.offsets import match_offsets
from .._io.lists.tables import TextTable
from .._nddata.headers import frame_name

# float32 holds variances in this range with room to spare for stars and squared weights.
_SINGLE = (1e-28, 1e28)


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def flag(value: Any) -> bool | None:
    """Return ``conserve_flux``; a word such as "no" would count as true."""
    if value not in (None, True, False):
        raise ValueError(f"conserve_flux must be None, True or False; got {value!r}.")
    return value


def offsets(value: Any, images: Sequence[NDData]) -> str | NDArray[np.float64]:
    if isinstance(value, str):
        return choice(value, "offsets", ("auto", "wcs", "xcorr"))
    given = parse_offsets(value)
    names = [frame_name(image.meta) for image in images]
    if "file" in getattr(value, "columns", ()) and any(names):
        files = [cell.decode() if isinstance(cell, bytes) else str(cell) for cell in value["file"]]
        rows = [f"row {n}" for n in range(len(files))]
        table = TextTable(Path("the table of offsets"), {"file": files}, {}, rows)
        return match_offsets(table, given, names)
    if len(given) != len(images):
        raise ValueError(f"there are {len(given)} rows of offsets for {len(images)} frames.")
    return given


def reference(value: Any, count: int) -> int:
    if not isinstance(value, numbers.Integral) or not -count <= int(value) < count:
        raise ValueError(f"reference must be a frame's number, 0 to {count - 1}; got {value!r}.")
    return int(value) % count


def max_rotation(value: Any) -> float:
    """Return the limit in degrees, which is also the unit of a plain number."""
    try:
        degrees = u.Quantity(value, u.deg).value
    except (TypeError, ValueError):
        degrees = np.nan
    if np.ndim(degrees) or not degrees >= 0:
        raise ValueError(f"max_rotation must be one angle, not negative; got {value!r}.")
    return float(degrees)


def workers(value: Any) -> int:
    return worker_count(value)


def weights(value: Any, count: int) -> NDArray[np.float64] | None:
    """Return the weights, or None if they are to follow from the noise."""
    if isinstance(value, str):
        choice(value, "weights", ("auto",))
        return None
    return parse_weights(value, count)


def per_frame(values: Any, name: str, words: str, count: int) -> NDArray[np.float64]:
    """Return one finite number per frame, or raise."""
    try:
        numbers = np.array(values, float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be {words}, None or {count} finite numbers; got {values!r}.")
    return numbers


def backgrounds(value: Any, unit: u.UnitBase | None, count: int) -> NDArray[np.float64]:
    """Return the levels to subtract before any matching."""
    if value is None or (isinstance(value, str) and value == "match"):
        return np.zeros(count)
    if has_units(value):
        value = u.Quantity(value, unit).value
    return per_frame(value, "background", '"match"', count)


def threshold(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"threshold must be a positive number of sigmas; got {value!r}.")
    return float(value)


def dtype(value: Any, frames: Sequence[Frame]) -> np.dtype[Any]:
    """Return the type of the result."""
    variances = [frame.noise_variance for frame in frames if frame.noise_variance > 0]
    beyond = [f"variances near {v:.1e}" for v in variances if not _SINGLE[0] < v < _SINGLE[1]]
    beyond += [f"values near {f.sky:.1e}" for f in frames if abs(f.sky) > _SINGLE[1]]
    if value is None:
        double = any(f.data.dtype.kind == "f" and f.data.dtype.itemsize >= 8 for f in frames)
        return np.dtype(np.float64 if double or beyond else np.float32)
    chosen = np.dtype(value).newbyteorder("=")
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64; got {chosen}.")
    if chosen == np.float32 and beyond:
        raise ValueError(f'float32 cannot hold {beyond[0]}; use dtype="float64".')
    return chosen
