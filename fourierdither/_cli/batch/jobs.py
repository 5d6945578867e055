"""The work on one set, as a worker does it: read, combine and write, or say why not."""

from __future__ import annotations

import argparse
import re
import threading
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from .. import flags, messages, report
from ..mosaic_pipeline import MosaicMaker
from ..outputs import Maker
from ..parts import Part
from ..pipeline import SuperimageMaker
from .naming import SET_CARD, digest, recorded_card

_RECIPE_CARD = "FDRECIPE"
_WITHOUT_EFFECT = (
    *("command", "files", "group_by", "groups"),
    *("output", "overwrite", "scheduler", "workers"),
)
# At these values they stay out of the digest, which then matches that of a release without them.
_DEFAULTS = {
    **{"mosaic": False, "like": None, "saturation": "auto"},
    **{"allow_mixed": False, "align_to": None, "target_psf": "auto"},
}

# Warning filters and BLAS thread limits belong to the process, so a worker with several threads
# takes its sets one at a time.
ONE_AT_A_TIME = threading.RLock()


class Status(StrEnum):
    DONE = "done"
    SKIPPED = "skipped"
    REFUSED = "refused"


@dataclass(frozen=True)
class Job:
    """One set: the command's flags with this set's files, and where its image goes."""

    args: argparse.Namespace
    output: Path
    identity: str
    protected: tuple[Path, ...] = ()
    """The inputs of any set that lie in the output folder."""

    def refused(self, reason: str) -> list[Outcome]:
        """Return the outcome of a job that gave no answer of its own."""
        return [refusal(self.output.stem, len(self.args.files), reason)]


@dataclass(frozen=True)
class Outcome:
    """What became of one chip or colour of a set."""

    name: str
    n_files: int
    status: Status
    note: str
    warnings: tuple[str, ...] = ()
    """The lines of its warnings and notes."""


def refusal(name: str, n_files: int, reason: str) -> Outcome:
    """Return the outcome of something that could not be combined."""
    return Outcome(name, n_files, Status.REFUSED, reason)


def run(job: Job, threads: int | None) -> list[Outcome]:
    """Make each image of a set. No fault of the set, not even a bug that it meets, is raised."""
    from ..._io.provenance import recording_inputs

    args = argparse.Namespace(**vars(job.args) | {"workers": threads})
    maker = (MosaicMaker if args.mosaic else SuperimageMaker)(args, progress=False)
    with ONE_AT_A_TIME, recording_inputs(), messages.collect_warnings() as pending:
        try:
            parts, recipe = maker.parts(), _recipe(args)
        except Exception as error:
            return job.refused(_reason(error, args))
        return [_run_part(job, maker, part, recipe, pending) for part in parts]


def _run_part(
    job: Job, maker: Maker, part: Part, recipe: str, of_set: messages.PendingWarnings
) -> Outcome:
    with messages.collect_warnings(of_set.copy()) as pending:
        try:
            status, note = _make(job, maker, part, recipe)
        except Exception as error:
            status, note = Status.REFUSED, _reason(error, job.args)
    name = part.path(job.output).stem
    warnings = tuple(pending.lines(job.args, f"{name}: "))
    if status is Status.DONE and (count := sum(line.startswith("warning") for line in warnings)):
        note += f", {report.counted(count, 'warning')}"
    return Outcome(name, len(job.args.files), status, note, warnings)


def _make(job: Job, maker: Maker, part: Part, recipe: str) -> tuple[Status, str]:
    from ..._io.output.atomic import check_output

    output = part.path(job.output)
    if output.is_symlink():
        raise OSError(f"{output.name} is a link, which could lead out of the output folder.")
    if output.is_file() and not job.args.overwrite:
        if recorded_card(output, _RECIPE_CARD) == recipe:
            if _is_outdated(output):
                raise FileExistsError(
                    f"{output.name} was made by an earlier release, whose results have since been "
                    "corrected. Delete it, or pass --overwrite."
                )
            return Status.SKIPPED, "finished earlier"
        raise FileExistsError(
            f"{output.name} exists, but was not made from these files with these flags. "
            "Delete it, or pass --overwrite."
        )
    check_output(output, overwrite=job.args.overwrite, inputs=job.protected)
    maker.cards = {
        _RECIPE_CARD: (recipe, "digest of the batch's files and flags"),
        SET_CARD: (f"{job.identity} {part.tag}", "the batch's set, and its part"),
    }
    result = maker.write(part, output)
    notes = ["{} {}".format(*report.quality(result))]
    used, given = result.counts
    if used < given:
        notes.append(f"{given - used} of {given} frames dropped")
    if result.rejected is not None:
        notes.append(report.counted(result.rejected, "outlier"))
    return Status.DONE, ", ".join(notes)


def _is_outdated(output: Path) -> bool:
    """Tell whether an earlier release wrote a file. Each release has corrected some results."""
    from ... import __version__
    from ..._nddata.superimage import FORMAT_VERSION

    def release(version: object) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", str(version))[:2]]

    is_older = release(recorded_card(output, "FDVERS")) < release(__version__)
    return is_older or recorded_card(output, "FDFORMAT") in range(FORMAT_VERSION)


def _recipe(args: argparse.Namespace) -> str:
    """Digest all that decides a result. Files count by name, size and time, to spare reading."""

    def stamp(path: Path) -> tuple[str, int, int]:
        return path.name, path.stat().st_size, int(path.stat().st_mtime)

    given = {
        name: value
        for name, value in vars(args).items()
        if name not in _WITHOUT_EFFECT and (name, value) not in _DEFAULTS.items()
    }
    if table := flags.offsets_table(args):
        given["offsets"] = table.read_bytes()
    for name in ("like", "align_to", "target_psf"):
        if isinstance(given.get(name), str | Path) and Path(given[name]).is_file():
            given[name] = stamp(Path(given[name]))
    return digest(([stamp(path) for path in args.files], sorted(given.items())))


def _reason(error: Exception, args: argparse.Namespace) -> str:
    return messages.for_command(messages.describe(error), args)
