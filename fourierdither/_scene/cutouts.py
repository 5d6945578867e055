"""The pixels of several frames over one part of the plane, as compiled loops take them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.compiled import inlined
from .._core.frame import Frame
from .._core.geometry import Box
from .._core.pixel_map import PixelMap

# The cost of a solve grows with the cube of its frames, so more than this are taken in groups.
# Nine is the largest of the standard dither patterns.
MOST_FRAMES = 9
# A weight that is too high by this factor costs about 1% of variance, and spares a correction.
_EQUAL_VARIANCE = 1.3
# A cutout's weight is at least its frame's over this, so that its few good pixels keep theirs.
_NOISIEST_CUTOUT = 2.0
# The damping is so slight that a noisy pixel keeps much of its weight where no other frame has its
# phase. This power of its variance takes a quarter off the depth that is lost so.
_NOISE_POWER = 1.25


class Cutouts(NamedTuple):
    """A box of each frame, all in flat arrays. A sample is an index into these.

    Positions count from the corner of the area that was read.
    """

    x: NDArray[np.float32]
    y: NDArray[np.float32]
    value: NDArray[np.float32]
    """Less the set's level, in its unit of noise; zero where bad."""
    variance: NDArray[np.float32]
    """As the frame states it, or else the frame's typical one."""
    bad: NDArray[np.bool_]
    frame: NDArray[np.int64]
    """For each cutout, the number of its frame in the set."""
    start: NDArray[np.int64]
    """For each cutout, its first sample; and last, the number of samples."""
    boxes: NDArray[np.int64]
    """For each cutout, the (y0, y1, x0, x1) of its pixels in the frame."""
    inverse: NDArray[np.float64]
    """For each cutout, the (2, 3) affine map from a position to roughly its (column, row)."""
    blur: NDArray[np.float64]
    """For each cutout, its frame's blur in the middle of the area."""

    def owners(self, samples: NDArray[Any]) -> NDArray[np.intp]:
        """Return the cutout that holds each sample."""
        return np.searchsorted(self.start, samples, "right") - 1

    def pixels(self, samples: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return each sample's frame, and its y and x there."""
        owner = self.owners(samples)
        y0, _, x0, x1 = self.boxes[owner].T
        y, x = np.divmod(samples - self.start[owner], x1 - x0)
        return self.frame[owner], y + y0, x + x0

    def image(self, values: NDArray[Any], k: int) -> NDArray[Any]:
        """Return the k-th cutout's part of a flat array, as a view in its own shape."""
        return values[self.start[k] : self.start[k + 1]].reshape(Box(*self.boxes[k]).shape)


@dataclass(frozen=True, eq=False)
class FrameSet:
    """Placed and levelled frames, to be read a part of the plane at a time."""

    frames: tuple[Frame, ...]
    weights: NDArray[np.float64]
    """For each frame, its weight for a unit of area; frames of no weight are never read."""
    level: float
    """A typical value, taken out before the arithmetic to spare its precision."""
    unit: float
    """A typical noise, so that no unit is too large or too small for single precision."""

    @classmethod
    def of(cls, frames: Sequence[Frame], weights: NDArray[Any]) -> FrameSet:
        """Gather frames, given the weight of a pixel of each."""
        maps = [frame.pixel_map for frame in frames if frame.pixel_map is not None]
        weights = weights / np.abs(np.linalg.det([own.matrix for own in maps]))
        level = np.median([frame.sky for frame in frames])
        unit = np.sqrt(np.median([frame.noise for frame in frames]))
        return cls(tuple(frames), weights / weights.max(), float(level), float(unit))

    @property
    def has_variance(self) -> bool:
        return self.frames[0].uncertainty is not None

    @cached_property
    def maps(self) -> list[PixelMap]:
        return [frame.pixel_map for frame in self.frames if frame.pixel_map is not None]

    @cached_property
    def bounds(self) -> NDArray[np.int64]:
        """Each frame's box on the plane."""
        return np.array([m.bounds(f.box) for m, f in zip(self.maps, self.frames, strict=True)])

    @property
    def union(self) -> Box:
        low, high = self.bounds.min(axis=0).tolist(), self.bounds.max(axis=0).tolist()
        return Box(low[0], high[1], low[2], high[3])

    @cached_property
    def depth(self) -> int:
        """About the most frames that cover one place."""
        y0, y1, x0, x1 = self.bounds.T
        middles = [Box(*box).centre for box in self.bounds[:: 1 + len(y0) // 64]]
        return max(
            int(np.sum((x0 < x + 1) & (x < x1) & (y0 < y + 1) & (y < y1))) for x, y in middles
        )

    @cached_property
    def pixel_sides(self) -> NDArray[np.float64]:
        """The side of each frame's pixel on the plane."""
        return np.sqrt(np.abs(np.linalg.det([own.matrix for own in self.maps])))

    @cached_property
    def blurs(self) -> NDArray[np.float64]:
        """(frames, places, 3): each frame's blur on an even grid of places, from edge to edge."""
        grid = np.indices((5, 5)).reshape(2, -1).T / 4
        return np.array(
            [
                frame.blur.at(own(grid * frame.data.shape[::-1] - 0.5))
                for frame, own in zip(self.frames, self.maps, strict=True)
            ]
        )

    @cached_property
    def pixel(self) -> float:
        """The side of the pixels that carry most of the weight."""
        order = np.argsort(self.pixel_sides)
        weights = np.cumsum(self.weights[order])
        return float(self.pixel_sides[order][np.searchsorted(weights, weights[-1] / 2)])

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        """The frames by their places, so that rounding does not depend on how they were listed."""
        return np.lexsort(np.round([own.shift for own in self.maps], 6).T)

    def over(self, area: Box) -> list[int]:
        """Return the frames that may reach into an area, in the order of their sub-pixel phases.

        Dealt in turn from this list, each group of frames gets its share of every phase.
        """
        y0, y1, x0, x1 = self.bounds.T
        near = (y0 < area.y1) & (y1 > area.y0) & (x0 < area.x1) & (x1 > area.x0)
        found = self._order[(near & (self.weights > 0))[self._order]]
        if len(found) > MOST_FRAMES:
            phases = np.array([self.maps[n].locate(area.centre) for n in found]) + 1 / 8
            found = found[np.lexsort((phases[:, 0] % 1, np.floor(phases[:, 1] % 1 * 4)))]
        return found.tolist()

    def groups(self, area: Box) -> list[list[int]]:
        """Divide the frames over an area into groups that can each be solved at once."""
        found = self.over(area)
        count = -(-len(found) // MOST_FRAMES)
        return [found[first::count] for first in range(count)]

    def read(self, area: Box, numbers: Sequence[int]) -> Cutouts:
        """Return the pixels of some frames that cover an area, and more beyond it if rolled."""
        boxes = {n: self.maps[n].pixels_under(area).overlap(self.frames[n].box) for n in numbers}
        boxes = {n: box for n, box in boxes.items() if not box.empty}
        start = np.cumsum([0, *(math.prod(box.shape) for box in boxes.values())], dtype=np.int64)
        x, y, value, variance = np.empty((4, start[-1]), np.float32)
        cutouts = Cutouts(
            *(x, y, value, variance, np.empty(start[-1], bool)),
            np.array(list(boxes), np.int64),
            start,
            np.array(list(boxes.values()), np.int64).reshape(-1, 4),
            np.empty((len(boxes), 2, 3)),
            np.array([self.frames[n].blur.at(area.centre) for n in boxes]).reshape(-1, 3),
        )
        for k, (n, box) in enumerate(boxes.items()):
            self._read_pixels(n, box, *(cutouts.image(values, k) for values in cutouts[2:5]))
            down, across = self.maps[n].factors(box.grown(1))
            across[:, 0] -= [[area.x0], [area.y0]]
            cutouts.inverse[k] = _affine_inverse(down, across)
            rows, columns = down[1:-1].astype(np.float32), across[..., 1:-1].astype(np.float32)
            np.matmul(rows, columns[0], out=cutouts.image(x, k))
            np.matmul(rows, columns[1], out=cutouts.image(y, k))
        return cutouts

    def read_quality(self, cutouts: Cutouts) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
        """Return each sample's weight over its cutout's, and each cutout's over its frame's.

        They follow the sky's variance. A cutout has the weight of its quieter pixels.
        """
        quality, factors = (~cutouts.bad).astype(np.float32), np.ones(len(cutouts.frame))
        for k, n in enumerate(cutouts.frame):
            if self.frames[n].has_uniform_sky_variance:
                continue
            frame, own = replace(self.frames[n], fills=None), cutouts.image(quality, k)
            variance = np.empty_like(own)
            frame.read_sky_variance(Box(*cutouts.boxes[k]), variance, np.sqrt(frame.noise))
            some = variance[::5, ::5][variance[::5, ::5] > 0]
            quiet = np.partition(some, len(some) // 10)[len(some) // 10] if len(some) else 1
            quiet = min(quiet, _NOISIEST_CUTOUT)
            noisy = np.flatnonzero(variance > _EQUAL_VARIANCE * quiet)
            own.flat[noisy] *= (quiet / variance.flat[noisy]) ** _NOISE_POWER
            factors[k] = 1 / quiet
        return quality, factors

    def pixels_of(
        self, cutouts: Cutouts, chosen: NDArray[np.bool_]
    ) -> dict[int, NDArray[np.uint32]]:
        """Return the chosen samples by frame, as flat indices into it."""
        frame, y, x = cutouts.pixels(np.flatnonzero(chosen))
        return {
            n: (y * self.frames[n].data.shape[1] + x)[frame == n].astype(np.uint32)
            for n in cutouts.frame.tolist()
        }

    def without(self, outliers: Iterable[tuple[int, NDArray[np.uint32]]]) -> FrameSet:
        """Return the set with these (frame, flat indices) as its outliers."""
        pieces: dict[int, list[NDArray[np.uint32]]] = {}
        for n, indices in outliers:
            if len(indices):
                pieces.setdefault(n, []).append(indices)
        frames = list(self.frames)
        while pieces:
            n, lists = pieces.popitem()
            frames[n] = replace(frames[n], outliers=union(*lists))
        return replace(self, frames=tuple(frames))

    def _read_pixels(self, n: int, box: Box, value: Any, variance: Any, bad: Any) -> None:
        frame = replace(self.frames[n], scale=self.frames[n].scale / self.unit, fills=None)
        frame.read_data(box, self.level / self.unit, value)
        bad[...] = frame.read_bad(box)
        if frame.uncertainty is None:
            variance[...] = self.frames[n].noise / self.unit**2
        else:
            frame.read_variance(box, variance)


def union(*lists: NDArray[Any]) -> NDArray[Any]:
    """Return the indices in any of these, sorted and once each; faster than `numpy.union1d`."""
    joined = np.sort(np.concatenate(lists))
    return np.concatenate([joined[:1], joined[1:][joined[1:] != joined[:-1]]])


def _affine_inverse(down: NDArray[Any], across: NDArray[Any]) -> NDArray[np.float64]:
    """Invert `PixelMap.factors` of a cutout and of a border of one pixel, about its middle."""
    ny, nx = len(down), across.shape[2]
    row, column = ny // 2, nx // 2
    a, c = (across[..., -1] - across[..., 0]) @ down[row] / (nx - 1)
    b, d = across[..., column] @ (down[-1] - down[0]) / (ny - 1)
    matrix = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    middle = across[..., column] @ down[row]
    return np.column_stack([matrix, (column - 1, row - 1) - matrix @ middle])


@inlined
def find_pixel(cutouts: Cutouts, k: int, x: float, y: float) -> tuple[float, float]:
    """Return the (column, row) of the k-th cutout, inside it or not, that lies at a position."""
    m, box = cutouts.inverse, cutouts.boxes
    height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
    column = min(max(int(m[k, 0, 0] * x + m[k, 0, 1] * y + m[k, 0, 2] + 0.5), 0), width - 1)
    row = min(max(int(m[k, 1, 0] * x + m[k, 1, 1] * y + m[k, 1, 2] + 0.5), 0), height - 1)
    # From a pixel so near, distortion no longer matters.
    sample = cutouts.start[k] + row * width + column
    dx, dy = x - cutouts.x[sample], y - cutouts.y[sample]
    return column + m[k, 0, 0] * dx + m[k, 0, 1] * dy, row + m[k, 1, 0] * dx + m[k, 1, 1] * dy


@inlined
def sample_at(cutouts: Cutouts, k: int, column: float, row: float) -> int:
    """Return the sample whose pixel holds a point of the k-th cutout; -1 if that is off it."""
    box = cutouts.boxes
    height, width = box[k, 1] - box[k, 0], box[k, 3] - box[k, 2]
    if not (-0.5 <= column < width - 0.5 and -0.5 <= row < height - 0.5):
        return -1
    return cutouts.start[k] + int(row + 0.5) * width + int(column + 0.5)
