"""Errors and warnings as plain lines, with Python arguments respelled as flags."""

import argparse
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# These mean that the input cannot be used. Any other exception is a bug, and keeps its traceback.
REFUSALS = (ValueError, OSError, MemoryError)

_KEYWORDS = (
    "align_to allow_mixed target_psf "
    "background conserve_flux dtype gain good_flags hdu max_rotation method offsets on_rotation "
    "overwrite position read_noise reference saturation scaling size subsample threshold unit "
    "weights workers"
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_VALUE = rf"""(?:"[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*\]|None|True|False|\.\.\.|{_NUMBER})"""
_ARGUMENT = re.compile(
    r"(?<![^\s(`])"  # not within a word or a path
    rf"(?P<name>{'|'.join(_KEYWORDS.split())})=(?P<value>{_VALUE})(?: ?\* ?u\.deg)?"
    r"(?![\w/\\-]|\.\w)"
    r"(?: \(--[^()]*\))?"  # a message may give the flag as well
)
# What stands for the library's words at the command line.
_SHELL_WORDS = {
    r"`?MosaicCombiner`?": "'fourierdither mosaic'",
    r"`?FourierCombiner`?": "'fourierdither combine'",
    r"pass --hdu all for a mosaic": "use 'fourierdither mosaic' for one image of all",
    r"(?:its |the )?`?leakage_map\(\)`?": "the LEAKAGE extension",
    r"(?:its |the )?`?exposure_map\(\)`?": "the EXPOSURE extension",
    r"(?:its |the )?`?residuals\(\)`?": "the table's chi2 column",
    r"(?:its |the )?`?(?:combiner)?\.summary`?": "the table of frames",
    r"go without reject_outliers\(\)": "pass --no-reject-outliers",
    r"position and (?:a )?size": "--position and --size",
    r"(?<=[Gg]ive )the offsets": "the offsets with --offsets TABLE",
    r"(?<=smaller )subsample": "--subsample",
    r"(?:(?<=smaller )|(?<=larger ))size": "--size",
    r"(?<=another )position": "--position",
    r"(?<=another )reference": "--reference",
    r"Leave hdu out": "Leave --hdu out",
    r"Leave conserve_flux at None": "Leave --conserve-flux out",
    r"a given grid": "--like",
    r"the output grid": "the grid of --like",
    r"leave the grid to be chosen": "leave --like out",
    r"Check its wcs": "Check that file",
}
_WORDS = re.compile(
    r"(?<![^\s(])(?:" + "|".join(f"({words})" for words in _SHELL_WORDS) + r")(?![\w/\\=-]|\.\w)"
)
# A check of one argument starts with its name.
_SUBJECT = re.compile(rf"^(?:{'|'.join(_KEYWORDS.split())})(?= must )")


def say(line: str) -> None:
    """Print a line on stderr, above any progress bar."""
    from tqdm import tqdm

    tqdm.write(line, file=sys.stderr)


def say_error(error: BaseException, args: argparse.Namespace, about: str = "") -> None:
    """Print an error as one line."""
    say(f"error: {about}{for_command(describe(error), args)}")


def describe(error: BaseException) -> str:
    """Return what went wrong, on one line."""
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = one_line(str(error))
    if isinstance(error, MemoryError) and "memory" not in text:
        advice = "Combine a part of the field with --position and --size."
        return f"not enough memory{f' ({text})' if text else ''}. {advice}"
    if isinstance(error, REFUSALS) and text:
        return text
    return f"{type(error).__name__}: {text}"


def one_line(text: str) -> str:
    """Join the lines of a message."""
    return re.sub(r"\s*\n\s*", " ", text.strip())


def for_command(message: str, args: argparse.Namespace) -> str:
    """Respell a message's Python arguments as flags, leaving the names of the user's files."""
    text = as_flags(message, _user_text(args) if _ARGUMENT.search(message) else ())
    if getattr(args, "command", None) == "batch":
        return text.replace("'fourierdither mosaic'", "batch --mosaic")
    return text


def as_flags(message: str, verbatim: Collection[str] = ()) -> str:
    """Turn ``on_rotation="drop"`` into ``--on-rotation drop``, except within ``verbatim`` text."""
    kept = [found.span() for text in verbatim for found in re.finditer(re.escape(text), message)]

    def respell(match: re.Match[str]) -> str:
        if any(start <= match.start() and match.end("value") <= end for start, end in kept):
            return match[0]
        return _flag(match["name"], match["value"])

    def reword(match: re.Match[str]) -> str:
        return list(_SHELL_WORDS.values())[(match.lastindex or 1) - 1]

    respelled = _ARGUMENT.sub(respell, message)
    return _SUBJECT.sub(lambda name: _flag(name[0], "True"), _WORDS.sub(reword, respelled))


def _flag(name: str, value: str) -> str:
    flag = name.replace("_", "-")
    if value == "True":
        return f"--{flag}"
    if value == "False":
        return f"--no-{flag}"
    if value == "None":
        return f"no --{flag}" if name == "conserve_flux" else f"--{flag} none"
    parts = [part.strip(" \"'") for part in value.strip("()[]").split(",") if part.strip()]
    parts = [f'"{part}"' if " " in part else part for part in parts]
    return f"--{flag} " + (" " if name in ("position", "size", "subsample") else ",").join(parts)


def _user_text(args: argparse.Namespace) -> set[str]:
    """Collect the typed words and the file names that could pass for an argument."""
    files = list(getattr(args, "files", None) or [])
    if files:
        from .._core.errors import FourierDitherWarning
        from .._core.silence import silenced
        from .._io import expand_sources

        with suppress(*REFUSALS), silenced(FourierDitherWarning):
            files += expand_sources(files)
    words = [*files, *(value for value in vars(args).values() if isinstance(value, str | Path))]
    return {text for word in words for text in (str(word), Path(word).name) if "=" in text}


class PendingWarnings:
    """Distinct warnings. They come out weightiest first, and else in the order that they came."""

    def __init__(self) -> None:
        self._ranks: dict[str, int] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._ranks, key=self._ranks.__getitem__))

    def lines(self, args: argparse.Namespace, about: str = "") -> list[str]:
        """Return each as the line to print."""
        from .._core.errors import Rank

        kinds = ("note" if self._ranks[text] == Rank.NOTE else "warning" for text in self)
        return [
            f"{kind}: {about}{for_command(text, args)}"
            for kind, text in zip(kinds, self, strict=True)
        ]

    def copy(self) -> "PendingWarnings":
        """Return the same warnings, to be added to."""
        other = PendingWarnings()
        other._ranks = dict(self._ranks)
        return other

    def add(self, message: Warning | str, *_: object, **__: object) -> None:
        """Take a warning, as `warnings.showwarning` does. Those of other packages rank low."""
        from .._core.errors import Rank

        self._ranks.setdefault(one_line(str(message)), getattr(message, "rank", Rank.HANDLED))


@contextmanager
def plain_warnings(args: argparse.Namespace, about: str = "") -> Iterator[None]:
    """Print a line for each warning, once all are in and can be put in order."""
    with collect_warnings() as pending:
        try:
            yield
        finally:
            for line in pending.lines(args, about):
                say(line)


@contextmanager
def collect_warnings(pending: PendingWarnings | None = None) -> Iterator[PendingWarnings]:
    """Gather the warnings of all threads, in place of showing them, or add them to others."""
    # Importing astropy installs its own way of showing warnings, so that has to come first.
    from astropy import log

    from .._core.errors import FourierDitherWarning

    pending, level = pending or PendingWarnings(), log.level
    log.setLevel("WARNING")  # astropy prints its INFO lines on stdout, amid our reports
    try:
        # This changes the whole process, which is the command's own.
        with warnings.catch_warnings(action="always", category=FourierDitherWarning):
            warnings.showwarning = pending.add
            yield pending
    finally:
        log.setLevel(level)
