"""What is registered: frames that move together, and the motions that they can make.

Places on the plane are complex numbers here, x + iy, so that a roll and a zoom are one product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.pixel_map import PixelMap
from .._stars.finder import Sources
from .._stars.peaks import USUAL_RADIUS

Array = NDArray[Any]

# Two sightings of a star agree to this many pixels. Broad sources get more, by their radius.
TOLERANCE = 1.2
# What is fixed to the detector repeats to this many pixels.
STILL = 0.3


def as_complex(points: Array) -> Array:
    return np.asarray(points[..., 0] + 1j * points[..., 1])


def as_points(places: Any) -> Array:
    return np.stack([np.real(places), np.imag(places)], axis=-1)


class Similarity(NamedTuple):
    """Takes a place z to ``factor * z + shift``, after any mirroring in the x axis."""

    factor: complex = 1
    shift: complex = 0
    mirrored: bool = False

    def __call__(self, places: Any) -> Array:
        return np.asarray(self.factor * (np.conj(places) if self.mirrored else places) + self.shift)

    def after(self, first: Similarity) -> Similarity:
        factor = self.factor * (np.conj(first.factor) if self.mirrored else first.factor)
        return Similarity(factor, complex(self(first.shift)), self.mirrored != first.mirrored)

    def undo(self, places: Array) -> Array:
        places = (places - self.shift) / self.factor
        return np.conj(places) if self.mirrored else places

    def applied_to(self, pixel_map: PixelMap) -> PixelMap:
        columns = self._replace(shift=0)(np.array([1, 1j]))
        return pixel_map.moved(as_points(columns).T, as_points(self.shift))


@dataclass(frozen=True)
class Pointing:
    """The chips of one exposure, or a single frame, where it is first thought to lie."""

    frames: list[int]
    sources: Sources
    """Of all its frames together, the strongest first."""
    owners: Array
    """The frame of each source."""
    places: Array
    low: complex
    high: complex
    """The corners of the box that was searched."""
    pixel_size: float
    located: bool
    """Whether a header says where it points."""
    noise: float
    """Of its pixels, on the scale of the sources' strengths."""

    @property
    def centre(self) -> complex:
        return (self.low + self.high) / 2

    @property
    def reach(self) -> float:
        """The distance from the centre to a corner."""
        return abs(self.high - self.low) / 2

    @property
    def area(self) -> float:
        return (self.high - self.low).real * (self.high - self.low).imag

    @property
    def tolerances(self) -> Array:
        """How far each source may lie from another sighting of it."""
        broadness = np.maximum(self.sources.radius / (3 * USUAL_RADIUS), 1)
        return np.asarray(TOLERANCE * self.pixel_size * broadness)

    @property
    def errors(self) -> Array:
        """Roughly those of the sources' positions: a peak's is half the noise over its height."""
        return np.asarray(self.noise / (2 * self.sources.strength))

    def without(self, rows: Array) -> Pointing:
        kept = np.delete(np.arange(len(self.places)), rows)
        return replace(
            self, sources=self.sources[kept], owners=self.owners[kept], places=self.places[kept]
        )

    def distinct(self) -> Pointing:
        """Keep one sighting of a source that two frames or two scales show."""
        tree = KDTree(as_points(self.places))
        return self.without(
            tree.query_pairs(2 * TOLERANCE * self.pixel_size, output_type="ndarray")[:, 1]
        )

    def covers(self, places: Array) -> Array:
        past, short = places - self.low, self.high - places
        return np.asarray((past.real > 0) & (past.imag > 0) & (short.real > 0) & (short.imag > 0))

    def overlaps(self, other: Pointing) -> bool:
        gaps = (self.high - other.low, other.high - self.low)
        return all(gap.real > 0 and gap.imag > 0 for gap in gaps)
