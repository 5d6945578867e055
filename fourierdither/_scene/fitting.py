"""Choosing the scene model by how well it predicts left-out pixels on the brightest sources."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._core.geometry import Box
from .._core.parallel import Runner
from .correlation import Correlation
from .cutouts import Cutouts, FrameSet
from .model import SceneModel
from .prediction import Prediction, predict
from .rough import rough_scene

# Both families run from sharp to smooth, and span real cameras. The least damping keeps the noise
# bounded on a poor pattern, and the most blurs no star more than drizzle does.
_BAND_LIMITED = [
    SceneModel(Correlation("optics", float(1 / cutoff)), 3e-4, star_factor=1.0)
    for cutoff in np.geomspace(2.4, 0.36, 22)
]
_CAUTIOUS = [
    SceneModel(SceneModel().correlation, float(damping)) for damping in 3.5e-4 * 2.0 ** np.arange(5)
]
# A band-limited model is truer on a star's core, but rings in its wings, so it must earn its place.
# On frames that agree its loss is lower by 2.1 with two frames, and by 2.8 or more with several.
# Three of Hubble's, where it gains 1.5, look better without it.
_CLEAR_GAIN_OF_TWO, _CLEAR_GAIN = 1.5, 2.1
# Frames that differ in seeing or jitter let it gain 0.6 at most.
_SURE_GAIN = 0.9
# Noise limits the gain on faint stars. A reduced chi-square under this earns the place too.
_GOOD_FIT = 3.0
# On one star alone, chance can give it this much more.
_CHANCE_GAIN = 1.0
# Small windows favour too short a length, by up to a fifth, and a short one amplifies the noise.
_LENGTHENING = 1.07
# Blur adds up over a stack and chance errors do not, so the sharpest cautious model is taken that
# comes this close to the best.
_AS_GOOD = 0.015
# More damping quiets the sky. It is taken while it costs sharp sources only this much contrast.
_HARMLESS_BLUR = 0.015
# The most damping takes this share of the cautious scene's own variance.
_OWN_DETAIL = 0.014
# Sources are sought in patches of this side, until so many are found or so many patches are read.
_PATCH, _SOURCES, _MOST_PATCHES = 160, 32, 48
_BATCH = 4
# Fainter sources, in sigmas, tell nothing of their shape; those above the second tell enough.
_FAINTEST, _BRIGHT = 20.0, 200.0
# A source is the highest within this many pixels, so that no ring of a star counts as one.
_APART = 4
# Pixels this near a peak are predicted, from windows of the second radius.
_CORE, _WINDOW = 2.2, 2.6
# The scene's rms near a source, as a share of its peak.
_STRENGTH = 0.35


class _Source(NamedTuple):
    height: float
    """Above its surroundings, in sigmas of the sky."""
    depth: int
    x: int
    y: int


Sources = dict[Box, list[_Source]]


@dataclass(frozen=True)
class _Trial:
    """The cores of the sources in one patch."""

    cutouts: Cutouts
    targets: NDArray[np.intp]
    source: NDArray[np.intp]
    """For each target, the number of its source."""
    strength: NDArray[np.float64]
    crowding: NDArray[np.float64]
    """For each cutout, what the damping is multiplied by."""
    radius: float

    def misfits(self, model: SceneModel) -> NDArray[np.float64]:
        """Return each source's sum of squared differences from its predictions."""
        squares = self._differences(model, self.strength)[0] ** 2
        return np.bincount(self.source, squares).astype(float)

    def chi_squares(self, model: SceneModel) -> NDArray[np.float64]:
        """Return each source's misfit over what the noise alone would give."""
        differences, found = self._differences(model, self.strength)
        noise = self.cutouts.variance[self.targets] + np.nan_to_num(found.stated)
        return np.bincount(self.source, differences**2) / np.bincount(self.source, noise)

    def blurs(self, model: SceneModel) -> NDArray[np.float64]:
        """Return the share of each source's contrast that a mosaic would smooth away."""
        differences, found = self._differences(model, np.inf)
        # With a pixel itself among the samples, only this part of its difference remains.
        damping = model.damping * self.crowding[self.cutouts.owners(self.targets)]
        differences *= np.nan_to_num(damping / (damping * (1 + found.power) + found.miss))
        values, source = self.cutouts.value[self.targets].astype(float), self.source
        values -= np.bincount(source, values)[source] / np.bincount(source)[source]
        return np.bincount(source, differences * values) / (np.bincount(source, values**2) + 1e-12)

    def _differences(self, model: SceneModel, strength: Any) -> tuple[NDArray[Any], Prediction]:
        cutouts = self.cutouts
        found = predict(
            cutouts,
            model.correlation,
            self.targets,
            missing=cutouts.bad,
            noise=cutouts.variance,
            strength=strength,
            radius=self.radius,
            floor=model.damping * self.crowding,
        )
        return np.nan_to_num(cutouts.value[self.targets] - found.value).astype(float), found


