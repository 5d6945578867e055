"""The closing check's measurements: plain sums in circles, alike in the frames and in the result.

A star's flux is the sum in a circle less the median of a ring around it, and its place is the first
moment of that light (Howell 1989, PASP 101, 616). No PSF is fitted and nothing is resampled, so an
error in the package's models cannot hide in its own check. Lengths and areas are on the plane.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

# In units of the inner circle's radius: where a bad pixel spoils a star, the outer circle, and the
# outside of the sky's ring.
_CORE, _OUTER, _RING = 0.6, 1.6, 2.2
# A circle is measured if this share of its pixels is good.
_LEAST_GOOD = 0.7
_SIGMA_PER_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Stamps:
    """Squares of an image's pixels around places on the plane."""

    corners: Rows
    """(places, 2): the (x, y) of each square's first pixel."""
    side: int
    centres: Array
    slopes: Array
    """(places, 2, 2): d(plane) / d(pixel)."""

    @classmethod
    def around(cls, pixel_map: PixelMap, places: Array, radius: float) -> Stamps:
        centres = pixel_map.locate(places, 1e-4)
        slopes = pixel_map.jacobian(centres)
        half = int(np.ceil(radius / np.linalg.svd(slopes, compute_uv=False).min(initial=np.inf)))
        return cls(np.rint(centres).astype(np.intp) - half, 2 * half + 1, centres, slopes)

    def box(self, index: int) -> Box:
        return Box.of((self.side, self.side)).shifted(*self.corners[index])

    def blank(self) -> Array:
        return np.full((len(self.corners), self.side, self.side), np.nan)

    def values(self, frame: Frame) -> Array:
        """Return a frame's values on the stack's scale, with NaN where they are bad."""
        values = self.blank()
        for index, out in enumerate(values):
            frame.read_data(self.box(index), 0.0, out)
        values[self.bad(frame)] = np.nan
        return values

    def bad(self, frame: Frame) -> NDArray[np.bool_]:
        flags = [frame.read_bad(self.box(index)) for index in range(len(self.corners))]
        return np.array(flags, bool).reshape(-1, self.side, self.side)

    def copy_from(
        self, box: Box, image: NDArray[np.floating], mask: NDArray[np.bool_], out: Array
    ) -> None:
        """Copy what a box of an image holds of the squares."""
        x, y = self.corners.T
        touched = (x < box.x1) & (y < box.y1) & (x + self.side > box.x0) & (y + self.side > box.y0)
        for index in np.flatnonzero(touched).tolist():
            own = self.box(index)
            part = own.overlap(box).within(box)
            out[index][own.overlap(box).within(own)] = np.where(mask[part], np.nan, image[part])

    def offsets(self) -> Array:
        """Return each pixel's (x, y) from its place, as (places, 2, pixels)."""
        steps = np.indices((self.side, self.side))[::-1].reshape(2, -1)
        return np.asarray(self.slopes @ (steps + (self.corners - self.centres)[..., None]))

    @property
    def areas(self) -> Array:
        return np.abs(np.linalg.det(self.slopes))


class Apertures(NamedTuple):
    """Stars in one image, or in many, with NaN for those that cannot be measured."""

    flux: Array
    """(rows, 2): in the inner circle, and in the outer."""
    shift: Array
    """(rows, 2): the centroid, less the place that was asked for."""
    error: Array
    """Of the inner circle's flux, from the sky's noise."""
    rejected: NDArray[np.bool_]
    """Whether a pixel of the core is an outlier."""


class Patches(NamedTuple):
    """Circles of sky, likewise."""

    median: Array
    mean: Array
    scatter: Array


def star_reach(radius: float) -> float:
    """Return how far the measurement of a star reaches, given the inner circle's radius."""
    return _RING * radius


