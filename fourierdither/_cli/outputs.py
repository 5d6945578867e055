"""The files that combine and mosaic write: checked before any work, then written and reported."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from . import compiling, flags, parts, pictures, report
from .mosaic_pipeline import MosaicMaker
from .pipeline import SuperimageMaker
from .result import Result

Maker = MosaicMaker | SuperimageMaker


def write_all(maker: Maker) -> int:
    """Write the files of each chip or colour, and return the exit status."""
    from .._io import expand_sources
    from .._io.output.atomic import check_output
    from .._io.output.rgb import write_rgb

    args = maker.args
    if args.save_outliers and not args.reject_outliers:
        raise ValueError("--save-outliers has nothing to save with --no-reject-outliers. Drop one.")
    # Once and for all, or a pattern would match the first chip's output as the second is read.
    args.files = _without_earlier_outputs(expand_sources(args.files), args)
    others = filter(None, [flags.offsets_table(args), getattr(args, "like", None), args.align_to])
    inputs = [*args.files, *others]
    todo = maker.parts()
    for part in todo:
        _check(args, part, inputs)
    for path in (rgb := _rgb_files(todo, args.output)):
        check_output(path, overwrite=args.overwrite, inputs=inputs)
    with compiling.announced():
        status = parts.for_each(todo, partial(_write_part, maker), args)
    for path, colors in () if status else rgb.items():
        write_rgb(colors, path, overwrite=args.overwrite)
        print(f"Wrote {path}: the three colours as one picture.")
    return status


def _rgb_files(todo: list[parts.Part], output: Path) -> dict[Path, list[Path]]:
    """Return each RGB file, which is never compressed, with the files of its three colours."""
    from .._io.output.hdu_output import is_compressed

    found = {}
    for green in (part for part in todo if part.color == "g" and part.tag.endswith("g")):
        *colors, path = (
            replace(green, tag=green.tag[:-1] + color).path(output) for color in (*"rgb", "rgb")
        )
        found[path.with_suffix("") if is_compressed(path.name) else path] = colors
    return found


def _without_earlier_outputs(files: list[Path], args: argparse.Namespace) -> list[Path]:
    """A folder or a pattern brings along what the last run wrote, under any part's tag."""
    from .._io import without_results
    from .._io.output.atomic import destination

    outputs = [destination(path) for path in (args.output, args.save_outliers) if path]
    starts = tuple(
        str(path.with_name(path.name.split(".")[0] or path.name)) for path in outputs if path.name
    )
    return without_results(files, [f for f in files if str(destination(f)).startswith(starts)])


def _check(args: argparse.Namespace, part: parts.Part, inputs: list[Path]) -> None:
    from .._io.output.atomic import check_output, destination

    if args.plot:
        pictures.check_format(args.plot)
    named = {"-o": args.output, "--plot": args.plot, "--save-outliers": args.save_outliers}
    taken: dict[Path, str] = {}
    for flag, path in named.items():
        if path is None:
            continue
        # A folder is refused as it was typed: with a part's tag it would name a file beside itself.
        own = path if path.is_dir() else part.path(path)
        check_output(own, overwrite=args.overwrite, inputs=inputs)
        if (other := taken.setdefault(destination(own), flag)) != flag:
            raise ValueError(f"{other} and {flag} both name {path}. Give each its own file.")


def _write_part(maker: Maker, part: parts.Part) -> None:
    args = maker.args
    result = maker.write(part, part.path(args.output))
    lines = list(report.lines(result))
    try:
        for path, write in ((args.save_outliers, _save_outliers), (args.plot, _plot)):
            if path:
                write(result, part.path(path), args.overwrite)
                lines.append(f"Wrote {part.path(path)}.")
    finally:
        print("\n".join(lines), flush=True)  # ahead of the warnings, also in a log


def _save_outliers(result: Result, path: Path, overwrite: bool) -> None:
    from .._combiners.base import Workings
    from .._io.output.masks import write_masks

    images = Workings.of(result.combiner).prepared.images
    write_masks(images, result.combiner.outliers, path, overwrite=overwrite)


def _plot(result: Result, path: Path, overwrite: bool) -> None:
    from .._combiners.mosaic import MosaicCombiner, read_mosaic
    from ..plotting import plot_summary

    combiner, image = result.combiner, result.image
    if isinstance(combiner, MosaicCombiner):
        image = read_mosaic(combiner, result.path)
    pictures.save(plot_summary(combiner, image), path, overwrite=overwrite)
