"""What a block's other pixels say that each pixel should hold, and how surely."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .blocks import Block, consensus, spread
from .model import SceneModel, Sharpness
from .predictor import BLANK, Predictor

# The scene's rms near a source, as a share of the source's contrast.
_STRENGTH = 0.35
# Noise alone gives the rough scene about this contrast, in sigmas; the least is what a source
# hidden in the noise could have.
_NOISE_CONTRAST = 2.5
_LEAST_CONTRAST = 1.0
# Below this contrast, in sigmas, the nearest neighbours predict as well as a wide window.
_QUIET = 6.0
# An offset that is wrong by a pixel changes a sharp star by about this share of its contrast.
_SLOPE = 0.5
# How a source's say in the scene's strength fades with each pixel beyond the second. It is in
# full view of the widest window at the third, and further out its rings are sharper than its core.
_HALO = (0.7, 0.3, 0.4, 0.5)
# A star's peak pixel exceeds the rough scene by at most this many times that scene's contrast.
STAR_OVERSHOOT = 4.0
# Places predicted at a time.
_BATCH, _BLANK_BATCH = 1024, 4096
# Only a scene with this many times the noise's variance gains from the widest window.
_STRONG = 100.0
# On blank sky a window needs this share of its weight for a plain average to do.
_ENOUGH = 0.6


class Prediction(NamedTuple):
    """Arrays of (places, N). Variances leave out the predicted pixel's own."""

    value: NDArray[np.float64]
    scene_variance: NDArray[np.float64]
    """From the detail that the neighbours do not fix."""
    noise_variance: NDArray[np.float64]
    """From the neighbours' noise and mismatch."""
    expected_variance: NDArray[np.float64]
    """The noise that a good pixel would have there."""

    @property
    def variance(self) -> NDArray[np.float64]:
        return self.scene_variance + self.noise_variance


class _Window(NamedTuple):
    """The pixels around some places, as (places, size); zero where they are missing."""

    present: NDArray[np.bool_]
    base: NDArray[np.float32]
    data: NDArray[np.float32]
    """Less ``base``."""
    noise: NDArray[np.float32]
    """Over each frame's typical variance."""
    variance: NDArray[np.float32]


@lru_cache(maxsize=9)
def _predictor(sharpness: Sharpness, phases: bytes, noise: bytes, radius: int) -> Predictor:
    return Predictor(sharpness, np.frombuffer(phases).reshape(-1, 2), np.frombuffer(noise), radius)


