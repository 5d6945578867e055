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
# How far the offsets may drift within a cell, in sigmas of the PSF, and its blurs, in sigmas
# squared. Either costs up to 0.3% of a peak at the cell's rim.
_DRIFT = 0.007


class Cell(NamedTuple):
    """Patches that the same cutouts reach."""

    patches: Indices
    members: Indices
    anchor: int
    corners: Array
    """(2, n): the columns and rows of the patches' corners in the anchor."""
    home: int
    """The patch for which the shared weights are worked out; -1 if there are none."""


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
        corners = [
            places[..., a : a + self.shape[0], b : b + self.shape[1]] for a, b in np.ndindex(2, 2)
        ]
        self._low, self._high, self._middles = (
            values.reshape(len(places), 2, -1)
            for values in (np.minimum.reduce(corners), np.maximum.reduce(corners), sum(corners) / 4)
        )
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
            parts = self._divided(alike, members, anchor) if may_share else [(alike, -1)]
            for part, home in parts:
                corners = np.hstack([self._low[anchor][:, part], self._high[anchor][:, part]])
                yield Cell(part, members, anchor, corners, home)

    def _divided(
        self, patches: Indices, members: Indices, anchor: int
    ) -> list[tuple[Indices, int]]:
        """Return parts of some patches, each with its home."""
        clear = patches[self._is_clear[np.ix_(members, patches)].all(axis=0)]
        room = np.sqrt(len(clear) * self._tile.patch**2 / _FEWEST_POINTS)
        if room < 1:
            return [(patches, -1)]
        rows, columns = self._rows[patches], self._columns[patches]
        middle = (rows.min() + rows.max()) / 2, (columns.min() + columns.max()) / 2
        distances = np.hypot(self._rows[clear] - middle[0], self._columns[clear] - middle[1])
        home = int(clear[distances.argmin()])
        drift = self._drift(clear, members, anchor, home)
        if drift <= 1:
            return [(patches, home)]
        if drift > room:
            return [(patches, -1)]
        count = int(np.ceil(1.05 * drift))
        down, across = ((v - v.min()) * count // (np.ptp(v) + 1) for v in (rows, columns))
        part = down * count + across
        return [
            cell
            for n in np.unique(part)
            for cell in self._divided(patches[part == n], members, anchor)
        ]

    def _drift(self, patches: Indices, members: Indices, anchor: int, home: int) -> float:
        """Return how far offsets and blurs stray from those at home, over what is allowed."""
        arms = self._middles[members][..., patches] - self._middles[members, :, home, None]
        strays = np.abs(arms - arms[members == anchor]).max() * np.sqrt(self._tile.areas[anchor])
        blurs, change = self._tile.blurs, 0.0
        if blurs.shape[1] > 1:
            change = np.abs(blurs[np.ix_(members, patches)] - blurs[members, home, None]).max()
        return float(max(strays / self._width, change / self._width**2 / 2) / _DRIFT)


def locate(cutouts: Cutouts, points: Array) -> Array:
    """Return the column and row of (2, n) points in every cutout, as `find_pixel` does."""
    matrices, sizes = cutouts.inverse[..., :2], np.diff(cutouts.boxes)[:, ::-2, None]
    rough = np.rint(matrices @ points + cutouts.inverse[..., 2:]).astype(np.int64)
    whole = np.clip(rough, 0, sizes - 1)
    samples = cutouts.start[:-1, None] + whole[:, 1] * sizes[:, 0] + whole[:, 0]
    rests = points - np.stack([cutouts.x[samples], cutouts.y[samples]], axis=1)
    return np.asarray(whole + matrices @ rests)
