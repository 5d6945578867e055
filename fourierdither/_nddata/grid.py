"""The grid of a mosaic: north up, the reference's own, or one that the user gives."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import NDArray
from scipy import ndimage

from .._core.errors import RegistrationError
from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .._core.silence import silenced
from .areas import nominal_pixel_area
from .astrometry import Sky, is_celestial
from .axes import Axes, pixels_at
from .exposures import raw_sampling
from .plane import Plane
from .wcs import subsampled_wcs

Array = NDArray[np.float64]

# Pixel areas are followed on the fewest of these nodes along each axis that give them to 0.0002
# mag, unless they are even to the last figure.
_AREA_NODES, _AREA_TOLERANCE, _EVEN_AREAS = (17, 65, 257), 2e-4, 1e-5
# Likewise the grid's map, to a tenth of the best offsets' error in input pixels. Lookup tables have
# kinks, and may leave the last figure. It is checked at so many places.
_MAP_NODES, _MAP_TOLERANCE, _ROUGHEST, _TRIALS = (17, 65, 257), 5e-4, 0.02, 400
# The map holds this many input pixels beyond the frames, which is further than any window reaches.
# That area is traced with so many points along a side.
_MARGIN, _OUTLINE = 8, 33
# A coarse pixel is the mean of four points for each input pixel, all solved at once: 4 million at
# this ratio of the sides. A grid that is as much finer would hold a single star.
_MOST_ZOOM = 1000
# An outline within this share of a pixel of the next row's centres does not need that row.
_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid on the sky, or without a WCS one on the camera's raw pixels in the reference."""

    shape: tuple[int, int]
    wcs: WCS | None = None
    origin: tuple[int, int] = (0, 0)
    """Without a WCS, the raw (x, y) on which the first pixel is centred,"""
    subsample: float = 1.0
    """and the pixels to each raw one."""
    borrowed: PixelMap | None = None
    """Its map to the plane, if it has no WCS and lies on the pixels of another filter's frame."""

    def pixel_map(self, reference: NDData, plane: Plane | None, covered: Box) -> PixelMap:
        """Return the map from the grid's pixels to the plane.

        It is true over the box of the plane that the frames cover. Beyond that it may go straight
        on, since a grid can hold more of the sky than the plane does.
        """
        if self.wcs is not None and plane is not None:
            y0, y1, x0, x1 = covered.grown(_MARGIN)
            places = np.meshgrid(np.linspace(x0, x1, _OUTLINE), np.linspace(y0, y1, _OUTLINE))
            box = _reached(self.wcs, self.shape, plane, np.reshape(places, (2, -1)).T)
            if box.empty:
                raise no_frame_on_grid()
            return _followed(self.wcs, box, plane)
        return self.borrowed or self.on_pixels(reference)

    def on_pixels(self, reference: NDData) -> PixelMap:
        """Return the map from a grid that has no WCS to the reference's pixels."""
        step = raw_sampling(reference.meta).step
        return PixelMap(np.eye(2) / (self.subsample * step), np.array(self.first_pixel(reference)))

    def first_pixel(self, reference: NDData) -> tuple[Any, Any]:
        """Return `origin` in the reference's own pixels."""
        step, x0, y0 = raw_sampling(reference.meta)
        x, y = self.origin
        return (x, y) if step == 1 else ((x - x0) / step, (y - y0) / step)

    def areas(self, reference: NDData) -> NDArray[np.float64]:
        """Return a pixel's area over the reference's nominal one, from corner to corner.

        That is one value, or values on a few even nodes with the grid's centre in their middle.
        """
        if self.borrowed is not None:
            return np.full((1, 1), abs(np.linalg.det(self.borrowed.matrix)))
        if self.wcs is None:
            return np.full((1, 1), (self.subsample * raw_sampling(reference.meta).step) ** -2.0)
        areas = self._true_areas / (nominal_pixel_area(reference) or np.nan)
        middle = areas[len(areas) // 2, len(areas) // 2]
        return areas if np.ptp(areas) > _EVEN_AREAS * middle else np.full((1, 1), middle)

    @cached_property
    def _true_areas(self) -> Array:
        return _areas_on_nodes(self.wcs, self.shape)


def no_frame_on_grid() -> RegistrationError:
    return RegistrationError(
        "no frame overlaps the output grid. Check its wcs, or leave the grid to be chosen."
    )


def given_grid(wcs: Any, shape: Any, reference: NDData, *, is_aligned: bool) -> Grid:
    """Return the grid of ``wcs`` and ``shape``, or raise. An aligned reference needs no WCS."""
    if wcs is None:
        raise ValueError("shape goes with wcs. To combine a part, give position and size.")
    if isinstance(wcs, WCS) and wcs.naxis > 2 and wcs.has_celestial:
        wcs = wcs.celestial
    if not hasattr(wcs, "pixel_to_world_values") or not is_celestial(wcs):
        raise ValueError("wcs must be a celestial WCS with two axes, such as another image's.")
    if not is_celestial(reference.wcs) and not is_aligned:
        raise ValueError(
            "a given grid needs a WCS in the reference frame, which has none. Choose another "
            "reference that has one, pass align_to='FILE', or leave the grid to be chosen."
        )
    sides = wcs.array_shape if shape is None else shape
    if np.shape(sides) != (2,) or not all(isinstance(n, numbers.Integral) and n > 0 for n in sides):  # type: ignore[operator]
        raise ValueError(f"shape must be the grid's (ny, nx) in pixels; got {shape!r}.")
    size = (int(sides[0]), int(sides[1]))
    box = Box.of(size)
    try:
        steps = Sky("the output grid", wcs, wcs, box).jacobian(np.array(box.centre))
        longer, shorter = np.linalg.svd(steps, compute_uv=False)
    except ValueError:  # wcslib's errors are such, and so is numpy's at NaN
        longer = shorter = 0.0
    if not shorter > longer / _MOST_ZOOM:
        raise ValueError(
            "the WCS of the output grid is singular: it gives the middle pixel no area on the sky. "
            "Check its wcs, or leave the grid to be chosen."
        )
    if area := nominal_pixel_area(reference):
        # A step of many degrees is no longer small, so the WCS's own matrix is asked as well.
        with silenced(RuntimeWarning):  # that CD overrides CDELT
            stated = np.radians(np.abs(getattr(wcs, "pixel_scale_matrix", 0)).max())
        side = (stated if stated > 1 else longer) / np.sqrt(area)
        _check_pixel(side, "the output grid", "Check its wcs")
    return Grid(size, subsampled_wcs(wcs, (1, 1), (0, 0), size))


def covering_grid(
    outline: NDArray[Any], subsample: float, reference: NDData, plane: Plane | None
) -> Grid:
    """Return the default grid that covers some (M, 2) places on the plane."""
    step, *first = raw_sampling(reference.meta)
    _check_pixel(1 / subsample, "the mosaic", "Choose a subsample nearer to 2")
    if plane is None:
        raw = outline * step + first
        low = np.floor(raw.min(axis=0) + 1 / subsample - _ROUNDING)
        nx, ny = np.ceil((raw.max(axis=0) - low) * subsample - _ROUNDING).astype(int).tolist()
        return Grid((max(ny, 1), max(nx, 1)), None, (int(low[0]), int(low[1])), subsample)
    area = nominal_pixel_area(reference)
    assert area is not None
    wcs = _north_up(plane, np.sqrt(area) / (subsample * step))
    pixels = pixels_at(wcs, plane.directions(outline))
    low, high = np.ceil(pixels.min(axis=0) - _ROUNDING), np.ceil(pixels.max(axis=0) - _ROUNDING)
    nx, ny = np.maximum(high - low, 1).astype(int).tolist()
    wcs.wcs.crpix -= low
    wcs.wcs.set()
    wcs.array_shape = (ny, nx)
    return Grid((ny, nx), wcs)


def _north_up(plane: Plane, side: float) -> WCS:
    """Return a WCS whose first pixel, a square of this side in radians, is the plane's centre."""
    axes = Axes(plane.standard)
    wcs = axes.new_wcs(plane.axes[2], plane.projection)
    wcs.wcs.crpix = (1, 1)
    wcs.wcs.cd = np.diag(axes.north_up(plane.origin)) * np.degrees(side)
    wcs.wcs.set()
    return wcs


def _check_pixel(side: float, what: str, way_out: str) -> None:
    """Raise if the output's pixel, whose side is given in input pixels, is of an absurd size."""
    if not 1 / _MOST_ZOOM <= side <= _MOST_ZOOM:
        raise ValueError(
            f"the pixels of {what} are {side:.3g} times as wide as the reference frame's, and the "
            f"limits are {1 / _MOST_ZOOM:g} and {_MOST_ZOOM:g}. {way_out}."
        )


def _reached(wcs: WCS, shape: tuple[int, int], plane: Plane, places: Array) -> Box:
    """Return the box of a grid's pixels that holds all that it shows of some (M, 2) places."""
    whole = Box.of(shape)
    if wcs.has_distortion or wcs.wcs.ctype[0][5:8] == "TPV":
        return whole  # it may have no inverse far from its image, and is no map of the whole sky
    vectors = Axes(plane.standard).converted(plane.directions(places), Axes(wcs), "the reference")
    pixels = pixels_at(wcs, vectors)
    if not len(pixels := pixels[np.isfinite(pixels).all(axis=1)]):
        return Box(0, 0, 0, 0)
    (x0, y0), (x1, y1) = np.clip([pixels.min(axis=0), pixels.max(axis=0)], -1e9, 1e9).astype(int)
    return Box(int(y0), int(y1) + 1, int(x0), int(x1) + 1).grown(2).overlap(whole)


def _followed(wcs: WCS, box: Box, plane: Plane) -> PixelMap:
    """Return the map of a box of a grid's pixels, on as many nodes as it needs."""
    sky = Sky("the output grid", wcs, plane.standard, box)

    def places(pixels: Array) -> Array:
        return plane.project(sky.vectors(pixels))

    # Stamps are whole, so they reach a little beyond the last pixel.
    y0, y1, x0, x1 = box.grown(1)
    trials = np.random.default_rng(0).uniform((x0, y0), (x1, y1), (_TRIALS, 2))
    wanted = places(trials)
    for count in _MAP_NODES:
        x, y = np.linspace(x0, x1, count), np.linspace(y0, y1, count)
        values = places(np.stack(np.meshgrid(x, y), axis=-1))
        if not np.isfinite(values).all():
            break
        found = PixelMap.through(x, y, values)
        error = np.abs(found(trials) - wanted).max()
        is_last = count == _MAP_NODES[-1]
        if error < (_ROUGHEST if is_last else _MAP_TOLERANCE) and _is_unfolded(found, trials):
            return found
    raise RegistrationError(
        "the frames lie across an edge or a pole of the output grid's projection, where a mosaic "
        "cannot follow it. Centre the grid nearer to them, or leave the grid to be chosen."
    )


def _is_unfolded(pixel_map: PixelMap, pixels: Array) -> bool:
    """Whether a map keeps the hand of its affine part at all of these pixels."""
    areas = np.linalg.det(pixel_map.jacobian(pixels))
    return bool(np.all(areas * np.linalg.det(pixel_map.matrix) > 0))


def _areas_on_nodes(wcs: WCS, shape: tuple[int, int]) -> Array:
    """Return the pixels' areas in steradians, on as many even nodes as straight lines need."""
    sky = Sky("the output grid", wcs, wcs, Box.of(shape))
    for count in _AREA_NODES:
        y, x = (np.linspace(0, side - 1, count) for side in shape)
        sides = sky.jacobian(np.stack(np.meshgrid(x, y), axis=-1))
        areas = np.linalg.norm(np.cross(sides[..., 0], sides[..., 1]), axis=-1)
        # A line between two nodes misses by an eighth of the second difference.
        misses = [np.abs(np.diff(areas, 2, axis)) / 8 for axis in (0, 1)]
        if np.max(misses[0]) + np.max(misses[1]) < _AREA_TOLERANCE * np.min(areas):
            return areas
    # The corners of a map of the whole sky are off the sphere.
    nearest = ndimage.distance_transform_edt(np.isnan(areas), None, False, True)
    return np.asarray(areas[tuple(nearest)])
