"""Measuring a set's `Tolerance`: the noise on blank sky, and the mismatch on the brightest sources.

The mismatch, the exponent, and the gain of frames without uncertainties are those under which the
cores of the sources are likeliest to differ from their predictions as they do. The differences are
taken to follow Student's t, so that a hit weighs little.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.parallel import Runner
from .._scene.covariance import SceneModel
from .._scene.cutouts import FrameSet
from .._scene.leave_one_out import STRENGTH
from .._stars.measuring import Stars
from .._stars.statistics import Array, Indices, group_medians
from .forecast import Forecast
from .forecast_loops import QUIET
from .groups import Job, plan_jobs, spaced_boxes
from .hits import find_hits
from .neighbours import filter_around
from .sharpness import least_spill
from .tolerance import FEWEST_SOURCES, WORST_MISMATCH, Tolerance

_MISMATCHES = np.geomspace(0.001, 0.512, 19)
_GAINS = np.geomspace(1e-3, 3, 15)  # in sigmas of the sky
_EXPONENTS = np.linspace(1, 1.6, 5)
# Until they are measured, these suit any camera.
_CAUTIOUS_MISMATCH, _CAUTIOUS_GAIN = 0.08, 0.3
# Up to so many patches of this side are read, with so many sources each, until there are enough.
_PATCHES, _SIDE, _SOURCES, _ENOUGH = 12, 64, 6, 24
# So many samples of sky give a frame's noise to 5%.
_SKY_SAMPLES = 400
# The scatter of blank sky over the stated noise is believed outside the inner limits, where chance
# cannot take it. Below the outer one, the frames are a simulation without noise.
_NOISELESS, _OVERSTATED, _UNDERSTATED = 0.2, 0.75, 1.15


class _Sky(NamedTuple):
    """Samples of blank sky."""

    frame: Indices
    score: Array
    """How many sigmas each lies from its prediction."""


class _Cores(NamedTuple):
    """An entry for each good sample within a pixel of a source."""

    frame: Indices
    source: Indices
    is_hit: NDArray[np.bool_]
    difference: Array
    """Its value less its prediction."""
    noise: Array
    """The variance of that difference from noise alone, without the gain's."""
    scene_variance: Array
    miss: Array
    """That, over the scene's own variance."""
    trust: Array
    """How far the exponent holds there."""
    per_gain: Array
    per_mismatch: Array
    """What a mismatch of one in every frame would add to it."""
    photon: Array
    """The variance that a unit of its light adds, as its frame states it."""

    def variance(self, gain: float, exponent: float) -> Array:
        """Return that of the differences, without any mismatch."""
        scene = self.scene_variance * self.miss ** ((exponent - 1) * self.trust)
        return self.noise + gain * self.per_gain + scene

    def where(self, chosen: NDArray[np.bool_]) -> _Cores:
        return _Cores._make(column[chosen] for column in self)

    @classmethod
    def joined(cls, parts: Iterable[_Cores]) -> _Cores:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


def calibrate(
    frames: FrameSet, stars: Stars, scene: SceneModel, area: Box, runner: Runner
) -> Tolerance:
    """Return the tolerance of the frames over an area of the plane."""
    patches, count = _patches(stars, area), len(frames.frames)
    photon = np.array([_count_step(frame) for frame in frames.frames]) / frames.unit
    tolerance = Tolerance(
        scene,
        typical=np.array([frame.noise for frame in frames.frames]) / frames.unit**2,
        noise_factor=np.ones(count),
        mismatch=np.full(count, _CAUTIOUS_MISMATCH),
        photon=photon,
        # Only a second frame shows that the PSF was fitted to stars.
        spill=np.array([least_spill(frame) if patches else 0.0 for frame in frames.frames]),
        misfit=stars.misfit,
    )
    jobs = [job for box in patches or spaced_boxes(area, 2) for job in plan_jobs(frames, box)]
    if not jobs:
        return tolerance
    skies = runner.map(partial(_sky, frames, tolerance), jobs, "Measuring the noise")
    gain = 0.0 if frames.has_variance else max(_CAUTIOUS_GAIN, photon.max())
    tolerance = replace(tolerance, gain=gain, noise_factor=_noise_factors(skies, count))
    if not patches:
        return tolerance
    work = partial(_cores, frames, tolerance, patches)
    cores = _Cores.joined(runner.map(work, jobs, "Comparing the sources"))
    return tolerance if cores.is_hit.all() else _fit(tolerance, cores)


