"""Bringing placed frames to one sky.

At the place p on the plane, which is its pixel u, frame a of the exposure e has

    sky_p + level_e + level_a + tilt_a . u + surface_a(u)

The unknown sky_p cancels in differences between frames, as in the background matching of Montage.
Levels and tilts are fitted to all differences at once, robustly, and the surfaces to what is left.
Only frames whose differences demand them get a tilt or a surface.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.sky_pattern import SkyPattern
from .._stars.statistics import group_medians
from .free_terms import false_slope, island_steps
from .joint_fit import (
    MAD_TO_SIGMA,
    ROUNDS,
    SIGNIFICANT_SIGMAS,
    Array,
    Indices,
    JointFit,
    fit_jointly,
    indicators,
    means_by_row,
)
from .sky_samples import (
    FIRST_LOOK,
    SECOND_LOOK,
    WINDOW,
    SkySamples,
    lattice_spacing,
    part_in,
    sample_skies,
    sky_variance,
)
from .sky_surfaces import SIGNIFICANT, fit_surfaces

# Vignetting in a mosaic is matched by tilts that grow from frame to frame without end. Tilts this
# many times steeper than the frames' own skies are taken for that.
_RUNAWAY = 2.0
# The penalty on a chip's own level, or on the steepest frame's tilt, over that on an exposure's.
_STIFFNESS = 1e4


def match_skies(
    frames: Sequence[Frame], reference: int, area: Box | None, runner: Runner
) -> list[Frame]:
    """Return the frames with the backgrounds and patterns that make them agree where they overlap.

    The reference keeps its mean level. Frames that overlap no others get the same median.
    """
    spacing = lattice_spacing(frames, area, FIRST_LOOK)
    samples = sample_skies(frames, area, spacing, runner)
    levels, patterns, is_curved = _fit(frames, samples, area)
    shared = np.bincount(samples.pairs.frames.ravel(), minlength=len(frames))
    finer = lattice_spacing(frames, area, SECOND_LOOK)
    if finer < spacing and (is_curved or shared.min() < FIRST_LOOK / 2):
        levels, patterns, _ = _fit(frames, sample_skies(frames, area, finer, runner), area)
    if not any(patterns) and _may_be_equal(frames, levels, area):
        return list(frames)

    matched = []
    for frame, level, pattern in zip(frames, levels, patterns, strict=True):
        frame = replace(frame, background=frame.median + level / frame.scale)
        matched.append(frame.without(pattern, part_in(frame, area)))
    kept = (matched[reference].background - frames[reference].background) * frames[reference].scale
    matched = [replace(f, background=f.background - kept / f.scale) for f in matched]
    matched[reference] = replace(matched[reference], background=frames[reference].background)
    return matched


def _may_be_equal(frames: Sequence[Frame], levels: Array, area: Box | None) -> bool:
    """Tell whether the skies agree within their noise, which matters where photons are few."""
    skies = levels + [frame.sky for frame in frames]
    noise = [min(frame.measured_variance * frame.scale**2, frame.noise) for frame in frames]
    # Windows weight the pixels unevenly, so that about half of them count.
    sizes = np.array([np.prod(part_in(frame, area).shape) for frame in frames])
    errors = np.sqrt(2 * np.divide(noise, np.clip(sizes, 1, FIRST_LOOK * WINDOW**2)))
    return bool(np.all(np.abs(skies - skies.mean()) < SIGNIFICANT_SIGMAS * errors))


def _fit(
    frames: Sequence[Frame], samples: SkySamples, area: Box | None
) -> tuple[Array, list[SkyPattern | None], bool]:
    """Return each frame's level over its median and its pattern, and whether any is curved."""
    boxes = [part_in(frame, area) for frame in frames]
    exposures = np.unique([frame.exposure for frame in frames], return_inverse=True)[1]
    skies = np.array([frame.sky for frame in frames])
    # Unless overlaps say otherwise, chips share a level, though their medians may differ.
    lift = skies - means_by_row(skies, exposures)
    pairs = samples.pairs
    if not len(pairs):
        return -lift, [None] * len(frames), False
    pairs = replace(pairs, difference=pairs.difference + pairs.between(lift[samples.frame]))
    samples = replace(samples, pairs=pairs)

    chips = np.flatnonzero(np.bincount(exposures)[exposures] > 1)
    own = indicators(np.arange(len(frames)), len(frames))[:, chips]
    terms = sparse.csr_array(sparse.hstack([indicators(exposures, exposures.max() + 1), own]))
    stiffness = np.r_[np.ones(exposures.max() + 1), np.full(len(chips), _STIFFNESS)]
    fit, tilts = _fit_levels_and_tilts(samples, terms[samples.frame], stiffness, boxes)
    surfaces = fit_surfaces(samples, fit.residuals, frames, boxes)
    levels, islands = terms @ fit.terms[: len(stiffness)] - lift, pairs.islands(len(frames))

    if len(chips):
        relief = MAD_TO_SIGMA * group_medians(samples.frame, np.abs(samples.value), len(frames))
        chip_terms = fit.terms[exposures.max() + 1 : len(stiffness)]
        levels += island_steps(-levels, islands, chip_terms, relief.max())
    ramp_levels, ramp_tilts = _ramp(frames, boxes, levels, islands)
    patterns = [
        _tilt_pattern(tilt, frame, box).plus(surface) if tilt.any() else surface
        for tilt, surface, frame, box in zip(
            tilts + ramp_tilts, surfaces, frames, boxes, strict=True
        )
    ]
    return levels + ramp_levels, patterns, any(surfaces)


