"""Small squares of pixels around sources, with what ties each one to the plane."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .statistics import Array, Indices, row_medians

# Pixels are binned until a star's FWHM is no more than this many, which still samples it well.
_WIDEST = 5.0
# A star's light is summed within this many FWHM, and at least this many pixels.
_APERTURE_FWHM, _LEAST_APERTURE = 2.5, 4.0
# A frame gets a larger aperture than the rest if its FWHM is over this many times theirs.
_BLURRED = 1.5
# The ring of sky around the aperture is this many pixels wide.
_RING = 2.0
# A frame without errors is taken to have at least this many times its noise for a sky: 100 photons.
_DARKEST_SKY = 10.0
# No stamp reaches further from its middle, in binned pixels.
_LARGEST_REACH = 16


@dataclass(frozen=True)
class Window:
    """How much of a frame is read around each source."""

    binning: int
    aperture: float
    """The radius within which light is summed, on the plane."""
    radius: float
    """That of the ring of sky around the aperture."""
    reach: int
    """How many binned pixels that takes on either side of the middle one."""

    @classmethod
    def around(cls, fwhm: float, usual_fwhm: float, side: float) -> Window:
        """Return the window for a frame's FWHM, the set's, and its pixels' side, on the plane."""
        binning = int(np.ceil(fwhm / side / _WIDEST))
        step = side * binning
        # One aperture for all frames takes in the same share of a halo that the optics make.
        aperture = max(_APERTURE_FWHM * max(fwhm / _BLURRED, usual_fwhm) / step, _LEAST_APERTURE)
        aperture = min(aperture, _LARGEST_REACH - _RING)
        return cls(binning, aperture * step, (aperture + _RING) * step, round(aperture + _RING))

    def widened(self) -> Window:
        """Return the window that holds a star's wings too."""
        return Window(self.binning, 2 * self.aperture, 2 * self.radius, 2 * self.reach + 1)


@dataclass(frozen=True, eq=False)
class Stamps:
    """Each array has a row for each stamp. Lengths are on the plane."""

    values: NDArray[np.float32]
    """(rows, n, n), less their median and in units of the frame's noise; NaN where bad."""
    variance: NDArray[np.float32]
    unit: Array
    """That noise, in the frame's own unit."""
    origin: Array
    """(rows, 2): the middle pixel's centre, less the source's place in the catalogue."""
    jacobian: Array
    """(rows, 2, 2): d(plane) / d(pixel)."""
    aperture: Array
    radius: Array
    """How far from the source the fit reaches."""
    side: Array
    """That of a pixel before binning."""
    smear: Array
    """The variance that binning has added to the PSF."""

    def __len__(self) -> int:
        return len(self.unit)

    def __getitem__(self, rows: Indices | NDArray[np.bool_]) -> Stamps:
        return Stamps(*(getattr(self, field.name)[rows] for field in fields(self)))

    def offsets(self) -> Array:
        """Return each pixel's place less its source's, as (rows, n, n, 2)."""
        steps = np.arange(self.values.shape[1]) - self.values.shape[1] // 2
        pixels = np.stack(np.meshgrid(steps, steps), axis=-1)
        return np.asarray(
            pixels @ self.jacobian.swapaxes(1, 2)[:, None] + self.origin[:, None, None]
        )

    @classmethod
    def joined(cls, parts: Sequence[Stamps]) -> Stamps:
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*map(np.concatenate, columns))


def cut_stamps(frame: Frame, pixels: Array, places: Array, window: Window) -> Stamps:
    """Read stamps around some (x, y) of a frame, for sources at some places on the plane."""
    assert frame.pixel_map is not None
    binning, count, size = window.binning, len(pixels), 2 * window.reach + 1
    corners = np.rint(pixels - (size * binning - 1) / 2).astype(np.intp)
    noise = float(np.sqrt(frame.noise)) / abs(frame.scale)
    values, variance = _read(frame, corners, size * binning, noise)
    if binning > 1:
        values, variance = _binned(values, variance, binning)
    values -= row_medians(values[:, ::2, ::2].reshape(count, -1))[:, None, None]

    middles = corners + (size * binning - 1) / 2
    centre, right, up = frame.pixel_map(middles + np.array([[[0, 0]], [[1, 0]], [[0, 1]]]))
    jacobian = np.stack([right - centre, up - centre], axis=-1)
    side = np.sqrt(np.abs(np.linalg.det(jacobian)))
    return Stamps(
        values,
        variance,
        np.full(count, noise * binning),
        centre - places,
        jacobian * binning,
        np.full(count, window.aperture),
        np.full(count, window.radius),
        side,
        (binning**2 - 1) / 12 * side**2,
    )


def _read(
    frame: Frame, corners: Indices, size: int, noise: float
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return squares of values and of their variances, in units of the noise."""
    (x0, y0), (x1, y1) = corners.min(axis=0), corners.max(axis=0) + size
    box = Box(y0, y1, x0, x1).overlap(frame.box)
    x, y = (corners[:, axis, None] + np.arange(size) for axis in (0, 1))
    columns, rows = np.clip(x, box.x0, box.x1 - 1), np.clip(y, box.y0, box.y1 - 1)
    index = (rows - box.y0)[:, :, None], (columns - box.x0)[:, None]
    bad = (rows != y)[:, :, None] | (columns != x)[:, None]
    if frame.bad is not None:
        bad |= frame.bad[box.slices][index]
    with np.errstate(all="ignore"):
        values = frame.data[box.slices][index] - np.float64(frame.median)
        values = (values / noise).astype(np.float32)
        if frame.uncertainty is None:
            # The sky's own level and noise tell the gain, unless it has been subtracted.
            variance = 1 + np.maximum(values, 0) / np.float32(
                max(frame.median / noise, _DARKEST_SKY)
            )
        else:
            stated = frame.uncertainty[box.slices][index].astype(float) ** frame.power
            variance = (stated * (frame.variance_factor / noise**2)).astype(np.float32)
    bad |= ~np.isfinite(values)
    values[bad] = np.nan
    variance[bad | ~(variance > 0) | np.isinf(variance)] = 1
    return values, variance


def _binned(
    values: NDArray[np.float32], variance: NDArray[np.float32], binning: int
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Sum blocks of pixels, in units of a sum's noise. A block is bad if half of it is."""
    size = values.shape[1] // binning
    shape = len(values), size, binning, size, binning
    good = values == values
    counts, sums, variances = (
        np.where(good, array, 0).reshape(shape).sum(axis=2).sum(axis=3)
        for array in (np.float32(1), values, variance)
    )
    factor = binning / np.maximum(counts, 1)
    sums = np.where(counts > binning**2 / 2, sums * factor, np.nan)
    return sums.astype(np.float32), np.where(counts, variances * factor**2, 1).astype(np.float32)
