"""A mosaic that goes to its file tile by tile, and so need not fit in memory."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from astropy.nddata import CCDData
from numpy.typing import NDArray

from .._core.geometry import Box
from .._core.parallel import Runner
from .._io.output.atomic import destination
from .._io.output.tiled_output import Piece, write_tiles
from .._mosaic.assembly import MosaicImages, finished_box
from .._mosaic.solver import Solver
from .._products.maps import MapMaker, Maps
from .measures import Measures

Number = TypeVar("Number", bound=np.generic)

_EXTENSIONS = ("SCI", "UNCERT", "MASK", "EXPOSURE", "LEAKAGE", "WHT", "FLAGS")
# The mask and the leakage are summed up from about this many pixels along the longer side.
_SAMPLES = 1024


class WrittenMosaic(NamedTuple):
    """What is kept of a mosaic that is in its file."""

    stand_in: CCDData
    """Has its shape, unit, WCS, header and PSF, but not its pixels."""
    masked: int
    leakage: NDArray[np.float32]
    """Every so many pixels of that map; NaN where there are no data."""

    @property
    def median_leakage(self) -> float:
        return (
            float(np.median(self.leakage[finite]))
            if (finite := self.leakage >= 0).any()
            else np.nan
        )


@dataclass(frozen=True, eq=False)
class MosaicFile:
    """A mosaic that is ready to be solved and written."""

    solver: Solver
    factors: NDArray[np.float64]
    dtype: np.dtype[np.floating]
    runner: Runner

    def blank(self) -> MosaicImages:
        """Return arrays of its shape and types that take no memory."""
        return MosaicImages.made_by(self._zeros, self.dtype, self.solver.frames.has_variance)

    def write(
        self,
        stand_in: CCDData,
        measures: Measures,
        path: Path,
        *,
        overwrite: bool,
        see: Callable[[Box, MosaicImages], None] = lambda box, tile: None,
    ) -> WrittenMosaic:
        """Write it with the header, the WCS and the PSF of ``stand_in``, and ``see`` each tile."""
        blank, tally, boxes = self.blank(), _Tally(stand_in.shape), self.solver.tiling.tiles()
        no_maps = Maps(self._zeros(measures.maker.dtype), self._zeros(np.dtype(np.uint8)))
        _check_disk(
            path, stand_in.shape, sum(a.nbytes for a in (*blank, *no_maps) if a is not None)
        )
        work = partial(_with_maps, self.solver, self.factors, self.dtype, measures.maker)

        def pieces() -> Iterator[Piece]:
            for n, (tile, maps) in enumerate(self.runner.stream(work, boxes, "Combining")):
                tally.add(boxes[n], tile)
                see(boxes[n], tile)
                yield boxes[n], dict(zip(_EXTENSIONS, (*tile, *maps), strict=True))
            if tally.masked == blank.mask.size:
                raise ValueError(
                    f"every pixel of the mosaic is masked, so {path} was not written. No frame has "
                    "good data on its grid: check the frames' flags."
                )

        maps = {"EXPOSURE": blank.exposure, "LEAKAGE": blank.leakage}
        write_tiles(stand_in, maps, measures.products(no_maps), pieces(), path, overwrite=overwrite)
        return WrittenMosaic(stand_in, tally.masked, tally.leakage)

    def _zeros(self, dtype: np.dtype[Number]) -> NDArray[Number]:
        return np.broadcast_to(np.zeros((), dtype), self.solver.tiling.shape)


def _with_maps(
    solver: Solver,
    factors: NDArray[np.float64],
    dtype: np.dtype[np.floating],
    maker: MapMaker,
    box: Box,
) -> tuple[MosaicImages, Maps]:
    tile = finished_box(solver, factors, dtype, box)
    return tile, maker.over(box, tile.mask, tile.leakage)


class _Tally:
    """Counts the masked pixels, and keeps a thinned copy of the leakage."""

    def __init__(self, shape: tuple[int, int]) -> None:
        # A step that 2 or 3 divides would meet the same sub-pixel phase each time.
        self.step = max(shape) // _SAMPLES // 6 * 6 + (1 if max(shape) < 2 * _SAMPLES else 5)
        self.leakage = np.empty([-(-side // self.step) for side in shape], np.float32)
        self.masked = 0

    def add(self, box: Box, tile: MosaicImages) -> None:
        step = self.step
        self.masked += int(np.count_nonzero(tile.mask))
        thinned = Box(*(-(-end // step) for end in box))
        self.leakage[thinned.slices] = tile.leakage[-box.y0 % step :: step, -box.x0 % step :: step]


def _check_disk(path: Path, shape: tuple[int, int], needed: int) -> None:
    folder = destination(path).parent
    if folder.is_dir() and needed > (free := shutil.disk_usage(folder).free):
        ny, nx = shape
        raise OSError(
            f"a mosaic of {nx} x {ny} pixels needs {needed / 1e9:,.1f} GB of disk, and the folder "
            f"of {path} has {free / 1e9:,.1f} GB. Write it elsewhere, or use a smaller subsample."
        )
