"""A check that given offsets are meant as we mean them, since other programs differ."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._core.errors import Rank, warn
from .._core.frame import Frame
from .._core.geometry import Box, OffsetField

# The check sees at most this many frames, over a central square of this side in pixels.
_FRAMES = 6
_SIDE = 256
_TAPS = np.arange(-2, 4)
# Light counts from this many sigmas of the smoothed sky, and a source must reach as far again.
_FLOOR = 4.0
# Aligned frames share 0.9 of their light's power, or 0.65 with 2% masked; a pixel apart, 0.4.
_ALIGNED = 0.6
_MARGIN = 0.25
_MISREADINGS = {
    "their signs reversed": lambda offsets: -offsets,
    "dx and dy exchanged": lambda offsets: offsets[:, ::-1],
    "dx and dy exchanged and their signs reversed": lambda offsets: -offsets[:, ::-1],
    "the sign of dx reversed": lambda offsets: offsets * [-1, 1],
    "the sign of dy reversed": lambda offsets: offsets * [1, -1],
}


def check_convention(frames: Sequence[Frame], field: OffsetField, region: Box) -> bool:
    """Warn if the sources line up only once the offsets are read in another way, and say if so."""
    if len(frames) < 2 or region.empty:
        return False
    chosen = np.unique(np.linspace(0, len(frames) - 1, _FRAMES).astype(int))
    few = [frames[n] for n in chosen]
    x, y = region.centre
    offsets = field.at(x, y)[chosen]
    box = Box.of((_SIDE, _SIDE)).shifted(int(x) - _SIDE // 2, int(y) - _SIDE // 2).overlap(region)
    given = _agreement(few, offsets, box)
    if given > 1 - _MARGIN:
        return False
    others = {name: _agreement(few, read(offsets), box) for name, read in _MISREADINGS.items()}
    best = max(others, key=others.__getitem__)
    if misread := others[best] > max(_ALIGNED, given + _MARGIN):
        warn(
            f"the sources do not line up at the given offsets, but they do with {best}. A source "
            "at (x, y) in the reference must be at (x + dx, y + dy) in each frame.",
            Rank.CAUSE,
        )
    return misread


def _agreement(frames: list[Frame], offsets: NDArray[np.float64], box: Box) -> float:
    """Return the power of the light in every frame, over that of the light in half of them."""
    images = np.array(
        [_smoothed(f, offset, box) for f, offset in zip(frames, offsets, strict=True)]
    )
    sample = images[:, ::4, ::4]
    centres = np.median(sample, axis=(1, 2), keepdims=True)
    floor = _FLOOR * 1.4826 * np.median(np.abs(sample - centres), axis=(1, 2)).max()
    images -= centres + floor
    if not images.min(axis=0).max() > floor:
        return 0.0
    light = np.sort(np.maximum(images[:, (images > 0).sum(axis=0) > 1], 0), axis=0)
    light /= light.max()
    return float(np.sum(light[0] ** 2) / max(np.sum(light[len(light) // 2] ** 2), 1e-300))


def _smoothed(frame: Frame, offset: NDArray[np.float64], box: Box) -> NDArray[np.float64]:
    """Return a frame on the reference's pixels, under a Gaussian that hides its aliases."""
    whole = np.floor(offset)
    around = box.shifted(*whole).grown(_TAPS[-1])
    image = np.empty(around.shape)
    frame.read_data(around, frame.sky, image)
    for fraction, size in zip((offset - whole)[::-1], box.shape, strict=True):
        weights = np.exp(-((_TAPS - fraction) ** 2) / 2)
        weights /= weights.sum()
        starts = _TAPS + _TAPS[-1]
        image = np.tensordot(weights, [image[s : s + size] for s in starts], 1).T
    return image
