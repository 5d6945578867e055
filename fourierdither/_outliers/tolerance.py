"""How far a good pixel may lie from its prediction.

The variance of the difference is

    noise + that of the prediction + (mismatch * amplitude)^2

where the amplitude is the scene's range near the pixel. The mismatch stands for all that the
PSF model misses in a frame: jitter, a wrong offset, a ring that differs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._scene.covariance import SceneModel
from .._scene.cutouts import Cutouts

# On fewer sources than this, a hit or a sharp peak passes for a mismatch.
FEWEST_SOURCES = 3
# Frames that differ on their sources by more than this share of the contrast make the elimination
# ring; Hubble's breathing and jitter come to about half of it.
WORST_MISMATCH = 0.04


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What `calibrate` measures. Each array has an entry for every frame, in the set's unit."""

    scene: SceneModel
    typical: NDArray[np.float64]
    """The variance that the frame states or suggests on blank sky."""
    noise_factor: NDArray[np.float64]
    """The true variance there, over that one."""
    mismatch: NDArray[np.float64]
    photon: NDArray[np.float64]
    """The value of one count.

    Its square is added to each variance. Five sigmas are then as rare in Poisson noise of any mean
    as they are in Gaussian noise, or rarer.
    """
    spill: NDArray[np.float64]
    """A pixel whose two neighbours along an axis hold less than this share of it is no star."""
    misfit: float
    """The share of a star's light by which the PSF model is typically wrong."""
    exponent: float = 1.0
    """The share of the scene's variance that a prediction misses is raised to this power.

    Optics pass less fine detail than the model's Gaussians, so good predictions are better still.
    On the peaks of stars this is believed only as far as the PSF model is.
    """
    gain: float = 0.0
    """For frames without uncertainties, the variance that a unit of signal adds."""
    sources: int = 0
    """How many of the sources that were compared are bright enough to show a mismatch."""

    @property
    def sky_variance(self) -> NDArray[np.float64]:
        """What `correct_variances` gives on blank sky."""
        return self.typical * self.noise_factor + self.photon**2

    def correct_variances(self, cutouts: Cutouts) -> None:
        """Replace the variance that each sample states with that of its noise."""
        for k, n in enumerate(cutouts.frame):
            own, factor = cutouts.image(cutouts.variance, k), float(self.noise_factor[n])
            typical = float(self.typical[n])
            # Nobody knows whether a wrong variance is as wrong on the stars. Assume the worse.
            if factor > 1:
                own *= factor
            elif factor < 1:
                own[...] = np.maximum(own - (1 - factor) * typical, factor * own)
            if self.gain:
                own += self.gain * np.maximum(cutouts.image(cutouts.value, k), 0)
            # No one sample may be taken for exact.
            np.maximum(own, 1e-3 * typical, out=own)
            if self.photon[n]:
                own += float(self.photon[n] ** 2)
