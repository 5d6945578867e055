"""Each frame less what the pixels around it, in all frames, predict."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._core.frame import Planes
from .._core.geometry import Box
from .._core.parallel import Runner
from .._scene.cutouts import FrameSet
from .forecast import Forecast
from .groups import BOX_SIDE, GROUP, Job, plan_jobs, spaced_boxes
from .tolerance import Tolerance

# Chi-square is taken on this many by this many patches of a frame, which fix it to about 1%.
_PATCHES = 3


class Discs(NamedTuple):
    """Parts of the plane."""

    places: NDArray[np.float64]
    radius: float


class _Differences(NamedTuple):
    """An entry for each good pixel that has a prediction, on the set's scale and in its unit."""

    frame: NDArray[np.int64]
    y: NDArray[np.int64]
    x: NDArray[np.int64]
    value: NDArray[np.float32]
    variance: NDArray[np.float32]


def frame_residual(
    frames: FrameSet, tolerance: Tolerance, area: Box, index: int, runner: Runner, dtype: DTypeLike
) -> Planes:
    """Return one frame's residual, in its own shape and units; masked where there is none."""
    frame = frames.frames[index]
    image = np.full(frame.data.shape, np.nan, dtype)
    variance = image.copy() if frames.has_variance else None
    boxes = area.overlap(Box(*frames.bounds[index].tolist())).split(BOX_SIDE, BOX_SIDE)
    jobs = [_job_of(frames, index, box) for box in boxes]
    factor = np.float64(frames.unit / frame.scale)
    for part in runner.map(partial(_differences, frames, tolerance), jobs, "Predicting a frame"):
        image[part.y, part.x] = part.value * factor
        if variance is not None:
            variance[part.y, part.x] = part.variance * factor**2
    return Planes(image, variance, np.isnan(image))


def chi_squares(
    frames: FrameSet, tolerance: Tolerance, area: Box, runner: Runner, changing: Discs
) -> list[float]:
    """Return the mean of each frame's squared residuals over their variances, or else NaN.

    Sources that are known to change are no fault of a frame, and are left out.
    """
    work = partial(_sums, frames, tolerance, changing)
    totals = np.zeros((2, len(frames.frames)))
    for index in range(len(frames.frames)):
        if not totals[0, index]:
            # Patches of this frame serve all others that cover them.
            boxes = spaced_boxes(area.overlap(Box(*frames.bounds[index].tolist())), _PATCHES)
            jobs = [job for box in boxes for job in plan_jobs(frames, box)]
            totals += sum(runner.map(work, jobs, "Comparing frames"))
    return np.where(totals[0], totals[1] / np.maximum(totals[0], 1), np.nan).tolist()


def _sums(frames: FrameSet, tolerance: Tolerance, changing: Discs, job: Job) -> NDArray[np.float64]:
    found, count = _differences(frames, tolerance, job, changing), len(frames.frames)
    squares = found.value.astype(float) ** 2 / found.variance
    return np.array([np.bincount(found.frame, weights, count) for weights in (None, squares)])


def _job_of(frames: FrameSet, index: int, box: Box) -> Job:
    """Return a frame with the others of its group; or of any group, if it has no weight."""
    groups = [job.frames for job in plan_jobs(frames, box)]
    others = max(groups, key=lambda group: index in group[:GROUP], default=[])
    return Job(box, [index], [n for n in others if n != index])


def _differences(
    frames: FrameSet, tolerance: Tolerance, job: Job, changing: Discs | None = None
) -> _Differences:
    forecast = Forecast(frames, job.box, job.frames, tolerance)
    cutouts = forecast.cutouts
    wanted = np.repeat(np.isin(cutouts.frame, job.members), np.diff(cutouts.start))
    if changing is not None:
        area, (places, radius) = forecast.area, changing
        for x, y in places[np.abs(places - area.centre).max(axis=1) < max(area.shape)].tolist():
            wanted &= np.hypot(cutouts.x - (x - area.x0), cutouts.y - (y - area.y0)) > radius
    samples = np.flatnonzero(wanted & ~cutouts.bad & forecast.inner().take(forecast.place))
    expected = forecast.expect(samples, cutouts.bad)
    variance = forecast.noise[samples] + expected.carried + expected.scene_variance
    known = np.isfinite(expected.value)
    differences = cutouts.value[samples] - expected.value
    return _Differences(*cutouts.pixels(samples[known]), differences[known], variance[known])