def _patches(stars: Stars, area: Box) -> dict[Box, Array]:
    """Return the boxes that have most of the brightest sources, with the places of those."""
    catalogue = stars.catalogue
    x, y = catalogue.places.T
    usable = catalogue.is_confirmed & (np.bincount(stars.photometry.source, None, len(x)) > 1)
    usable &= (x > area.x0) & (x < area.x1 - 1) & (y > area.y0) & (y < area.y1 - 1)
    if np.count_nonzero(usable & catalogue.is_star) >= FEWEST_SOURCES:
        usable &= catalogue.is_star
    places = catalogue.places[usable]
    cells = (np.rint(places).astype(int) - (area.x0, area.y0)) // _SIDE
    cells, index = np.unique(cells, axis=0, return_inverse=True)
    merit = np.bincount(index.ravel(), 1 / (_SOURCES + np.arange(len(places))))
    first = Box(0, _SIDE, 0, _SIDE).shifted(area.x0, area.y0)
    best = np.argsort(-merit, kind="stable")[:_PATCHES]
    counts = np.minimum(np.bincount(index.ravel())[best], _SOURCES)
    return {
        first.shifted(*(_SIDE * cells[n])).overlap(area): places[index.ravel() == n][:_SOURCES]
        for n in best[np.cumsum(counts) - counts < _ENOUGH]
    }


def _count_step(frame: Frame) -> float:
    """Return the value of one count, in a frame whose pixels mostly hold none; or else 0."""
    box = spaced_boxes(frame.box, 1)[0].grown(_SIDE).overlap(frame.box)
    values = frame.data[box.slices][~frame.read_bad(box)].astype(float)
    if not len(values):
        return 0.0
    steps = values[values > values.min()] - values.min()
    # A few lit pixels on an even sky could as well be hits.
    is_sparse = 10 < len(steps) < len(values) / 2
    return float(np.quantile(steps, 0.25) * abs(frame.scale)) if is_sparse else 0.0


