"""A set of frames with its scene model and its outliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Planes
from .._core.geometry import Box
from .._core.parallel import Runner
from .._scene.cutouts import FrameSet
from .._scene.fitting import fit_scene
from .._scene.model import SceneModel
from .calibrating import calibrate
from .differences import chi_squares, frame_residual
from .disagreement import warn_of_losses
from .extended import find_extended
from .forecast import Forecast
from .groups import BOX_SIDE, GROUP, plan_jobs
from .sparing import find_safe_hits
from .tolerance import Tolerance


class Rejection:
    """Keeps the outliers within an area of the plane, and works out the model when first needed.

    ``group`` is the least number of frames that are judged together, where there are so many.
    """

    def __init__(self, frames: FrameSet, area: Box, runner: Runner, group: int = GROUP) -> None:
        self.area, self.runner, self.group = area, runner, max(group, GROUP)
        self._frames = self._cleaned = frames
        self._model: SceneModel | None = None
        self.threshold: float | None = None
        self.outlier_counts = [0] * len(frames.frames)

    @property
    def model(self) -> SceneModel:
        """The model of the frames without their outliers."""
        if self._model is None:
            self._model = fit_scene(self._cleaned, self.area, self.runner)
        return self._model

    @cached_property
    def tolerance(self) -> Tolerance:
        return calibrate(self._frames, self.area, self.runner)

    def cleaned(self) -> FrameSet:
        """Return the frames with their outliers marked as bad."""
        return self._cleaned

    def outliers(self) -> list[NDArray[np.bool_]]:
        """Return each frame's outliers as an image."""
        images = [np.zeros(frame.data.shape, bool) for frame in self._cleaned.frames]
        for image, frame in zip(images, self._cleaned.frames, strict=True):
            if frame.outliers is not None:
                image.ravel()[frame.outliers] = True
        return images

    def reject(self, threshold: float) -> None:
        """Find the outliers, in place of those found before."""
        frames = self._frames.frames
        search = partial(_search_box, self._frames, self.tolerance, self.group, threshold)
        boxes = [box for box in self.area.split(BOX_SIDE, BOX_SIDE) if self._frames.over(box)]
        judged = np.zeros(len(frames))

        def outliers() -> Iterator[tuple[int, NDArray[np.uint32]]]:
            for found in self.runner.stream(search, boxes, "Rejecting outliers"):
                for n, (indices, count) in found.items():
                    judged[n] += count
                    yield n, indices

        self._cleaned, self._model = self._frames.without(outliers()), None
        lists = [frame.outliers for frame in self._cleaned.frames]
        self.outlier_counts = [0 if found is None else len(found) for found in lists]
        self.threshold = threshold
        warn_of_losses(frames, self.outlier_counts / np.maximum(judged, 1))

    def residual(self, index: int, dtype: Any) -> Planes:
        """Return one frame less its prediction from the pixels around it, in all frames."""
        return frame_residual(self._cleaned, self._as_stated, self.area, index, self.runner, dtype)

    def chi_squares(self) -> list[float]:
        """Return the reduced chi-square of each frame's residual, on a few patches.

        Frames without errors are judged by their measured noise.
        """
        tolerance = self._as_stated if self._frames.has_variance else self.tolerance
        return chi_squares(self._cleaned, tolerance, self.area, self.runner)

    @property
    def _as_stated(self) -> Tolerance:
        """The tolerance with the frames' own variances, so that wrong ones show."""
        return replace(self.tolerance, noise_factor=np.ones(len(self._frames.frames)))


def _search_box(
    frames: FrameSet, tolerance: Tolerance, group: int, threshold: float, box: Box
) -> dict[int, tuple[NDArray[np.uint32], int]]:
    """Return, by frame, the flat indices of its outliers in a box, and how many were judged."""
    found = {}
    for job in plan_jobs(frames, box, group):
        forecast = Forecast(frames, box, job.frames, tolerance)
        cutouts, inside = forecast.cutouts, forecast.inner().take(forecast.place)
        flagged = find_safe_hits(forecast, threshold)
        flagged = (flagged | find_extended(forecast, flagged, threshold)) & inside
        pixels = frames.pixels_of(cutouts, flagged)
        inside &= ~cutouts.bad
        for k, n in enumerate(cutouts.frame.tolist()):
            if n in job.members:
                found[n] = pixels[n], int(np.count_nonzero(cutouts.image(inside, k)))
    return found
