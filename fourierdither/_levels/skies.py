"""Bringing placed frames to one sky: their levels, their tilts, and what is left after those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.sky_pattern import SkyPattern
from .joint_fit import Array, JointFit, fit_jointly, indicators
from .sky_samples import SkySamples, lattice_spacing, part_in, sample_skies
from .sky_surfaces import SIGNIFICANT, fit_surfaces

# Places on a frame at the first look, which gives its level to 0.007 of the noise in a pixel, and
# at a second, which is taken where overlaps are thin or the skies differ by more than tilts.
_FIRST_LOOK, _SECOND_LOOK = 256, 2500
# A frame with fewer pairs than this, over the places of the first look, has thin overlaps.
_THIN = 0.4
# Each round frees the tilts of the frames that need it most.
_TILT_ROUNDS = 6
# Vignetting in a mosaic is matched by tilts that grow from frame to frame without end. Tilts this
# many times steeper than the frames' own skies are taken for that.
_RUNAWAY = 2.0
# The ridge on the tilt of the steepest frame, over that on a level.
_TILT_STIFFNESS = 1e3


def match_skies(
    frames: Sequence[Frame], reference: int, area: Box | None, runner: Runner
) -> list[Frame]:
    """Return the frames with the backgrounds and patterns that make them agree where they overlap.

    The reference keeps its mean level. Frames that overlap no others get the same median.
    """
    spacing = lattice_spacing(frames, area, _FIRST_LOOK)
    samples = sample_skies(frames, area, spacing, runner)
    levels, patterns, is_curved = _fit(frames, samples, area)
    shared = np.bincount(samples.pairs.frames.ravel(), minlength=len(frames))
    finer = lattice_spacing(frames, area, _SECOND_LOOK)
    if finer < spacing and (is_curved or shared.min() < _THIN * _FIRST_LOOK):
        levels, patterns, _ = _fit(frames, sample_skies(frames, area, finer, runner), area)

    matched = []
    for frame, level, pattern in zip(frames, levels, patterns, strict=True):
        frame = replace(frame, background=frame.median + level / frame.scale)
        matched.append(frame.without(pattern, part_in(frame, area)))
    kept = (matched[reference].background - frames[reference].background) * frames[reference].scale
    matched = [replace(f, background=f.background - kept / f.scale) for f in matched]
    matched[reference] = replace(matched[reference], background=frames[reference].background)
    return matched


def _fit(
    frames: Sequence[Frame], samples: SkySamples, area: Box | None
) -> tuple[Array, list[SkyPattern | None], bool]:
    """Return each frame's level over its median and its pattern, and whether any is curved."""
    boxes = [part_in(frame, area) for frame in frames]
    exposures = np.unique([frame.exposure for frame in frames], return_inverse=True)[1]
    skies = np.array([frame.sky for frame in frames])
    # The chips of an exposure have one level, though their medians may differ.
    lift = skies - (np.bincount(exposures, skies) / np.bincount(exposures))[exposures]
    pairs = samples.pairs
    pairs = replace(
        pairs, difference=pairs.difference + lift[pairs.frames[0]] - lift[pairs.frames[1]]
    )
    samples = replace(samples, pairs=pairs)
    if not len(pairs):
        return -lift, [None] * len(frames), False

    design = indicators(exposures[samples.frame], exposures.max() + 1)
    fit, tilts = _fit_levels_and_tilts(samples, design, boxes)
    surfaces = fit_surfaces(samples, fit.residuals, frames, boxes)
    patterns = [
        _tilt_pattern(tilt, frame, box).plus(surface) if tilt.any() else surface
        for tilt, surface, frame, box in zip(tilts, surfaces, frames, boxes, strict=True)
    ]
    return fit.terms[exposures] - lift, patterns, any(surfaces)


def _fit_levels_and_tilts(
    samples: SkySamples, levels: sparse.csr_array, boxes: Sequence[Box]
) -> tuple[JointFit, Array]:
    """Give tilts only to the frames that need them, so that one odd frame bends no other."""
    count, fixed = len(boxes), levels.shape[1]
    centres, sides = np.array([[box.centre, box.shape[::-1]] for box in boxes]).swapaxes(0, 1)
    arms = (samples.pixel - centres[samples.frame]) / sides[samples.frame]
    fit = plain = fit_jointly(samples.pairs, levels, count)
    tilts, free = np.zeros((count, 2)), np.zeros(count, bool)
    for _ in range(_TILT_ROUNDS):
        gains = np.where(free, 0, _tilt_gains(samples, arms, fit))
        if gains.max() < SIGNIFICANT:
            break
        free |= gains > max(SIGNIFICANT, gains.max() / 3)
        own = np.sum(_own_tilts(samples, arms, count) ** 2, axis=1)
        # Where the overlaps cannot tell whose tilt it is, it goes to the frame that is less flat.
        stiffness = _TILT_STIFFNESS / np.maximum(own[free] / (own.max() or 1), 1e-2)
        slopes = [indicators(samples.frame, count, arm)[:, np.flatnonzero(free)] for arm in arms.T]
        fit = fit_jointly(
            samples.pairs,
            sparse.csr_array(sparse.hstack([levels, *slopes])),
            count,
            np.concatenate([np.ones(fixed), stiffness, stiffness]),
        )
        tilts[free] = fit.terms[fixed:].reshape(2, -1).T
        if np.sum(tilts**2) > _RUNAWAY**2 * own.sum():
            return plain, np.zeros((count, 2))
    return fit, tilts


def _tilt_gains(samples: SkySamples, arms: Array, fit: JointFit) -> Array:
    """Return by how much a tilt of each frame would lower chi-square."""
    pairs = samples.pairs
    rows = np.concatenate([pairs.first, pairs.second])
    weights = np.tile(pairs.weights(fit.residuals, np.maximum(fit.scatter, 1)), 2)
    residuals = np.concatenate([fit.residuals, -fit.residuals])
    slopes, right = _planes(samples.frame[rows], arms[rows], residuals, weights, len(fit.scatter))
    return np.asarray(np.sum(slopes * right, axis=1))


def _own_tilts(samples: SkySamples, arms: Array, count: int) -> Array:
    """Return the slopes of a plane through each frame's own samples."""
    return _planes(samples.frame, arms, samples.value, np.ones(len(arms)), count)[0]


def _planes(
    groups: NDArray[np.intp], arms: Array, values: Array, weights: Array, count: int
) -> tuple[Array, Array]:
    """Return the slopes of a plane through each group, and the right sides of their equations."""
    sums = indicators(groups, count, weights).T
    total = np.maximum(sums @ np.ones(len(groups)), np.finfo(float).tiny)
    arms = arms - (sums @ arms / total[:, None])[groups]
    normal = (sums @ (arms[:, :, None] * arms[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
    right = sums @ (arms * values[:, None])
    return (np.linalg.pinv(normal, 1e-8) @ right[..., None])[..., 0], right


def _tilt_pattern(tilt: Array, frame: Frame, box: Box) -> SkyPattern:
    x, y = (
        (np.arange(size) - centre) / side * slope
        for size, centre, side, slope in zip(
            frame.box.shape[::-1], box.centre, box.shape[::-1], tilt, strict=True
        )
    )
    return SkyPattern(np.column_stack([y, np.ones_like(y)]), np.column_stack([np.ones_like(x), x]))
