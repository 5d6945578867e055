"""Choosing the Matern share of the scene model, by how well it predicts left-out pixels on stars.

Each share that is tried has a loss: the mean, over the brightest stars, of the logarithm of the
squared misfit of their cores. A logarithm keeps a hit on one star from counting for much. The share
that is chosen is the posterior mean of ln(share), so it changes smoothly with the data, and is
cautious where the stars are few or faint.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .covariance import SceneModel, least_eigenvalue
from .cutouts import FrameSet
from .leave_one_out import predict

Array = NDArray[np.float64]

# With less than the first, weights would reach beyond their windows.
_SHARES = np.geomspace(0.004, 1, 5)
_STARS = 24
# A star whose peak is this many sigmas high counts half. A fainter one's misfit is mostly noise.
_BRIGHT = 100.0
# Pixels this near a star are predicted, from windows of the second radius.
_CORE, _WINDOW = 2.2, 2.6
# The scene's rms near a star, as a share of its peak.
_STRENGTH = 0.35
# The loss by which the odds of two shares change by a factor of e, on many stars and on one.
_TEMPERATURE, _CHANCE = 0.05, 0.15
# What a share that is smaller by a factor of e must gain in loss. Cores are all that is predicted,
# and a small share also rings in the wings.
_CAUTION = 0.05


class _Trial(NamedTuple):
    height: float
    """The star's peak, in sigmas of the sky."""
    losses: Array


def fit_scene(frames: FrameSet, stars: Array) -> SceneModel:
    """Return the model of a set, given the places of its stars with the brightest first."""
    cautious = cautious_scene(frames)
    if cautious.profile is None:
        return cautious
    models = [replace(cautious, share=float(share)) for share in _SHARES]
    trials = [_try(frames, models, star) for star in stars[:_STARS]]
    weights = np.array([trial.height**2 / (trial.height**2 + _BRIGHT**2) for trial in trials])
    if not weights.sum():
        return cautious
    losses = weights @ np.array([trial.losses for trial in trials]) / max(weights.sum(), 1)
    logarithms = np.linspace(*np.log(_SHARES[[0, -1]]), 41)
    losses = np.interp(logarithms, np.log(_SHARES), losses) - _CAUTION * logarithms
    odds = np.exp((losses.min() - losses) / (_TEMPERATURE + _CHANCE / max(weights.sum(), 1)))
    return replace(cautious, share=float(np.exp(np.average(logarithms, weights=odds))))


def cautious_scene(frames: FrameSet) -> SceneModel:
    """Return the model that takes only the blurs from the stars, aimed at the frames' mean PSF."""
    model = SceneModel(frames.frames[0].profile, pixel=frames.pixel)
    blurs, weights = frames.blurs, frames.weights * frames.areas
    model = replace(model, sharpest=float(least_eigenvalue(blurs[weights > 0]).min()))
    # With these weights, the target's peak is that of the mean of the PSFs.
    peaks = weights[:, None] * model.peak(blurs)
    return model.aimed_at(np.tensordot(peaks, blurs, 2) / peaks.sum())


def _try(frames: FrameSet, models: list[SceneModel], star: Array) -> _Trial:
    pixel, (x, y) = frames.pixel, np.rint(star).astype(int).tolist()
    area = Box(y, y + 1, x, x + 1).grown(int(np.ceil((_CORE + _WINDOW + 1) * pixel)))
    cutouts = frames.read(area, next(iter(frames.groups(area)), []))
    distances = np.hypot(cutouts.x - (star[0] - area.x0), cutouts.y - (star[1] - area.y0))
    core = np.flatnonzero((distances < _CORE * pixel) & ~cutouts.bad)
    if len(core) < np.pi * _CORE**2 / 2:
        return _Trial(0.0, np.zeros(len(models)))
    values = cutouts.value[core].astype(float)
    height = float(np.quantile(values, 0.95) - np.median(cutouts.value[~cutouts.bad]))
    weights = frames.weights[cutouts.frame]
    crowding = weights.sum() / (weights * frames.pixel_sides[cutouts.frame] ** 2) * pixel**2
    losses = np.empty(len(models))
    for n, model in enumerate(models):
        found = predict(
            cutouts,
            model,
            core,
            missing=cutouts.bad,
            noise=cutouts.variance,
            strength=(_STRENGTH * max(height, 1.0)) ** 2,
            radius=_WINDOW * pixel,
            floor=model.damping * crowding,
        )
        losses[n] = np.log(np.nansum((values - found.value) ** 2) + 1e-12)
    return _Trial(max(height, 0.0), losses)