class _Judge:
    """Tries models on what `find_sources` found."""

    def __init__(self, frames: FrameSet, found: Sources, runner: Runner) -> None:
        self._map = partial(replace(runner, progress=False).map, label="Trying models")
        self._trials = self._map(lambda patch: _trial(frames, patch, found[patch]), list(found))
        heights = np.array([source.height for sources in found.values() for source in sources])
        # A faint source's misfit is mostly noise.
        self._weights = 1 / (1 + (_BRIGHT / heights) ** 2)
        self._losses: dict[SceneModel, float] = {}

    def band_limited(self, clear_gain: float) -> SceneModel | None:
        """Return the best band-limited model, if its loss is lower than any other by this much."""
        best, weights = _best_of(_BAND_LIMITED, self._loss), self._weights
        chance = _CHANCE_GAIN * np.linalg.norm(weights) / weights.sum()
        if self._loss(best) > min(map(self._loss, _CAUTIOUS[::2])) - clear_gain - chance:
            return None
        length = _LENGTHENING * best.correlation.length
        return replace(best, correlation=Correlation("optics", length))

    def fits_to_the_noise(self, model: SceneModel) -> bool:
        """Tell whether a model leaves so little on the sources that its rings would not show."""
        logarithms = np.log(self._each(_Trial.chi_squares, model) + 1e-12)
        return bool(np.average(logarithms, weights=self._weights) < np.log(_GOOD_FIT))

    def cautious(self) -> SceneModel:
        """Return the cautious model with the damping that suits the sources."""
        least = min(map(self._loss, _CAUTIOUS))
        chosen = next(model for model in _CAUTIOUS if self._loss(model) <= least + _AS_GOOD)
        for model in _CAUTIOUS[_CAUTIOUS.index(chosen) + 1 :]:
            # Some of the sources may be galaxies, so it is the sharper ones that decide.
            if np.quantile(self._each(_Trial.blurs, model), 0.7) > _HARMLESS_BLUR:
                break
            chosen = model
        # What the most damping smooths away is the share of the variance that is in fine detail.
        detail = max(np.median(self._each(_Trial.blurs, _CAUTIOUS[-1])), 0.1 * _OWN_DETAIL)
        return replace(chosen, star_factor=float(np.sqrt(detail / _OWN_DETAIL)))

    def _loss(self, model: SceneModel) -> float:
        """Average logarithms, so that a hit on one source counts for little."""
        if model not in self._losses:
            logarithms = np.log(self._each(_Trial.misfits, model) + 1e-12)
            self._losses[model] = float(np.average(logarithms, weights=self._weights))
        return self._losses[model]

    def _each(self, measure: Callable[[_Trial, SceneModel], Any], model: SceneModel) -> Any:
        return np.concatenate(self._map(lambda trial: measure(trial, model), self._trials))


def fit_scene(frames: FrameSet, area: Box, runner: Runner) -> SceneModel:
    """Return the model for a mosaic that suits the sources in an area of the plane."""
    found = find_sources(frames, area, runner)
    if not found:
        return SceneModel()
    depth = np.median([source.depth for sources in found.values() for source in sources])
    judge = _Judge(frames, found, runner)
    if (model := judge.band_limited(_SURE_GAIN)) and judge.fits_to_the_noise(model):
        return model
    return judge.band_limited(_CLEAR_GAIN if depth > 2 else _CLEAR_GAIN_OF_TWO) or judge.cautious()


