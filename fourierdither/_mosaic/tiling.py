"""The output grid's division into tiles and stamps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .._core.pixel_map import PixelMap
from .._scene.cutouts import FrameSet

# The output pixels of a stamp share one system of equations. Its side, in input pixels, is the one
# that costs least; and a longer period would show in the fluxes of stars.
_STAMP = 2.0
# How far a stamp's window reaches beyond its corners, for one frame, two and so on. Few frames
# need a wide window, and many could not afford one. Weights that do not ring fall off sooner.
_WIDE_MARGINS = (3.3, 2.5, 2.15, 1.85, 1.85, 1.85)
_NARROW_MARGINS = (2.4, 2.0, 1.75, 1.5, 1.4, 1.3)
_MOST_PER_SIDE = 8
# Output pixels wider than this many input pixels could miss a star between their centres, so they
# are averaged from points at most half an input pixel apart.
_COARSE = 1.1
# A tile's side in input pixels, and the samples that a deeper stack cuts it down to.
_TILE, _TILE_SAMPLES = 224, 1_000_000
_TILE_POINTS = 1024  # along a side, which bounds the memory for very fine grids
# No window reaches further than this from an output pixel, in input pixels.
_REACH = 6.0


@dataclass(frozen=True, eq=False)
class Tiling:
    """Each output pixel is ``split`` points along a side, and each stamp is ``stamp`` points."""

    grid: PixelMap
    shape: tuple[int, int]
    pixel: float
    """The side of the largest input pixel, on the plane."""
    split: int
    stamp: int
    side: int
    """Output pixels along the side of a tile."""
    corner: float
    """How far a stamp's corners lie from its middle, on the plane."""

    @classmethod
    def of(cls, frames: FrameSet, grid: PixelMap, shape: tuple[int, int]) -> Tiling:
        pixel = float(frames.pixel_sides[frames.weights > 0].max())
        spacing = float(np.sqrt(abs(np.linalg.det(grid.matrix))))
        split, stamp = 1, int(np.clip(round(_STAMP * pixel / spacing), 1, _MOST_PER_SIDE))
        if spacing > _COARSE * pixel:
            stamp = int(np.ceil(2 * min(_STAMP, spacing / pixel)))
            split = stamp * int(np.ceil(spacing / (_STAMP * pixel)))
        width = min(_TILE, np.sqrt(_TILE_SAMPLES / frames.depth)) * frames.pixel_sides.min()
        side = int(min(width / spacing, _TILE_POINTS / split))
        side = max(side if split > 1 else side // stamp * stamp, -(-stamp // split))
        corner = (stamp - 1) * spacing / split / 2**0.5
        return cls(grid, shape, pixel, split, stamp, side, corner)

    def radii(self, narrow: bool) -> tuple[float, ...]:
        """Return those of a stamp's window for one frame, two and so on, on the plane."""
        margins = _NARROW_MARGINS if narrow else _WIDE_MARGINS
        return tuple(self.corner + margin * self.pixel for margin in margins)

    def tiles(self, box: Box | None = None) -> list[Box]:
        """Return the tiles that reach into a box of output pixels, or without one all."""
        whole, side = Box.of(self.shape), self.side
        y0, y1, x0, x1 = box or whole
        corners = product(range(y0 - y0 % side, y1, side), range(x0 - x0 % side, x1, side))
        return [Box(y, y + side, x, x + side).overlap(whole) for y, x in corners]

    def area(self, box: Box) -> Box:
        """Return the part of the plane whose samples a box of output pixels draws on."""
        return self.grid.bounds(box).grown(int(np.ceil(_REACH * self.pixel)))

    def points(self, tile: Box, origin: Box) -> NDArray[np.float32]:
        """Return a tile's points, up to whole stamps, as (2, ny, nx) from the corner of a box."""
        y0, y1, x0, x1 = (self.split * end for end in tile)
        y1, x1 = y1 + (y0 - y1) % self.stamp, x1 + (x0 - x1) % self.stamp
        own = self._point_map.moved(np.eye(2), (-origin.x0, -origin.y0))
        return own.over(Box(y0, y1, x0, x1)).astype(np.float32)

    def by_pixel(self, points: NDArray[Any], tile: Box) -> NDArray[Any]:
        """Add up the values at the points of each output pixel."""
        (ny, nx), split = tile.shape, self.split
        return points[:ny, :nx] if split == 1 else points.reshape(ny, split, nx, -1).sum((1, 3))

    def by_point(self, image: NDArray[Any]) -> NDArray[Any]:
        """Give each point of a tile its output pixel's value."""
        points = image.repeat(self.split, axis=0).repeat(self.split, axis=1)
        return np.pad(points, [(0, -side % self.stamp) for side in points.shape])

    @cached_property
    def _point_map(self) -> PixelMap:
        return self.grid.subdivided(self.split)
