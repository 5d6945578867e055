"""The part of a frame's sky that varies across it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .geometry import Box


@dataclass(frozen=True, eq=False)
class SkyPattern:
    """An image held as ``down @ across.T``, which takes little room.

    Tilts, smooth surfaces, amplifier steps and stripes are all short sums of a function of y times
    a function of x.
    """

    down: NDArray[np.float64]
    """(ny, terms)."""
    across: NDArray[np.float64]
    """(nx, terms)."""

    @property
    def terms(self) -> int:
        return int(self.down.shape[1])

    def plus(self, other: SkyPattern | None) -> SkyPattern:
        if other is None:
            return self
        return SkyPattern(
            np.hstack([self.down, other.down]), np.hstack([self.across, other.across])
        )

    def times(self, factor: float) -> SkyPattern:
        return SkyPattern(self.down * factor, self.across)

    def transposed(self) -> SkyPattern:
        return SkyPattern(self.across, self.down)

    def over(
        self, rows: slice | NDArray[np.intp], columns: slice | NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """Return the values at some rows and columns: slices, or indices as (..., count)."""
        return self.down[rows] @ self.across[columns].swapaxes(-1, -2)

    def mean(self, box: Box) -> float:
        rows, columns = box.slices
        return float(self.down[rows].mean(axis=0) @ self.across[columns].mean(axis=0))
