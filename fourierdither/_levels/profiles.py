"""The mean levels of a frame's lines, and the part of them that is neither scene nor noise."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from .joint_fit import MAD_TO_SIGMA, Array, row_medians

# Variations over more than this share of the frame are left to the smooth surfaces.
_COARSEST = 1 / 12
# Pixels this many sigma from the median of their strip's line are sources or hits.
_CLIP = 3.0
# Where the scene is this many sigma above the sky, 1% of it would pass for a stripe.
_BRIGHTEST = 60.0
# A strip's line is passed over if its pixels scatter by this many times as much as is usual.
_ROUGHEST = 2.5
# What stands this many sigma above the noise is real: a whole scale, or one place in it.
SIGMAS = 5.5
# Stripes of less than this share of the variance of a line's mean could hardly be reduced.
_LEAST_POWER = 0.4
# A correction may exceed what the frame itself shows by this many sigma, at each scale.
_MOST_COPIED = 1.0


class Profiles(NamedTuple):
    """Means over the blank pixels of each line and strip, in units of the frame's noise."""

    excess: Array
    """The frame less the other frames."""
    scene: Array
    """The other frames."""
    variance: Array
    """That of the excess, from the scatter of its pixels; large if it is only a guess."""
    chance: Array
    """The excess with the middle half of the strip negated. Stripes cancel; stars' wings do not."""


def line_profiles(own: NDArray[np.floating], scene: NDArray[np.floating]) -> Profiles:
    """Average the blank pixels of (lines, strips, places)."""
    scene = np.where(scene < _BRIGHTEST, scene, np.nan)
    difference = own - scene
    middle, level = row_medians(difference), row_medians(scene)
    difference -= middle[..., None]
    scene = scene - level[..., None]
    # A smooth galaxy is wide of its median all along the line, and cancels well enough.
    relief = np.abs(scene)
    kept = relief < _CLIP * np.fmax(MAD_TO_SIGMA * row_medians(relief), 1)[..., None]
    kept &= np.abs(difference) < 1.5 * _CLIP
    # On bright or steep parts of the scene, the frames differ by more than the sky's noise.
    spread = MAD_TO_SIGMA * row_medians(np.abs(difference))
    kept &= (spread < _ROUGHEST * np.fmax(row_medians(spread.ravel()), 1))[..., None]
    difference, scene = np.where(kept, difference, 0), np.where(kept, scene, 0)
    ones = np.ones(own.shape[-1], own.dtype)
    count = np.maximum(kept.astype(own.dtype) @ ones, 1).astype(float)
    enough = count >= len(ones) / 4
    mean, scene, square = (values @ ones / count for values in (difference, scene, difference**2))
    scatter = square - mean**2
    if not enough.any():
        return Profiles(0 * count, 0 * count, np.ones_like(count), 0 * count)
    # Clipping takes a little off the scatter, and adds as much to the error of the mean.
    variance = 1.1 * np.maximum(scatter, max(np.median(scatter[enough]), 1)) / count
    signs = np.where(np.abs(np.linspace(-1, 1, len(ones))) < 0.5, -ones, ones)
    chance = (difference @ signs - mean * (kept.astype(own.dtype) @ signs)) / count
    excess = np.where(enough, middle + mean, 0)
    # A stripe goes on where no other frame can be compared with it.
    of_line = excess.sum(axis=1) / np.maximum(enough.sum(axis=1), 1)
    known = enough.any(axis=1, keepdims=True) & np.ones_like(enough)
    return Profiles(
        _bridged(np.where(enough, excess, of_line[:, None]), known),
        _bridged(level + scene, enough),
        np.where(enough, variance, 1 / 4),
        np.where(enough, chance, 0),
    )


def _bridged(profiles: Array, known: NDArray[np.bool_]) -> Array:
    """Return (lines, strips) with what is not known interpolated between lines."""
    lines = np.arange(len(profiles))
    return np.column_stack(
        [
            np.interp(lines, lines[good], values[good]) if good.any() else 0.0 * lines
            for values, good in zip(profiles.T, known.T, strict=True)
        ]
    )


def unshared(profiles: Profiles) -> Array:
    """Return the significant part of a frame's own profiles that the scene does not explain."""
    haar, level_of = _haar(profiles.excess.shape[1])
    rest = np.stack([profiles.excess @ haar.T, profiles.scene @ haar.T, profiles.chance])
    variance = profiles.variance @ haar.T**2
    found, step = np.zeros_like(variance), 1
    while step <= _COARSEST * len(found):
        padded = np.pad(rest, ((0, 0), (2 * step, 2 * step), (0, 0)), "symmetric")
        taps = enumerate(np.array([1, 4, 6, 4, 1]) / 16)
        smooth = np.asarray(sum(w * padded[:, k * step :][:, : len(found)] for k, w in taps))
        band, rest = rest - smooth, smooth
        # The share of white noise that falls in this band. The other frames were interpolated,
        # which moves some of their noise to the coarser bands.
        share = 0.52 if step == 1 else 0.2 / step
        noise = share * ndimage.uniform_filter1d(variance, 2 * step + 1, axis=0)
        # At the ends the mirrored lines count twice.
        noise[:step] *= 2
        noise[-step:] *= 2
        # Where the seeing differs, the wings of stars add more than that, and in places.
        chance = band[2] ** 2 @ haar.T**2
        nearby = ndimage.uniform_filter1d(chance, 4 * step + 1, axis=0)
        noise = np.maximum(noise * max(float(np.mean(chance / noise)), 1), nearby - noise)
        for level in range(level_of.max() + 1):
            chosen = level_of == level
            excess, scene = band[:2, :, chosen]
            found[:, chosen] += _shrunk(excess, scene, noise[:, chosen], step)
        step *= 2
    return np.asarray(found @ haar)


def _shrunk(excess: Array, scene: Array, noise: Array, step: int) -> Array:
    """Return what stands above the noise at one scale, that of so many lines.

    Only a difference between the frames is evidence, and only if it shows in the frame itself.
    """
    own, scores = excess + scene, excess**2 / noise
    is_own = np.abs(scene) < np.abs(own)
    lone = (scores > SIGMAS**2) & is_own
    # What a frame does not show itself is another's, such as a dark edge, and must not be copied.
    most = np.abs(own) + _MOST_COPIED
    # Lines that stand out must not pass for a pattern in all lines.
    power = np.minimum(scores, _CLIP**2).mean()
    if power < 1 + max(SIGMAS * np.sqrt(4 * step / scores.size), _LEAST_POWER):
        # The flanks of a step or a lone stripe go with it.
        near = ndimage.maximum_filter1d(lone, 4 * step + 1, axis=0)
        return np.asarray(np.clip(excess * near, -most, most))
    # Where the other frames' profile is only their noise or their stripes, none of it is used.
    shared = np.clip(np.sum(own * scene / noise) / (np.sum(scene**2 / noise) or 1), 0, 1)
    values = own - shared * scene
    gain = max(1 - 1 / max(float(np.mean(values**2 / noise)), 1), 0)
    return np.asarray(np.clip(np.where(lone, values, gain * values), -most, most))


@cache
def _haar(size: int) -> tuple[Array, NDArray[np.intp]]:
    """Return the rows of the orthonormal Haar basis, and the scale of each, counted from 0."""
    basis, levels = np.ones((1, 1)), [0]
    while len(basis) < size:
        levels += [levels[-1] + 1] * len(basis)
        details = linalg.block_diag(*[[1, -1]] * len(basis))
        basis = np.vstack([np.repeat(basis, 2, axis=1), details]) / np.sqrt(2)
    return basis, np.array(levels)
