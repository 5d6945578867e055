"""The profile that suits some stars best, by least squares.

Each star's place and blur are held, and its flux and sky are eliminated from the normal equations.
"""

from __future__ import annotations

import numpy as np

from .._core.profile import Profile
from .stamp_fit import FLUX_AND_SKY, FREE_SHAPE, LEAST_VARIANCE, WITH_PROFILE, StampFit, fit_stamps
from .stamps import Stamps
from .statistics import Array

# The prior of the profile, near a Moffat's with beta = 3: the outer Gaussians' amplitudes over the
# core's, and the steps between the variances over the core's. Each is known to a factor of e.
_USUAL_PROFILE = np.log([0.5, 0.15, 2.0, 7.0])
# No step between the variances is more than this share of the stamps' radius squared. A wider
# Gaussian could not be told from the sky.
_WIDEST_STEPS = (0.08, 0.12)
# A diffraction pattern's first ring is followed by Gaussians of these variances, over the core's.
_RING_VARIANCES = (1.7, 3.0, 5.0)
# The width of the prior on their amplitudes. They start at a trace, which has a derivative.
_RING_PRIOR, _TRACE = 2.0, 1e-6


def usual_profile(core: float) -> Profile:
    return _profile(np.append(np.log(core), _USUAL_PROFILE))


def _profile(logs: Array) -> Profile:
    """Return the profile for the logarithms of its core's variance, and of `_USUAL_PROFILE`'s."""
    amplitudes = np.append(1, np.exp(logs[1:3]))
    variances = np.exp(logs[0]) * np.cumsum(np.append(1, np.exp(logs[3:])))
    return Profile(tuple((amplitudes / amplitudes.sum()).tolist()), tuple(variances.tolist()))


def fit_profile(stamps: Stamps, start: Array, core: float) -> Profile:
    """Return three positive Gaussians, given a guess at the variance of the first."""
    logs = np.append(np.log(core), _USUAL_PROFILE)
    usual, prior = logs.copy(), np.ones(5)
    widest = np.log(np.median(stamps.radius) ** 2 * np.array(_WIDEST_STEPS))
    least = np.max(LEAST_VARIANCE * stamps.side**2 - start[:, 4] - stamps.smear)
    shared = [4, *range(FREE_SHAPE, WITH_PROFILE)]
    for _ in range(10):
        profile = _profile(logs)
        fit = fit_stamps(stamps, profile, start, FLUX_AND_SKY, derivatives=WITH_PROFILE)
        normal, gradient = _shared_equations(fit, shared)
        # The kernel's derivatives are by a shift of all three variances, and of the outer two.
        chain, (core, middle, outer) = np.eye(5), profile.variances
        chain[[0, 3, 4], 0] = core, middle - core, outer - core
        chain[3:, 3:] = [[middle - core, 0], [middle - core, outer - middle]]
        normal = chain.T @ normal @ chain
        step = np.linalg.solve(normal + np.diag(prior), chain.T @ gradient + prior * (usual - logs))
        if step @ normal @ step < 0.02 * len(stamps):
            break
        logs += step / max(1, np.abs(step).max() / 0.7)
        logs[0] = np.log(max(np.exp(logs[0]), least))
        held = 3 + np.flatnonzero(logs[3:] > widest - logs[0])
        logs[held] = usual[held] = widest[held - 3] - logs[0]
        prior[held] = 1e9
    return profile


def with_rings(stamps: Stamps, start: Array, profile: Profile) -> Profile:
    """Return the profile with more Gaussians, of either sign, that follow a flat top and a ring.

    Without them, a sharp star's blur comes out 7% too near the mean.
    """
    amplitudes = np.append(profile.amplitudes, [_TRACE] * len(_RING_VARIANCES))
    variances = (*profile.variances, *(profile.variances[0] * v for v in _RING_VARIANCES))
    shared = list(range(FREE_SHAPE, FREE_SHAPE + len(amplitudes) - 1))
    usual = amplitudes[1:].copy()
    for _ in range(2):
        fine = Profile(tuple(amplitudes), variances)
        fit = fit_stamps(stamps, fine, start, FLUX_AND_SKY, derivatives=shared[-1] + 1)
        normal, gradient = _shared_equations(fit, shared)
        normal, gradient = normal / np.outer(*[amplitudes[1:]] * 2), gradient / amplitudes[1:]
        prior = np.eye(len(shared)) / _RING_PRIOR**2
        amplitudes[1:] += np.linalg.solve(
            normal + prior, gradient + prior @ (usual - amplitudes[1:])
        )
    total = amplitudes.sum()
    return Profile(tuple(amplitudes / total), variances) if 0.5 < total < 2 else profile


def _shared_equations(fit: StampFit, shared: list[int]) -> tuple[Array, Array]:
    """Return the normal equations of what all stamps share, their fluxes and skies eliminated."""
    own = np.s_[:FLUX_AND_SKY]
    weights, cross = (
        1 / np.maximum(fit.chi_square(fit.typical_misfit()), 1),
        fit.normal[:, own, shared],
    )
    response = np.linalg.solve(fit.normal[:, own, own], cross)
    reduced = fit.normal[:, shared][..., shared] - cross.swapaxes(1, 2) @ response
    gradient = fit.gradient[:, shared] - (fit.gradient[:, None, own] @ response)[:, 0]
    return np.tensordot(weights, reduced, 1), weights @ gradient
