"""The true sky noise in apertures, against that which the weight map states.

A result is a weighted sum of independent input pixels. So a sum over it has the variance
sum_i u_i^2 s_i^2, where u_i is the weight that reaches input pixel i, whose sky variance is s_i^2.
That is worked out exactly, for circles at a few typical places. The largest circle sets the scale
of the weight map, and the smaller ones show how neighbouring pixels share their noise: this is the
ratio R of Fruchter & Hook 2002, PASP 114, 144.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from .._core.geometry import Box
from .coverage import Coverage

Array = NDArray[np.float64]
Patch = tuple[Box, Array]

# The radii that are measured, in input pixels. The factor changes by under 2% beyond the last.
_RADII = np.array([0.5, 1, 2, 4, 8, 16])
# The table reaches at least this many output pixels, and no circle is larger than the second.
_LEAST_REACH, _LARGEST = 20, 128
# Circles of one radius are solved together, this many input pixels apart and with random signs.
_GAP = 4.0
# Places along each axis among which the typical ones are chosen, and the most that are measured.
_CANDIDATES, _PLACES = 15, 3
# A place is typical if its depth is this near to the median one.
_LIKE_MEDIAN = 0.1


@dataclass(frozen=True, eq=False)
class Noise:
    """What the weights of the solve do to the sky's noise."""

    excess: float
    """The true variance of a large aperture, over that of a plain average of the frames."""
    radius: Array
    factor: Array
    """The true noise in a circle of each radius, over that which the weight map states."""


def typical_places(coverage: Coverage) -> Array:
    """Return the (x, y) of some pixels at which a result has about its median depth, best first."""
    sides = np.array(coverage.shape[::-1])
    steps = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES
    pixels = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * sides - 0.5
    depth = coverage.weights_at(pixels).sum(axis=1)
    if not depth.any():  # the frames are small islands on the grid
        frames = coverage.frames
        centres = [own(f.box.centre) for own, f in zip(frames.maps, frames.frames, strict=True)]
        pixels = np.clip(coverage.grid.locate(centres[:: 1 + len(centres) // 64]), 0, sides - 1)
        if not (depth := coverage.weights_at(pixels).sum(axis=1)).any():
            return np.empty((0, 2))
    median = np.sort(depth[depth > 0])[np.count_nonzero(depth) // 2]
    pixels = pixels[np.abs(depth / median - 1) <= _LIKE_MEDIAN]
    # The best have that depth all round, and the rest of the order spreads them over the field.
    around = pixels[:, None] + _radii(coverage)[-1] * np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    depths = coverage.weights_at(around.reshape(-1, 2)).sum(axis=1).reshape(-1, 4)
    inside = ((around >= 0) & (around < sides)).all(axis=2)
    misses = np.sum(~inside | (np.abs(depths / median - 1) > _LIKE_MEDIAN), axis=1)
    return pixels[np.lexsort((np.random.default_rng(0).random(len(pixels)), misses))]


def patches_at(coverage: Coverage, places: Array) -> list[Box]:
    """Return boxes for the largest circle, at the first places that have good pixels."""
    reach, whole = int(_radii(coverage)[-1]) + 1, Box.of(coverage.shape)
    # Dither phases hardly change over a small image.
    wanted = min(max(np.prod(coverage.shape) // (8 * reach) ** 2 * 2 + 1, 1), _PLACES)
    boxes = []
    for x, y in places.round():
        box = Box(0, 1, 0, 1).shifted(x, y).grown(reach).overlap(whole)
        if coverage.over(box).weight.any():
            boxes.append(box)
        if len(boxes) == wanted:
            break
    return boxes


def measure_noise(
    coverage: Coverage,
    boxes: Sequence[Box],
    stated: Callable[[Box], Array],
    true: Callable[[Sequence[Patch]], Array],
) -> Noise:
    """Compare the ``stated`` variances of pixels with the ``true`` ones of weighted sums."""
    radii, rng = _radii(coverage), np.random.default_rng(0)
    table = np.arange(1.0, max(_LEAST_REACH, radii[-1]) + 1)
    patches, expected = [], []
    for box in boxes:
        variance = stated(box)
        for radius in radii:
            circles = _circles(box.shape, radius, _GAP * coverage.subsample, rng) * (variance > 0)
            patches.append((box, circles))
            expected.append(np.sum(np.abs(circles) * variance))
    with np.errstate(invalid="ignore"):
        ratios = (true(patches) / expected).reshape(-1, len(radii)) if patches else np.empty((0, 1))
    if not len(ratios := ratios[(ratios > 0).all(axis=1)]):
        return Noise(1.0, table, np.full(len(table), np.nan))
    ratios = np.median(ratios, axis=0)
    curve = PchipInterpolator(np.log(radii), np.sqrt(ratios / ratios[-1]))
    return Noise(float(ratios[-1]), table, curve(np.log(np.minimum(table, radii[-1]))))


def point_source_error(
    psf: Array, boxes: Sequence[Box], true: Callable[[Sequence[Patch]], Array]
) -> float:
    """Return the sky's error on a faint star's flux, when that is fitted with the PSF."""
    patches = []
    for box in boxes:
        x, y = box.centre
        around = Box.of(psf.shape).shifted(int(x) - psf.shape[1] // 2, int(y) - psf.shape[0] // 2)
        part = around.overlap(box)
        patches.append((part, psf[part.within(around)] / np.sum(psf[part.within(around)] ** 2)))
    variances = true(patches) if patches else np.empty(0)
    return float(np.sqrt(np.median(variances[variances > 0]))) if variances.any() else np.nan


def _radii(coverage: Coverage) -> Array:
    """Return those to measure, in output pixels."""
    radii = np.minimum(_RADII * coverage.subsample, _LARGEST)
    return np.unique([1.0, 2.0, *np.maximum(radii.round(), 1)])


def _circles(shape: tuple[int, int], radius: float, gap: float, rng: np.random.Generator) -> Array:
    """Return an image of as many circles as fit, each at a random phase and with a random sign."""
    image, pitch = np.zeros(shape), 2 * radius + 1 + gap
    counts = [max(int((side + gap) // pitch), 1) for side in shape]
    # Each pixel's share of a circle is the mean over 4 x 4 points, each with a soft edge.
    within, reach = (np.arange(4) - 1.5) / 4, int(radius) + 2
    for index in np.ndindex(*counts):
        steps = np.subtract(index, np.subtract(counts, 1) / 2)
        y, x = np.subtract(shape, 1) / 2 + steps * pitch + rng.uniform(-0.5, 0.5, 2)
        box = Box(0, 1, 0, 1).shifted(round(x), round(y)).grown(reach).overlap(Box.of(shape))
        down = (np.arange(box.y0, box.y1)[:, None] + within - y)[:, :, None, None]
        distance = np.hypot(down, np.arange(box.x0, box.x1)[:, None] + within - x)
        shares = np.clip(4 * (radius - distance) + 0.5, 0, 1).mean(axis=(1, 3))
        image[box.slices] += rng.choice((-1, 1)) * shares
    return image
