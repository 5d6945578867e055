"""Where a frame's WCS says that its pixels look, and how its grid lies on another's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from .._core.errors import RegistrationError
from .._core.geometry import Box
from .axes import Axes

# A step of this many pixels gives a derivative that neither rounding nor curvature spoils.
_STEP = 1.0
# A change of the pixel scale across a frame that moves a dither of 5 pixels by 0.005.
_BENT = 1e-3
# No camera's pixel is this many times longer than wide.
_FLATTEST = 1e4


class Attitude(NamedTuple):
    """How one frame's undistorted pixel grid lies on the reference's."""

    roll: float = 0.0
    """In degrees; positive if the scene appears turned counterclockwise in that frame."""
    stretch: float = 0.0
    """The largest fractional difference of the pixel scales."""
    mirrored: bool = False
    roll_error: float = 0.0
    stretch_error: float = 0.0


def is_celestial(wcs: Any) -> bool:
    """Whether a frame's WCS, if any, places two pixel axes on the sky."""
    if isinstance(wcs, WCS):
        return wcs.naxis == 2 and wcs.has_celestial
    kinds = [] if wcs is None else getattr(wcs, "low_level_wcs", wcs).world_axis_physical_types
    return len(kinds) == 2 and all(str(kind).startswith(("pos.", "custom:pos.")) for kind in kinds)


@dataclass(frozen=True)
class Sky:
    """One frame's map from pixels to unit vectors, on the sky axes of ``standard``."""

    label: str
    wcs: Any
    standard: Any
    box: Box

    @cached_property
    def _axes(self) -> tuple[Axes, Axes]:
        return Axes(self.wcs), Axes(self.standard)

    def vectors(self, pixels: NDArray[Any], *, distorted: bool = True) -> NDArray[np.float64]:
        """Return the directions of (..., 2) pixel positions, as (..., 3)."""
        own, standard = self._axes
        return own.converted(own.vectors(pixels, distorted=distorted), standard, self.label)

    def vectors_of(self, place: SkyCoord) -> NDArray[np.float64]:
        """Return the directions of positions on the sky."""
        return self._axes[1].vectors_of(place)

    def jacobian(self, pixels: NDArray[Any], *, distorted: bool = True) -> NDArray[np.float64]:
        """Return d(direction) / d(x, y), as (..., 3, 2)."""
        steps = _STEP * np.array([[[1, 0], [0, 1]], [[-1, 0], [0, -1]]])
        ends = self.vectors(pixels[..., None, None, :] + steps, distorted=distorted)
        return (ends[..., 0, :, :] - ends[..., 1, :, :]).swapaxes(-1, -2) / (2 * _STEP)

    @property
    def origin(self) -> NDArray[np.float64]:
        """The pixel at which the WCS is free of distortion."""
        return self.wcs.wcs.crpix - 1 if isinstance(self.wcs, WCS) else np.array(self.box.centre)

    @property
    def has_tables(self) -> bool:
        names = ("cpdis1", "cpdis2", "det2im1", "det2im2")
        return any(getattr(self.wcs, name, None) is not None for name in names)

    @property
    def is_distorted(self) -> bool:
        """Whether the pixel grid is bent by more than the projection bends it."""
        ends = np.array([self.box.centre, (self.box.x0, self.box.y0), (self.box.x1, self.box.y0)])
        middle, *corners = self.jacobian(ends)
        return bool(np.abs(np.linalg.pinv(middle) @ corners - np.eye(2)).max() > _BENT)


def singular(label: str) -> RegistrationError:
    return RegistrationError(
        f"the WCS of {label} is singular. Mend it, or remove it so that the frame's "
        "offset comes from the pixels."
    )


def compare_grids(sky: Sky, reference: Sky) -> list[Attitude]:
    """Return a frame's attitude by two measures, the usual one first.

    The first compares the grids where each WCS is undistorted. Plate solvers put that point
    anywhere, so the second compares them at one detector pixel, where a shared distortion cancels.
    """
    middle = np.array(reference.box.centre)
    for one in (reference, sky):
        jacobian = one.jacobian(one.origin, distorted=False)
        if not np.isfinite(jacobian).all() or np.linalg.cond(jacobian) > _FLATTEST:
            raise singular(one.label)
    return [
        _compare(sky, sky.origin, reference, reference.origin, distorted=False),
        _compare(sky, middle, reference, middle, distorted=True),
    ]


def compare_at(sky: Sky, pixel: NDArray[Any], reference: Sky) -> Attitude:
    """Return a frame's attitude at the pixel which sees what the reference's middle does.

    This measure is the one for cutouts of one distorted image, whose distortion moves with the sky.
    """
    return _compare(sky, pixel, reference, np.array(reference.box.centre), distorted=True)


def _compare(
    sky: Sky, pixel: NDArray[Any], reference: Sky, reference_pixel: NDArray[Any], distorted: bool
) -> Attitude:
    carry = _turn(
        sky.vectors(pixel, distorted=distorted),
        reference.vectors(reference_pixel, distorted=distorted),
    )
    # Pixels need not be square, so the angle is taken on axes that are square on the sky.
    axes, grid = np.linalg.qr(reference.jacobian(reference_pixel, distorted=distorted))
    change = grid @ np.linalg.inv(axes.T @ carry @ sky.jacobian(pixel, distorted=distorted))
    roll = np.arctan2(change[1, 0] - change[0, 1], np.trace(change)) * np.sign(np.linalg.det(grid))
    stretches = 1 / np.linalg.svd(change, compute_uv=False) - 1
    return Attitude(
        float(np.degrees(roll)),
        float(stretches[np.abs(stretches).argmax()]),
        bool(np.linalg.det(change) < 0),
    )


def _turn(start: NDArray[Any], end: NDArray[Any]) -> NDArray[np.float64]:
    """Return the least rotation of the sphere that takes one direction to another."""
    axis = np.cross(start, end)
    angle = np.arctan2(np.linalg.norm(axis), start @ end)
    return Rotation.from_rotvec(axis / max(np.sinc(angle / np.pi), 1e-12)).as_matrix()
