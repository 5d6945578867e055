"""Measuring a set's `Tolerance`: on blank sky, and on the brightest sources."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.geometry import Box
from .._core.parallel import Runner
from .._scene.correlation import Correlation
from .._scene.cutouts import FrameSet
from .._scene.fitting import Sources, best_predictor, find_sources
from .forecast import Forecast
from .groups import Job, plan_jobs, spaced_boxes
from .hits import find_hits
from .neighbours import spill, spread
from .tolerance import FEWEST_SOURCES, Tolerance

_MISMATCHES = np.geomspace(0.001, 0.512, 19)
_GAINS = np.geomspace(1e-3, 3, 15)  # in sigmas of the sky
# Until they are measured, these suit any camera.
_CAUTIOUS_MISMATCH, _CAUTIOUS_GAIN = 0.08, 0.3
_THRESHOLD = 5.0
# The mismatch with which the sources are first predicted.
_FIRST_MISMATCH = 0.01
# The scene model errs on the sharp side, which is safe for a mosaic but overstates the errors of
# predictions. So a band-limited one is also tried with these times its length.
_STRETCHES = (1.0, 1.1, 1.2)
# Frames with less mismatch than this may suit a band-limited model.
_ALIKE = 0.004
# To find out, hits are sought with one that is as sharp as three frames a side can resolve.
_SHARP = Correlation("optics", 1 / 1.4)
# The highest peaks of each patch that are compared.
_PEAKS = 12
# The tolerance is measured in at most so many patches, on so many samples of sky in each frame.
_PATCHES, _SKY_SAMPLES = 4, 400
# The scatter of blank sky over the stated noise is believed outside the inner limits, where chance
# cannot take it. Below the outer one, the frames are a simulation without noise.
_NOISELESS, _OVERSTATED, _UNDERSTATED = 0.2, 0.75, 1.15
# Differences are scored as Student's t of this many degrees, so that a missed hit weighs little.
# With few samples a star's core would be written off in the same way, so the degrees rise.
_DEGREES, _FEW_SAMPLES = 4, 100
# A pixel is too sharp for a star if it spills this share of what the sharpest stars do. Stars of
# 1 px FWHM spill about the second figure, and a field may hold one though the sample does not.
_TOO_SHARP, _LEAST_SPILL = 1 / 3, 0.3


class _Cores(NamedTuple):
    """An entry for each good sample within a pixel of a source's peak."""

    frame: NDArray[np.int64]
    source: NDArray[np.int64]
    is_hit: NDArray[np.bool_]
    squares: NDArray[np.float64]
    """The squared difference from its prediction."""
    noise: NDArray[np.float64]
    """The variance of that difference, without gain or mismatch."""
    per_gain: NDArray[np.float64]
    per_mismatch: NDArray[np.float64]
    """What a mismatch of one in every frame would add to it."""
    spill: NDArray[np.float64]
    """As in `Tolerance`, for the highest sample of a source in a frame; NaN for the others."""

    def where(self, chosen: NDArray[np.bool_]) -> _Cores:
        return _Cores._make(column[chosen] for column in self)

    @classmethod
    def joined(cls, parts: Iterable[_Cores]) -> _Cores:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def calibrate(frames: FrameSet, area: Box, runner: Runner) -> Tolerance:
    """Return the tolerance of the frames over an area of the plane."""
    found = find_sources(frames, area, runner)
    tolerance = _measure(frames, area, found, best_predictor(frames, found, runner), runner)
    if tolerance.correlation.kind == "optics" or np.median(tolerance.mismatch) > _ALIKE:
        return tolerance
    # In a deep stack most sources have a hit nearby, which hides how well the frames agree.
    supposed = replace(tolerance, correlation=_SHARP)
    lists = runner.map(partial(_hits_near, frames, supposed), list(found), "Comparing the sources")
    hits = [(n, pixels) for part in lists for n, pixels in part.items() if len(pixels)]
    if hits:
        correlation = best_predictor(frames.without(hits), found, runner)
        if correlation.kind == "optics":
            second = _measure(frames, area, found, correlation, runner)
            return second if np.median(second.mismatch) <= _ALIKE else tolerance
    return tolerance


def _hits_near(frames: FrameSet, tolerance: Tolerance, box: Box) -> dict[int, NDArray[np.uint32]]:
    """Return the hits around the sources of a patch, in the frames that the model is fitted to."""
    forecast = Forecast(frames, box, frames.groups(box)[0], tolerance)
    hits = find_hits(forecast, _THRESHOLD, spread(_highest_peaks(forecast, 32), np.logical_or, 4))
    return frames.pixels_of(forecast.cutouts, hits)


