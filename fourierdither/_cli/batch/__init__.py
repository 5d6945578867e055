"""Combine many independent sets of frames, here or on a Dask cluster.

Frames are put into sets by their headers, or by a table. Each set goes through combine, or with
--mosaic through mosaic, and takes that command's flags. A set that is refused does not stop the
others, and a second run skips the sets that are finished.
"""

from __future__ import annotations

import argparse
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

from .. import flags, messages
from . import grouping, naming, scheduling
from .jobs import Job, Outcome, Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    parser.add_argument(
        "files", nargs="*", metavar="FILES", help="FITS files, folders, patterns or an @list"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write"
    )
    parser.add_argument("--overwrite", action="store_true", help="redo finished sets as well")
    parser.add_argument(
        "--mosaic", action="store_true", help="make a mosaic of each set, not a superimage"
    )
    sets = parser.add_mutually_exclusive_group()
    sets.add_argument(
        "--group-by",
        type=grouping.keywords,
        default=grouping.DEFAULT,
        metavar="KEYWORDS",
        help=f"header keywords that the frames of a set share (default: {grouping.DEFAULT})",
    )
    sets.add_argument(
        "--groups", type=Path, metavar="TABLE", help="in place of FILES: columns file and group"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="use this dask.distributed cluster's workers"
    )
    flags.add_workers(parser)
    flags.add_reading(parser)
    flags.add_geometry(parser, exact=True, mosaic=True)
    flags.add_levels(parser)
    flags.add_combining(parser, exact=True)


def run(args: argparse.Namespace) -> int:
    """Combine every set, and print a table of what became of each."""
    from tqdm import tqdm

    if bool(args.files) == bool(args.groups):
        raise ValueError("give either FILES or --groups TABLE.")
    _check_flags(args)
    todo, outcomes = _plan(args)
    earlier = {path.stem for path in _output_folder(args.output).glob("*.fits")}
    with tqdm(total=len(todo), unit="set", disable=None, leave=False) as bar:

        def finished(results: list[Outcome]) -> None:
            outcomes.extend(_credited(result, earlier) for result in results)
            for result in results:
                for line in result.warnings:
                    messages.say(line)
            bar.update()

        try:
            if args.scheduler:
                scheduling.on_cluster(todo, args.scheduler, finished)
            else:
                scheduling.on_this_machine(todo, args.workers, finished)
        finally:
            bar.close()
            if outcomes:
                print("\n".join(_table(outcomes, args.output)))
    return int(any(outcome.status is Status.REFUSED for outcome in outcomes))


def _check_flags(args: argparse.Namespace) -> None:
    """Refuse the flags of the one command where the other is to run."""
    if args.mosaic:
        given = {
            "--subsample KY KX": isinstance(args.subsample, tuple),
            "--max-rotation": args.max_rotation is not None,
            "--on-rotation": args.on_rotation != "raise",
            "--method": args.method != "local",
            "--rectify": args.rectify,
        }
    else:
        given = {"--like": args.like, "a fractional --subsample": isinstance(args.subsample, float)}
        given["--target-psf"] = not isinstance(args.target_psf, str) or args.target_psf != "auto"
    for flag in (flag for flag, present in given.items() if present):
        raise ValueError(f"{flag} {'does not go with' if args.mosaic else 'needs'} --mosaic.")


def _credited(outcome: Outcome, earlier: set[str]) -> Outcome:
    """A job is run again if a process dies, and may then find the file of its first try."""
    if outcome.status is not Status.SKIPPED or outcome.name in earlier:
        return outcome
    note = "written just before a process died, so any warnings are lost"
    return replace(outcome, status=Status.DONE, note=note)


def _plan(args: argparse.Namespace) -> tuple[list[Job], list[Outcome]]:
    """Return a job for each set, and what was refused while the sets were formed."""
    from ..._io.provenance import noted_inputs

    table = flags.offsets_table(args)
    if args.groups:
        sets, refusals = grouping.from_table(args.groups)
    else:
        sets, refusals = grouping.from_headers(args.files, args.group_by)
    if not sets and not refusals:
        raise ValueError("there are no frames to combine.")
    folder = _output_folder(args.output)
    # Workers elsewhere have another working directory.
    settings = vars(args) | {
        "offsets": str(table.absolute()) if table else args.offsets,
        "like": args.like and args.like.expanduser().absolute(),
        "align_to": args.align_to and args.align_to.expanduser().absolute(),
    }
    others = filter(None, [table, args.groups, args.like, args.align_to])
    inputs: list[Path] = [*chain(*(s.paths for s in sets)), *others, *noted_inputs()]
    at_risk = tuple(path.absolute() for path in inputs if path.resolve().parent == folder)
    stems = naming.lasting_stems(sets, folder, mosaic=args.mosaic)
    todo = [
        Job(
            argparse.Namespace(**settings | {"files": [path.absolute() for path in group.paths]}),
            folder / f"{stem}.fits",
            group.identity,
            at_risk,
        )
        for stem, group in zip(stems, sets, strict=True)
    ]
    return todo, refusals


def _output_folder(path: Path) -> Path:
    folder = path.expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot write into {path}: it is a file. -o names a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write into {path}: no permission.")
    return folder


def _table(outcomes: Sequence[Outcome], folder: Path) -> Iterator[str]:
    width = max(len("set"), *(len(outcome.name) for outcome in outcomes))
    yield f"{'set':{width}}  files  status   note"
    for row in sorted(outcomes, key=lambda row: (row.status is Status.REFUSED, row.name)):
        yield f"{row.name:{width}}  {row.n_files:5}  {row.status:7}  {row.note}"
    counts = Counter(outcome.status for outcome in outcomes)
    totals = ", ".join(f"{counts[status]} {status}" for status in Status)
    yield f"{totals}. The images are in {folder}."
