"""Values and variances for the bad pixels of frames that are to be eliminated exactly."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import kernel
from .._core.frame import FILL_VARIANCE_LIMIT, Fills, Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._elimination.kernel import HALF_WIDTH
from .._elimination.phases import noise_amplification
from .._elimination.stack import Stack
from .._scene.cutouts import Cutouts, FrameSet, find_pixel, sample_at
from .._scene.leave_one_out import STRENGTH
from .disagreement import warn_of_mismatch
from .forecast import Forecast
from .groups import BOX_SIDE, plan_jobs
from .neighbours import Indices, filter_around
from .rejection import Measured, Rejection
from .tolerance import Tolerance

# Pixels this far from the region still feed it.
REACH = HALF_WIDTH + 3
# A frame is intact at a place if it has no bad pixel within this distance along both axes.
_INTACT = 0.75
# A hole is a gap of this radius or more, too wide for its own frame's pixels to bridge.
_HOLE_RADIUS = 2


class _Rows(NamedTuple):
    """An entry for each bad pixel, on the stack's scale."""

    frame: NDArray[np.int64]
    y: NDArray[np.int64]
    x: NDArray[np.int64]
    value: NDArray[np.float64]
    variance: NDArray[np.float64]
    penalty: NDArray[np.float64]
    lost: NDArray[np.bool_]


