"""The plane that all frames share, and the map to it from any celestial WCS.

It is a zenithal projection (Calabretta & Greisen 2002, A&A 395, 1077) about the middle of the
reference frame: a direction at the angle t from there lies at the radius R(t). For all but wide
fields that is the tangent plane, R = tan t, on which an undistorted frame is straight.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import RegistrationError
from .._core.geometry import Box
from .._core.pixel_map import PixelMap, nodes
from .astrometry import Sky, singular

Array = NDArray[np.float64]

# Lookup tables of distortion need a node this often, in pixels.
_TABLE_SPACING = 32
# For each projection, R(t) and its inverse.
_PROJECTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "TAN": (np.tan, np.arctan),
    "STG": (lambda t: 2 * np.tan(t / 2), lambda r: 2 * np.arctan(r / 2)),
    "ARC": (lambda t: t, lambda r: np.minimum(r, np.pi)),
    "ZEA": (lambda t: 2 * np.sin(t / 2), lambda r: 2 * np.arcsin(np.minimum(r / 2, 1))),
}
# This far from its centre, in degrees, the tangent plane makes a pixel 3.5% longer than wide.
_NARROW = 15.0
# This far from its centre, in degrees, the stereographic plane doubles the side of a pixel.
_WIDEST = 90.0
# A map is inverted by steps that each shrink the error by the share by which its local scale
# differs from its mean one, and a frame's pixels are looked up by that mean.
_MOST_BENT = 0.5


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane that touches the sky at the middle of the reference frame.

    Its axes are square on the sky and as nearly the reference's own as that allows, and its unit
    has the area of the reference's middle pixel.
    """

    standard: Any
    """The reference's WCS, on whose sky axes all directions are given."""
    origin: Array
    """The (x, y) of the tangent point, in the reference and on the plane."""
    axes: Array
    """Rows of unit vectors: along x, along y, and towards the tangent point."""
    scale: float
    """Radians per unit."""
    projection: str = "TAN"

    @classmethod
    def of(cls, label: str, wcs: Any, box: Box, others: Iterable[Sky] = ()) -> Plane:
        """Return the plane of a reference frame, in a projection that suits the ``others`` too."""
        sky, origin = Sky(label, wcs, wcs, box), np.floor(box.centre)
        jacobian = sky.jacobian(origin)
        if not np.isfinite(jacobian).all():
            raise singular(label)
        left, sides, right = np.linalg.svd(jacobian, full_matrices=False)
        axes = np.vstack([(left @ right).T, sky.vectors(origin)])
        plane = cls(wcs, origin, axes, float(np.sqrt(sides.prod())))
        pixels = np.stack(np.meshgrid(*nodes(box)), axis=-1).reshape(-1, 2)
        if plane.scale * np.hypot(*box.shape) / 2 > np.radians(_NARROW):
            # A wide lens has a projection of its own, and its stars have one size in its pixels.
            vectors = sky.vectors(pixels)
            planes = [replace(plane, projection=name) for name in _PROJECTIONS]
            return min(planes, key=lambda one: _crookedness(pixels, one.project(vectors)))
        if any(plane.degrees_to(one.vectors(np.array(one.box.centre))) > _NARROW for one in others):
            return replace(plane, projection="STG")  # which keeps stars round
        return plane

    def degrees_to(self, directions: Array) -> Array:
        """Return how far (..., 3) unit vectors are from the tangent point."""
        return np.degrees(np.arccos(np.clip(directions @ self.axes[2], -1, 1)))

    def project(self, directions: NDArray[Any]) -> Array:
        """Return the places of (..., 3) unit vectors; NaN for those that have none."""
        parts = directions @ self.axes.T
        across, along = parts[..., :2], parts[..., 2:]
        if self.projection == "TAN":
            return self.origin + across / (np.where(along > 0, along, np.nan) * self.scale)
        sine = np.maximum(np.linalg.norm(across, axis=-1, keepdims=True), 1e-300)
        radius = _PROJECTIONS[self.projection][0](np.arctan2(sine, along))
        return self.origin + across / sine * radius / self.scale

    def directions(self, places: NDArray[Any]) -> Array:
        """Return the unit vectors of (..., 2) places."""
        arms = (places - self.origin) * self.scale
        radius = np.maximum(np.linalg.norm(arms, axis=-1, keepdims=True), 1e-300)
        angle = _PROJECTIONS[self.projection][1](radius)
        return (arms / radius * np.sin(angle)) @ self.axes[:2] + np.cos(angle) * self.axes[2]

    def moved(self, matrix: Array, offset: Array) -> Plane:
        """Return the plane on which a place p looks where ``matrix @ p + offset`` does on this one.

        That holds around the origin. A telescope that points elsewhere takes its tangent point
        along, and so does the new plane.
        """
        steps = np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)])
        middle, *ends = self.directions((self.origin + steps) @ matrix.T + offset)
        jacobian = np.subtract(ends[:2], ends[2:]).T / 2
        jacobian -= np.outer(middle, middle @ jacobian)
        left, sides, right = np.linalg.svd(jacobian, full_matrices=False)
        axes = np.vstack([(left @ right).T, middle])
        return replace(self, axes=axes, scale=float(np.sqrt(sides.prod())))

    def pixel_map(self, label: str, wcs: Any, box: Box, exact_at: Any = None) -> PixelMap:
        """Return the map that a WCS gives a box of a frame's pixels.

        Lookup tables are followed to about 0.001 px, and exactly at the place ``exact_at``.
        """
        sky = Sky(label, wcs, self.standard, box)
        degrees = self.degrees_to(sky.vectors(np.array(box.centre)))
        if degrees > _WIDEST:
            raise RegistrationError(
                f"{label} lies {degrees:.0f} deg from the reference frame, and one image reaches "
                f"at most {_WIDEST:.0f} deg from it. Choose another reference in the middle of the "
                "field, or leave this frame out and check its WCS."
            )

        def places(pixels: NDArray[Any]) -> Array:
            found = self.project(sky.vectors(pixels))
            if not np.isfinite(found).all():
                raise _too_wide(label, "some of its pixels have no place on the common plane")
            return found

        found = PixelMap.sampled(places, *nodes(box, _TABLE_SPACING if sky.has_tables else np.inf))
        if (bent := _bending(found, box)) > _MOST_BENT:
            raise _too_wide(
                label,
                f"on the common plane its scale changes by {bent:.0%}, and the limit is "
                f"{_MOST_BENT:.0%}",
            )
        if exact_at is None or not sky.has_tables:
            return found
        pixel = np.clip(found.locate(exact_at), (box.x0, box.y0), (box.x1, box.y1))
        return found.moved(np.eye(2), places(pixel) - found(pixel))


def _crookedness(pixels: Array, places: Array) -> float:
    """Return the largest distance of places from an affine map of their pixels."""
    if not np.isfinite(places).all():
        return np.inf
    design = np.column_stack([pixels, np.ones(len(pixels))])
    return float(np.abs(design @ np.linalg.lstsq(design, places, rcond=None)[0] - places).max())


def _bending(pixel_map: PixelMap, box: Box) -> float:
    """Return the largest share by which a map's local scale differs from its mean one."""
    if pixel_map.bend is None:
        return 0.0
    corners = np.stack(np.meshgrid((box.x0, box.x1 - 1), (box.y0, box.y1 - 1)), axis=-1)
    changes = np.linalg.pinv(pixel_map.matrix) @ pixel_map.jacobian(corners) - np.eye(2)
    return float(np.linalg.norm(changes, 2, axis=(-2, -1)).max())


def _too_wide(label: str, cause: str) -> RegistrationError:
    return RegistrationError(
        f"{label} is too wide or too distorted for its WCS to be followed: {cause}. Cut out its "
        "middle, or check its WCS."
    )
