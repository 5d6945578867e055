"""A set of frames with its outliers, and the steps that find them.

1. Hot pixels of a detector that hardly moves are found by their sharpness (`sharpness`).
2. Pixels that stand out from their predictions are flagged (`hits`), and so are halos and trails
   (`extended`).
3. Flags are taken back where the excess is shaped like the frame's PSF (`likeness`).
4. Such a source is removed whole if most frames lack it (`sources`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._core.frame import Planes
from .._core.geometry import Box
from .._core.parallel import Runner
from .._scene.covariance import SceneModel
from .._scene.cutouts import FrameSet
from .._stars.measuring import Stars
from .calibrating import calibrate
from .differences import Discs, chi_squares, frame_residual
from .disagreement import WORST_MISMATCH, warn_of_losses
from .extended import find_extended
from .forecast import Forecast
from .groups import BOX_SIDE, GROUP, plan_jobs
from .hits import find_hits
from .likeness import Sightings, find_stars
from .sharpness import find_hot_pixels
from .sources import SourceList, footprints, judge, list_sources
from .tolerance import Tolerance


class Measured(Protocol):
    """What is known of a set before its outliers are."""

    @property
    def stars(self) -> Stars: ...

    @property
    def scene(self) -> SceneModel: ...

    @property
    def used(self) -> NDArray[np.intp]:
        """The number that each frame has in the photometry."""


class _Found(NamedTuple):
    """What one box holds."""

    outliers: dict[int, NDArray[np.uint32]]
    """By frame, as flat indices."""
    judged: dict[int, int]
    """How many of each frame's pixels were looked at."""
    sightings: Sightings


class Rejection:
    """Keeps the outliers within an area of the plane.

    ``group`` is the least number of frames that are judged together, where there are so many.
    """

    def __init__(
        self, frames: FrameSet, measured: Measured, area: Box, runner: Runner, group: int = GROUP
    ) -> None:
        self.area, self.runner, self.group = area, runner, max(group, GROUP)
        self._frames = self._cleaned = frames
        self._measured = measured
        self._events: SourceList | None = None
        self._listed: SourceList | None = None
        self.threshold: float | None = None
        self.outlier_counts = [0] * len(frames.frames)

    @cached_property
    def tolerance(self) -> Tolerance:
        measured = self._measured
        return calibrate(self._frames, measured.stars, measured.scene, self.area, self.runner)

    def sources(self) -> SourceList:
        """Return the set's sources, with those that the last search came upon."""
        if self._listed is None:
            stars, used = self._measured.stars, self._measured.used
            self._listed = list_sources(stars, self._cleaned, used, self._events, self._fwhm)
        return self._listed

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
        frames, tolerance = self._frames, self.tolerance
        noise = tolerance.sky_variance
        hot = list(find_hot_pixels(frames, self.area, tolerance.spill, noise, threshold))
        search = partial(_search_box, frames.without(hot), tolerance, self.group, threshold)
        boxes = [box for box in self.area.split(BOX_SIDE, BOX_SIDE) if frames.over(box)]
        judged = np.zeros(len(frames.frames))

        def outliers() -> Iterator[tuple[int, NDArray[np.uint32]]]:
            yield from hot
            sightings = []
            for found in self.runner.stream(search, boxes, "Rejecting outliers"):
                judged[list(found.judged)] += list(found.judged.values())
                sightings.append(found.sightings)
                yield from found.outliers.items()
            catalogue = self._measured.stars.catalogue
            self._events, gone = judge(frames, Sightings.joined(sightings), catalogue, self._fwhm)
            yield from footprints(frames, gone)

        self._cleaned, self._listed = frames.without(outliers()), None
        lists = [frame.outliers for frame in self._cleaned.frames]
        self.outlier_counts = [0 if found is None else len(found) for found in lists]
        self.threshold = threshold
        warn_of_losses(frames.frames, self.outlier_counts / np.maximum(judged, 1))

    def residual(self, index: int, dtype: DTypeLike) -> Planes:
        """Return one frame less its prediction from the pixels around it, in all frames."""
        return frame_residual(self._cleaned, self._as_stated, self.area, index, self.runner, dtype)

    def chi_squares(self) -> list[float]:
        """Return the reduced chi-square of each frame's residual, on a few patches.

        Frames without errors are judged by their measured noise.
        """
        tolerance = self._as_stated
        if not self._frames.has_variance:
            tolerance = replace(tolerance, noise_factor=self.tolerance.noise_factor)
        places = np.empty((0, 2))
        if self._events is not None:
            listed = self.sources()
            places = listed.places[listed.varies | listed.moves]
        changing = Discs(places, 4 * self._fwhm)
        return chi_squares(self._cleaned, tolerance, self.area, self.runner, changing)

    @property
    def _as_stated(self) -> Tolerance:
        """The tolerance with the frames' own variances and one mismatch, so that odd ones show."""
        ones, usual = np.ones(len(self._frames.frames)), float(np.median(self.tolerance.mismatch))
        mismatch = min(usual, WORST_MISMATCH) * ones
        return replace(self.tolerance, noise_factor=ones, photon=0 * ones, mismatch=mismatch)

    @property
    def _fwhm(self) -> float:
        """That of the typical frame, on the plane; two pixels if no star shows it."""
        frames, profile = self._frames, self._measured.stars.profile
        if profile is None:
            return 2 * frames.pixel
        return profile.fwhm(np.median(frames.blurs.reshape(-1, 3), axis=0))


def _search_box(
    frames: FrameSet, tolerance: Tolerance, group: int, threshold: float, box: Box
) -> _Found:
    outliers, judged, sightings = {}, {}, []
    for job in plan_jobs(frames, box, group):
        forecast = Forecast(frames, box, job.frames, tolerance)
        cutouts, inside = forecast.cutouts, forecast.inner().take(forecast.place)
        hits = find_hits(forecast, threshold)
        stars, seen = find_stars(forecast, hits)
        hits &= ~stars
        wide = find_extended(forecast, hits, stars, threshold)
        faint_stars, more = find_stars(forecast, wide)
        pixels = frames.pixels_of(cutouts, (hits | wide) & ~faint_stars & inside)
        inside &= ~cutouts.bad
        for k, n in enumerate(cutouts.frame.tolist()):
            if n in job.members:
                outliers[n], judged[n] = pixels[n], int(np.count_nonzero(cutouts.image(inside, k)))
        seen = Sightings.joined([seen, more])
        is_own = np.all((seen.site >= (box.x0, box.y0)) & (seen.site < (box.x1, box.y1)), axis=1)
        sightings.append(seen.where(is_own & np.isin(seen.frame, job.members)))
    return _Found(outliers, judged, Sightings.joined(sightings))
