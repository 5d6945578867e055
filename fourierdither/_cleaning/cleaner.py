"""Outlier rejection and the filling of bad pixels, over a whole stack."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._algebra.geometry import Box
from .._algebra.kernel import HALF_WIDTH
from .._algebra.parallel import Runner
from .._algebra.stack import Fills, Frame, Stack
from .._errors import warn
from .blocks import Block, frame_groups, frame_noise, plan_blocks, read_block, spread
from .calibration import calibrate
from .filling import OVERLAP, fill_block
from .model import SceneModel
from .outliers import find_outliers
from .prediction import Forecaster

# Pixels this far from the region still feed it.
_REACH = HALF_WIDTH + 3
# Frames that differ on their sources by more than this share of the contrast do not belong
# together; Hubble's breathing and jitter come to about half of it.
_WORST_MISMATCH = 0.04
# Sources count as rejected too often at this share of their pixels above the sky's share.
_SOURCE_EXCESS = 0.03
_SOURCE_CONTRAST = 30.0  # sigmas
# No camera that this method suits has so many of its pixels hit.
_MOST_REJECTED = 0.2


class Cleaner:
    """Keeps the outliers and the fills of a stack, and works them out when first needed."""

    def __init__(self, stack: Stack, runner: Runner) -> None:
        self.stack, self._runner = stack, runner
        self.threshold: float | None = None
        self._outliers = [np.empty(0, np.intp)] * len(stack.frames)
        self._filled: Stack | None = None

    @property
    def outlier_counts(self) -> list[int]:
        return [len(found) for found in self._outliers]

    def outliers(self) -> list[NDArray[np.bool_]]:
        """Return each frame's outliers as an image."""
        return [
            _image(f, found) for f, found in zip(self.stack.frames, self._outliers, strict=True)
        ]

    @cached_property
    def _groups(self) -> list[list[int]]:
        return frame_groups(self.stack)

    @cached_property
    def _noise(self) -> NDArray[np.float64]:
        return np.array([frame_noise(frame) for frame in self.stack.frames])

    @cached_property
    def _model(self) -> SceneModel:
        group = self._groups[0]
        return calibrate(self.stack.select(group), self._noise[group], self._runner)

    def _jobs(self, stack: Stack) -> list[tuple[list[int], Stack, Box]]:
        boxes = plan_blocks(stack, stack.region.grown(_REACH))
        parts = [(group, stack.select(group)) for group in self._groups]
        return [(group, part, box) for group, part in parts for box in boxes]

    def reject(self, threshold: float) -> None:
        """Find the outliers, and warn if they are too many to be cosmic rays."""
        model = self._model
        frames = self.stack.frames

        def search(job: tuple[list[int], Stack, Box]) -> tuple[list[NDArray[np.intp]], Any]:
            group, part, box = job
            forecaster = Forecaster(read_block(part, box, self._noise[group]), model)
            flagged = find_outliers(forecaster, threshold) & forecaster.block.inner(OVERLAP)
            found = [
                _flat_indices(
                    frames[n],
                    forecaster.block,
                    k,
                    *np.divmod(np.flatnonzero(flagged[k]), flagged.shape[2]),
                )
                for k, n in enumerate(group)
            ]
            return found, _tally(forecaster, flagged)

        jobs = self._jobs(self.stack)
        pieces: list[list[NDArray[np.intp]]] = [[] for _ in frames]
        tallies = np.zeros((len(frames), 4))
        for (group, *_), (found, tally) in zip(
            jobs, self._runner.map(search, jobs, "Rejecting outliers"), strict=True
        ):
            tallies[group] += tally
            for n, indices in zip(group, found, strict=True):
                pieces[n].append(indices)
        self._outliers = [np.unique(np.concatenate(piece)) for piece in pieces]
        self.threshold, self._filled = threshold, None
        _warn_of_disagreement(frames, tallies, model)

    def filled(self) -> Stack:
        """Return the stack with its bad pixels and outliers filled."""
        if self._filled is None:
            frames = [
                replace(
                    frame, bad=_image(frame, found) | (False if frame.bad is None else frame.bad)
                )
                if len(found)
                else frame
                for frame, found in zip(self.stack.frames, self._outliers, strict=True)
            ]
            self._filled = self._fill(replace(self.stack, frames=tuple(frames)))
        return self._filled

    def _fill(self, stack: Stack) -> Stack:
        if all(frame.bad is None for frame in stack.frames):
            return stack
        jobs = [job for job in self._jobs(stack) if _has_bad_pixels(*job[1:])]
        if not jobs:
            return stack
        model = self._model

        def fill(job: tuple[list[int], Stack, Box]) -> tuple[list[NDArray[Any]], NDArray[Any]]:
            group, part, box = job
            block = read_block(part, box, self._noise[group])
            fills = fill_block(Forecaster(block, model), stack.subsample)
            places = np.column_stack([fills.x + block.box.x0, fills.y + block.box.y0])
            value, variance = fills.value * block.unit + stack.level, fills.variance * block.unit**2
            rows = np.column_stack(
                [places + block.shifts[fills.frame], value, variance, fills.penalty]
            )
            lost = (places - block.phases[fills.frame])[fills.lost]
            return [rows[fills.frame == k] for k in range(len(group))], lost

        results = self._runner.map(fill, jobs, "Filling bad pixels")
        pieces: list[list[NDArray[Any]]] = [[np.empty((0, 5))] for _ in stack.frames]
        for (group, *_), (tables, _) in zip(jobs, results, strict=True):
            for n, table in zip(group, tables, strict=True):
                pieces[n].append(table)
        frames = [
            _with_fills(f, np.concatenate(p)) for f, p in zip(stack.frames, pieces, strict=True)
        ]
        return replace(
            stack, frames=tuple(frames), lost=np.concatenate([lost for _, lost in results])
        )


