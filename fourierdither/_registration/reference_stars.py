"""Stars whose true places are known, and how well a set of frames was tied to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ReferenceStars:
    """A row for each star, the brightest first if that is known. Many may be in no frame."""

    places: NDArray[np.float64]
    """(x, y) at the frames' date, on the plane that the reference frame's header gives."""
    variances: NDArray[np.float64]
    """Of each place along either axis; 0 if none is stated."""
    is_sorted: bool
    """Whether the order is that of brightness."""
    is_located: bool = True
    """If not, the reference has no WCS, and the places are on any tangent plane, in any unit."""


@dataclass(frozen=True, eq=False)
class Tie:
    """How a set of frames lies on the reference stars. Lengths are in the reference's pixels.

    The frames keep their plane. What they show at a place p of it truly lies at
    ``matrix @ p + offset`` on the plane of the reference stars.
    """

    count: int
    """The stars that were matched."""
    shift: tuple[float, float]
    """How far the middle of the reference frame is from where its header put it; NaN with none."""
    rms: float
    """Of the distances that are left between the stars and their reference places, weighted."""
    distance: float
    """The rms of how far the tie moves those stars; NaN without a header."""
    matrix: NDArray[np.float64]
    """A roll and a scale, and perhaps a mirroring."""
    offset: NDArray[np.float64]
    error: float = 0.0
    """How far the tie may be wrong at the corners of the field, by the scatter of its stars."""