def _sky(frames: FrameSet, tolerance: Tolerance, job: Job) -> _Sky:
    forecast = Forecast(frames, job.box, job.frames, tolerance)
    cutouts = forecast.cutouts
    # By rank and from a wide area, so that the choice hardly selects on the noise.
    busy = filter_around(forecast.contrast, np.maximum, 2)
    covered = forecast.inner() & (forecast.depth > 0)
    blank = covered & (busy <= np.quantile(busy[covered], 0.6)) if covered.any() else covered
    usual = np.quantile(forecast.excess, 0.75) if len(forecast.excess) else 0.0
    missing = cutouts.bad | (forecast.excess > 4 * usual + QUIET)
    samples = np.flatnonzero(blank.take(forecast.place) & ~missing)
    samples = samples[:: 1 + len(samples) // (_SKY_SAMPLES * len(job.frames))]
    expected = forecast.expect(samples, missing)
    sigma = np.sqrt(cutouts.variance[samples] + expected.noise_variance, dtype=float)
    frame = cutouts.frame[cutouts.owners(samples)]
    return _Sky(frame, (cutouts.value[samples] - expected.value) / sigma)


def _noise_factors(skies: list[_Sky], count: int) -> Array:
    frame, scores = map(np.concatenate, zip(*skies, strict=True))
    scatter = np.full(count, np.nan)
    for n in np.unique(frame):
        own = np.abs(scores[(frame == n) & np.isfinite(scores)])
        if len(own) > _SKY_SAMPLES / 4:
            scatter[n] = np.quantile(own, 0.8) / 1.2816
    scatter[np.isnan(scatter)] = 1.0 if np.isnan(scatter).all() else np.nanmedian(scatter)
    believed = (scatter > _UNDERSTATED) | ((scatter > _NOISELESS) & (scatter < _OVERSTATED))
    return np.where(believed, scatter**2, 1.0)


def _cores(frames: FrameSet, tolerance: Tolerance, patches: dict[Box, Array], job: Job) -> _Cores:
    """Predict the cores of a patch's sources, without what is a hit even to a cautious eye."""
    forecast = Forecast(frames, job.box, job.frames, tolerance)
    cutouts, area, labels = forecast.cutouts, forecast.area, np.zeros(forecast.area.shape, np.intp)
    x, y = np.rint(patches[job.box] - (area.x0, area.y0)).astype(int).T
    labels[y, x] = 1 + np.arange(len(x)) + _SOURCES * list(patches).index(job.box)
    labels = filter_around(labels, np.maximum) * (forecast.depth > 1)
    hits = find_hits(forecast, QUIET, filter_around(labels > 0, np.logical_or, 3))
    forecast.set_mismatch(forecast.mismatch / 8)
    samples = np.flatnonzero(labels.take(forecast.place).astype(bool) & ~cutouts.bad)
    expected, owners = forecast.expect(samples, cutouts.bad | hits), cutouts.owners(samples)
    typical, light = forecast.typical[owners], np.maximum(expected.value, 0)
    noise = forecast.own_variance(samples, expected) + expected.noise_variance
    if tolerance.gain:
        noise = typical * (1 + expected.power)
    return _Cores(
        cutouts.frame[owners],
        forecast.at(labels, samples),
        hits[samples],
        (cutouts.value[samples] - expected.value).astype(float),
        noise.astype(float),
        expected.scene_variance.astype(float),
        np.minimum(
            expected.scene_variance / (STRENGTH * forecast.at(forecast.contrast, samples)) ** 2, 1.0
        ),
        forecast.trust(samples, expected.value).astype(float),
        (light * (1 + expected.power)).astype(float),
        forecast.at(forecast.amplitude, samples).astype(float) ** 2 * (1 + expected.power),
        (cutouts.variance[samples] - typical) / np.maximum(light, np.sqrt(typical)),
    ).where(np.isfinite(expected.value))


def _fit(tolerance: Tolerance, cores: _Cores) -> Tolerance:
    good, count = cores.where(~cores.is_hit), len(tolerance.typical)
    # With few samples a star's core would be written off as a hit, so the degrees rise.
    degrees = 4 * (1 + 100 / len(good.frame))
    gains = np.maximum(_GAINS, tolerance.photon.max()) if tolerance.gain else np.zeros(1)
    trials, losses = list(product(gains.tolist(), _EXPONENTS.tolist())), []
    for trial in trials:
        variance = good.variance(*trial) + _MISMATCHES[:, None] ** 2 * good.per_mismatch
        surprise = (degrees + 1) * np.log1p(good.difference**2 / (degrees * variance))
        losses.append(np.sum(np.log(variance) + surprise, axis=1))
    row, column = np.unravel_index(np.argmin(losses), np.shape(losses))
    (gain, exponent), photon = trials[row], tolerance.photon
    if not tolerance.gain:
        # Errors of the flat field can pass for large counts, which a few sigmas limit.
        stated = group_medians(good.frame, good.photon, count)
        photon = np.maximum(photon, np.minimum(stated, QUIET * np.sqrt(tolerance.typical)))
    is_bright = WORST_MISMATCH**2 * cores.per_mismatch > cores.noise + gain * cores.per_gain
    return replace(
        tolerance,
        sources=len(np.unique(cores.source[is_bright])),
        gain=gain,
        exponent=exponent,
        photon=photon,
        mismatch=np.maximum(_MISMATCHES[column], _own_mismatch(cores, gain, exponent, count)),
    )


def _own_mismatch(cores: _Cores, gain: float, exponent: float, count: int) -> Array:
    """Return each frame's median mismatch over its sources, as far as hits cannot have made it.

    Supposed hits count too: in a misplaced frame they are the cores of its stars. But true hits on
    two stars of three would then excuse themselves. A hit only adds light, and to one source. So
    the mismatch must also show as missing light, or on `FEWEST_SOURCES` and half of the others.
    """
    pairs, index = np.unique(cores.source * count + cores.frame, return_inverse=True)
    frame, sizes = pairs % count, np.bincount(pairs % count, minlength=count)

    def shares_of(squares: Array) -> Array:
        # Chance can double the variance of a core's few pixels.
        unexplained = np.bincount(index, squares - 2 * cores.variance(gain, exponent))
        return np.sqrt(np.maximum(unexplained, 0) / (np.bincount(index, cores.per_mismatch) + 1))

    shares = shares_of(cores.difference**2)
    # Where light has only moved, the dips hold about half of the squares.
    missing = group_medians(frame, shares_of(2 * np.minimum(cores.difference, 0) ** 2), count)
    rank = np.cumsum(sizes) - sizes + np.maximum(sizes - FEWEST_SOURCES, 0) // 2
    common = shares[np.lexsort((shares, frame))].take(rank, mode="clip")
    most = np.where(sizes >= FEWEST_SOURCES, _MISMATCHES[-1], _CAUTIOUS_MISMATCH)
    most = np.minimum(most, np.maximum(missing, common))
    return np.minimum(group_medians(frame, shares, count), most)