def best_predictor(frames: FrameSet, found: Sources, runner: Runner) -> Correlation:
    """Return the correlation that best predicts single pixels, where rings do not matter."""
    model = _Judge(frames, found, runner).band_limited(_SURE_GAIN) if found else None
    return (model or SceneModel()).correlation


def _best_of(family: list[SceneModel], loss: Callable[[SceneModel], float]) -> SceneModel:
    """Try every third model, and then the neighbours of the best."""
    middle = min(range(1, len(family), 3), key=lambda n: loss(family[n]))
    return min(family[max(middle - 2, 0) : middle + 3], key=loss)


def find_sources(frames: FrameSet, area: Box, runner: Runner) -> Sources:
    """Return the brightest sources of the deepest patches, by patch."""
    patches = list(area.split(_PATCH, _PATCH))
    y0, y1, x0, x1 = frames.bounds.T

    def rank(patch: Box) -> tuple[int, float]:
        x, y = patch.centre
        depth = np.count_nonzero((x0 < x) & (x < x1) & (y0 < y) & (y < y1))
        return -int(depth), float(np.hypot(*np.subtract(patch.centre, area.centre)))

    patches = sorted(patches, key=rank)[:_MOST_PATCHES]
    found: list[tuple[_Source, Box]] = []
    for first in range(0, len(patches), _BATCH):
        batch = patches[first : first + _BATCH]
        results = runner.map(partial(_sources_in, frames), batch, "Finding stars")
        found += [
            (s, patch) for patch, sources in zip(batch, results, strict=True) for s in sources
        ]
        if sum(source.height > _BRIGHT for source, _ in found) >= _SOURCES:
            break
    # Only a second frame can tell a star from a hit.
    found = [pair for pair in found if pair[0].depth > 1] or found
    chosen: dict[Box, list[_Source]] = {}
    for source, patch in sorted(found, reverse=True)[:_SOURCES]:
        chosen.setdefault(patch, []).append(source)
    return chosen


def _read(frames: FrameSet, patch: Box) -> Cutouts:
    area = patch.grown(_APART + 1)
    return frames.read(area, next(iter(frames.groups(area)), []))


def _sources_in(frames: FrameSet, patch: Box) -> list[_Source]:
    cutouts = _read(frames, patch)
    scene, _, depth = rough_scene(cutouts, patch.grown(_APART + 1).shape)
    side = 2 * _APART + 1
    # A hole, such as a saturated core, counts as higher than all, and so hides its rim.
    is_peak = scene == ndimage.maximum_filter(np.nan_to_num(scene, nan=np.inf), side)
    base = ndimage.minimum_filter(np.nan_to_num(scene, nan=np.inf), side)
    inner = patch.within(patch.grown(_APART + 1))
    y, x = np.add(np.nonzero((is_peak & (scene - base > _FAINTEST))[inner]), _APART + 1)
    height = scene[y, x] - base[y, x]
    # Light always spills into a neighbour along each axis; a hot pixel's does not.
    spill = np.minimum(
        *(np.maximum(scene[y - a, x - b], scene[y + a, x + b]) for a, b in np.eye(2, dtype=int))
    )
    real = spill - base[y, x] > 0.05 * height
    rows = zip(height[real], depth[y, x][real], x[real], y[real], strict=True)
    return [_Source(float(h), int(d), int(a), int(b)) for h, d, a, b in rows]


def _trial(frames: FrameSet, patch: Box, sources: list[_Source]) -> _Trial:
    cutouts = _read(frames, patch)
    sides, weights = frames.pixel_sides[cutouts.frame], frames.weights[cutouts.frame]
    side = float(sides.max())
    cores = [
        np.flatnonzero(
            ((cutouts.x - s.x) ** 2 + (cutouts.y - s.y) ** 2 < (_CORE * side) ** 2) & ~cutouts.bad
        )
        for s in sources
    ]
    source = np.repeat(np.arange(len(sources)), [len(core) for core in cores])
    heights: Any = np.array([s.height for s in sources])
    depth = np.mean([s.depth for s in sources]) * np.mean(weights)
    return _Trial(
        cutouts,
        np.concatenate(cores),
        source,
        (_STRENGTH * heights[source]) ** 2,
        depth / (weights * sides**2),
        _WINDOW * side,
    )
