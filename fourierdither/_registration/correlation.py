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
# A match is accepted if it beats every other by this factor, or shares most of the features.
_MARGIN = 1.4
_MOST = 0.5


@dataclass(frozen=True)
class Features:
    """A box of a frame with hits and hot pixels removed, and with bright sources toned down."""

    box: Box
    values: NDArray[np.float32]
    sigma: float

    @classmethod
    def of(cls, frame: Frame, box: Box) -> Features:
        box = box.overlap(frame.box)
        sigma = np.sqrt(frame_noise(frame))
        values = np.empty(box.shape)
        frame.read_data(box, frame.sky, values)
        values = (values / sigma).astype(np.float32)
        if box.empty:
            return cls(box, values, sigma)
        good = ~frame.read_bad(box)
        weight = good.astype(np.float32)
        if not good.all():
            values = np.where(good, values, _local_mean(values, weight, 3))
        values = np.arcsinh(_median_of_three(_median_of_three(values).T).T)
        weight = spread(good, np.logical_or).astype(np.float32)
        return cls(
            box, (values - _local_mean(values * weight, weight, _BACKGROUND)) * weight, sigma
        )

    def on(self, box: Box) -> NDArray[np.float32]:
        """Return the values over any box; zero where there are none."""
        inside = box.overlap(self.box)
        values = np.zeros(box.shape, np.float32)
        values[inside.within(box)] = self.values[inside.within(self.box)]
        return values


def _local_mean(values: NDArray[Any], weight: NDArray[Any], size: int) -> NDArray[Any]:
    total, count = (ndimage.uniform_filter(a, size, mode="constant") for a in (values, weight))
    return total / np.maximum(count, 0.5 / size**2)


def _median_of_three(values: NDArray[Any]) -> NDArray[Any]:
    padded = np.pad(values, ((1, 1), (0, 0)), mode="reflect")
    above, below = padded[:-2], padded[2:]
    return np.minimum(np.maximum(values, np.minimum(above, below)), np.maximum(above, below))


class Match(NamedTuple):
    offset: NDArray[np.float64]
    accepted: bool
    shared: float
    """The share of the features that the two frames have in common."""
    brightness: float
    """Of the shared sources in the frame, over that in the reference."""


def correlate(reference: Features, frame: Features, search: Box) -> Match:
    """Find where the reference's features lie within the frame's box ``search``."""
    template, image = reference.values, frame.on(search)
    step = -(-max(template.shape) // _SEARCH_SIZE)
    surface = _correlation(_binned(template, step), _binned(image, step))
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
    beneath = image[lag[0] :, lag[1] :][: template.shape[0], : template.shape[1]]
    power = own[covered] @ own[covered] * np.sum(beneath[beneath > SIGNIFICANT] ** 2) / stride
    shared = product(lag) / np.sqrt(power) if power > 0 else 0.0
    alone = scores.max() > _MARGIN * max(rivals, default=0) and np.sum(other > SIGNIFICANT) >= 2
    fraction = [
        _vertex(*(product(lag + k * axis) for k in (-1, 0, 1))) for axis in np.eye(2, dtype=int)
    ]
    dy, dx = lag + fraction + np.subtract(search[::2], reference.box[::2])
    ratio = _brightness(own, other) * frame.sigma / reference.sigma
    return Match(np.array([dx, dy]), bool(alone or shared > _MOST), float(shared), ratio or 1.0)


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


def _brightness(own: NDArray[Any], other: NDArray[Any]) -> float:
    """Return the ratio of the signals behind two sets of features; 0 if too few are bright."""
    bright = (own + other > 5 * SIGNIFICANT) & (other > SIGNIFICANT)
    return float(np.exp(np.median((other - own)[bright]))) if bright.sum() >= 30 else 0.0
