"""Where the pixels of a new grid fall on an image.

Both WCS are taken forward to one plane, and only a spline is inverted. That is done at nodes, and
splines give the pixels between them. No WCS is kept, since a WCS is not thread-safe.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from astropy.wcs import WCS
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .._nddata.astrometry import Sky
from .._nddata.plane import Plane

Array = NDArray[np.float64]

# Pixels between nodes. Polynomials are followed by the first, lookup tables by the later ones.
_STEPS = (64, 32, 16, 8, 4)
_TOLERANCE = 1e-3  # pixels; five times finer than the best measured offsets
# A map is flat beyond its nodes. So many of them lie outside the image that this cannot be felt.
_OUTER_NODES = 6
# Nodes along an image's shorter side, at the least, so that the outer ones stay near it.
_FEWEST_NODES = 24
_TRIALS = 1000  # places at which a map is checked
_ROUND_TRIP = 0.1  # pixels; a position that maps back worse than this does not exist


@dataclass(frozen=True)
class Positions:
    """The map from a grid's pixels to an image's."""

    image: Box
    area: Box
    """The part of the grid that the nodes cover."""
    zoom: float
    step: int
    nodes: Array
    """The (x, y) on the image of every ``step``-th pixel of that part, as (2, ny, nx)."""

    @classmethod
    def between(cls, image: WCS, box: Box, grid: WCS, area: Box, zoom: float) -> Positions:
        """Map a part of a grid, whose pixels are ``zoom`` times as wide as the image's."""
        plane = Plane.of("the superimage", image, box)
        image_map, image_step = _follow(plane, Sky("", image, image, box))
        sky = Sky("the new grid", grid, image, area)
        longest = _STEPS[-2] if sky.has_tables else image_step / max(zoom, 1)
        step = next((step for step in _STEPS if step < 1.5 * longest), _STEPS[-1])
        # Three more on the far sides, since a cubic through the last block needs four.
        x = np.arange(area.x0, area.x1 + 3 * step, step, dtype=float)
        y = np.arange(area.y0, area.y1 + 3 * step, step, dtype=float)
        places = _on_plane(plane, sky, np.stack(np.meshgrid(x, y), axis=-1))
        nodes = np.moveaxis(_locate(image_map, box, places), -1, 0)
        return cls(box, area, zoom, step, np.ascontiguousarray(nodes))

    def blocks(self, side: int) -> list[Box]:
        """Divide the area into boxes that start on nodes, about ``side`` image pixels wide."""
        side = max(round(side / max(self.zoom, 1) / self.step), 3) * self.step
        y0, y1, x0, x1 = self.area
        corners = ((y, x) for y in range(y0, y1, side) for x in range(x0, x1, side))
        return [Box(y, y + side, x, x + side).overlap(self.area) for y, x in corners]

    def of(self, block: Box) -> tuple[Array, Box] | None:
        """Return a block's (x, y) on the image, as (2, ny, nx), and the image's pixels under it.

        None if it is clear of the image.
        """
        down, across = (_spline_weights(size, self.step) for size in block.shape)
        row, column = (block.y0 - self.area.y0) // self.step, (block.x0 - self.area.x0) // self.step
        nodes = self.nodes[:, row : row + down.shape[1], column : column + across.shape[1]]
        if not np.isfinite(nodes).all():
            return None
        (x0, y0), (x1, y1) = (map(int, f(nodes, axis=(1, 2))) for f in (np.min, np.max))
        # The pixels added all round allow for the bow between two nodes.
        under = Box(y0, y1 + 1, x0, x1 + 1).grown(2).overlap(self.image)
        return None if under.empty else (down @ nodes @ across.T, under)


def _locate(pixel_map: PixelMap, box: Box, places: Array) -> Array:
    """Return the pixel positions of places on the plane, of which some may be NaN."""
    known = np.isfinite(places).all(axis=-1)
    found = pixel_map.locate(places[known])
    on_image = np.all((found >= 0) & (found <= box.shape[::-1]), axis=-1)
    if np.any(np.abs(pixel_map(found[on_image]) - places[known][on_image]) > _ROUND_TRIP):
        raise ValueError("the superimage's WCS is too distorted to be inverted. Check it.")
    pixels = np.full(places.shape, np.nan)
    pixels[known] = found
    return pixels


def _follow(plane: Plane, sky: Sky) -> tuple[PixelMap, int]:
    """Return an image's map to the plane, and the longest step between nodes that follows it."""
    ny, nx = sky.box.shape
    trials = np.random.default_rng(0).uniform(0, (nx - 1, ny - 1), (_TRIALS, 2))
    wanted = _on_plane(plane, sky, trials)
    steps = [step for step in _STEPS[:-1] if step * _FEWEST_NODES <= min(ny, nx)]
    for step in steps or _STEPS[-1:]:
        y, x = (step * np.arange(-_OUTER_NODES, n // step + _OUTER_NODES + 2.0) for n in (ny, nx))
        found = PixelMap.sampled(lambda pixels: _on_plane(plane, sky, pixels), x, y)
        if np.abs(found(trials) - wanted).max() < _TOLERANCE:
            break
    return found, step


def _on_plane(plane: Plane, sky: Sky, pixels: Array) -> Array:
    """Return the places of pixels; NaN for those on the other half of the sky."""
    directions = sky.vectors(pixels)
    directions[~(directions @ plane.axes[2] > 0)] = np.nan
    return plane.project(directions)


@lru_cache(16)
def _spline_weights(length: int, step: int) -> NDArray[np.floating]:
    """Return the weight of each node in each of a run of pixels."""
    count = max(-(-(length - 1) // step), 3) + 1
    return np.asarray(make_interp_spline(step * np.arange(count), np.eye(count))(np.arange(length)))