def _image(frame: Frame, indices: NDArray[np.intp]) -> NDArray[np.bool_]:
    image = np.zeros(frame.data.shape, bool)
    image.flat[indices] = True
    return image


def _flat_indices(
    frame: Frame, block: Block, k: int, y: NDArray[Any], x: NDArray[Any]
) -> NDArray[np.intp]:
    own = block.box.shifted(*block.shifts[k])
    return (y + own.y0) * frame.data.shape[1] + x + own.x0


def _has_bad_pixels(stack: Stack, box: Box) -> bool:
    return any(
        frame.bad is not None
        and frame.bad[box.grown(OVERLAP + 2).shifted(*offset).overlap(frame.box).slices].any()
        for frame, offset in zip(stack.frames, stack.field.at(*box.centre), strict=True)
    )


def _with_fills(frame: Frame, rows: NDArray[Any]) -> Frame:
    """Attach rows of (x, y, value, variance, penalty), keeping one where blocks overlapped."""
    x, y = rows[:, :2].T.astype(np.intp)
    _, first = np.unique(y * frame.data.shape[1] + x, return_index=True)
    return replace(frame, fills=Fills(y[first], x[first], *rows[first, 2:].T.copy()))


def _tally(forecaster: Forecaster, flagged: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Count each frame's good and flagged pixels, in all and on sources."""
    block = forecaster.block
    good = ~block.bad & block.inner(OVERLAP)
    # Cores only: the wings hold many more pixels, and would hide what happens to the cores.
    sources = block.scene - spread(spread(block.scene, np.fmin), np.fmin) > 0.25 * block.contrast[1]
    sources &= forecaster.near_contrast**2 > _SOURCE_CONTRAST**2 * forecaster.quiet_noise
    cubes = (good, flagged, good & sources, flagged & sources)
    return np.array([[np.count_nonzero(plane) for plane in cube] for cube in cubes]).T


def _warn_of_disagreement(
    frames: tuple[Frame, ...], tallies: NDArray[Any], model: SceneModel
) -> None:
    good, flagged, on_sources, flagged_on_sources = tallies.T
    share = flagged / np.maximum(good, 1)
    expected = (share + _SOURCE_EXCESS) * on_sources
    # Hits come in tracks, so their count scatters more than that of single pixels would.
    odd = np.flatnonzero(flagged_on_sources > expected + 3 * np.sqrt(4 * expected + 1))
    advice = "Check the offsets, and look at residuals() for a frame of another focus."
    if share.max() > _MOST_REJECTED:
        warn(
            f"{share.max():.0%} of the pixels of {frames[share.argmax()].label} were rejected, so "
            "its sky, scaling or uncertainty must be wrong."
        )
    elif odd.size:
        where = ", ".join(
            f"{flagged_on_sources[n] / on_sources[n]:.0%} in {frames[n].label}" for n in odd
        )
        warn(
            f"too many pixels on sources were rejected as outliers: {where}. The offsets or the "
            f"PSF must differ between the frames, and fluxes may be biased. {advice}"
        )
    elif model.mismatch > _WORST_MISMATCH:
        warn(
            f"the frames differ on their sources by {model.mismatch:.0%}, so the offsets or the "
            f"PSF must differ between them; outliers that small were not rejected. {advice}"
        )
