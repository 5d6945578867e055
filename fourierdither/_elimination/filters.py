"""One tile's weights for a few frames, applied by compiled filters.

They do the work of `banded` twice as fast, as they multiply no zeros. They serve in single
precision, and where every tap falls on its frame.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.geometry import Box
from .banded import Reader
from .filter_loops import STRIP, filter_tile
from .kernel import TAPS, kernel_taps

# Single precision loses a smaller weight in any sum.
_NEGLIGIBLE = 1e-8


class Scratch(threading.local):
    """Each thread's work arrays. New ones for every tile would cost a fifth of the time."""

    def array(self, role: str, shape: tuple[int, ...]) -> NDArray[np.float32]:
        """Return one that starts on a cache line, so that no vector straddles two."""
        size, room = math.prod(shape), vars(self).get(role)
        if room is None or len(room) < size:
            room = np.empty(size + 16, np.float32)
            room = vars(self)[role] = room[-room.ctypes.data % 64 // 4 :]
        return np.reshape(room[:size], shape)

    def phases(self, box: Box, samples: tuple[int, int]) -> NDArray[np.float32]:
        """Return zeros for `Filters.add` to add to, padded to pairs of rows and whole strips."""
        ny, nx = box.shape
        phases = self.array("sums", (*samples, ny + ny % 2, nx + -nx % STRIP))
        phases.fill(0)
        return phases


@dataclass(frozen=True)
class Filters:
    """The taps of a few frames, in the layouts of `filter_loops`: as they are, and squared."""

    frames: range
    shifts: NDArray[np.int64]
    """Each frame's whole-pixel (dx, dy), from which its taps are counted."""
    rows: tuple[NDArray[np.float32], ...]
    columns: tuple[NDArray[np.float32], ...]
    spans: NDArray[np.intp]

    @classmethod
    def of(
        cls, offsets: NDArray[Any], gains: NDArray[Any], subsample: tuple[int, int], frames: range
    ) -> Filters:
        """Build them from the offsets and gains of all frames, in each solution."""
        offsets, gains = offsets[:, frames], gains[:, frames]
        shifts, (sy, sx) = np.floor(offsets.mean(axis=0)).astype(np.int64), gains.shape[2:]
        across = kernel_taps(offsets[..., 0], shifts[:, 0], subsample[1], sx)
        down = kernel_taps(offsets[..., 1], shifts[:, 1], subsample[0], sy)
        rows = np.zeros((*across.shape[:2], sx + sx % 2, len(TAPS)), np.float32)
        rows[:, :, :sx] = np.where(np.abs(across) < _NEGLIGIBLE, 0, across)
        gained = (down[:, :, :, None] * gains[..., None]).transpose(0, 2, 3, 1, 4)
        gained[np.abs(gained) < _NEGLIGIBLE * np.abs(gained).max()] = 0
        # The second of two rows has the same taps, one input row further on.
        columns = np.zeros((*gained.shape[:-1], 2, len(TAPS) + 1), np.float32)
        columns[..., 0, :-1] = columns[..., 1, 1:] = gained
        used = np.asarray(columns.any(axis=-2))
        last = np.where(used.any(axis=-1), used.shape[-1] - used[..., ::-1].argmax(axis=-1), 0)
        spans = np.stack([used.argmax(axis=-1), last], axis=-1)
        return cls(frames, shifts, (rows, rows**2), (columns, columns**2), spans)

    def add(
        self,
        read: Reader,
        squared: bool,
        box: Box,
        shares: tuple[NDArray[np.float32], NDArray[np.float32]],
        out: NDArray[np.float32],
        scratch: Scratch,
    ) -> None:
        """Add these frames' sum to (samples y, samples x, rows, columns), from a box's corner."""
        height, width = (size + len(TAPS) - 1 for size in out.shape[2:])
        inputs = scratch.array("inputs", (len(self.frames), height, width))
        window = Box.of((height, width)).shifted(box.x0 + TAPS[0], box.y0 + TAPS[0])
        for n, shift, plane in zip(self.frames, self.shifts.tolist(), inputs, strict=True):
            read(n, window.shifted(*shift), plane)
        middle = scratch.array("middle", (*self.rows[0].shape[1:3], height, STRIP))
        rows, columns = self.rows[squared], self.columns[squared]
        filter_tile(inputs, rows, columns, self.spans, *shares, middle, out)


@lru_cache(maxsize=16)
def corner_shares(
    sides: tuple[int, int], solutions: int, shape: tuple[int, ...]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return `PatternTile.blend` for `Scratch.phases` of a shape, as factors along y and x."""
    down, across = (
        ((np.arange(padded) + np.arange(k)[:, None] / k) / size).astype(np.float32)
        for k, padded, size in zip(shape[:2], shape[2:], sides, strict=True)
    )
    if solutions == 1:
        return np.ones_like(down[None]), np.ones_like(across[None])
    return np.array([1 - down, 1 - down, down, down]), np.array([1 - across, across] * 2)
