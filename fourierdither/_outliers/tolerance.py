"""How far a good pixel may lie from its prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._scene.correlation import Correlation
from .._scene.cutouts import Cutouts, FrameSet

# On fewer sources than this, a hit or a sharp peak passes for a mismatch.
FEWEST_SOURCES = 3


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What `calibrate` measures. Each array has an entry for every frame of the set."""

    correlation: Correlation
    typical: NDArray[np.float64]
    """The variance that the frame states or suggests on blank sky, in the set's unit."""
    noise_factor: NDArray[np.float64]
    """The true variance there, over that one."""
    mismatch: NDArray[np.float64]
    """How much the frame differs on a source, as a share of its contrast: focus, jitter, offset."""
    gain: float = 0.0
    """For frames without uncertainties, the variance that a unit of signal adds."""
    spill: float = 0.0
    """A pixel whose two neighbours along an axis hold less than this share of it is no star."""
    sources: int = 0
    """How many sources the mismatch was measured on."""

    @classmethod
    def guess(cls, frames: FrameSet, correlation: Correlation, mismatch: float) -> Tolerance:
        typical = np.array([frame.noise for frame in frames.frames]) / frames.unit**2
        return cls(correlation, typical, np.ones(len(typical)), np.full(len(typical), mismatch))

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
