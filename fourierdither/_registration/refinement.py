"""Refinement of offsets against the superimage, with cleaning in between, until they settle."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algebra.geometry import Box
from .._algebra.parallel import Runner
from .._algebra.stack import Stack
from .._cleaning.blocks import frame_groups, frame_noise, read_block
from .._cleaning.calibration import calibrate_on, richest_blocks
from .._cleaning.filling import fill_block
from .._cleaning.levels import match_skies
from .._cleaning.model import SceneModel
from .._cleaning.outliers import find_outliers
from .._cleaning.prediction import Forecaster
from .patches import TERMS, Evidence, Patches

_PATCH = 32
SMALLEST_REGION = 10
# Patches along each side of a block, and blocks that are used.
_PER_BLOCK = 7
_BLOCKS = 9
# While the offsets are still poor, stars differ between the frames by these shares.
_EARLY_MISMATCH = (0.15, 0.04)
_ROUNDS = 7
_STEPS = 4
# A step below this share of its error ends the iteration.
_SETTLED = 0.3
# A roll or zoom is applied if it is this many times its error.
SIGNIFICANCE = 4.0
# How far the terms (dx, dy, roll, zoom, brightness) may go where the pixels say nothing.
_PRIOR = np.array([3.0, 3.0, 0.02, 0.02, 1.0])
_THRESHOLD = 5.0


@dataclass(frozen=True)
class Refinement:
    """Corrections to a field: each frame's dx, dy, roll, zoom and log brightness, as (N, 5)."""

    terms: NDArray[np.float64]
    """As they are to be applied: a roll or zoom that noise could explain is zero."""
    errors: NDArray[np.float64]
    doubts: NDArray[np.float64]
    """Errors at their most cautious, on which to base decisions."""
    free: NDArray[np.float64]
    """With every roll and zoom as measured."""

    @classmethod
    def nothing(cls, count: int, reference: int) -> Refinement:
        errors = np.full((count, TERMS), np.inf)
        errors[reference] = 0
        return cls(np.zeros((count, TERMS)), errors, errors.copy(), np.zeros((count, TERMS)))

    def adopt(self, frames: Any, part: Refinement) -> None:
        """Take over the rows of some frames."""
        for name, values in vars(part).items():
            getattr(self, name)[frames] = values


def refine(stack: Stack, reference: int, pivot: tuple[float, float], runner: Runner) -> Refinement:
    """Measure how the pixels depart from the stack's field, which must be good to a pixel."""
    result = Refinement.nothing(len(stack.frames), reference)
    if min(stack.region.shape) < SMALLEST_REGION or len(stack.frames) < 2:
        return result
    for group in frame_groups(stack):
        group = sorted({reference, *group})
        part = _refine_group(stack.select(group), group.index(reference), pivot, runner)
        result.adopt(group, part)
    return result


def _refine_group(
    start: Stack, reference: int, pivot: tuple[float, float], runner: Runner
) -> Refinement:
    noise = np.array([frame_noise(frame) for frame in start.frames])
    start = match_skies(start, reference)
    size, lattice = _lattice(start.region)
    boxes = richest_blocks(start, noise, list(lattice), _BLOCKS, runner)
    fit = Refinement.nothing(len(start.frames), reference)
    model = SceneModel(gain=0.0 if start.has_variance else 0.3 * np.sqrt(np.median(noise)))
    for index in range(_ROUNDS):
        before = fit.terms
        stack = match_skies(_corrected(start, before, pivot), reference)
        blocks = [read_block(stack, box, noise * np.exp(-2 * before[:, 4])) for box in boxes]
        if index < len(_EARLY_MISMATCH):
            model = replace(model, mismatch=_EARLY_MISMATCH[index])
        elif index == len(_EARLY_MISMATCH):
            model = calibrate_on(blocks[:2], runner)
        forecasters = [Forecaster(block, model) for block in blocks]
        patches = runner.map(
            lambda f: _cleaned(f, lattice[f.block.core], size), forecasters, "Registering"
        )
        for _ in range(_STEPS):
            last = fit.terms
            fit = _step(patches, start, last, before, model, reference, pivot, runner)
            if _settled(fit, last):
                break
        if index >= len(_EARLY_MISMATCH) and _settled(fit, before):
            break
    # Offsets that still wander are no better than their last move.
    move = 0 if _settled(fit, before) else fit.terms - before
    return replace(fit, errors=np.hypot(fit.errors, move), doubts=np.hypot(fit.doubts, move))


