"""The output grid's division into tiles and patches."""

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

# Within a patch of this side, in input pixels, distortion and blur count as constant.
_PATCH = 8.0
# Output pixels wider than this many input pixels could miss a star between their centres, so they
# are averaged from points at most half an input pixel apart.
_COARSE = 1.1
# A tile's side in input pixels, and the samples that a deeper stack cuts it down to.
_TILE, _TILE_SAMPLES = 224, 1_000_000
_TILE_POINTS = 1024  # along a side, which bounds the memory for very fine grids
# How far an ordinary window reaches from an output pixel, in input pixels.
REACH = 7.0


@dataclass(frozen=True, eq=False)
class Tiling:
    """Each output pixel is ``split`` points along a side, and each patch is ``patch`` points."""

    grid: PixelMap
    shape: tuple[int, int]
    pixel: float
    """The side of the largest input pixel, on the plane."""
    split: int
    patch: int
    side: int
    """Output pixels along the side of a tile."""

    @classmethod
    def of(cls, frames: FrameSet, grid: PixelMap, shape: tuple[int, int]) -> Tiling:
        pixel, widest = frames.pixel, float(frames.pixel_sides[frames.weights > 0].max())
        spacing = float(np.sqrt(abs(np.linalg.det(grid.matrix))))
        split = int(np.ceil(2 * spacing / pixel)) if spacing > _COARSE * pixel else 1
        patch = round(_PATCH * pixel * split / spacing)
        width = min(_TILE, np.sqrt(_TILE_SAMPLES / frames.depth)) * frames.pixel_sides.min()
        side = max(int(min(width / spacing, _TILE_POINTS / split)), 1)
        return cls(grid, shape, widest, split, patch, side)

    def tiles(self, box: Box | None = None) -> list[Box]:
        """Return the tiles that reach into a box of output pixels, or without one all."""
        whole, side = Box.of(self.shape), self.side
        y0, y1, x0, x1 = box or whole
        corners = product(range(y0 - y0 % side, y1, side), range(x0 - x0 % side, x1, side))
        return [Box(y, y + side, x, x + side).overlap(whole) for y, x in corners]

    def area(self, box: Box) -> Box:
        """Return the part of the plane whose samples a box of output pixels draws on."""
        return self.grid.bounds(box).grown(int(np.ceil(REACH * self.pixel)))

    def points(self, tile: Box, origin: Box) -> NDArray[np.float32]:
        """Return a tile's points as (2, ny, nx) from the corner of a box."""
        own = self._point_map.moved(np.eye(2), (-origin.x0, -origin.y0))
        down, across = own.factors(Box(*(self.split * end for end in tile)))
        return down.astype(np.float32) @ across.astype(np.float32)

    def by_pixel(self, points: NDArray[Any], tile: Box) -> NDArray[Any]:
        """Add up the values at the points of each output pixel."""
        (ny, nx), split = tile.shape, self.split
        grouped = points.reshape(ny, split, nx, split)
        return grouped[:, 0, :, 0] if split == 1 else grouped.sum((1, 3))

    def by_point(self, image: NDArray[Any]) -> NDArray[Any]:
        """Return, for each point of a tile, its output pixel's value."""
        return image.repeat(self.split, axis=0).repeat(self.split, axis=1).ravel()

    @cached_property
    def _point_map(self) -> PixelMap:
        return self.grid.subdivided(self.split)