def _ramp(
    frames: Sequence[Frame], boxes: Sequence[Box], levels: Array, islands: Indices
) -> tuple[Array, Array]:
    """Return the levels and tilts that take a `false_slope` out of the matched sky."""
    maps = [frame.pixel_map for frame in frames if frame.pixel_map is not None]
    centres = np.array([own(box.centre) for own, box in zip(maps, boxes, strict=True)])
    sides = np.array([own.matrix * box.shape[::-1] for own, box in zip(maps, boxes, strict=True)])
    side = np.median(np.sqrt(np.abs(np.linalg.det(sides))))
    subtracted = levels + [frame.sky for frame in frames]
    slope = false_slope(-levels, subtracted, centres / side, islands) / side
    ramp = centres @ slope
    if np.ptp(ramp) ** 2 < np.median([sky_variance(frame) for frame in frames]) / WINDOW:
        return np.zeros(len(frames)), np.zeros((len(frames), 2))
    return ramp - means_by_row(ramp, islands), slope @ sides


def _fit_levels_and_tilts(
    samples: SkySamples, levels: sparse.csr_array, stiffness: Array, boxes: Sequence[Box]
) -> tuple[JointFit, Array]:
    """Give tilts only to the frames that need them, so that one odd frame bends no other."""
    count, fixed = len(boxes), levels.shape[1]
    centres, sides = np.array([[box.centre, box.shape[::-1]] for box in boxes]).swapaxes(0, 1)
    arms = (samples.pixel - centres[samples.frame]) / sides[samples.frame]
    fit = plain = fit_jointly(samples.pairs, levels, count, stiffness)
    tilts, free = np.zeros((count, 2)), np.zeros(count, bool)
    for _ in range(ROUNDS + 1):
        gains = np.where(free, 0, _tilt_gains(samples, arms, fit))
        if gains.max() < SIGNIFICANT:
            break
        free |= gains > max(SIGNIFICANT, gains.max() / 3)
        own = np.sum(_own_tilts(samples, arms, count) ** 2, axis=1)
        # Where the overlaps cannot tell whose tilt it is, it goes to the frame that is less flat.
        of_tilts = _STIFFNESS / np.maximum(own[free] / (own.max() or 1), 1e-2)
        slopes = [indicators(samples.frame, count, arm)[:, np.flatnonzero(free)] for arm in arms.T]
        fit = fit_jointly(
            samples.pairs,
            sparse.csr_array(sparse.hstack([levels, *slopes])),
            count,
            np.concatenate([stiffness, of_tilts, of_tilts]),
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
    groups: Indices, arms: Array, values: Array, weights: Array, count: int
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
