"""Choosing the scene model by how well it predicts left-out pixels on the brightest stars.

A model's loss is the mean over the stars of ln(misfit), where the misfit is the sum of squares in a
star's core that noise does not explain. The logarithm keeps a hit on one star from counting for
much. Three numbers are chosen in turn: how far the fitted PSF is trusted over the Matern term, its
shoulder, and the damping. Each is a posterior mean, so none jumps when the data change a little.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from .._core.geometry import Box
from .covariance import SceneModel, least_eigenvalue
from .cutouts import Cutouts, FrameSet
from .leave_one_out import STRENGTH, predict

Array = NDArray[np.float64]

_STARS = 20
# A star whose peak is this many sigmas high counts half. A fainter one's misfit is mostly noise.
_BRIGHT = 60.0
# Pixels this near a star are predicted, from windows of the second radius.
_CORE, _WINDOW = 2.2, 2.6
# A misfit cannot be told from zero if it is less than this part of what the noise gives.
_RESOLVED = 0.3
# The Matern share with no trust in the fitted PSF, and with full trust. With a smaller one, weights
# would reach beyond their windows.
_SHARES = (0.962, 0.004)
# The damping with no trust and with full trust, and what a shoulder takes off it. These keep the
# noise in an aperture on four rolled frames within 1.3 times that of an interlace.
_DAMPINGS, _LESS_DAMPING = (2.6e-4, 3.2e-4), 1.4e-4
# The gain in loss that earns half the trust, for well-sampled frames and for aliased ones. Trust
# quiets the sky of the first. It makes the others' cores truer, but their wings ring: real cameras
# that gain up to 1 look better without it, and frames that agree gain 2 or more. Two frames are too
# few to predict each other well, and gain 1.5 at best.
_SMOOTH_GAIN, _ALIASED_GAIN, _GAIN_OF_TWO = -0.6, 1.52, 0.88
# On one star alone, chance can give this much more.
_CHANCE_GAIN = 0.6
# A shoulder harms predictions more than it does mosaics, so it is taken at even odds at this cost.
_SHOULDER_COST = 0.6
# Frames count as half aliased if this part of a star's power lies beyond 0.5 cycles per pixel.
_ALIASED_POWER = 0.02
# The changes of loss that change the odds by a factor of e: of trust, shoulder and damping.
_TRUST_SCALE, _SHOULDER_SCALE, _DAMPING_SCALE = 0.17, 0.3, 0.04
# More damping quiets the sky of well-sampled frames, and blurs the stars of aliased ones. So each
# factor of 3 must gain this much in loss, for the one kind and for the other.
_DAMPING_FACTORS, _DAMPING_GAINS = np.array([1.0, 3.0, 9.0]), (-0.04, 0.1)


@dataclass(frozen=True, eq=False)
class _Trial:
    """The pixels around one star."""

    cutouts: Cutouts
    core: NDArray[np.intp]
    height: float
    """The star's peak, in sigmas of the sky."""
    crowding: Array
    """For each cutout, what the damping is multiplied by."""

    def loss(self, model: SceneModel) -> float:
        cutouts = self.cutouts
        found = predict(
            cutouts,
            model,
            self.core,
            missing=cutouts.bad,
            noise=cutouts.variance,
            strength=(STRENGTH * self.height) ** 2,
            radius=_WINDOW * model.pixel,
            floor=model.damping * self.crowding,
        )
        own = np.sum(cutouts.variance[self.core], dtype=float)
        squares = np.nansum((cutouts.value[self.core] - found.value).astype(float) ** 2)
        # Only the targets' own noise is taken out: what the weights add is the model's fault.
        return float(np.log(max(squares - own, 0) + _RESOLVED * own))


def fit_scene(frames: FrameSet, stars: Array) -> SceneModel:
    """Return the model of a set, given the places of its sharpest sources, the brightest first."""
    model = cautious_scene(frames)
    trials = [_read(frames, star) for star in stars[:_STARS]]
    trials = [trial for trial in trials if trial.height > 0]
    if not trials:
        return model
    weights = np.array([1 / (1 + (_BRIGHT / trial.height) ** 2) for trial in trials])

    def loss(model: SceneModel) -> float:
        return float(weights @ [trial.loss(model) for trial in trials] / max(weights.sum(), 1))

    aliased = 0.0
    if model.profile is not None:
        aliased = 1 / (1 + (_ALIASED_POWER / max(model.aliased_power, 1e-9)) ** 2)
        plain, shouldered = (loss(_trusting(model, 1.0, shoulder)) for shoulder in (0.0, 1.0))
        gain = loss(_trusting(model, 0.0, 0.0)) - min(plain, shouldered)
        depth = np.mean([len(trial.core) for trial in trials]) / (np.pi * _CORE**2)
        needed = np.interp(depth, (2.1, 2.8), (_GAIN_OF_TWO, _ALIASED_GAIN))
        needed += _CHANCE_GAIN / max(weights.sum(), 1)
        trust = expit((gain - np.interp(aliased, (0, 1), (_SMOOTH_GAIN, needed))) / _TRUST_SCALE)
        trust *= -np.expm1(-2 * weights.sum())
        shoulder = expit((plain + _SHOULDER_COST - shouldered) / _SHOULDER_SCALE)
        model = _trusting(model, trust, trust * shoulder)
    losses = [loss(replace(model, damping=model.damping * f)) for f in _DAMPING_FACTORS]
    needed = np.interp(max(aliased, 1 - weights.sum()), (0, 1), _DAMPING_GAINS)
    costs = np.array(losses) + needed * np.arange(len(losses))
    odds = np.exp((costs.min() - costs) / _DAMPING_SCALE)
    factor = np.exp(np.average(np.log(_DAMPING_FACTORS), weights=odds))
    return replace(model, damping=float(model.damping * factor))


def _trusting(model: SceneModel, trust: float, shoulder: float) -> SceneModel:
    share = _SHARES[1] + (_SHARES[0] - _SHARES[1]) * (1 - trust) ** 2
    damping = np.interp(trust, (0, 1), _DAMPINGS) - _LESS_DAMPING * shoulder
    return replace(model, share=float(share), shoulder=float(shoulder), damping=float(damping))


def cautious_scene(frames: FrameSet) -> SceneModel:
    """Return the model that takes only the blurs from the stars, aimed at the frames' mean PSF."""
    model = SceneModel(frames.frames[0].profile, pixel=frames.pixel)
    blurs, weights = frames.blurs, frames.weights
    model = replace(model, sharpest=float(least_eigenvalue(blurs[weights > 0]).min()))
    return model.aimed_at(model.mean_blur(blurs, weights))


def _read(frames: FrameSet, star: Array) -> _Trial:
    """Return a star's trial; its height is 0 if too little of its core is good."""
    pixel, (x, y) = frames.pixel, np.rint(star).astype(int).tolist()
    area = Box(y, y + 1, x, x + 1).grown(int(np.ceil((_CORE + _WINDOW + 1) * pixel)))
    cutouts = frames.read(area, next(iter(frames.groups(area)), []))
    distances = np.hypot(cutouts.x - (star[0] - area.x0), cutouts.y - (star[1] - area.y0))
    core, height = np.flatnonzero((distances < _CORE * pixel) & ~cutouts.bad), 0.0
    if len(core) > np.pi * _CORE**2 / 2:
        height = float(np.quantile(cutouts.value[core], 0.95) - np.quantile(cutouts.value, 0.2))
    weights = frames.weights[cutouts.frame]
    crowding = weights.sum() / (weights * frames.pixel_sides[cutouts.frame] ** 2) * pixel**2
    return _Trial(cutouts, core, height, crowding)
