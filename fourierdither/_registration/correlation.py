"""Offsets to a fraction of a pixel, by a cross-correlation that cosmic rays cannot capture."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .._algebra.geometry import Box
from .._algebra.stack import Frame
from .._cleaning.blocks import frame_noise, spread

# Light that is smooth over this many pixels is left out: it may belong to the detector.
_BACKGROUND = 33
# Larger images are binned for the search, and the peaks are then checked at full resolution.
_SEARCH_SIZE = 600
_CANDIDATES = 8
_CHECKED_PIXELS = 20_000
# Features are the asinh of the signal in sigmas. Above this they are not noise,
SIGNIFICANT = 1.2
# and two that differ by this much are hardly the same source.
_LIKENESS = 0.7
# Above this in both frames, a coincidence is no accident of the noise.
_CLEAR = 1.8
# With fewer sources, a hit or a bad pixel could set the ratio of brightness.
_RATIO_SOURCES = 3
# A match is accepted if it beats every other by this factor, or shares most of the features.
_MARGIN = 1.4
_MOST = 0.5


@dataclass(frozen=True)
class Features:
    """A box of a frame with hits and hot pixels removed, and with bright sources toned down."""

    box: Box
    values: NDArray[np.float32]
    light: NDArray[np.float64]
    """The pixels as they are, less the sky."""

    @classmethod
    def of(cls, frame: Frame, box: Box, width: int) -> Features:
        """Read a box through a running median of this odd width."""
        box = box.overlap(frame.box)
        sigma = np.sqrt(frame_noise(frame))
        light = np.empty(box.shape)
        frame.read_data(box, frame.sky, light)
        values = (light / sigma).astype(np.float32)
        if box.empty:
            return cls(box, values, light)
        good = ~frame.read_bad(box)
        weight = good.astype(np.float32)
        if not good.all():
            values = np.where(good, values, _local_mean(values, weight, 3))
        values = np.arcsinh(_running_median(_running_median(values, width).T, width).T)
        weight = spread(good, np.logical_or).astype(np.float32)
        values -= _local_mean(values * weight, weight, _BACKGROUND)
        return cls(box, values * weight, light)

    def on(self, box: Box) -> Features:
        """Return the same over any box, with zeros where there is nothing."""
        inside = box.overlap(self.box)
        values, light = np.zeros(box.shape, np.float32), np.zeros(box.shape)
        values[inside.within(box)] = self.values[inside.within(self.box)]
        light[inside.within(box)] = self.light[inside.within(self.box)]
        return Features(box, values, light)


def _local_mean(values: NDArray[Any], weight: NDArray[Any], size: int) -> NDArray[Any]:
    total, count = (ndimage.uniform_filter(a, size, mode="constant") for a in (values, weight))
    return total / np.maximum(count, 0.5 / size**2)


def _running_median(values: NDArray[Any], width: int) -> NDArray[Any]:
    """Filter along the first axis; a sorting network is many times quicker than scipy's filter."""
    padded = np.pad(values, ((width // 2, width // 2), (0, 0)), mode="reflect")
    rows = [padded[k : k + len(values)] for k in range(width)]
    for last in range(width - 1, width // 2 - 1, -1):
        for k in range(last):
            rows[k : k + 2] = np.minimum(rows[k], rows[k + 1]), np.maximum(rows[k], rows[k + 1])
    return rows[width // 2]


class Match(NamedTuple):
    offset: NDArray[np.float64]
    accepted: bool
    shared: float
    """The share of the features that the two frames have in common."""
    brightness: float
    """Of the shared sources in the frame, over that in the reference."""
    sources: int
    """How many clear sources the two have in common."""


def correlate(reference: Features, frame: Features, search: Box) -> Match:
    """Find where the reference's features lie within the frame's box ``search``."""
    template, image = reference.values, frame.on(search).values
    step = -(-max(template.shape) // _SEARCH_SIZE)
    surface = _correlation(*(_binned(_without_noise(a), step) for a in (template, image)))
    peaks = np.flatnonzero(surface >= spread(spread(surface, np.maximum), np.maximum))
    peaks = peaks[np.argsort(-surface.flat[peaks], kind="stable")[:_CANDIDATES]]

    rows, columns = np.nonzero(template > SIGNIFICANT)
    stride = 1 + len(rows) // _CHECKED_PIXELS
    rows, columns = rows[::stride], columns[::stride]
    own = template[rows, columns]
    limit = np.subtract(image.shape, template.shape)

    def counterpart(lag: NDArray[Any]) -> NDArray[Any]:
        y, x = np.clip(lag, 0, limit)
        return image[rows + y, columns + x]

    def product(lag: NDArray[Any]) -> float:
        return float(own @ counterpart(lag))

    def likeness(lag: NDArray[Any]) -> float:
        other = counterpart(lag)
        return float(own * np.exp(-0.5 * ((own - other) / _LIKENESS) ** 2) @ np.maximum(other, 0))

    around = np.array(list(np.ndindex(2 * step - 1, 2 * step - 1))) - (step - 1)
    lags = [max(step * np.array(divmod(p, surface.shape[1])) + around, key=product) for p in peaks]
    scores = np.array([likeness(lag) for lag in lags])
    lag = lags[int(scores.argmax())]
    rivals = [s for s, other in zip(scores, lags, strict=True) if np.abs(other - lag).max() > 3]
    other = counterpart(lag)
    covered = other != 0
    lag = np.clip(lag, 0, limit)
    aligned = frame.on(Box.of(template.shape).shifted(search.x0 + lag[1], search.y0 + lag[0]))
    beneath = aligned.values
    power = own[covered] @ own[covered] * np.sum(beneath[beneath > SIGNIFICANT] ** 2) / stride
    shared = product(lag) / np.sqrt(power) if power > 0 else 0.0
    alone = scores.max() > _MARGIN * max(rivals, default=0) and np.sum(other > SIGNIFICANT) >= 2
    fraction = [
        _vertex(*(product(lag + k * axis) for k in (-1, 0, 1))) for axis in np.eye(2, dtype=int)
    ]
    dy, dx = lag + fraction + np.subtract(search[::2], reference.box[::2])
    accepted = bool(alone or shared > _MOST)
    return Match(np.array([dx, dy]), accepted, float(shared), *_compare(reference, aligned))


def _without_noise(values: NDArray[Any]) -> NDArray[Any]:
    """Shrink the values, or the noise of a large blank area would drown a lone source."""
    return values - np.clip(values, -SIGNIFICANT / 2, SIGNIFICANT / 2)


def _binned(values: NDArray[Any], step: int) -> NDArray[Any]:
    for axis in range(2 * (step > 1)):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], step), axis)
    return values


def _correlation(template: NDArray[Any], image: NDArray[Any]) -> NDArray[Any]:
    """Return the sum of products for each place of the template's corner in the image."""
    shape = [fft.next_fast_len(size, real=True) for size in image.shape]
    whole = fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(template, shape).conj(), shape)
    ny, nx = np.subtract(image.shape, template.shape) + 1
    return whole[:ny, :nx]


def _vertex(before: float, peak: float, after: float) -> float:
    curvature = 2 * peak - before - after
    return float(np.clip((after - before) / (2 * curvature), -1, 1)) if curvature > 0 else 0.0


def _compare(reference: Features, frame: Features) -> tuple[float, int]:
    """Return the typical ratio of the fluxes of the clear sources in both, and their number."""
    clear = np.minimum(reference.values, frame.values) > _CLEAR
    labels, count = ndimage.label(spread(clear, np.logical_or))
    inside = labels > 0
    own, other = (np.bincount(labels[inside], f.light[inside]) for f in (reference, frame))
    usable = (own > 0) & (other > 0)
    ratios = other[usable] / own[usable]
    return float(np.median(ratios)) if len(ratios) >= _RATIO_SOURCES else 1.0, count