def _measure(
    frames: FrameSet, area: Box, found: Sources, correlation: Correlation, runner: Runner
) -> Tolerance:
    patches = sorted(found, key=lambda box: -len(found[box]))[:_PATCHES]
    jobs = [job for box in patches or spaced_boxes(area, 2) for job in plan_jobs(frames, box)]
    tolerance = Tolerance.guess(frames, correlation, _CAUTIOUS_MISMATCH)
    if not jobs:
        return tolerance
    gain = 0.0 if frames.has_variance else _CAUTIOUS_GAIN
    skies = runner.map(partial(_sky_scores, frames, tolerance), jobs, "Measuring the noise")
    tolerance = replace(
        tolerance, gain=gain, noise_factor=_noise_factors(skies, len(frames.frames))
    )
    trials = runner.map(partial(_trial, frames, tolerance), jobs, "Comparing the sources")
    cores = _Cores.joined([cores for _, cores in trials])
    if cores.is_hit.all():
        return tolerance
    tolerance = _fit(tolerance, cores)[1]
    candidates = [
        replace(tolerance, correlation=replace(correlation, length=correlation.length * stretch))
        for stretch in (_STRETCHES if correlation.kind == "optics" else (1.0,))
    ]
    again = [(job, hits) for job, (hits, _) in zip(jobs, trials, strict=True)]
    parts = runner.map(partial(_retrial, frames, candidates), again, "Comparing the sources")
    fits = map(_fit, candidates, map(_Cores.joined, zip(*parts, strict=True)))
    return min(fits, key=lambda fit: fit[0])[1]


