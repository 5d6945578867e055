"""From files to a written superimage."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from . import flags
from .parts import Part, chips
from .result import Cards, Result, refuse_empty, reject_outliers

if TYPE_CHECKING:
    from astropy.nddata import CCDData

    from .._combiners.fourier import FourierCombiner


@dataclass
class SuperimageMaker:
    """Makes the image of each chip of ``args.files``, by the exact method."""

    args: argparse.Namespace
    progress: bool = True
    cards: Cards = field(default_factory=dict)
    """More cards for the header."""

    def parts(self) -> list[Part]:
        """Return what to make an image of."""
        return chips(self.args)

    def write(self, part: Part, path: Path) -> Result:
        """Combine one chip, and write it."""
        import numpy as np

        combiner, image = combine(self.args, part, progress=self.progress)
        image.meta.update(self.cards)
        image = write(combiner, image, path, self.args, self.progress)
        masked = 0 if image.mask is None else int(np.count_nonzero(image.mask))
        return Result(path, image, combiner, masked)


def combine(
    args: argparse.Namespace, chip: Part, *, progress: bool
) -> tuple[FourierCombiner, CCDData]:
    """Read one chip, reject its outliers unless told not to, and combine it."""
    from .._combiners.fourier import FourierCombiner

    frames = flags.load_frames(args, hdu=chip.hdu, progress=progress)
    keywords = flags.combiner_keywords(args, frames) | flags.rotation_keywords(args)
    combiner = FourierCombiner(frames, **keywords, progress=progress)
    reject_outliers(combiner, args)
    image = combiner.combine(method=args.method, conserve_flux=args.conserve_flux, dtype=args.dtype)
    return combiner, image


def write(
    combiner: FourierCombiner, image: CCDData, path: Path, args: argparse.Namespace, progress: bool
) -> CCDData:
    """Write a superimage with its maps, rectified if asked, and return what was written."""
    from .._combiners.fourier import measure_superimage
    from .._core.parallel import Runner, worker_count
    from .._io.output.writing import write_result

    refuse_empty(image, path)
    measures = measure_superimage(combiner, image, args.method, args.conserve_flux)
    if args.rectify:
        from .._analysis.rectify import rectify

        before, image = image, rectify(image, workers=args.workers, progress=progress)
        refuse_empty(image, path)
        measures = measures.rectified(before, image)
    image.meta.update(measures.cards)
    maps = measures.maker.whole(image.mask, None, Runner(worker_count(args.workers), progress))
    write_result(image, {}, measures.products(maps), path, overwrite=args.overwrite)
    return image
