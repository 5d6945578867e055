"""What is registered: frames that move together, and the motions that they can make.

Places on the plane are complex numbers here, x + iy, so that a roll and a zoom are one product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .._stars.finder import Sources
from .._stars.peaks import USUAL_RADIUS

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Rows = NDArray[np.intp]
Flags = NDArray[np.bool_]

# Two sightings of a star agree to this many pixels. Broad sources get more, by their radius.
TOLERANCE = 1.2
# What is fixed to the detector repeats to this many pixels.
STILL = TOLERANCE / 4
# A match stands if chance would give one as good in fewer than this share of pairs of frames.
FALSE_ALARMS = 1e-4


def as_complex(points: Floats) -> Complexes:
    return np.asarray(points[..., 0] + 1j * points[..., 1])


def as_points(places: ArrayLike) -> Floats:
    return np.stack([np.real(np.asarray(places)), np.imag(np.asarray(places))], axis=-1)


class Similarity(NamedTuple):
    """Takes a place z to ``factor * z + shift``, after any mirroring in the x axis."""

    factor: complex = 1
    shift: complex = 0
    mirrored: bool = False

    @staticmethod
    def terms(starts: Complexes, ends: Complexes) -> tuple[Complexes, Complexes]:
        """Return the factor and shift that fit best, along the last axis."""
        arms = starts - starts.mean(axis=-1, keepdims=True)
        sizes = np.maximum(np.sum(np.abs(arms) ** 2, axis=-1), np.finfo(float).tiny)
        factors = np.sum(np.conj(arms) * ends, axis=-1) / sizes
        return factors, ends.mean(axis=-1) - factors * starts.mean(axis=-1)

    def __call__(self, places: Complexes | complex) -> Complexes:
        return np.asarray(self.factor * (np.conj(places) if self.mirrored else places) + self.shift)

    def after(self, first: Similarity) -> Similarity:
        factor = self.factor * (np.conj(first.factor) if self.mirrored else first.factor)
        return Similarity(factor, complex(self(first.shift)), self.mirrored != first.mirrored)

    @property
    def inverse(self) -> Similarity:
        back = Similarity(1 / self.factor, -self.shift / self.factor)
        return Similarity(mirrored=self.mirrored).after(back)

    @property
    def matrix(self) -> Floats:
        return as_points(self._replace(shift=0)(np.array([1, 1j]))).T

    def applied_to(self, pixel_map: PixelMap) -> PixelMap:
        return pixel_map.moved(self.matrix, as_points(self.shift))


class Guess(NamedTuple):
    """What is known of a frame beforehand."""

    pixel_map: PixelMap
    box: Box
    """The pixels in which to look for sources."""
    pointing: int
    """Frames with one number move together."""
    located: bool
    """Whether a header says where it points. If not, the map gives only its distortion."""


@dataclass(frozen=True)
class Field:
    """The places of some sources, the strongest first, where they are first thought to lie."""

    places: Complexes
    low: complex
    high: complex
    """The corners of the box that was searched."""
    pixel_size: float
    located: bool
    """Whether a header says where it points."""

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

    def covers(self, places: Complexes, margin: float = 0) -> Flags:
        past, short = as_points(places - self.low), as_points(self.high - places)
        return np.asarray(np.minimum(past, short).min(axis=-1) > -margin)

    def overlaps(self, other: Field) -> bool:
        gaps = (self.high - other.low, other.high - self.low)
        return all(gap.real > 0 and gap.imag > 0 for gap in gaps)


@dataclass(frozen=True)
class Pointing(Field):
    """The chips of one exposure, or a single frame."""

    frames: list[int]
    sources: Sources
    """Of all its frames together."""
    owners: Rows
    """The frame of each source."""
    noise: float
    """Of its pixels, on the scale of the sources' strengths."""

    @property
    def tolerances(self) -> Floats:
        """How far each source may lie from another sighting of it."""
        broadness = np.maximum(self.sources.radius / (3 * USUAL_RADIUS), 1)
        return np.asarray(TOLERANCE * self.pixel_size * broadness)

    @property
    def errors(self) -> Floats:
        """Roughly those of the sources' positions: a peak's is half the noise over its height."""
        return np.asarray(self.noise / (2 * self.sources.strength))

    def without(self, rows: Rows | Flags) -> Pointing:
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


def gather_pointings(
    guesses: dict[int, Guess], found: dict[int, tuple[Sources, float]], area: Box | None = None
) -> list[Pointing]:
    """Group frames and their sources, in their order. The first keeps only those in ``area``."""
    members: dict[int, list[int]] = {}
    for n, guess in guesses.items():
        members.setdefault(guess.pointing, []).append(n)
    pointings: list[Pointing] = []
    for frames in members.values():
        sources = Sources.joined([found[n][0] for n in frames])
        owners = np.concatenate([np.full(len(found[n][0]), n) for n in frames])
        places = np.concatenate([guesses[n].pixel_map(found[n][0].pixels) for n in frames])
        rim = np.concatenate([guesses[n].pixel_map.outline(guesses[n].box) for n in frames])
        low, high = rim.min(axis=0), rim.max(axis=0)
        if area is not None and not pointings:
            low, high = np.array([area.x0, area.y0]), np.array([area.x1, area.y1])
        order = np.argsort(-sources.strength, kind="stable")
        order = order[np.all((places >= low) & (places <= high), axis=1)[order]]
        first = guesses[frames[0]]
        size = float(np.sqrt(abs(np.linalg.det(first.pixel_map.matrix))))
        field = as_complex(places[order]), complex(*low), complex(*high), size, first.located
        pointings.append(
            Pointing(*field, frames, sources[order], owners[order], found[frames[0]][1])
        )
    return pointings
