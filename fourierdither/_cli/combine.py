"""Combine dithered frames into a superimage.

Outliers such as cosmic rays are rejected first. Files with several chips give an output for each
(NAME_sci1.fits, NAME_sci2.fits), unless --hdu picks one.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from . import options, pictures, pipeline

_MOST_ROWS = 25  # a report should fit on one screen


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    options.add_files(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("superimage.fits"),
        metavar="FILE",
        help="the FITS file to write (default: superimage.fits)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing outputs")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE.png", help="also draw a sheet of diagnostics"
    )
    options.add_workers(parser)
    options.add_reading(parser)
    options.add_geometry(parser)
    options.add_levels(parser)
    options.add_combining(parser)


def run(args: argparse.Namespace) -> int:
    """Combine each chip."""
    from .._io import expand_sources

    lists = [Path(word[1:]) for word in args.files if word.startswith("@")]
    # Once and for all, or a pattern would match the first chip's output as the second is read.
    args.files = expand_sources(args.files)
    inputs = [*args.files, *lists, *filter(None, [options.offsets_table(args)])]
    chips = pipeline.chips(args)
    for chip in chips:
        _check_outputs(args, chip, inputs)
    return pipeline.for_each(chips, partial(_combine_chip, args), args)


def _check_outputs(args: argparse.Namespace, chip: pipeline.Chip, inputs: list[Path]) -> None:
    from .._io.atomic import check_output

    # A folder is refused as it was typed: with a chip's tag it would name a file beside itself.
    output = args.output if args.output.is_dir() else chip.path(args.output)
    check_output(output, overwrite=args.overwrite, inputs=inputs)
    if args.plot:
        pictures.check_format(args.plot)
        check_output(chip.path(args.plot), overwrite=args.overwrite, inputs=inputs)
        if args.plot.resolve() == args.output.resolve():
            raise ValueError(f"-o and --plot both name {args.output}. Give each its own file.")


def _combine_chip(args: argparse.Namespace, chip: pipeline.Chip) -> None:
    result = pipeline.combine(args, chip)
    output = chip.path(args.output)
    ny, nx = pipeline.write(result.superimage, output, args)
    lines = [*_frame_table(result), *_totals(result, args)]
    lines.append(f"Wrote {output}: {nx} x {ny} pixels, in {result.superimage.unit}.")
    try:
        if args.plot:
            from ..plotting import plot_summary

            figure = plot_summary(result.combiner, result.superimage)
            pictures.save(figure, chip.path(args.plot), overwrite=args.overwrite)
            lines.append(f"Wrote {chip.path(args.plot)}.")
    finally:
        print("\n".join(lines))


def _frame_table(result: pipeline.Combination) -> Iterator[str]:
    import numpy as np

    if len(result.names) > _MOST_ROWS:
        return
    width = max(len("file"), *map(len, result.names))
    counts = result.outliers
    yield f"frame  {'file':{width}}  {'dx':>9}  {'dy':>9}" + ("  outliers" if counts else "")
    for index, (dx, dy) in enumerate(result.combiner.offsets):
        start = f"{index:5}  {result.names[index]:{width}}  "
        if np.isnan(dx):
            yield start + f"{'dropped':>9}"
        else:
            yield start + f"{dx:z9.3f}  {dy:z9.3f}" + (f"  {counts[index]:8,}" if counts else "")


def _totals(result: pipeline.Combination, args: argparse.Namespace) -> Iterator[str]:
    import numpy as np

    ky, kx = np.broadcast_to(args.subsample, 2)
    yield (
        f"Combined {result.n_used} of {len(result.names)} frames at {kx} x {ky} subsampling; "
        f"noise amplification {result.combiner.pattern.noise_amplification:.2f} (1 is best)."
    )
    if result.outliers is not None:
        yield f"Rejected {sum(result.outliers):,} input pixels as outliers."
    mask = result.superimage.mask
    if mask is not None and mask.any():
        yield f"Masked {mask.sum():,} pixels of the superimage ({mask.mean():.1%})."
