"""From files to a written mosaic."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import flags
from .parts import Part, colors
from .result import Cards, Result, reject_outliers

if TYPE_CHECKING:
    from astropy.nddata import CCDData

    from .._combiners.mosaic import MosaicCombiner
    from .._nddata.grid import Grid

# A frame with its errors and mask takes up to about this many times its compressed size.
_UNPACKING = 8


@dataclass
class MosaicMaker:
    """Makes the mosaic of ``args.files``, or one of each colour on the grid of the green one."""

    args: argparse.Namespace
    progress: bool = True
    cards: Cards = field(default_factory=dict)
    """More cards for the header."""
    _grid: Grid | None = field(default=None, init=False)

    def parts(self) -> list[Part]:
        """Return what to make an image of."""
        if self.args.like and self.args.subsample != flags.SUBSAMPLE:
            raise ValueError("--like sets the size of the pixels, so leave out --subsample.")
        return colors(self.args)

    def write(self, part: Part, path: Path) -> Result:
        """Read the frames, combine them, and write the mosaic with its maps."""
        from .._combiners.mosaic_file import write_mosaic

        args = self.args
        combiner = self._combiner(part)
        reject_outliers(combiner, args)
        keywords = {name: getattr(args, name) for name in ("conserve_flux", "dtype", "overwrite")}
        image, masked, leakage = write_mosaic(combiner, path, self.cards, **keywords)
        return Result(path, image, combiner, masked, leakage)

    def _combiner(self, part: Part) -> MosaicCombiner:
        from .._combiners.mosaic import MosaicCombiner
        from .._io.formats.grids import read_grid

        args = self.args
        wcs, shape = read_grid(args.like) if args.like else (None, None)
        frames = flags.load_frames(
            args, lazy=reads_in_parts(args), hdu=part.hdu, color=part.color, progress=self.progress
        )
        keywords = flags.combiner_keywords(args, frames)
        if part.color:
            keywords |= for_color(keywords, frames)
        combiner = MosaicCombiner(frames, **keywords, wcs=wcs, shape=shape, progress=self.progress)
        if part.color in (None, "g"):
            self._grid = combiner._grid
        else:
            # A batch that resumes has not made the green image in this run.
            combiner._use_grid(self._grid or self._combiner(replace(part, color="g"))._grid)
        return combiner


def reads_in_parts(args: argparse.Namespace) -> bool:
    """Compressed files have to be unpacked whole anyway, so they are held if there is room."""
    from .._core.memory import total_memory
    from .._io.output.hdu_output import is_compressed

    if getattr(args, "scheduler", None) or not any(is_compressed(path.name) for path in args.files):
        return True
    return _UNPACKING * sum(path.stat().st_size for path in args.files) > total_memory() / 2


def for_color(keywords: dict[str, Any], frames: Sequence[CCDData]) -> dict[str, Any]:
    """Restate keywords that count raw frames and their pixels for the frames of one colour."""
    import numpy as np

    from .._nddata.exposures import exposure_numbers, raw_sampling
    from .._preparation import arguments

    exposures = exposure_numbers(frames)
    count = max(exposures) + 1
    reference = exposures.index(arguments.reference(keywords["reference"], count))
    step, *first = raw_sampling(frames[reference].meta)
    changed: dict[str, Any] = {"reference": reference}
    for name in ("weights", "scaling", "background"):
        if isinstance(keywords[name], list):
            if len(keywords[name]) != count:
                raise ValueError(f"--{name} has {len(keywords[name])} numbers for {count} frames.")
            changed[name] = [keywords[name][n] for n in exposures]
    if keywords["position"] is not None:
        changed["position"] = tuple(np.subtract(keywords["position"], first) / step)
    if keywords["size"] is not None:
        changed["size"] = tuple(-(-np.broadcast_to(keywords["size"], 2) // step))
    if not isinstance(keywords["offsets"], str):
        sites = np.array([raw_sampling(frame.meta)[1:] for frame in frames])
        changed["offsets"] = (keywords["offsets"] - sites) / step
    return changed
