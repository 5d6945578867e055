"""Where a source lies: at the peak of the frame, once that is smoothed by a round window.

This holds for a star, a blend or a galaxy alike. It is the same point of the scene at any roll, and
a window a few pixels wide lets almost none of the aliases through.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import kernel

Array = NDArray[Any]

# The radius of the window in which sources are first measured, in pixels. A smaller one lets more
# aliases in, and a larger one more noise.
USUAL_RADIUS = 4.5
# A pixel's weight is (1 - r^2 / radius^2) to this power: nearly a Gaussian, but with an end.
_POWER = 5
# Newton's method, and the filling of a hole from its rim, take at most this many steps.
_STEPS = 8


class Peaks(NamedTuple):
    """Each array has a row for each stamp."""

    centre: Array
    """(x, y) from the middle of the stamp; NaN if there is no peak."""
    covariance: Array
    flux: Array
    width: Array
    """The sigma of a Gaussian that is as sharp, in pixels."""
    roundness: Array
    """The least curvature over the greatest."""


def find_peaks(stamps: Array, variance: Array | float, start: Array, radius: Array) -> Peaks:
    """Climb to the nearest peak in each of (M, n, n) stamps, whose sky has been taken off."""
    found, noise = np.empty((len(stamps), 9)), np.empty(stamps.shape, np.float32)
    noise[...] = variance
    found[:, :2], found[:, 2] = start, radius
    _climb(np.ascontiguousarray(stamps, np.float32), noise, found)
    with np.errstate(all="ignore"):
        light, least, most = found[:, 6:].T
        sharpness = np.clip((least + most) / (2 * light), 0.01, 1)
        width = radius * np.sqrt((1 / sharpness - 1) / (2 * _POWER + 1))
        covariance = found[:, [3, 4, 4, 5]].reshape(-1, 2, 2)
        return Peaks(found[:, :2], covariance, light / sharpness, width, least / most)


@kernel
def _climb(stamps: Array, variance: Array, found: Array) -> None:
    """Fill rows that begin (x, y, radius) with the peak, its covariance, light and curvatures."""
    side = stamps.shape[1]
    for m in range(len(stamps)):
        x, y, radius = found[m, 0], found[m, 1], found[m, 2]
        for _ in range(_STEPS):
            light = px = py = a = b = c = nxx = nxy = nyy = 0.0
            for row in range(side):
                v = (row - side // 2 - y) / radius
                for column in range(side):
                    u = (column - side // 2 - x) / radius
                    inside = 1 - u * u - v * v
                    if inside > 0:
                        slope, value = inside ** (_POWER - 1), stamps[m, row, column]
                        weight, bend = slope * inside, 2 * _POWER * slope * value
                        part, noise = weight * value, weight * weight * variance[m, row, column]
                        light, px, py = light + part, px + u * part, py + v * part
                        a, b, c = a - bend * u * u, b - bend * u * v, c - bend * v * v
                        nxx, nxy, nyy = (
                            nxx + noise * u * u,
                            nxy + noise * u * v,
                            nyy + noise * v * v,
                        )
            a, c = a + light, c + light
            gap = np.sqrt((a - c) ** 2 / 4 + b * b)
            least, most, scale = (a + c) / 2 - gap, (a + c) / 2 + gap, radius / (a * c - b * b)
            a, b, c = c * scale, -b * scale, a * scale  # the inverse of the curvature
            dx, dy = a * px + b * py, b * px + c * py
            if not least > 0:
                dx, dy = px * radius / abs(most), py * radius / abs(most)
            length = np.sqrt(dx * dx + dy * dy) / radius
            if not length > 1e-6:
                break
            stride = max(1.0, _POWER * length)
            x, y = x + dx / stride, y + dy / stride
        if not (least > 0 and length < 0.01):
            x = y = np.nan
        found[m, 0], found[m, 1], found[m, 6], found[m, 7], found[m, 8] = x, y, light, least, most
        found[m, 3] = a * a * nxx + 2 * a * b * nxy + b * b * nyy
        found[m, 4] = a * b * nxx + (a * c + b * b) * nxy + b * c * nyy
        found[m, 5] = b * b * nxx + 2 * b * c * nxy + c * c * nyy


def alias_bias(width: Array, radius: Array) -> Array:
    """Return roughly how far aliases can move a peak, in pixels.

    It is 0.03 px for a star of width 0.7 px under the usual window, as measured on simulated
    optics that pass 0.96 cycles per pixel.
    """
    return np.asarray(0.03 * (USUAL_RADIUS / radius) ** 2 * (0.7 / np.maximum(width, 0.5)) ** 4)


def without_sky(stamps: Array) -> Array:
    """Take the median of its rim off each stamp."""
    rim = np.ones(stamps.shape[1:], bool)
    rim[1:-1, 1:-1] = False
    return np.asarray(stamps - np.median(stamps[:, rim], axis=1)[:, None, None])


def fill_holes(images: Array, bad: Array) -> None:
    """Give the bad pixels of (..., ny, nx) images their neighbours' mean, or 0 deep in a hole."""
    ny, nx = images.shape[-2:]
    flat, holes = images.reshape(-1), np.flatnonzero(bad)
    flat[holes], deep = np.nan, holes[:0]
    if len(holes) > bad.size // 16:
        # Most of a wide blank is out of reach, and need not be listed.
        reached = ~bad
        for _ in range(_STEPS):
            last = reached.copy()
            reached[..., 1:] |= last[..., :-1]
            reached[..., :-1] |= last[..., 1:]
            reached[..., 1:, :] |= last[..., :-1, :]
            reached[..., :-1, :] |= last[..., 1:, :]
        holes, deep = np.flatnonzero(bad & reached), np.flatnonzero(~reached)
    x, y = holes % nx, holes // nx % ny
    around = holes + np.array([-1 * (x > 0), 1 * (x < nx - 1), -nx * (y > 0), nx * (y < ny - 1)])
    for _ in range(_STEPS):
        values = flat[around]
        known = np.count_nonzero(values == values, axis=0)
        flat[holes[known > 0]] = np.nansum(values[:, known > 0], axis=0) / known[known > 0]
        holes, around = holes[known == 0], around[:, known == 0]
    flat[holes] = flat[deep] = 0
