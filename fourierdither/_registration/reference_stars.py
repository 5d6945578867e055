"""Stars whose true places are known, and how well a set of frames was tied to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ReferenceStars:
    """A row for each star, the brightest first if that is known. Many may be in no frame."""

    places: NDArray[np.float64]
    """(x, y) on the plane, at the frames' date."""
    variances: NDArray[np.float64]
    """Of each place along either axis; 0 if none is stated."""
    is_sorted: bool
    """Whether the order is that of brightness."""


@dataclass(frozen=True)
class Tie:
    """What tying the frames to reference stars did. Lengths are on the plane."""

    count: int
    """The stars that were matched."""
    shift: tuple[float, float]
    """How far the middle of the reference frame moved from where its header put it."""
    rms: float
    """Of the distances that are left between the stars and their reference places."""
