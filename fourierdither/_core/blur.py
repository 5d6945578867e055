"""What sets one frame's PSF apart from the profile that all frames of a set share."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Blur:
    """A Gaussian with the covariance matrix S, held as (xx, xy, yy) in the plane's unit squared.

    S is negative in a frame that is sharper than the profile. It may change over the frame, as a
    quadratic in (u, v) = (place - centre) / radius, which stops changing where u or v passes 1.
    """

    terms: Array = field(default_factory=lambda: np.zeros((1, 3)))
    """(terms, 3): the factors of 1, u, v, u^2, u v and v^2, or of the first few of these."""
    centre: tuple[float, float] = (0.0, 0.0)
    radius: tuple[float, float] = (1.0, 1.0)

    @property
    def mean(self) -> Array:
        """S averaged over the frame."""
        return np.asarray(np.array([1, 0, 0, 1 / 3, 0, 1 / 3])[: len(self.terms)] @ self.terms)

    def at(self, places: ArrayLike) -> Array:
        """Return S at (..., 2) places on the plane, as (..., 3)."""
        scaled = np.clip((np.asarray(places, float) - self.centre) / self.radius, -1, 1)
        u, v = scaled[..., 0], scaled[..., 1]
        powers = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=-1)
        return np.asarray(powers[..., : len(self.terms)] @ self.terms)