class Forecaster:
    """Predicts pixels of one block under one model."""

    def __init__(self, block: Block, model: SceneModel) -> None:
        self.block, self.model = block, model
        noise = block.noise.astype(np.float32)[:, None, None]
        if block.variance is None:
            gain = model.gain / block.unit
            self.noise = noise * model.noise_factor + gain * np.maximum(block.data, 0)
        else:
            self.noise = np.maximum(block.variance * model.noise_factor, 1e-3 * noise)
        self.quiet_noise = np.nan_to_num(consensus(self.noise / noise, block.bad), nan=1.0)
        sigma = np.sqrt(self.quiet_noise)
        self.near_contrast, far = (
            np.maximum(c - _NOISE_CONTRAST * sigma, 0) for c in block.contrast
        )
        self.quiet = far < _QUIET * sigma
        self.contrast = np.maximum(
            np.where(self.quiet, far, _full_contrast(block, far)), _LEAST_CONTRAST * sigma
        )
        self.mismatch = (
            np.hypot(model.mismatch, _SLOPE * block.drift).item() * self.near_contrast
        ) ** 2
        self.variance = self.noise + self.mismatch
        """Each pixel's noise and mismatch together."""

    def predict(
        self, places: NDArray[np.intp], missing: NDArray[np.bool_], *, wide: bool = False
    ) -> Prediction:
        """Predict every frame's pixel at these flat indices from the pixels not ``missing``.

        A ``wide`` window is a little better on bright stars in few frames, at twice the cost.
        """
        count = len(self.block.data)
        result = Prediction(*np.empty((4, len(places), count)))
        scene = (_STRENGTH * self.contrast.take(places).astype(float)) ** 2
        strength = scene / (self.quiet_noise.take(places) + self.mismatch.take(places))
        widest = 3 if wide and count <= 6 else 2 if count <= 30 else 1
        radii = np.where(self.quiet.take(places), 1, np.minimum(2 + (strength > _STRONG), widest))
        left = np.ones(len(places), bool)

        def store(part: NDArray[np.intp], found: Prediction) -> None:
            for target, values in zip(result, found, strict=True):
                target[part] = values
            result.scene_variance[part] *= scene[part, None]

        for part in _batches((radii == 1) & (strength < BLANK), _BLANK_BATCH):
            found, usable = self._average(places[part], missing)
            store(part, found)
            left[part] = ~usable
        for radius in range(1, widest + 1):
            for part in _batches(left & (radii == radius), _BATCH):
                store(part, self._krige(radius, places[part], strength[part], missing))
        return result

    def _predictor(self, radius: int) -> Predictor:
        # Rounded, so that blocks with like offsets share their filters.
        phases = self.block.phases.round(4) + 0.0
        return _predictor(
            self.model.sharpness, phases.tobytes(), self.block.noise.tobytes(), radius
        )

    def _window(
        self, predictor: Predictor, places: NDArray[np.intp], missing: NDArray[np.bool_]
    ) -> _Window:
        block = self.block
        _, ny, nx = block.data.shape
        window = places[:, None] + ((predictor.frame * ny + predictor.y) * nx + predictor.x)
        present = ~missing.take(window)
        # Far from the sky level, a window's mean is not as free as the filters take it to be.
        base = np.nan_to_num(block.scene.take(places))[:, None]
        relative = self.noise.take(window) / block.noise.astype(np.float32)[predictor.frame]
        values = (block.data.take(window) - base, relative, self.variance.take(window))
        return _Window(present, base, *(np.multiply(v, present, out=v) for v in values))

    def _average(
        self, places: NDArray[np.intp], missing: NDArray[np.bool_]
    ) -> tuple[Prediction, NDArray[np.bool_]]:
        """Predict blank sky by one filter, spread over the pixels that are there.

        That needs no solve. Also returns the places that have enough pixels for it.
        """
        predictor = self._predictor(1)
        window = self._window(predictor, places, missing)
        weights, spread = predictor.blank_filter
        kept = window.present.astype(np.float32) @ weights
        usable: Any = np.all(kept > _ENOUGH, axis=1)
        kept = np.maximum(kept, _ENOUGH)
        value = window.base + window.data @ weights / kept
        carried = window.variance @ weights**2 / kept**2
        expected = self._expected(places, window.noise @ weights / kept)
        return Prediction(value, spread / kept, carried, expected), usable

    def _krige(
        self,
        radius: int,
        places: NDArray[np.intp],
        strength: NDArray[Any],
        missing: NDArray[np.bool_],
    ) -> Prediction:
        """Predict by the best filter for each window; the scene's variance is taken as 1."""
        predictor = self._predictor(radius)
        window = self._window(predictor, places, missing)
        weights, spread = predictor.filters(strength, ~window.present)
        value = window.base + _apply(weights, window.data)
        # The variance is the scene again, scaled and raised, so the same weights predict it.
        expected = self._expected(places, _apply(weights, window.noise))
        return Prediction(value, spread, _apply(weights**2, window.variance), expected)

    def _expected(self, places: NDArray[np.intp], relative: NDArray[Any]) -> NDArray[np.float64]:
        return np.maximum(relative, 0.5 * self.quiet_noise.take(places)[:, None]) * self.block.noise


def _apply(weights: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    return (weights @ values[:, :, None])[:, :, 0]


def _batches(chosen: NDArray[np.bool_], size: int) -> list[NDArray[np.intp]]:
    indices = np.flatnonzero(chosen)
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _full_contrast(block: Block, rough: NDArray[Any]) -> NDArray[Any]:
    """Add the peaks that the rough scene shaves off, and the sources further away."""
    peaks = np.minimum(block.overshoot, STAR_OVERSHOOT * rough)
    contrast = rough + spread(spread(peaks, np.maximum), np.maximum)
    for fade in _HALO:
        contrast = np.maximum(contrast, fade * spread(contrast, np.maximum))
    return contrast


def near(places: Any, reach: int) -> NDArray[np.bool_]:
    """Return the places within ``reach`` pixels of these."""
    for _ in range(reach):
        places = spread(places, np.logical_or)
    return places
