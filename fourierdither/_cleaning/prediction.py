"""What a block's other pixels say that each pixel should hold, and how surely."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .blocks import Block, consensus, spread
from .model import SceneModel, Sharpness
from .predictor import Predictor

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
_BATCH = 1024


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


@lru_cache(maxsize=6)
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

    def predict(self, places: NDArray[np.intp], missing: NDArray[np.bool_]) -> Prediction:
        """Predict every frame's pixel at these flat indices from the pixels not ``missing``."""
        result = Prediction(*np.empty((4, len(places), len(self.block.data))))
        noise = (self.quiet_noise + self.mismatch).ravel()[places]
        contrast = self.contrast.ravel()[places]
        quiet = self.quiet.ravel()[places]
        wide = 3 if len(self.block.data) <= 6 else 2 if len(self.block.data) <= 30 else 1
        for radius, chosen in ((1, np.flatnonzero(quiet)), (wide, np.flatnonzero(~quiet))):
            for start in range(0, len(chosen), _BATCH):
                part = chosen[start : start + _BATCH]
                scene = (_STRENGTH * contrast[part].astype(float)) ** 2
                found = self._predict(
                    self._predictor(radius), places[part], scene, noise[part], missing
                )
                for target, values in zip(result, found, strict=True):
                    target[part] = values
        return result

    def _predictor(self, radius: int) -> Predictor:
        # Rounded, so that blocks with like offsets share their filters.
        phases = self.block.phases.round(4) + 0.0
        return _predictor(
            self.model.sharpness, phases.tobytes(), self.block.noise.tobytes(), radius
        )

    def _predict(
        self,
        predictor: Predictor,
        places: NDArray[np.intp],
        scene: NDArray[Any],
        noise: NDArray[Any],
        missing: NDArray[np.bool_],
    ) -> Prediction:
        block = self.block
        _, ny, nx = block.data.shape
        window = places[:, None] + (predictor.frame * ny + predictor.y) * nx + predictor.x
        absent = missing.take(window)
        filters, index = predictor.filters(scene / noise, absent)
        filters.weights[:, np.arange(len(block.data)), predictor.centres] = 0
        weights = filters.weights.astype(np.float32)[index]
        present = ~absent
        data, own = block.data.take(window), self.noise.take(window)
        # Far from the sky level, a window's mean is not as free as the filters take it to be.
        base = np.nan_to_num(block.scene.ravel()[places])[:, None]
        relative = own / block.noise.astype(np.float32)[predictor.frame]
        value = base - (weights @ ((data - base) * present)[:, :, None])[:, :, 0]
        # The variance is the scene again, scaled and raised, so the same weights predict it.
        expected = -(weights @ (relative * present)[:, :, None])[:, :, 0]
        expected = np.maximum(expected, 0.5 * self.quiet_noise.ravel()[places, None]) * block.noise
        carried = ((weights * weights) @ (self.variance.take(window) * present)[:, :, None])[
            :, :, 0
        ]
        return Prediction(value, filters.spread[index] * scene[:, None], carried, expected)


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
