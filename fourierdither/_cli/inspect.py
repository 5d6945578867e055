"""Show where the frames of a set lie, and say which command suits them: combine or mosaic.

It places and levels the frames as they do, takes the flags of combine for that, and writes no file.
"""

from __future__ import annotations

import argparse
import math
import textwrap
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from . import compiling, flags, messages, parts
from .inspect_tables import Amplifications, amplifications_of, frame_table, noise_table
from .mosaic_pipeline import for_color, reads_in_parts

if TYPE_CHECKING:
    from astropy.nddata import NDData

    from .inspect_survey import Survey

_WIDTH = 100
_MOST_FAULTS = 3  # frames whose fault is spelled out; the table shows the rest
# combine is advised if it serves nearly all of the field: this share is common to all frames,
# and the dithers are poor in no more than that share of it.
_LEAST_COMMON, _MOST_POOR = 0.8, 0.02
_USE_MOSAIC = "Use 'fourierdither mosaic' for this set"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    flags.add_files(parser)
    flags.add_workers(parser)
    flags.add_reading(parser)
    flags.add_geometry(parser, exact=True, mosaic=False)
    flags.add_levels(parser)


def run(args: argparse.Namespace) -> int:
    """Report on the set, or on each of its filters and chips."""
    from .._io import expand_sources
    from .._io.filters import by_filter

    args.files = expand_sources(args.files)
    if not args.allow_mixed and (filters := by_filter(args.files)):
        statuses = []
        for name, files in filters.items():
            print(f"== Filter {name} ==\n")
            statuses.append(run(argparse.Namespace(**vars(args) | {"files": files})))
            print()
        print(f"{_USE_MOSAIC}: it aligns the {len(filters)} filters, and puts them on one grid.")
        return max(statuses)
    with compiling.announced():
        try:
            chips = parts.chips(args)
            if len(chips) == 1:
                with messages.collect_warnings() as pending:
                    frames = _read(args, chips[0])
        except ValueError as refusal:
            _inspect_for_mosaic(args, refusal)
            return 0
        if len(chips) == 1:
            _paragraph([_advice(_inspect(args, frames, pending), len(frames))])
            return 0
        status = parts.for_each(chips, partial(_inspect_chip, args), args)
    print(f"{_USE_MOSAIC}: it puts all {len(chips)} chips into one image.")
    return status


def _read(args: argparse.Namespace, part: parts.Part) -> list[NDData]:
    lazy = reads_in_parts(args)
    return flags.load_frames(args, lazy=lazy, hdu=part.hdu, color=part.color, progress=True)


def _inspect_chip(args: argparse.Namespace, chip: parts.Part) -> None:
    with messages.collect_warnings() as pending:
        frames = _read(args, chip)
    if isinstance(chip.hdu, tuple):
        print("== Chip {},{} ==\n".format(*chip.hdu))
    _inspect(args, frames, pending)
    print()


def _inspect_for_mosaic(args: argparse.Namespace, refusal: ValueError) -> None:
    """Report on files that combine cannot even read: of several detectors, or in colour."""
    from .._nddata.exposures import raw_sampling

    part = parts.colors(args)[0]
    with messages.collect_warnings() as pending:
        frames = _read(args, part)
    found = _survey(args, frames, part.color, refusal)
    _print_frames(args, frames, found, phases=False)
    remarks = list(_remarks(found))
    if raw_sampling(frames[0].meta).step > 1:
        remarks.append(
            "Each raw frame gives two frames of green pixels, which are listed. One of their "
            "pixels spans two raw ones."
        )
    _paragraph(remarks)
    verdicts = [
        *(f"mosaic would say: {text}" for text in (*found.mosaic.warnings, *pending)),
        *_refusal("mosaic", found.mosaic.refusal),
        *_refusal("combine", refusal),
    ]
    _paragraph(messages.for_command(text, args) for text in verdicts)
    _paragraph([_mosaic_advice(found, len(frames), "combine would refuse it")])


def _inspect(
    args: argparse.Namespace, frames: list[NDData], pending: messages.PendingWarnings
) -> Survey:
    """Report on the frames of one chip, of which reading has given the warnings ``pending``."""
    found = _survey(args, frames)
    _print_frames(args, frames, found, phases=True)
    _paragraph([*_remarks(found), *_faults(found)])
    amplifications = amplifications_of(found.offsets, found.weights, args)
    if amplifications:
        print("\n" + "\n".join(noise_table(amplifications, found.offsets)))
    verdicts = [*_warnings(found, pending), *_verdicts(found, amplifications, args)]
    _paragraph(messages.for_command(text, args) for text in verdicts)
    return found


def _survey(
    args: argparse.Namespace,
    frames: list[NDData],
    color: str | None = None,
    refusal: ValueError | None = None,
) -> Survey:
    from .inspect_survey import survey

    keywords = flags.combiner_keywords(args, frames)
    if color:
        keywords |= for_color(keywords, frames)
    return survey(frames, keywords, args, refusal)


def _print_frames(
    args: argparse.Namespace, frames: list[NDData], found: Survey, *, phases: bool
) -> None:
    given = bool(flags.offsets_table(args))
    print("\n".join(frame_table(frames, found, given=given, phases=phases)))


