"""Frames as the arithmetic sees them: read a piece at a time, and never copied whole."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .blur import Blur
from .compiled import kernel
from .geometry import Box
from .lazy import LazyImage
from .pixel_map import PixelMap
from .profile import Profile
from .scatter import measure_variance
from .sky_pattern import SkyPattern
from .sky_variance import SkyVariance

# An output pixel is masked where fills raise its variance by more than this factor.
FILL_VARIANCE_LIMIT = 10.0
# The side of the blocks in `Frame.maxima`; a power of two.
BLOCK = 16


class Fills(NamedTuple):
    """What stands in for one frame's bad pixels, sorted by row, on the stack's scale."""

    y: NDArray[np.intp]
    x: NDArray[np.intp]
    value: NDArray[np.float64]
    variance: NDArray[np.float64]
    penalty: NDArray[np.float64]
    """The variance over that of a good pixel there."""

    def in_rows(self, box: Box) -> Fills:
        """Return those in the rows of a box, whatever their columns."""
        first, last = self.y.searchsorted((box.y0, box.y1)).tolist()
        return Fills._make(column[first:last] for column in self)

    def any_costly(self, box: Box) -> bool:
        """Whether a fill in a box could get an output pixel masked."""
        near = self.in_rows(box)
        x = near.x[near.penalty > FILL_VARIANCE_LIMIT]
        return bool(((x >= box.x0) & (x < box.x1)).any())

    def put(self, values: NDArray[np.float64], level: float, box: Box, out: NDArray[Any]) -> None:
        """Write a value for each fill, less a level, into the image of a box."""
        _put(self.y, self.x, values, float(level), int(box.y0), int(box.x0), out)


@kernel
def _put(y: Any, x: Any, values: Any, level: float, y0: int, x0: int, out: Any) -> None:
    height, width = np.uint64(out.shape[0]), np.uint64(out.shape[1])
    for n in range(np.uint64(len(y))):
        row, column = np.uint64(y[n] - y0), np.uint64(x[n] - x0)
        if column < width and row < height:
            out[row, column] = values[n] - level


@kernel
def _clear(bad: Any, top: int, left: int, out: Any) -> None:
    """Write zeros under a mask that starts at (top, left); ten times as fast as `numpy.copyto`."""
    zero, first = np.float32(0), np.uint64(left)
    for y in range(len(bad)):
        flags, line = bad[y], out[top + y]
        for x in range(np.uint64(len(flags))):
            line[first + x] = zero if flags[x] else line[first + x]


def _is_extreme(factor: float) -> bool:
    """Whether single precision may fail to hold what a factor brings to an ordinary size."""
    return not 1e-20 < factor < 1e20


@dataclass(frozen=True)
class Frame:
    """One input frame.

    On the stack's scale its values are ``(data - background - pattern) * scale``.
    """

    label: str
    data: NDArray[Any]
    bad: NDArray[np.bool_] | None
    median: float
    uncertainty: NDArray[Any] | None = None
    power: int = 1
    """The variance is ``uncertainty ** power * variance_factor``, in the data's unit squared."""
    variance_factor: float = 1.0
    typical_variance: float = 0.0
    """The median of the stated variances; 0 if there are none."""
    measured_variance: float = 0.0
    """The scatter between neighbouring pixels, in the data's unit squared; 0 until measured."""
    has_zero_variance: bool = False
    scale: float = 1.0
    background: float = 0.0
    fills: Fills | None = None
    exposure: int = 0
    """Frames with one number are parts of one exposure, such as its chips."""
    pixel_map: PixelMap | None = None
    """Where the frame lies on the common plane, once it has been placed."""
    pattern: SkyPattern | None = None
    """Sky structure that the other frames do not share, in the data's unit."""
    maxima: NDArray[Any] | None = None
    """The highest good value in each block of pixels; the least of its type if there is none."""
    outliers: NDArray[np.uint32] | None = None
    """The sorted flat indices of more pixels that `read_bad` calls bad."""
    fill_values: tuple[tuple[float, int], ...] = ()
    """The values that stood for missing data and are now bad, each with its count of pixels."""
    saturated: LazyImage | None = None
    """Those of the bad pixels that were not bad in the input, but are saturated."""
    has_zero_point: bool = False
    """Whether its unit or its header says what flux its values stand for."""
    profile: Profile | None = None
    """The PSF that the set's frames share, if a star has shown it."""
    blur: Blur = field(default_factory=Blur)
    """What its PSF has beyond the set's profile, once that has been measured."""
    sky_variance: SkyVariance | None = None
    """How the sky's stated variance changes from pixel to pixel; None if none is stated."""

    @property
    def box(self) -> Box:
        return Box.of(self.data.shape)

    @property
    def sky(self) -> float:
        """The median, on the stack's scale."""
        return (self.median - self.background) * self.scale

    @property
    def noise_variance(self) -> float:
        """The typical stated variance, on the stack's scale; 0 if the frame states none."""
        return self.typical_variance * self.scale**2

    @property
    def noise(self) -> float:
        """The typical variance on the stack's scale: stated, or else measured. Never zero."""
        own = self.typical_variance or self.measured_variance
        return (own or measure_variance(self.data, self.bad, self.median)) * self.scale**2

    def loaded(self) -> Frame:
        """Return the frame with its data and mask in memory, for a step that reads all over it."""
        bad = None if self.bad is None else np.asarray(self.bad)
        return replace(self, data=np.asarray(self.data), bad=bad)

    def read_bad(self, box: Box) -> NDArray[np.bool_]:
        """Return which pixels of a box are bad or off the frame."""
        inside = box.overlap(self.box)
        bad = np.ones(box.shape, bool)
        bad[inside.within(box)] = False if self.bad is None else self.bad[inside.slices]
        if self.outliers is not None:
            width = self.data.shape[1]
            ends = np.clip([inside.y0 * width, inside.y1 * width], 0, self.data.size)
            first, last = np.searchsorted(self.outliers, ends.astype(np.uint32))
            y, x = np.divmod(self.outliers[first:last].astype(np.intp), width)
            within = (x >= box.x0) & (x < box.x1)
            bad[y[within] - box.y0, x[within] - box.x0] = True
        return bad

    def read_saturated(self, box: Box) -> NDArray[np.bool_]:
        """Return which pixels of a box are bad only because they are saturated."""
        inside, saturated = box.overlap(self.box), np.zeros(box.shape, bool)
        if self.saturated is not None:
            saturated[inside.within(box)] = self.saturated[inside.slices]
        return saturated

    def read_data(self, box: Box, level: float, out: NDArray[Any]) -> None:
        """Write a box's values less ``level``; 0 if bad and unfilled, or off the frame."""
        inside, target = self._prepare(box, out)
        wide = self.data.dtype.itemsize > 4 or out.itemsize > 4
        zero = (np.float64 if wide else np.float32)(self.background + level / self.scale)
        with np.errstate(all="ignore"):
            values = np.empty(target.shape) if _is_extreme(self.scale) else target
            np.subtract(self.data[inside.slices], zero, out=values, dtype=zero.dtype)
            if self.pattern is not None:
                values -= self.pattern.over(*inside.slices)
            if self.scale != 1:
                np.multiply(values, self.scale, out=target)
        self._clear_bad(box, inside, out)
        if self.fills is not None:
            fills = self.fills.in_rows(box)
            fills.put(fills.value, level, box, out)

    def read_stamps(
        self, centres: NDArray[Any], size: int, level: float
    ) -> tuple[NDArray[np.floating], NDArray[np.float64], NDArray[np.float64]]:
        """Return squares of values less ``level`` round some (x, y), with NaN where bad.

        Squares are moved to lie on the frame. Also return the x of their columns and the y of their
        rows, counted from the centres.
        """
        ny, nx = shape = np.minimum(size, self.data.shape)
        corners = np.ceil(centres - size / 2).astype(int)
        x0, y0 = np.clip(corners, 0, (self.data.shape - shape)[::-1]).T
        columns, rows = x0[:, None] + np.arange(nx), y0[:, None] + np.arange(ny)
        wide = self.data.dtype.itemsize > 4
        zero = (np.float64 if wide else np.float32)(self.background + level / self.scale)
        values = sliding_window_view(self.data, (ny, nx))[y0, x0].astype(zero.dtype, copy=False)
        if self.bad is not None:
            values[sliding_window_view(self.bad, (ny, nx))[y0, x0]] = np.nan
        values -= zero
        if self.pattern is not None:
            values -= self.pattern.over(rows, columns)
        if self.scale != 1:
            values *= self.scale
        return values, columns - centres[:, :1], rows - centres[:, 1:]

    def without(self, pattern: SkyPattern | None, box: Box) -> Frame:
        """Return the frame less a pattern on the stack's scale.

        The pattern's mean over a box of pixels goes into the background.
        """
        if pattern is None:
            return self
        own = pattern.times(1 / self.scale)
        mean, (ny, nx) = own.mean(box), self.data.shape
        own = own.plus(SkyPattern(np.full((ny, 1), -mean), np.ones((nx, 1))))
        return replace(self, background=self.background + mean, pattern=own.plus(self.pattern))

    def read_variance(self, box: Box, out: NDArray[Any]) -> None:
        """Write a box's variances, as `read_data` does its values."""
        assert self.uncertainty is not None
        inside, target = self._prepare(box, out)
        factor = self.variance_factor * self.scale**2
        with np.errstate(all="ignore"):
            values = np.empty(target.shape) if _is_extreme(factor) else target
            values[...] = self.uncertainty[inside.slices]
            if self.power != 1:
                values **= self.power
            if factor != 1:
                np.multiply(values, factor, out=target)
        if self.has_zero_variance:
            target[target == 0] = self.noise_variance
        self._clear_bad(box, inside, out)
        if self.fills is not None:
            fills = self.fills.in_rows(box)
            fills.put(fills.variance, 0.0, box, out)

    @property
    def has_uniform_sky_variance(self) -> bool:
        """Whether `read_sky_variance` gives `noise` for every good pixel."""
        return self.sky_variance is None or self.sky_variance.is_uniform

    def read_sky_variance(self, box: Box, out: NDArray[Any], unit: float = 1.0) -> None:
        """Write the variances without the sources' photon noise, over ``unit`` squared.

        An ordinary pixel has exactly `noise`, whether or not the frame states errors.
        """
        inside, target = self._prepare(box, out)
        typical = self.noise / unit**2
        if self.sky_variance is None or inside.empty or self.sky_variance.is_uniform:
            target[...] = typical
        else:
            np.multiply(self.sky_variance.read(inside), typical, out=target, dtype=out.dtype)
        self._clear_bad(box, inside, out)
        if self.fills is not None:
            fills = self.fills.in_rows(box)
            fills.put(fills.penalty * typical, 0.0, box, out)

    def read_excess(self, box: Box, weight: float, out: NDArray[Any]) -> None:
        """Write the variances less the most that fills may raise them to.

        Carried through the elimination as a variance is, this is positive where to mask.
        """
        if self.uncertainty is None:
            out[...] = 1 / weight if weight else 0
        else:
            self.read_variance(box, out)
        out *= 1 - FILL_VARIANCE_LIMIT
        if self.fills is not None:
            fills = self.fills.in_rows(box)
            clean = (
                1 / (weight or 1) if self.uncertainty is None else fills.variance / fills.penalty
            )
            fills.put(clean * (fills.penalty - FILL_VARIANCE_LIMIT), 0.0, box, out)

    def _prepare(self, box: Box, out: NDArray[Any]) -> tuple[Box, NDArray[Any]]:
        inside = box.overlap(self.box)
        if inside != box:
            out[...] = 0
        return inside, out[inside.within(box)]

    def _clear_bad(self, box: Box, inside: Box, out: NDArray[Any]) -> None:
        if self.bad is not None and not inside.empty:
            bad = np.array(self.bad[inside.slices], order="C")
            _clear(bad, int(inside.y0 - box.y0), int(inside.x0 - box.x0), out)


class Planes(NamedTuple):
    """The arrays of a result."""

    image: NDArray[Any]
    variance: NDArray[Any] | None
    mask: NDArray[np.bool_]

    @classmethod
    def allocate(cls, shape: tuple[int, int], dtype: Any, with_variance: bool) -> Planes:
        variance = np.empty(shape, dtype) if with_variance else None
        return cls(np.empty(shape, dtype), variance, np.zeros(shape, bool))