def _settled(fit: Refinement, earlier: NDArray[Any]) -> bool:
    return bool(np.all(np.abs(fit.terms - earlier)[:, :4] <= _SETTLED * fit.doubts[:, :4]))


def _corrected(stack: Stack, terms: NDArray[Any], pivot: tuple[float, float]) -> Stack:
    frames = [
        replace(f, scale=f.scale * np.exp(-t).item())
        for f, t in zip(stack.frames, terms[:, 4], strict=True)
    ]
    return replace(stack, frames=tuple(frames), field=stack.field.corrected(terms[:, :4], pivot))


def _lattice(region: Box) -> tuple[int, dict[Box, NDArray[np.float64]]]:
    """Return the size of the patches that cover a region, and each block's patches' centres."""
    size = min(_PATCH, min(region.shape) // 2 * 2)
    runs = []
    for low, high in (region[:2], region[2:]):
        count = 1 + round((high - low - size) / (size / 2))
        centres = np.linspace(low + size / 2, high - size / 2, count) - 0.5
        runs.append(np.array_split(centres, -(-count // _PER_BLOCK)))
    lattice = {}
    for y in runs[0]:
        for x in runs[1]:
            ends = [
                round(c + 0.5 + side * size / 2)
                for run in (y, x)
                for c, side in ((run[0], -1), (run[-1], 1))
            ]
            lattice[Box(*ends)] = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
    return size, lattice


def _cleaned(forecaster: Forecaster, centres: NDArray[Any], size: int) -> Patches:
    block = forecaster.block.without(find_outliers(forecaster, _THRESHOLD))
    forecaster = Forecaster(block, forecaster.model)
    fills = fill_block(forecaster, (1, 1))
    data = np.where(block.bad, np.nan_to_num(block.scene), block.data)
    variance = np.where(block.bad, block.noise[:, None, None], forecaster.noise)
    data[fills.frame, fills.y, fills.x] = fills.value
    variance[fills.frame, fills.y, fills.x] = fills.variance
    return Patches.of(block, data, variance, centres, size)


def _step(
    patches: list[Patches],
    start: Stack,
    terms: NDArray[Any],
    cleaned_at: NDArray[Any],
    model: SceneModel,
    reference: int,
    pivot: tuple[float, float],
    runner: Runner,
) -> Refinement:
    """Take one Gauss-Newton step from ``terms``."""
    field = start.field.corrected(terms[:, :4], pivot)
    gains = np.exp(cleaned_at[:, 4] - terms[:, 4])
    parts = runner.map(
        lambda p: p.evidence(field, gains, model.sharpness, pivot), patches, "Registering"
    )
    evidence = Evidence(*(np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True)))
    movable = np.ones(terms.shape, bool)
    movable[reference] = False
    free, _, free_doubts = _solve(evidence, terms, movable)
    movable[:, 2:4] &= np.abs(free[:, 2:4]) > SIGNIFICANCE * free_doubts[:, 2:4]
    applied, errors, doubts = _solve(evidence, terms, movable)
    doubts[:, 2:4] = free_doubts[:, 2:4]
    return Refinement(applied, errors, doubts, free)


def _solve(
    evidence: Evidence, terms: NDArray[Any], movable: NDArray[np.bool_]
) -> tuple[NDArray[Any], ...]:
    """Return the best terms, with those not ``movable`` at zero, their errors and their doubts."""
    matrix = evidence.matrix.reshape(terms.size, terms.size)
    target = evidence.vector.ravel() + matrix @ terms.ravel()
    chosen = movable.ravel()
    scale = np.broadcast_to(_PRIOR, terms.shape)[movable]
    curvature, scatter = (
        whole.reshape(matrix.shape)[np.ix_(chosen, chosen)] * scale * scale[:, None]
        + np.eye(len(scale))
        for whole in (matrix, evidence.scatter)
    )
    covariance = np.linalg.inv(curvature)
    solution, errors, doubts = np.zeros((3, *terms.shape))
    solution[movable] = scale * (covariance @ (scale * target[chosen]))
    errors[movable] = scale * np.sqrt(np.abs(np.diag(covariance @ scatter @ covariance)))
    doubts[movable] = scale * np.sqrt(np.abs(np.diag(covariance)))
    # The step is linear, and so only good within these bounds.
    return terms + np.clip(solution - terms, -_PRIOR / 2, _PRIOR / 2), errors, doubts
