"""The passes of a `Forecast` over all of its samples, and over all of its places.

Look-ups by place are kept apart from the arithmetic, so that the latter runs on vectors.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined, kernel
from .._scene.cutouts import Cutouts

Values = NDArray[np.float32]
Places = NDArray[np.int32]
Three = tuple[Values, Values, Values]

# A star's peak pixel exceeds the rough scene by at most this many times that scene's contrast.
STAR_OVERSHOOT = 4.0
# Noise alone gives the rough scene about this contrast, in sigmas.
NOISE_CONTRAST = 2.5
# Below this contrast, in sigmas, the nearest samples predict as well as a wide window.
QUIET = 6.0
# Diffraction rings, which a smooth model lacks, vary by about this share of the nearest peak.
RINGS = 0.15
# A source's say in the scene's strength fades by this factor with each pixel beyond the second.
_FADE, _FADE_REACH = np.float32(0.45), 4
# The samples that are looked up at a time.
CHUNK = 1024
_ZERO, _HALF, _ONE, _NONE = np.array([0, 0.5, 1, -np.inf], np.float32)


@inlined
def _most(a: np.float32, b: np.float32) -> np.float32:
    """Return the larger; the second if the first is NaN."""
    return a if a > b else b


@inlined
def _least(a: np.float32, b: np.float32) -> np.float32:
    return a if a < b else b


@kernel
def place_samples(
    cutouts: Cutouts, place: Places, room: Values, sums: Values, sigma: Values
) -> None:
    """Write each sample's place, and each place's sigma. ``sums`` is zeros, two for each place."""
    height, width = sigma.shape
    right, top = np.float32(width - 1), np.float32(height - 1)
    for first in range(0, len(place), CHUNK):
        start, count = np.uint64(first), np.uint64(min(CHUNK, len(place) - first))
        for i in range(count):
            x = np.int32(_least(_most(cutouts.x[start + i] + _HALF, _ZERO), right))
            y = np.int32(_least(_most(cutouts.y[start + i] + _HALF, _ZERO), top))
            place[start + i] = y * width + x
        for i in range(count):
            weight = _ONE / cutouts.variance[start + i]
            room[0, i] = _ZERO if cutouts.bad[start + i] else _ONE
            room[1, i] = _ZERO if cutouts.bad[start + i] else weight
        for i in range(count):
            at = np.uint32(place[start + i])
            sums[0, at] += room[0, i]
            sums[1, at] += room[1, i]
    for row in range(height):
        for column in range(width):
            n = np.uint64(row * width + column)
            mean = sums[0, n] / sums[1, n]
            sigma[row, column] = np.sqrt(mean if sums[0, n] > _ZERO else _ONE)


@kernel
def measure_excess(
    cutouts: Cutouts,
    typical: NDArray[np.float64],
    place: Places,
    scene: Values,
    sigma: Values,
    room: Values,
    out: Values,
) -> None:
    """Write how many sigmas each good sample lies above a flat image of the scene."""
    for k in range(len(cutouts.frame)):
        usual, end = np.float32(typical[k]), cutouts.start[k + 1]
        for first in range(cutouts.start[k], end, CHUNK):
            start, count = np.uint64(first), np.uint64(min(CHUNK, end - first))
            for i in range(count):
                at = np.uint32(place[start + i])
                room[0, i], room[1, i] = scene[at], sigma[at]
            for i in range(count):
                # A hit may have raised its own variance.
                limit = _most(usual, (room[1, i] + room[1, i]) * room[1, i])
                variance = _least(cutouts.variance[start + i], limit)
                excess = (cutouts.value[start + i] - room[0, i]) / np.sqrt(variance)
                out[start + i] = _ZERO if cutouts.bad[start + i] | np.isnan(excess) else excess


@kernel
def add_mismatch(
    cutouts: Cutouts, shares: NDArray[np.float64], place: Places, amplitude: Values, out: Values
) -> None:
    """Write each sample's variance plus the square of its cutout's share of the amplitude."""
    for k in range(len(cutouts.frame)):
        share, end = np.float32(shares[k]), cutouts.start[k + 1]
        for sample in range(np.uint64(cutouts.start[k]), np.uint64(end)):
            error = share * amplitude[np.uint32(place[sample])]
            out[sample] = error * error + cutouts.variance[sample]


@kernel
def _widen(image: Values, width: int, pairs: Values, out: Values) -> None:
    """Write the most of each pixel of a flat image and its eight neighbours; it may be ``out``."""
    size, one, step = len(image), np.uint64(1), np.uint64(width)
    for i in range(np.uint64(size - 2)):
        pairs[i + one] = _most(_most(image[i], image[i + one]), image[i + one + one])
    for first in range(0, size, width):
        last = first + width - 1
        pairs[first] = _most(image[first], image[first + 1])
        pairs[last] = _most(image[last], image[last - 1])
    for i in range(np.uint64(size - 2 * width)):
        out[i + step] = _most(_most(pairs[i], pairs[i + step]), pairs[i + step + step])
    for first in range(width):
        last = size - 1 - first
        out[first] = _most(pairs[first], pairs[first + width])
        out[last] = _most(pairs[last], pairs[last - width])


@kernel
def measure_contrasts(
    given: Three, width: int, room: Three, found: Three, quiet: NDArray[np.bool_]
) -> None:
    """From flat images of the (scene, highest, sigma), write the (near, contrast, amplitude)."""
    (scene, highest, sigma), (near, full, far), (top, dip, pairs) = given, found, room
    size, noise = len(scene), np.float32(NOISE_CONTRAST)
    for i in range(size):
        top[i], dip[i] = _most(scene[i], _NONE), _most(-scene[i], _NONE)
    for span in (near, far):
        _widen(top, width, pairs, top)
        _widen(dip, width, pairs, dip)
        for i in range(size):
            span[i] = _most(top[i] + dip[i] - noise * sigma[i], _ZERO)
    # Add the peaks that the rough scene shaves off, and the sources further away.
    for i in range(size):
        top[i] = _least(_most(highest[i] - scene[i], _ZERO), np.float32(STAR_OVERSHOOT) * far[i])
    for _ in range(2):
        _widen(top, width, pairs, top)
    for i in range(size):
        full[i] = far[i] + top[i]
    for _ in range(_FADE_REACH):
        _widen(full, width, pairs, top)
        for i in range(size):
            full[i] = _most(full[i], _FADE * top[i])
    for i in range(size):
        quiet[i] = far[i] < np.float32(QUIET) * sigma[i]
    for i in range(size):
        plain, wide = far[i], full[i]
        full[i] = contrast = _most(
            plain if plain < np.float32(QUIET / 2) * sigma[i] else wide, sigma[i]
        )
        far[i] = _most(near[i], np.float32(RINGS) * (contrast - sigma[i]))