def _sky_scores(frames: FrameSet, tolerance: Tolerance, job: Job) -> tuple[Any, Any]:
    """Return the frames of some samples of blank sky, and their sigmas from their predictions."""
    forecast = Forecast(frames, job.box, job.frames, tolerance)
    cutouts = forecast.cutouts
    # By rank and from a wide area, so that the choice hardly selects on the noise.
    busy = spread(forecast.contrast, np.maximum, 2)
    covered = forecast.inner() & (forecast.depth > 0)
    blank = covered & (busy <= np.quantile(busy[covered], 0.6)) if covered.any() else covered
    samples = np.flatnonzero(blank.take(forecast.place) & ~cutouts.bad)
    samples = samples[:: 1 + len(samples) // (_SKY_SAMPLES * len(job.frames))]
    hits = (
        forecast.excess > 2 * np.quantile(forecast.excess, 0.9) + _THRESHOLD
        if len(samples)
        else False
    )
    expected = forecast.expect(samples, cutouts.bad | hits)
    sigma = np.sqrt(cutouts.variance[samples] + expected.noise_variance)
    return cutouts.frame[cutouts.owners(samples)], (cutouts.value[samples] - expected.value) / sigma


def _noise_factors(skies: list[tuple[Any, Any]], count: int) -> NDArray[np.float64]:
    frame, scores = map(np.concatenate, zip(*skies, strict=True))
    scatter = np.full(count, np.nan)
    for n in np.unique(frame):
        own = np.abs(scores[(frame == n) & np.isfinite(scores)])
        if len(own) > _SKY_SAMPLES / 4:
            scatter[n] = np.quantile(own, 0.8) / 1.2816
    scatter[np.isnan(scatter)] = 1.0 if np.isnan(scatter).all() else np.nanmedian(scatter)
    believed = (scatter > _UNDERSTATED) | ((scatter > _NOISELESS) & (scatter < _OVERSTATED))
    return np.where(believed, scatter**2, 1.0)


def _highest_peaks(forecast: Forecast, count: int = _PEAKS) -> NDArray[np.bool_]:
    """Return the places on and beside the peaks that are compared."""
    heights = np.sort(forecast.near[forecast.peaks])[-count:]
    return spread(forecast.peaks & (forecast.near >= heights.min(initial=np.inf)), np.logical_or)


def _trial(frames: FrameSet, tolerance: Tolerance, job: Job) -> tuple[NDArray[np.intp], _Cores]:
    """Return the samples that are hits even to a cautious eye, and the cores without them."""
    forecast = Forecast(frames, job.box, job.frames, tolerance)
    hits = find_hits(forecast, _THRESHOLD, spread(_highest_peaks(forecast), np.logical_or, 3))
    forecast.set_mismatch(np.full(len(forecast.mismatch), _FIRST_MISMATCH))
    return np.flatnonzero(hits), _cores(forecast, hits)


def _retrial(
    frames: FrameSet, candidates: list[Tolerance], trial: tuple[Job, NDArray[np.intp]]
) -> list[_Cores]:
    """Return the cores under tolerances that differ in their correlation only."""
    forecast = Forecast(frames, trial[0].box, trial[0].frames, candidates[0])
    hits, found = np.zeros(len(forecast.place), bool), []
    hits[trial[1]] = True
    for candidate in candidates:
        forecast.tolerance = candidate
        found.append(_cores(forecast, hits))
    return found


def _cores(forecast: Forecast, hits: NDArray[np.bool_]) -> _Cores:
    cutouts, tolerance, box = forecast.cutouts, forecast.tolerance, forecast.box
    labels = ndimage.label(_highest_peaks(forecast))[0]
    samples = np.flatnonzero(labels.take(forecast.place).astype(bool) & ~cutouts.bad)
    expected = forecast.expect(samples, cutouts.bad | hits)
    frame, source = cutouts.frame[cutouts.owners(samples)], forecast.at(labels, samples)
    per_gain = np.maximum(expected.value, 0) * (1 + expected.power)
    noise = forecast.own_variance(samples, expected) + expected.noise_variance
    if tolerance.gain:
        noise = forecast.typical[cutouts.owners(samples)] * (1 + expected.power)
    height, sides = spill(cutouts, samples)
    key = source.astype(np.int64) * len(tolerance.typical) + frame
    top = np.zeros(key.max(initial=0) + 1, np.float32)
    np.fmax.at(top, key, height)
    is_top = (height == top[key]) & (height > 0) & ~hits[samples]
    columns: Any = (
        frame,
        key + ((box.y0 << 20) + box.x0 << 24),
        hits[samples],
        (cutouts.value[samples] - expected.value).astype(float) ** 2,
        (noise + expected.scene_variance).astype(float),
        per_gain.astype(float),
        forecast.at(forecast.amplitude, samples).astype(float) ** 2 * (1 + expected.power),
        np.divide(sides, height, out=np.full(len(samples), np.nan), where=is_top),
    )
    return _Cores(*columns).where(np.isfinite(expected.value))


def _fit(tolerance: Tolerance, cores: _Cores) -> tuple[float, Tolerance]:
    """Return the tolerance under which the cores' differences are likeliest, after its loss."""
    good = cores.where(~cores.is_hit)
    if not len(good.frame):
        return np.inf, tolerance
    degrees = _DEGREES * (1 + _FEW_SAMPLES / len(good.frame))
    gains = _GAINS if tolerance.gain else np.zeros(1)
    losses = []
    for gain in gains:
        variance = good.noise + gain * good.per_gain + _MISMATCHES[:, None] ** 2 * good.per_mismatch
        surprise = (degrees + 1) * np.log1p(good.squares / (degrees * variance))
        losses.append(np.sum(np.log(variance) + surprise, axis=1))
    row, column = np.unravel_index(np.argmin(losses), np.shape(losses))
    spills = cores.spill[np.isfinite(cores.spill)]
    sharpest = np.quantile(spills, 0.1) if len(spills) else 0.0
    return float(np.min(losses)), replace(
        tolerance,
        sources=len(np.unique(cores.source)) // len(np.unique(cores.frame)),
        gain=float(gains[row]),
        mismatch=np.maximum(_MISMATCHES[column], _own_mismatch(tolerance, cores, gains[row])),
        spill=float(np.clip(_TOO_SHARP * sharpest, 0, _LEAST_SPILL)),
    )


def _own_mismatch(tolerance: Tolerance, cores: _Cores, gain: float) -> NDArray[np.float64]:
    """Return each frame's median mismatch over its sources.

    Supposed hits count too: on a frame of another focus they are the cores of its stars.
    """
    _, first, source = np.unique(cores.source, return_index=True, return_inverse=True)
    unexplained = np.bincount(source, cores.squares - cores.noise - gain * cores.per_gain)
    shares = np.sqrt(np.maximum(unexplained, 0) / (np.bincount(source, cores.per_mismatch) + 1))
    mismatch = np.zeros(len(tolerance.mismatch))
    for n in np.unique(cores.frame):
        own = shares[cores.frame[first] == n]
        most = _MISMATCHES[-1] if len(own) >= FEWEST_SOURCES else _CAUTIOUS_MISMATCH
        mismatch[n] = min(np.quantile(own, 0.5, method="lower"), most)
    return mismatch