def measure_stars(
    stamps: Stamps, values: Array, outliers: NDArray[np.bool_], radius: float, sigma: float
) -> Apertures:
    """Measure stars. Outliers count only in a core, where they may be the star itself."""
    offsets, areas = stamps.offsets(), stamps.areas
    distance = np.hypot(offsets[:, 0], offsets[:, 1])
    values, outliers = values.reshape(distance.shape), outliers.reshape(distance.shape)
    core = distance < _CORE * radius
    good = np.isfinite(values) & (core | ~outliers)
    ring = (distance > _OUTER * radius) & (distance < _RING * radius)
    light = np.where(good, values - _median(values, good & ring)[:, None], 0) * areas[:, None]
    # A rim that is a pixel wide keeps the sums from jumping with the pixel phase.
    inner, outer = (
        np.clip((size * radius - distance) / np.sqrt(areas)[:, None] + 0.5, 0, 1)
        for size in (1, _OUTER)
    )
    flux = np.column_stack([(light * inner).sum(axis=1), (light * outer).sum(axis=1)])
    flux[(core & ~good).any(axis=1) | ~_mostly(good, distance < _RING * radius)] = np.nan
    with np.errstate(all="ignore"):
        shift = np.einsum("sp,sap->sa", light * inner, offsets) / flux[:, :1]
    error = sigma * areas * np.sqrt((inner**2).sum(axis=1))
    return Apertures(flux, shift, error, np.asarray((core & outliers).any(axis=1)))


def measure_patches(stamps: Stamps, values: Array, radius: float) -> Patches:
    """Measure circles of sky, stars and all."""
    inside = np.linalg.norm(stamps.offsets(), axis=1) < radius
    values = values.reshape(inside.shape)
    good = inside & np.isfinite(values)
    good &= _mostly(good, inside)[:, None]
    median = _median(values, good)
    mean = median + np.where(good, values - median[:, None], 0).sum(1) / np.maximum(good.sum(1), 1)
    return Patches(median, mean, _SIGMA_PER_MAD * _median(np.abs(values - median[:, None]), good))


def lattice(frames: Sequence[Frame], area: Box, spacing: float) -> Array:
    """Return the points of one square lattice that lie near frames, in an order without pattern."""
    found = [np.empty((0, 2))]
    for frame in frames:
        y0, y1, x0, x1 = np.divide(_map(frame).bounds(frame.box).overlap(area), spacing)
        nodes = np.meshgrid(np.arange(np.ceil(x0), x1), np.arange(np.ceil(y0), y1))
        found.append(np.stack(nodes, axis=-1).reshape(-1, 2))
    points = np.unique(np.concatenate(found) @ [1, 1j])
    return np.random.default_rng(0).permutation(
        np.column_stack([points.real, points.imag]) * spacing
    )


def choose(
    frames: Sequence[Frame], places: Array, margin: float, quota: int
) -> tuple[Array, Rows, list[Rows]]:
    """Give each frame a quota of the first places, and prefer those that other frames cover too.

    Return the chosen places, their rows in those given, and which of them each frame covers.
    """
    tree = KDTree(places)
    covered = [_covered(frame, places, tree, margin) for frame in frames]
    depth = np.bincount(np.concatenate(covered), minlength=len(places))
    chosen = np.zeros(len(places), bool)
    for rows in covered:
        for among, count in ((rows[depth[rows] > 1], quota * 2 // 3), (rows, quota)):
            missing = max(count - np.count_nonzero(chosen[among]), 0)
            chosen[among[~chosen[among]][:missing]] = True
    numbers = np.cumsum(chosen) - 1
    return places[chosen], np.flatnonzero(chosen), [numbers[rows[chosen[rows]]] for rows in covered]


def inside(pixel_map: PixelMap, box: Box, places: Array, margin: float) -> NDArray[np.bool_]:
    """Return which places lie on a box of pixels, some way from its edges."""
    room = margin / np.sqrt(abs(np.linalg.det(pixel_map.matrix)))
    from_middle = np.abs(pixel_map.locate(places, 0.1) - box.centre)
    return np.asarray((from_middle < np.divide(box.shape[::-1], 2) - room).all(axis=1))


def _covered(frame: Frame, places: Array, tree: KDTree, margin: float) -> Rows:
    bounds = _map(frame).bounds(frame.box)
    near = tree.query_ball_point(bounds.centre, max(bounds.shape) / 2, p=np.inf, return_sorted=True)
    rows = np.array(near, np.intp)
    return rows[inside(_map(frame), frame.box, places[rows], margin)]


def _map(frame: Frame) -> PixelMap:
    assert frame.pixel_map is not None
    return frame.pixel_map


def _mostly(good: NDArray[np.bool_], within: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray((good & within).sum(axis=1) > _LEAST_GOOD * within.sum(axis=1))


def _median(values: Array, chosen: NDArray[np.bool_]) -> Array:
    """Return that of the chosen values of each row; NaN if there are none."""
    ordered, counts = np.sort(np.where(chosen, values, np.nan), axis=1), chosen.sum(axis=1)
    rows = np.arange(len(values))
    return np.asarray(ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
