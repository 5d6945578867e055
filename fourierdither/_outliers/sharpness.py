"""Pixels that are too sharp to be light from the sky.

Any scene is a sum of PSFs, so a pixel's two neighbours along an axis hold at least the share

    spill = 2 PSF(1 px) / PSF(0)

of its height over the sky. A hit or a hot pixel need not. This takes no second frame, so it also
finds hits that coincide, and hot pixels that a slow drift leaves at one place on the sky. It is the
idea of van Dokkum 2001, PASP 113, 1420, with the limit taken from the frame's own PSF.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.geometry import Box
from .._scene.covariance import least_eigenvalue
from .._scene.cutouts import Cutouts, FrameSet
from .neighbours import SIDES, beside

# A field may hold sharper stars than its PSF model knows of. Those of 1.3 px FWHM spill this much.
_MOST_SPILL = 0.4
# In sigmas: a lower peak cannot be judged by its shape, since its neighbours' noise is two of them.
_LEAST_PEAK = 6.0
# Hot pixels are sought in at most so many frames of a detector, and so many rows at a time.
_MOST_FRAMES, _ROWS = 16, 128


def least_spill(frame: Frame) -> float:
    """Return a third of the spill of the frame's sharpest star; 0 without a PSF."""
    if frame.profile is None or frame.pixel_map is None:
        return 0.0
    places = np.vstack([frame.pixel_map.outline(frame.box), frame.pixel_map(frame.box.centre)])
    blur = least_eigenvalue(frame.blur.at(places)).min() * np.array([1, 0, 1])
    side = np.linalg.norm(frame.pixel_map.matrix, axis=0).max()
    share = frame.profile.at(side, 0, blur) / frame.profile.at(0, 0, blur)
    return min(2 * float(share) / 3, _MOST_SPILL)


def too_sharp(
    cutouts: Cutouts, spill: NDArray[np.float64], typical: NDArray[np.float64]
) -> NDArray[np.intp]:
    """Return the samples that spill too little along one axis, given each cutout's limit."""
    peaks = [np.empty(0, np.intp)]
    for k in np.flatnonzero(spill).tolist():
        values, width = cutouts.image(cutouts.value, k), cutouts.boxes[k, 3] - cutouts.boxes[k, 2]
        peaks.append(
            cutouts.start[k] + _peaks(values.ravel(), width, _LEAST_PEAK * typical[k] ** 0.5)
        )
    samples = np.concatenate(peaks)
    near, owner = (
        beside(cutouts, samples, np.concatenate([SIDES, 2 * SIDES])),
        cutouts.owners(samples),
    )
    values = np.where(cutouts.bad[near], np.nan, cutouts.value[near])
    sky = np.fmin.reduce(values[4:])
    height = cutouts.value[samples] - sky
    sides = np.fmin(values[0] + values[1], values[2] + values[3]) - 2 * sky
    # A hit may have raised its own variance, but not that of all its neighbours.
    sigma = np.sqrt(np.maximum(cutouts.variance[near[4:]].min(axis=0), typical[owner]))
    is_sharp = (height > _LEAST_PEAK * sigma) & (sides + 2 * sigma < spill[owner] * height)
    return samples[is_sharp & ~cutouts.bad[samples]]


def _peaks(flat: NDArray[np.float32], width: int, height: float) -> NDArray[np.intp]:
    """Return the pixels of a flat image that lie so far above two opposite neighbours."""
    sides = flat[: -2 * width] + flat[2 * width :]
    middle = np.s_[width : width + len(sides)]
    np.minimum(sides, flat[width - 1 :][: len(sides)] + flat[width + 1 :][: len(sides)], out=sides)
    sides *= -0.5
    sides += flat[middle]
    return np.flatnonzero(sides > np.float32(height)) + width


def find_hot_pixels(
    frames: FrameSet,
    area: Box,
    spill: NDArray[np.float64],
    noise: NDArray[np.float64],
    sigmas: float,
) -> Iterator[tuple[int, NDArray[np.uint32]]]:
    """Yield each frame with the flat indices of the pixels that are too sharp in most frames.

    ``noise`` is each frame's variance on blank sky. Together, the frames show pixels that are too
    faint to find in one. Those matter only where they add up, on a detector that hardly moves.
    """
    for numbers in _lingering_detectors(frames):
        chosen = [
            numbers[k]
            for k in np.linspace(0, len(numbers) - 1, min(len(numbers), _MOST_FRAMES), dtype=int)
        ]
        if not (limit := float(spill[chosen].min())):
            continue
        first, sigma = frames.frames[numbers[0]], float(np.sqrt(np.median(noise[chosen])))
        box = frames.maps[numbers[0]].pixels_under(area).overlap(first.box)
        for strip in () if box.empty else box.split(_ROWS, box.shape[1]):
            around = strip.grown(2)
            stack = np.array([_read(frames, n, around) for n in chosen])
            y, x = _hot(stack, limit, sigma, sigmas)
            pixels = ((y + around.y0) * first.data.shape[1] + x + around.x0).astype(np.uint32)
            yield from ((n, pixels) for n in numbers)


def _lingering_detectors(frames: FrameSet) -> Iterator[list[int]]:
    """Yield the frames of each detector, if most of them lie within a pixel of another."""
    detectors, chips = defaultdict(list), Counter[int]()
    for n, frame in enumerate(frames.frames):
        if frames.weights[n] > 0:
            detectors[frame.data.shape, chips[frame.exposure]].append(n)
        chips[frame.exposure] += 1
    for numbers in (numbers for numbers in detectors.values() if len(numbers) > 2):
        centre = frames.frames[numbers[0]].box.centre
        places = np.array([frames.maps[n](centre) / frames.pixel_sides[n] for n in numbers])
        if np.median(KDTree(places).query(places, [2], p=np.inf)[0]) < 1:
            yield numbers


def _read(frames: FrameSet, n: int, box: Box) -> NDArray[np.float32]:
    """Return a box of a frame's pixels in the set's unit, with NaN where they are bad."""
    values = np.empty(box.shape, np.float32)
    frame = replace(frames.frames[n], scale=frames.frames[n].scale / frames.unit, fills=None)
    frame.read_data(box, frames.level / frames.unit, values)
    values[frame.read_bad(box)] = np.nan
    return values


def _hot(
    stack: NDArray[np.float32], spill: float, sigma: float, sigmas: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the (y, x) of the hot pixels of a stack, but for those in its rim of two pixels."""
    # The median's noise is 1.25 times the mean's. It is NaN where most frames are bad.
    middle, error = (len(stack) - 1) // 2, 1.25 / np.sqrt(len(stack))
    median, width = np.sort(stack, axis=0)[middle].ravel(), stack.shape[2]
    peaks = _peaks(median, width, sigmas * error * sigma)
    y, x = np.divmod(peaks, width)
    peaks = peaks[(y > 1) & (y < stack.shape[1] - 2) & (x > 1) & (x < width - 2)]
    steps = SIDES @ [[1], [width]]
    sky = np.fmin.reduce(median[peaks + 2 * steps])
    # The median of a moving star can be sharper than the star, so each frame is judged by itself.
    values = stack.reshape(len(stack), -1)
    lack = spill * (values[:, peaks] - sky) - (values[:, peaks + steps] - sky).sum(axis=1) / 2
    is_hot = np.sort(lack, axis=0)[middle] > sigmas * error * sigma
    return np.divmod(peaks[is_hot], width)
