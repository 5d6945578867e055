"""A mosaic that goes to its file tile by tile, and so need not fit in memory."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData
from numpy.typing import DTypeLike

from .._core.geometry import Box
from .._core.parallel import serial_blas
from .._io.output.atomic import destination
from .._io.output.tiled_output import Tile, write_tiles
from .._io.reading import read_frames
from .._mosaic.assembly import MosaicImages, finished_tiles
from .._preparation import arguments
from .coverage import warn_if_mostly_masked
from .mosaic import MosaicCombiner

_EXTENSIONS = ("SCI", "UNCERT", "MASK", "EXPOSURE", "LEAKAGE")
# The mask and the leakage are summed up from about this many pixels along the longer side.
_SAMPLES = 1024


class WrittenMosaic(NamedTuple):
    """What is kept of a mosaic that is in its file."""

    stand_in: CCDData
    """Has its shape, unit, WCS and header, but not its pixels."""
    masked: int
    median_leakage: float


@serial_blas()
def write_mosaic(
    combiner: MosaicCombiner,
    path: Path,
    cards: Mapping[str, Any],
    *,
    conserve_flux: bool | None,
    dtype: DTypeLike | None,
    overwrite: bool,
) -> WrittenMosaic:
    """Write what `MosaicCombiner.combine` returns, with its two maps and some more cards."""
    frames, shape = combiner._set, combiner._grid.shape
    factors, kind = combiner._factors(conserve_flux), arguments.dtype(dtype, frames.frames)
    blank = MosaicImages.made_by(
        lambda own: np.broadcast_to(np.zeros((), own), shape), kind, frames.has_variance
    )
    _check_disk(path, blank)
    stand_in, tally = combiner._wrapped(blank.planes, conserve_flux), _Tally(shape)
    stand_in.meta.update(cards)

    def counted(tiles: Iterable[tuple[Box, MosaicImages]]) -> Iterator[Tile]:
        for box, tile in tiles:
            tally.add(box, tile)
            yield box, dict(zip(_EXTENSIONS, tile, strict=True))
        if tally.masked == blank.mask.size:
            raise ValueError(
                f"every pixel of the mosaic is masked, so {path} was not written. No frame has "
                "good data on its grid: check the frames' flags."
            )

    tiles = counted(finished_tiles(combiner._solver(), factors, kind, combiner._runner))
    maps = {"EXPOSURE": blank.exposure, "LEAKAGE": blank.leakage}
    write_tiles(stand_in, maps, tiles, path, overwrite=overwrite)
    empty = np.isnan(tally.leakage)
    warn_if_mostly_masked(combiner, empty)
    median = np.nan if empty.all() else float(np.median(tally.leakage[~empty]))
    return WrittenMosaic(stand_in, tally.masked, median)


def read_mosaic(combiner: MosaicCombiner, path: Path) -> CCDData:
    """Return a written mosaic, and give the combiner its maps so that it need not solve again."""
    combiner._maps = fits.getdata(path, "EXPOSURE"), fits.getdata(path, "LEAKAGE")
    return read_frames([path])[0]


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


def _check_disk(path: Path, images: MosaicImages) -> None:
    needed = sum(array.nbytes for array in images if array is not None)
    folder = destination(path).parent
    if folder.is_dir() and needed > (free := shutil.disk_usage(folder).free):
        ny, nx = images.mask.shape
        raise OSError(
            f"a mosaic of {nx} x {ny} pixels needs {needed / 1e9:,.1f} GB of disk, and the folder "
            f"of {path} has {free / 1e9:,.1f} GB. Write it elsewhere, or use a smaller subsample."
        )