class StackCleaner(Rejection):
    """Also keeps the fills of a stack, and works them out when first needed."""

    def __init__(self, stack: Stack, measured: Measured, area: Box, runner: Runner) -> None:
        noise = np.array([frame.noise for frame in stack.frames])
        frames = FrameSet.of(stack.frames, (stack.frame_weights > 0) * noise.min() / noise)
        # A group must sample the scene as finely as the superimage does, with frames to spare.
        super().__init__(frames, measured, area, runner, 3 * int(np.prod(stack.subsample)) // 2)
        self.stack = stack
        self._filled: Stack | None = None

    def reject(self, threshold: float) -> None:
        super().reject(threshold)
        self._filled = None
        # Without spare frames, stars that are too sharp for the model also look like a mismatch.
        if len(self.stack.frames) > np.prod(self.stack.subsample):
            warn_of_mismatch(self.cleaned(), self.tolerance)

    def filled(self) -> Stack:
        """Return the stack with its bad pixels and outliers filled."""
        if self._filled is None:
            self._filled = self._fill()
        return self._filled

    def filled_with(self, layers: tuple[Frame, ...]) -> Stack:
        """Return a stack of the cleaned frames with other values, filled by the frames' weights."""
        return replace(self._fill(replace(self.cleaned(), frames=layers, level=0.0)), level=0.0)

    def _fill(self, layers: FrameSet | None = None) -> Stack:
        frames = self.cleaned()
        stack = replace(self.stack, frames=(layers or frames).frames)
        boxes = [box for box in self.area.split(BOX_SIDE, BOX_SIDE) if _has_gaps(frames, box)]
        if not boxes:
            return stack
        tolerance = replace(self.tolerance, photon=0 * self.tolerance.photon)
        work = partial(_fill_box, frames, layers, tolerance, self.group, self.stack.subsample)
        parts = chain.from_iterable(self.runner.map(work, boxes, "Filling bad pixels"))
        rows = _Rows._make(map(np.concatenate, zip(*parts, strict=True)))
        return _with_fills(stack, rows, self.runner)


def _with_fills(stack: Stack, rows: _Rows, runner: Runner) -> Stack:
    numbers = range(len(stack.frames))
    found = runner.map(partial(_frame_with_fills, stack, rows), numbers, "Sorting the fills")
    frames, lost = zip(*found, strict=True)
    return replace(stack, frames=frames, lost=np.concatenate(lost))


def _frame_with_fills(stack: Stack, rows: _Rows, n: int) -> tuple[Frame, NDArray[np.float64]]:
    """Return a frame with its own fills, and the reference (x, y) of those that are lost."""
    frame, own = stack.frames[n], np.flatnonzero(rows.frame == n)
    # Sorted, and once each where boxes overlapped.
    own = own[np.unique(rows.y[own] * frame.data.shape[1] + rows.x[own], return_index=True)[1]]
    frame = replace(frame, fills=Fills._make(column[own] for column in rows[1:6]))
    own = own[rows.lost[own]]
    pixels = np.column_stack([rows.x[own], rows.y[own]]).astype(float)
    roughly = pixels - stack.field.at(*stack.region.centre)[n]
    return frame, pixels - stack.field.at(*roughly.T)[:, n] if len(own) else pixels


def _has_gaps(frames: FrameSet, box: Box) -> bool:
    flawed = (f for f in frames.frames if f.bad is not None or f.outliers is not None)
    return any(
        frame.read_bad(frame.pixel_map.pixels_under(box.grown(1)).overlap(frame.box)).any()
        for frame in flawed
        if frame.pixel_map is not None
    )


def _fill_box(
    frames: FrameSet,
    layers: FrameSet | None,
    tolerance: Tolerance,
    group: int,
    subsample: tuple[int, int],
    box: Box,
) -> list[_Rows]:
    found = []
    for job in plan_jobs(frames, box, group):
        forecast = Forecast(frames, box, job.frames, tolerance)
        cutouts = forecast.cutouts
        if layers is not None:
            # The forecast has taken all that sets its weights from the frames' own values.
            cutouts.value[...] = layers.read(forecast.area, job.frames).value
        samples = np.flatnonzero(cutouts.bad)
        # Boxes overlap, so that rounding cannot drop a pixel between two of them.
        samples = samples[forecast.at(forecast.inner(1), samples)]
        if job.borrowed:
            samples = samples[np.isin(cutouts.frame, job.members)[cutouts.owners(samples)]]
        found.append(_fill(layers or frames, forecast, samples, subsample))
    return found


def _fill(
    frames: FrameSet, forecast: Forecast, samples: Indices, subsample: tuple[int, int]
) -> _Rows:
    cutouts = forecast.cutouts
    frame, y, x = cutouts.pixels(samples)
    fellows = forecast.at(np.bincount(forecast.place[cutouts.bad]), samples) - 1
    # Where several frames are bad, a star may saturate. A scene of the usual strength would cut it.
    forecast.contrast.ravel()[forecast.place[samples[fellows > 1]]] /= STRENGTH
    expected = forecast.expect(samples, cutouts.bad)
    clean, blind = expected.good_variance.astype(float), np.isnan(expected.value)
    # A fill repeats its neighbours' noise, which the elimination takes to be independent. Their
    # covariance comes to twice a good pixel's variance, in an aperture as in a deep stack.
    variance = 2 * clean + np.nan_to_num(expected.carried + expected.scene_variance)
    # A fill from shorter exposures is as good as they are, and must not be held against the result.
    with np.errstate(all="ignore"):
        usual = np.fmax(clean, expected.noise_variance / expected.power)
    lost = np.empty(len(samples), bool)
    _no_frame_intact(cutouts, samples, lost)
    lost |= blind | _in_fatal_hole(frames, forecast, samples, subsample)
    variance[lost] = np.maximum(variance, FILL_VARIANCE_LIMIT * usual)[lost]
    penalty = variance / usual
    # The fills of several frames at one place tell no more than the frames that are left.
    left = forecast.at(forecast.sigma, samples) ** 2 / np.maximum(
        forecast.at(forecast.depth, samples), 1
    )
    variance += fellows * (left + np.nan_to_num(expected.carried + expected.scene_variance))
    # The result's variance stays on the scale of the one that the frames state.
    factor = np.maximum(forecast.tolerance.noise_factor[frame], 1) if frames.has_variance else 1.0
    value = np.nan_to_num(expected.value).astype(float) * frames.unit + frames.level
    return _Rows(frame, y, x, value, variance / factor * frames.unit**2, penalty, lost)


@kernel
def _no_frame_intact(cutouts: Cutouts, samples: Indices, lost: NDArray[np.bool_]) -> None:
    """Mark the samples that have a bad pixel beside them in every frame.

    No data then bound the scene there, as in a saturated core, however calm the surroundings.
    """
    for n, sample in enumerate(samples):
        for k in range(len(cutouts.frame)):
            column, row = find_pixel(cutouts, k, float(cutouts.x[sample]), float(cutouts.y[sample]))
            lost[n] = False
            for across in (0.5 - _INTACT, _INTACT - 0.5):
                for down in (0.5 - _INTACT, _INTACT - 0.5):
                    near = sample_at(cutouts, k, column + across, row + down)
                    lost[n] |= near < 0 or cutouts.bad[near]
            if not lost[n]:
                break


def _in_fatal_hole(
    frames: FrameSet, forecast: Forecast, samples: Indices, subsample: tuple[int, int]
) -> NDArray[np.bool_]:
    """Return which samples lie inside holes that leave too few frames to cancel the aliases."""
    cutouts = forecast.cutouts
    inside = np.zeros(len(cutouts.bad), bool)
    for k in range(len(cutouts.frame)):
        deep = filter_around(cutouts.image(cutouts.bad, k), np.logical_and, _HOLE_RADIUS)
        if deep.any():
            cutouts.image(inside, k)[...] = filter_around(deep, np.logical_or, _HOLE_RADIUS - 1)
    fatal = inside[samples]
    if not fatal.any():
        return fatal
    holed = np.flatnonzero(inside)
    holes = np.zeros((len(cutouts.frame), forecast.scene.size), bool)
    holes[cutouts.owners(holed), forecast.place[holed]] = True
    patterns, index = np.unique(
        holes[:, forecast.place[samples[fatal]]], axis=1, return_inverse=True
    )
    offsets = np.array([frames.maps[n].locate(forecast.box.centre) for n in cutouts.frame])
    full = min(float(noise_amplification(offsets, subsample, np.ones(len(offsets)))), 1e6)
    left = np.array([noise_amplification(offsets, subsample, 1.0 - gone) for gone in patterns.T])
    fatal[fatal] = ~(left <= np.sqrt(FILL_VARIANCE_LIMIT) * full)[index.ravel()]
    return fatal
