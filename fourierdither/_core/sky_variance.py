"""A frame's stated variance, without the photon noise of its sources.

A pixel that holds light S above the sky states the variance

    V = r (L + g(S) S)

L is the sky's variance in its block of pixels, which follows vignetting and weight maps. r is the
pixel's own factor, which is 1 unless it is hot or has a short ramp. g is one over the gain, and
rises with S if the errors include those of the flat field; it is 0 for a weight map. The sky's
variance is r L. Weights that follow V instead would favour the pixels that noise has lowered, and
give bright and faint stars different shapes.

L and r stay at their ordinary values wherever the light can explain V, so that most pixels of most
frames have exactly one variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .geometry import Box
from .lazy import LazyImage, strips

Values = NDArray[np.floating]

# The side of a block, and the step between the 16 pixels whose median stands for it.
_BLOCK, _STEP = 16, 4
_MEDIAN_NOISE = 1.25 * _STEP / _BLOCK  # in units of a pixel's
# Variances within these factors of the expected one count as equal to it, and beyond their squares
# they count in full. A weight that is off by a quarter costs about 1% of variance.
_BLOCK_TOLERANCE, _PIXEL_TOLERANCE = 1.08, 1.2
# In sigma: noise may move a pixel this far, and light beyond the second is surely a source's.
_NOISE_REACH, _SURE_LIGHT = 3.0, 5.0
# A flat field raises g with L, but no usable one by more than this.
_MOST_VIGNETTING = 10.0
# g is a median over pixels whose light is within this factor, from about so many pixels in all.
_LIGHT_BIN, _MOST_SOURCE_PIXELS = 3.0, 20_000
# Photon noise follows the light with a correlation near 1, and a detector's faults with none.
_FOLLOWS_LIGHT = 0.5


class _Slopes(NamedTuple):
    """g at some values of ln S, in units of the typical variance and its root."""

    log_light: Values
    slope: Values

    def at(self, light: Values) -> Values:
        return np.interp(np.log(np.maximum(light, 1.0)), self.log_light, self.slope)


@dataclass(frozen=True, eq=False)
class SkyVariance:
    """The sky's variance in each pixel of a frame, over the typical one. Fitted when first read."""

    data: Values | LazyImage
    uncertainty: Values | LazyImage
    bad: NDArray[np.bool_] | LazyImage | None
    power: int
    typical_uncertainty: float
    """The value in ``uncertainty`` that stands for the typical variance."""
    median: float
    sigma: float
    """The root of the typical variance, in the data's unit."""

    def read(self, box: Box) -> NDArray[np.float32]:
        """Return the values in a box on the frame. They mean nothing where a pixel is bad."""
        stated = self._stated(self.uncertainty[box.slices])
        rows, columns = np.arange(box.y0, box.y1), np.arange(box.x0, box.x1)
        sky = self._levels[rows // _BLOCK].take(columns // _BLOCK, axis=1)
        with np.errstate(all="ignore"):
            ratio = stated / sky
        odd = np.flatnonzero((ratio > _PIXEL_TOLERANCE) | (ratio < 1 / _PIXEL_TOLERANCE))
        odd = odd[np.isfinite(ratio.flat[odd]) & (ratio.flat[odd] > 0)]
        if odd.size:
            light = self._light(self.data[box.slices][np.divmod(odd, box.shape[1])])
            sky.flat[odd] = _without_light(
                stated.flat[odd], light, sky.flat[odd], self._slopes, _PIXEL_TOLERANCE, _NOISE_REACH
            )
        return sky

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every good pixel has the typical variance."""
        if (self._levels != 1).any():
            return False
        for rows in strips(self.data.shape):
            box = Box(rows.start, min(rows.stop, len(self.data)), 0, self.data.shape[1])
            odd = self.read(box) != 1
            if (odd if self.bad is None else odd & ~self.bad[rows]).any():
                return False
        return True

    @property
    def gain(self) -> float | None:
        """The electrons in one unit of the data, if the stated variance follows sources' light."""
        slope = float(self._slopes.slope[0])
        return 1 / (slope * self.sigma) if len(self._slopes.slope) > 1 and slope > 0 else None

    def fit(self) -> None:
        """Read the whole frame now, so that copies sent to other processes need not."""
        _ = self._slopes, self.is_uniform

    def _stated(self, uncertainty: Values) -> NDArray[np.float32]:
        with np.errstate(all="ignore"):
            relative = np.asarray(uncertainty / self.typical_uncertainty, np.float32)
            return relative if self.power == 1 else relative**self.power

    def _light(self, values: Values) -> NDArray[np.float64]:
        return np.nan_to_num((values.astype(float) - self.median) / self.sigma, posinf=0, neginf=0)

    def _sample(self) -> tuple[Values, Values]:
        """Return V and S on a lattice of pixels; NaN where they are bad."""
        lattice = np.s_[::_STEP, ::_STEP]
        stated = self._stated(self.uncertainty[lattice])
        good = np.isfinite(stated) & (stated > 0)
        if self.bad is not None:
            good &= ~self.bad[lattice]
        light = self._light(self.data[lattice]).astype(np.float32)
        return np.where(good, stated, np.nan), np.where(good, light, np.nan)

    @cached_property
    def _fitted(self) -> tuple[_Slopes, NDArray[np.float32]]:
        stated, light = self._sample()
        slopes = _fit_slopes(*self._source_pixels(), _slope_in_noise(stated, light))
        stated, light = _block_medians(stated), _block_medians(light)
        # Noise raises the median of a skewed scene, and hardly that of its blocks.
        light -= np.nanmedian(light) if np.isfinite(light).any() else 0
        reach = _NOISE_REACH * _MEDIAN_NOISE
        levels = _without_light(
            stated, light, np.ones_like(stated), slopes, _BLOCK_TOLERANCE, reach
        )
        return slopes, np.nan_to_num(levels, nan=1.0).astype(np.float32)

    @property
    def _slopes(self) -> _Slopes:
        return self._fitted[0]

    @property
    def _levels(self) -> NDArray[np.float32]:
        return self._fitted[1]

    def _source_pixels(self) -> tuple[Values, Values]:
        """Return V and S of good pixels that surely hold light, the brightest among them."""
        pairs, threshold = [], self.median + _SURE_LIGHT * self.sigma
        share = _MOST_SOURCE_PIXELS // len(parts := list(strips(self.data.shape))) + 1
        for rows in parts:
            values = self.data[rows]
            where = np.divmod(np.flatnonzero(values > threshold), values.shape[1])
            light, stated = self._light(values[where]), self._stated(self.uncertainty[rows][where])
            sure = (stated > 0) & (light**2 / _SURE_LIGHT**2 > stated)
            if self.bad is not None:
                sure &= ~self.bad[rows][where]
            order = np.flatnonzero(sure)[np.argsort(-light[sure], kind="stable")]
            if len(order) > share:
                order = order[np.unique(np.geomspace(1, len(order), share).astype(int)) - 1]
            pairs.append((stated[order], light[order]))
        stated, light = (np.concatenate(column) for column in zip(*pairs, strict=True))
        return stated.astype(float), light


def _slope_in_noise(stated: Values, light: Values) -> float:
    """Return g on blank sky, where errors worked out from the counts follow the noise."""
    raised = (light > 1) & (light < _NOISE_REACH)
    return max(float(np.median((stated[raised] - 1) / light[raised])), 0.0) if raised.any() else 0.0


def _fit_slopes(stated: Values, light: Values, in_noise: float) -> _Slopes:
    """Return g from the pixels of sources."""
    # Hits that were added without their noise must not outvote the stars.
    raised = stated > _PIXEL_TOLERANCE
    if np.count_nonzero(raised) > 2:
        logs = np.log([stated[raised] - 1, light[raised]])
        if np.ptp(logs, axis=1).all() and np.corrcoef(logs)[0, 1] > _FOLLOWS_LIGHT:
            stated, light = stated[raised], light[raised]
    if not len(light):
        return _Slopes(np.zeros(1), np.array([in_noise]))
    logs, slopes = np.log(light), np.maximum(stated - 1, 0) / light
    bins = (logs / np.log(_LIGHT_BIN)).astype(int)
    nodes = [(np.median(logs[bins == n]), np.median(slopes[bins == n])) for n in np.unique(bins)]
    if logs.max() > nodes[-1][0]:
        # Errors of the flat field go on rising beyond the last median, by no more than the light.
        rise = np.clip(slopes[logs.argmax()] / (nodes[-1][1] or 1), 1, _LIGHT_BIN)
        nodes.append((logs.max(), nodes[-1][1] * rise))
    log_light, slope = np.transpose(nodes)
    # The faintest pixels were picked because noise had raised them, which lowers their g.
    return _Slopes(log_light, np.maximum(slope, max(in_noise, float(np.median(slope[:3])))))


def _block_medians(sample: Values) -> Values:
    """Return the median of each block's samples that are not NaN."""
    side = _BLOCK // _STEP
    padded = np.pad(sample, [(0, -n % side) for n in sample.shape], constant_values=np.nan)
    ny, nx = len(padded) // side, padded.shape[1] // side
    ordered = np.sort(padded.reshape(ny, side, nx, side).swapaxes(1, 2).reshape(ny, nx, -1))
    middle = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) // 2
    return np.take_along_axis(ordered, middle, axis=-1)[..., 0]


def _without_light(
    stated: Values, light: Values, level: Values, slopes: _Slopes, tolerance: float, reach: float
) -> Values:
    """Return the sky's variance: ``level``, unless the light cannot explain the stated one.

    The light is uncertain by ``reach`` sigma.
    """
    slope = slopes.at(light) * np.clip(level, 1, _MOST_VIGNETTING)
    margin = reach * np.sqrt(np.clip(stated, level, 4 * level))
    highest = level + slope * (np.maximum(light, 0) + margin)
    lowest = level + slope * np.minimum(light, 0)
    misfit = np.maximum(np.maximum(stated / highest, lowest / stated), 1)
    belief = np.clip(np.log(misfit) / np.log(tolerance) - 1, 0, 1)
    # Only sure light is taken out, so that a noisy pixel's weight does not follow its own noise.
    sure = np.maximum(light - reach * np.sqrt(stated), 0) * (stated > level)
    return level * (stated / (level + slope * sure)) ** belief
