"""The division of a tile into cells, each of which has one set of frames and one anchor.

A cell is a list of patches. It can share weights if its frames' offsets and blurs hardly change.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._scene.cutouts import Cutouts
from .direct import REACH
from .tile import Indices, Tile

Array = NDArray[np.float64]

# A table does not pay for a cell of fewer points.
_FEWEST_POINTS = 1200
# How far a frame may drift from the others' mean within a cell, in sigmas of the PSF, and its blur,
# in sigmas squared. Either costs up to 0.5% of a peak in the cell's corners. The limit is for a
# sigma of one pixel, and grows with it, since wider PSFs let the frames' errors average out.
_DRIFT, _MOST_DRIFT = 0.011, 0.02


class Cell(NamedTuple):
    """Patches that the same cutouts reach."""

    patches: Indices
    members: Indices
    anchor: int
    corners: Array
    """(2, n): the columns and rows of the patches' corners in the anchor."""
    home: int
    """The patch for which the shared weights are worked out; -1 if there are none."""
    drifts: Array
    """(2, patches): how far the frames' mean has moved against the anchor, since the home."""


class CellPlanner:
    """Knows where the corners of a tile's patches lie in every cutout."""

    def __init__(self, cutouts: Cutouts, tile: Tile, width: float, window_radius: float) -> None:
        """``width`` is the PSF's sigma on the plane, and ``window_radius`` is in pixels."""
        self._tile, self._width = tile, width
        ends = [np.append(np.arange(0, side, tile.patch), side - 1) for side in tile.x.shape]
        self.shape = len(ends[0]) - 1, len(ends[1]) - 1
        at = np.ix_(*ends)
        places = locate(cutouts, np.array([tile.x[at].ravel(), tile.y[at].ravel()], float))
        places = places.reshape(len(places), 2, len(ends[0]), -1)
        down, across = self.shape
        corners = np.array([places[..., a : a + down, b : b + across] for a, b in np.ndindex(2, 2)])
        corners = corners.reshape(4, len(places), 2, -1)
        self._low, self._high, self._middles = corners.min(0), corners.max(0), corners.mean(0)
        last = np.diff(cutouts.boxes)[:, ::-2, None] - 1
        reach = REACH + 1.5  # a stamp's middle may lie outside its patch
        self._reaches = ((self._high > -reach) & (self._low < last + reach)).all(axis=1)
        margin = window_radius + 2.5
        self._is_clear = ((self._middles > margin) & (self._middles < last - margin)).all(axis=1)
        self._rows, self._columns = np.indices(self.shape).reshape(2, -1)

    def cells(self, may_share: bool) -> Iterator[Cell]:
        """Yield cells that hold every patch that a cutout reaches."""
        patches = np.flatnonzero(self._reaches.any(axis=0))
        keys = np.packbits(self._reaches[:, patches], axis=0)
        order = np.lexsort(keys)
        changes = np.flatnonzero(np.diff(keys[:, order], axis=1).any(axis=0)) + 1
        for alike in np.split(patches[order], changes) if len(patches) else ():
            members = np.flatnonzero(self._reaches[:, alike[0]])
            # The finest pixels set the size of a stamp. Distortion must not decide among equals.
            areas = self._tile.areas[members]
            anchor = int(members[np.argmax(areas < 1.2 * areas.min())])
            parts = self._divided(alike, members) if may_share else [(alike, -1)]
            for part, home in parts:
                corners = np.hstack([self._low[anchor][:, part], self._high[anchor][:, part]])
                drifts = np.zeros((2, len(part)))
                if home >= 0:
                    arms = self._arms(part, members, home)
                    drifts = arms.mean(axis=0) - arms[np.argmax(members == anchor)]
                    # Near an edge, the places are only extrapolated.
                    drifts = drifts.clip(-0.1, 0.1)
                yield Cell(part, members, anchor, corners, home, drifts)

    def _divided(self, patches: Indices, members: Indices) -> list[tuple[Indices, int]]:
        """Return parts of some patches, each with its home."""
        clear = patches[self._is_clear[np.ix_(members, patches)].all(axis=0)]
        room = np.sqrt(len(clear) * self._tile.patch**2 / _FEWEST_POINTS)
        if room < 1:
            return [(patches, -1)]
        rows, columns = self._rows[patches], self._columns[patches]
        middle = (rows.min() + rows.max()) / 2, (columns.min() + columns.max()) / 2
        distances = np.hypot(self._rows[clear] - middle[0], self._columns[clear] - middle[1])
        home = int(clear[distances.argmin()])
        drifts = self._drifts(clear, members, home)
        if drifts.max() <= 1:
            return [(patches, home)]
        if drifts.max() > room:
            return [(patches, -1)]
        # The fewest parts, were the drift to grow evenly along the rows and along the columns.
        steep = [
            drifts[line[clear] == line[home]].max() + 0.01 for line in (self._columns, self._rows)
        ]
        steep = np.multiply(steep, 1.05 * drifts.max() / sum(steep))
        counts = np.arange(int(steep[0]) + 1, 3 * int(steep[0]) + 4)
        counts = np.array([counts, np.ceil(steep[1] / (1 - steep[0] / counts))], int)
        count = counts[:, counts.prod(axis=0).argmin()]
        down, across = (
            (v - v.min()) * n // (np.ptp(v) + 1)
            for v, n in zip((rows, columns), count, strict=True)
        )
        part = down * count[1] + across
        if not np.ptp(part):
            return [(patches, -1)]
        return [
            cell for n in np.unique(part) for cell in self._divided(patches[part == n], members)
        ]

    def _arms(self, patches: Indices, members: Indices, home: int) -> Array:
        """Return (members, 2, patches): the pixels of each frame from the home to each patch."""
        middles = self._middles[members]
        return np.asarray(middles[..., patches] - middles[..., home, None])

    def _drifts(self, patches: Indices, members: Indices, home: int) -> Array:
        """Return how far each patch's offsets and blurs stray from the home's, over the limit."""
        arms, blurs = self._arms(patches, members, home), self._tile.blurs
        strays = np.abs(arms - arms.mean(axis=0)).max(axis=(0, 1))
        width = self._width / np.sqrt(self._tile.areas[members[0]])
        strays /= width
        if blurs.shape[1] > 1:
            changes = np.abs(blurs[np.ix_(members, patches)] - blurs[members, home, None])
            strays = np.maximum(strays, changes.max(axis=(0, 2)) / (2 * self._width**2))
        return np.asarray(strays / min(_DRIFT * width, _MOST_DRIFT))


def locate(cutouts: Cutouts, points: Array) -> Array:
    """Return the column and row of (2, n) points in every cutout, as `find_pixel` does."""
    matrices, sizes = cutouts.inverse[..., :2], np.diff(cutouts.boxes)[:, ::-2, None]
    rough = np.rint(matrices @ points + cutouts.inverse[..., 2:]).astype(np.int64)
    whole = np.clip(rough, 0, sizes - 1)
    samples = cutouts.start[:-1, None] + whole[:, 1] * sizes[:, 0] + whole[:, 0]
    rests = points - np.stack([cutouts.x[samples], cutouts.y[samples]], axis=1)
    return np.asarray(whole + matrices @ rests)
