"""The PSF that a mosaic aims at: the set's profile under one blur."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.optimize import brentq

from .._scene.covariance import SceneModel
from .._scene.cutouts import FrameSet
from .._scene.windows import WIDEST
from .stamps import BLUR_REACH, SIDE

Target = Literal["auto", "widest"] | float

# The damping keeps a PSF from being made much sharper, so less than this share of the frames' FWHM
# is refused.
SHARPEST = 0.7


def aim(scene: SceneModel, frames: FrameSet, target: Target) -> SceneModel:
    """Return the model that is aimed at the mean PSF, aimed at a target. A FWHM is on the plane."""
    if target == "auto":
        return scene
    if target == "widest":
        blurs = frames.blurs[frames.weights > 0].mean(axis=1)
        return scene.aimed_at(blurs[scene.peak(blurs).argmin()])
    profile = scene.profile
    if profile is None:
        raise ValueError(
            "no star shows the PSF of these frames, so it cannot be given a FWHM. "
            'Pass target_psf="auto".'
        )
    own, variance = profile.fwhm(scene.target), (scene.target[0] + scene.target[2]) / 2
    most = variance + (frames.pixel * (np.sqrt(WIDEST / np.pi) - SIDE / 2) / BLUR_REACH) ** 2
    least = -0.9 * min(profile.variances)
    low = max(SHARPEST * own, profile.fwhm((least, 0, least)))
    high = profile.fwhm((most, 0, most))
    if not low <= target <= high:
        raise ValueError(
            f"a PSF of FWHM {target:.3g} px cannot be made from frames whose PSF is {own:.3g} px "
            f"wide. Pass a target_psf from {np.ceil(low * 100) / 100:.2f} to {high - 0.05:.1f} px."
        )
    blur = brentq(lambda s: profile.fwhm((s, 0, s)) - target, least, most)
    return scene.aimed_at((blur, 0, blur))
