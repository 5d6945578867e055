"""The frames behind each pixel of a result: the sky variance that they give it, and their flags.

As in drizzle (Fruchter & Hook 2002, PASP 114, 144), let frame n have the weight w_n for a unit of
area, and the sky variance s_n^2 in a pixel that covers a_n output pixels. Over a large aperture,
each output pixel then adds the variance

    sum_n w_n^2 s_n^2 a_n / (sum_n w_n)^2

where the sums are over the frames that have a good pixel there. Cancelling aliases costs a little
more, which `noise` measures.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import kernel
from .._core.geometry import Box
from .._core.parallel import Runner
from .._core.pixel_map import PixelMap
from .._core.sky_variance import SkyVariance
from .._scene.cutouts import FrameSet
from .flags import input_flags

Image = NDArray[np.float32]

# The maps are taken to be straight between nodes this many points apart, and inverted to so many
# pixels. Under Hubble's distortion the first costs 0.01 px.
_STEP, _PRECISION = 64, 0.02


class Covered(NamedTuple):
    """A box of a result."""

    weight: Image
    """One over the variance above, which is in the set's unit of noise; 0 if no pixel is good."""
    flags: NDArray[np.uint8]
    """Those of all frames' pixels there."""


@dataclass(frozen=True, eq=False)
class Coverage:
    """Frames under the grid of a result."""

    frames: FrameSet
    grid: PixelMap
    """From the result's pixels to the plane."""
    shape: tuple[int, int]
    weighs_pixels: bool
    """Whether the solve divides a pixel's weight by its own relative sky variance."""

    @cached_property
    def subsample(self) -> float:
        """Output pixels along the side of a typical input pixel."""
        return float(np.median(self.frames.pixel_sides)) / self.spacing

    @cached_property
    def spacing(self) -> float:
        """The side of an output pixel on the plane."""
        return float(np.sqrt(abs(np.linalg.det(self.grid.matrix))))

    @property
    def split(self) -> int:
        """The points along an output pixel's side that it takes to meet every input pixel."""
        return max(int(np.ceil(1 / self.subsample - 0.1)), 1)

    def fit_frames(self, runner: Runner) -> None:
        """Fit the frames' sky variances now, so that no worker has to read a whole frame."""
        models = [frame.sky_variance for frame in self.frames.frames if frame.sky_variance]
        runner.map(SkyVariance.fit, models, "Fitting the noise")

    def over(self, box: Box) -> Covered:
        """Return the weights and flags in a box."""
        split = self.split
        points = Box(*(split * end for end in box))
        # The nodes are the same for any box, so the result does not depend on the tiling.
        y, x = (np.arange(a - a % _STEP, b + _STEP, _STEP) for a, b in (points[:2], points[2:]))
        places = self.grid((np.stack(np.meshgrid(x, y), axis=-1) + 0.5) / split - 0.5)
        depth, variance = np.zeros((2, *points.shape), np.float32)
        flags, first = np.zeros(points.shape, np.uint8), (points.y0 % _STEP, points.x0 % _STEP)
        for n in self.frames.over(self.grid.bounds(box)):
            frame, nodes = (
                self.frames.frames[n],
                self.frames.maps[n].locate(places, _PRECISION) + 0.5,
            )
            x0, y0 = np.floor(nodes.min(axis=(0, 1))).astype(int).tolist()
            x1, y1 = np.ceil(nodes.max(axis=(0, 1))).astype(int).tolist()
            if (under := Box(y0, y1, x0, x1).overlap(frame.box)).empty:
                continue
            nodes -= (under.x0, under.y0)
            relative = np.empty((0, 0), np.float32)
            if frame.sky_variance is not None and not frame.has_uniform_sky_variance:
                relative = frame.sky_variance.read(under)
            counts = float(self.frames.weights[n]), float(frame.noise / self.frames.unit**2)
            pixels = input_flags(frame, under), relative, self.weighs_pixels
            _add_frame(nodes, first, pixels, counts, depth, variance, flags)
        if split > 1:
            blocks = (box.shape[0], split, box.shape[1], split)
            depth, variance = (
                total.reshape(blocks).sum(axis=(1, 3)) for total in (depth, variance)
            )
            flags = np.bitwise_or.reduce(flags.reshape(blocks), axis=(1, 3))
        depth *= depth
        return Covered(np.divide(depth, variance, out=depth, where=variance > 0), flags)

    def weights_at(self, pixels: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return each frame's weight at (M, 2) of the result's (x, y), as (M, N); 0 off a frame."""
        places, frames = self.grid(pixels), self.frames
        found, (x, y) = np.zeros((len(places), len(frames.frames))), places.T
        for n, (y0, y1, x0, x1) in enumerate(frames.bounds):
            near = np.flatnonzero((x > x0 - 1) & (x < x1) & (y > y0 - 1) & (y < y1))
            own = frames.maps[n].locate(places[near], _PRECISION) + 0.5
            inside = ((own >= 0) & (own < frames.frames[n].data.shape[::-1])).all(axis=1)
            found[near[inside], n] = frames.weights[n]
        return found


@kernel
def _add_frame(
    nodes: NDArray[np.float64],
    first: tuple[int, int],
    pixels: tuple[NDArray[np.uint8], Image, bool],
    counts: tuple[float, float],
    depth: Image,
    variance: Image,
    flags: NDArray[np.uint8],
) -> None:
    """Add a frame's terms to the sums. ``nodes`` are (x, y) from the corner of its ``pixels``.

    The first point lies ``first`` points beyond the first node.
    """
    (reasons, relative, weighs), (weight, noise) = pixels, counts
    (height, width), is_uniform = reasons.shape, relative.size == 0
    for i in range(depth.shape[0]):
        a, down = (i + first[0]) // _STEP, (i + first[0]) % _STEP / _STEP
        for b in range(nodes.shape[1] - 1):
            rise_x, rise_y = (
                nodes[a + 1, b, 0] - nodes[a, b, 0],
                nodes[a + 1, b, 1] - nodes[a, b, 1],
            )
            x, y = nodes[a, b, 0] + down * rise_x, nodes[a, b, 1] + down * rise_y
            dx = (nodes[a, b + 1, 0] * (1 - down) + nodes[a + 1, b + 1, 0] * down - x) / _STEP
            dy = (nodes[a, b + 1, 1] * (1 - down) + nodes[a + 1, b + 1, 1] * down - y) / _STEP
            area = abs(dx * rise_y - dy * rise_x) / _STEP
            if not area > 0:
                continue
            share, term = np.float32(weight), np.float32(weight * weight * noise / area)
            start = b * _STEP - first[1]
            for j in range(max(start, 0), min(start + _STEP, depth.shape[1])):
                column, row = x + (j - start) * dx, y + (j - start) * dy
                if column >= 0 and column < width and row >= 0 and row < height:
                    at, to = (np.uint64(int(row)), np.uint64(int(column))), (i, np.uint64(j))
                    if reasons[at]:
                        flags[to] |= reasons[at]
                    elif is_uniform or relative[at] == 1:
                        depth[to] += share
                        variance[to] += term
                    elif weighs:
                        depth[to] += share / relative[at]
                        variance[to] += term / relative[at]
                    else:
                        depth[to] += share
                        variance[to] += term * relative[at]
