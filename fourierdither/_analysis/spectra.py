"""Power spectra of whole images, in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .masked_image import MaskedImage


@dataclass(frozen=True)
class Spectrum:
    """Power in the order of `scipy.fft.fft2`, scaled so that white noise gives its variance."""

    power: NDArray[np.float64]
    noise: float | None
    """The mean variance of the pixels, weighted as they were for the power."""


def mean_spectrum(planes: MaskedImage, tile: tuple[int, int]) -> Spectrum:
    """Average the power over tapered tiles that overlap by half (Welch's method).

    Bad pixels have no weight. If all are bad, the power is zero.
    """
    taper = np.outer(*(np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 for size in tile))
    tops, lefts = (_starts(size, step) for size, step in zip(planes.data.shape, tile, strict=True))

    def row_of_tiles(array: NDArray[Any], top: int) -> NDArray[Any]:
        return sliding_window_view(array, tile)[top, lefts]

    half = np.zeros((tile[0], tile[1] // 2 + 1))
    noise = total = 0.0
    for top in tops:
        bad = row_of_tiles(planes.bad, top)
        weights = np.where(bad, 0, taper)
        values = np.where(bad, 0, row_of_tiles(planes.data, top)) * weights
        sums = np.maximum(weights.sum(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
        values -= weights * (values.sum(axis=(1, 2), keepdims=True) / sums)
        half += np.sum(np.abs(fft.rfft2(values)) ** 2, axis=0)
        total += np.sum(weights**2)
        if planes.variance is not None:
            noise += np.sum(np.where(bad, 0, row_of_tiles(planes.variance, top)) * weights**2)
    total = total or 1.0
    mirrored = half[-np.arange(tile[0]), (tile[1] - 1) // 2 : 0 : -1]
    power = np.hstack([half, mirrored]) / total
    return Spectrum(power, None if planes.variance is None else noise / total)


def _starts(size: int, tile: int) -> NDArray[np.intp]:
    count = 1 + int(np.ceil(2 * (size - tile) / tile))
    return np.linspace(0, size - tile, count).round().astype(np.intp)