def _paragraph(sentences: Iterable[str]) -> None:
    wrap = partial(textwrap.fill, break_long_words=False, break_on_hyphens=False)
    if lines := [wrap(text, _WIDTH, subsequent_indent="  ") for text in sentences]:
        print("\n" + "\n".join(lines))


def _remarks(found: Survey) -> Iterator[str]:
    import numpy as np

    reference = found.rows.reference
    yield f"Offsets are in pixels from frame {reference}, at the region's centre; rolls in degrees."
    misses = np.hypot(*(found.rows.from_pixels - found.rows.from_wcs).T)
    misses[reference] = np.nan
    if np.isfinite(misses).any():
        yield (
            f"The WCS and the pixels differ by up to {np.nanmax(misses):.3f} px, "
            f"in frame {np.nanargmax(misses)}."
        )


def _faults(found: Survey) -> Iterator[str]:
    for n, text in list(found.faults.items())[:_MOST_FAULTS]:
        yield f"Frame {n} {text}."
    if (rest := len(found.faults) - _MOST_FAULTS) > 0:
        yield f"{rest} more {'is' if rest == 1 else 'are'} unfit for combine."


def _warnings(found: Survey, pending: Iterable[str]) -> Iterator[str]:
    """Yield each warning once, with the commands that would give it."""
    of_combine, of_mosaic = found.combine.warnings, found.mosaic.warnings
    for text in dict.fromkeys([*of_mosaic, *of_combine, *pending]):
        alone = (text in of_combine) != (text in of_mosaic)
        who = ("combine" if text in of_combine else "mosaic") if alone else "mosaic and combine"
        yield f"{who} would say: {text}"


def _refusal(command: str, error: ValueError | None) -> Iterator[str]:
    if error is not None:
        yield f"{command} would refuse: {messages.describe(error)}"


def _verdicts(
    found: Survey, amplifications: Amplifications, args: argparse.Namespace
) -> Iterator[str]:
    if str(found.mosaic.refusal) == str(found.combine.refusal):
        yield from _refusal("mosaic and combine", found.combine.refusal)
    else:
        yield from _refusal("mosaic", found.mosaic.refusal)
        yield from _refusal("combine", found.combine.refusal)
    if found.combine.refusal is None:
        yield "combine would accept these frames."
    elif amplifications and (remedies := _remedies(found, amplifications, args)):
        yield f"What would work with combine: {remedies}."


def _advice(found: Survey, count: int) -> str:
    """Say which command suits the set, and why."""
    from .._core.errors import percent

    reach = found.reach
    if found.combine.refusal or reach is None:
        return _mosaic_advice(found, count, "combine would refuse it")
    if found.mosaic.used > found.combine.used:
        return _mosaic_advice(found, count, f"combine would use only {found.combine.used}")
    if reach.common < _LEAST_COMMON:
        why = f"combine would keep only {percent(reach.common)} of the reference's field"
        return _mosaic_advice(found, count, why)
    if reach.poor > _MOST_POOR:
        where = f"over {reach.poor:.0%} of the field" if reach.poor < 1 else "of this pattern"
        return _mosaic_advice(found, count, f"combine would amplify the noise {where}")
    return (
        "Use 'fourierdither combine' for this set: it is exact here, and the quicker. mosaic also "
        "takes it, and does better if the focus or the seeing changed."
    )


def _mosaic_advice(found: Survey, count: int, against_combine: str) -> str:
    if found.mosaic.refusal:
        return "Neither command takes this set as it is."
    used = found.mosaic.used
    frames = f"{used} of the {count} frames" if used < count else f"all {count} frames"
    frames = "a single frame" if count == 1 else frames
    return f"{_USE_MOSAIC}: it takes {frames}, and {against_combine}."


def _remedies(found: Survey, amplifications: Amplifications, args: argparse.Namespace) -> str:
    """Say all that it takes to combine the frames, where a refusal names only the first step."""
    import numpy as np

    from .._elimination.phases import DEGENERATE, POOR, subsample_pair
    from .._preparation.translations import LARGEST_ROLL, roll_limit_for

    words = []
    followed = [n for n in found.turned if not math.isnan(found.offsets[n, 0])]
    if followed:
        roll = np.nanmax(np.abs([found.rows.wcs_rolls, found.rows.pixel_rolls])[:, followed])
        words.append(f"--max-rotation {roll_limit_for(roll) or LARGEST_ROLL}")
    if len(followed) < len(found.turned) and args.on_rotation != "drop":
        words.append("--on-rotation drop")
    if amplifications[subsample_pair(args.subsample)] > DEGENERATE:
        good = (pair for pair, value in amplifications.items() if value <= POOR)
        ky, kx = max(good, key=math.prod)
        words.append(f"--subsample {ky}" + (f" {kx}" if kx != ky else ""))
    steps = [f"pass {' '.join(words)}"] if words else []
    if others := [str(n) for n in found.faults if n not in found.turned]:
        steps.insert(0, f"leave out frame{'s' * (len(others) > 1)} {', '.join(others)}")
    return ", and ".join(steps)
