"""A tile's sums, cell by cell: through tables where they serve, and else stamp by stamp."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._scene.cutouts import Cutouts
from .._scene.windows import WIDEST
from .cells import Cell, CellPlanner, locate
from .direct import Batch, solve_stamps
from .lookup import Window, apply_table
from .shared_weights import Table, make_table
from .stamps import MOST_SAMPLES, SIDE, Stamps, plan_groups
from .tile import Record, Sums, Tile


class CellSolver:
    """Solves the whole of a tile, or some of its patches with the very same weights."""

    def __init__(
        self, cutouts: Cutouts, tile: Tile, width: float, window: int, *, may_share: bool
    ) -> None:
        """``width`` is the PSF's sigma on the plane, and no frame gives more than ``window``."""
        self._cutouts, self._tile, self._width = cutouts, tile, width
        self._batch = Batch.of(tile, min(max(window, MOST_SAMPLES), WIDEST))
        self._cells: list[Cell] = []
        if len(cutouts.frame):
            planner = CellPlanner(cutouts, tile, width, float(np.sqrt(window / np.pi)))
            self._cells = list(planner.cells(may_share))
        self._kept_tables: dict[int, list[Table]] = {}

    def solve(self, record: Record, wanted: NDArray[np.bool_] | None = None) -> Sums:
        """Return the sums at all points, or at those of the wanted patches."""
        cutouts, tile = self._cutouts, self._tile
        sums = Sums(*np.zeros((len(Sums._fields), tile.x.size), np.float32))
        lists = np.empty(tile.x.size, np.int32), np.empty((tile.x.size, 2), np.float32)
        for n, cell in enumerate(self._cells):
            chosen = slice(None) if wanted is None else wanted[cell.patches]
            patches, drifts = cell.patches[chosen], cell.drifts[:, chosen]
            if not len(patches):
                continue
            stamps = Stamps.of(cutouts, tile, cell.anchor, patches, drifts, cell.corners, lists)
            if cell.home < 0:
                used, batch = stamps.used, self._batch
                solve_stamps(cutouts, tile, stamps, used, cell.members, False, batch, sums, record)
                continue
            tables = self._kept_tables.get(n) or self._tables(cell, stamps)
            if wanted is not None:
                self._kept_tables[n] = tables
            for table in tables:
                self._apply(table, stamps, len(tables) > 1, sums, record)
        return sums

    def _tables(self, cell: Cell, stamps: Stamps) -> list[Table]:
        cutouts, tile = self._cutouts, self._clean_tile
        corner = np.multiply(divmod(cell.home, -(-tile.x.shape[1] // tile.patch)), tile.patch)
        at = tuple((corner + np.minimum(corner + tile.patch, tile.x.shape)) // 2)
        place = np.array([[tile.x[at]], [tile.y[at]]], float)
        column, row = locate(cutouts, place)[cell.anchor, :, 0]
        down, across = int(row + 0.5 - stamps.top) // SIDE, int(column + 0.5 - stamps.left) // SIDE
        home = down * stamps.across + across, min(cell.home, tile.blurs.shape[1] - 1)
        count, window = plan_groups(tile, cell.members, home[1])
        width = self._width / np.sqrt(tile.areas[cell.anchor])
        groups = [(cell.members[first::count].copy(), window) for first in range(count)]
        return [make_table(cutouts, tile, stamps, home, g, width, self._batch) for g in groups]

    def _apply(
        self, table: Table, stamps: Stamps, is_one_of_several: bool, sums: Sums, record: Record
    ) -> None:
        given, wanted = (self._cutouts, self._tile, stamps), stamps.used
        room = Window.of(len(table.samples))
        if left := apply_table(*given, wanted, table, is_one_of_several, room, sums, record):
            group = table.members, is_one_of_several
            solve_stamps(*given, wanted[:left], *group, self._batch, sums, record)

    @cached_property
    def _clean_tile(self) -> Tile:
        return self._tile._replace(quality=np.ones_like(self._tile.quality))
