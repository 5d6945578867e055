"""The parts of a set of files that each give an image of their own: chips, filters or colours."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from . import flags, messages

_SUFFIX = re.compile(r"(\.[A-Za-z]+)?(\.(gz|bz2|fz))?$", re.IGNORECASE)
_NOT_IN_FILE_NAME = re.compile(r'[\s/\\:*?"<>|]+')


@dataclass(frozen=True)
class Part:
    """What to read for one image. ``tag`` is empty if the files give no other."""

    hdu: int | str | tuple[str, int] | None
    tag: str = ""
    color: str | None = None
    files: tuple[Path, ...] | None = None
    """Those of one filter; None for all."""

    def path(self, path: Path) -> Path:
        """Return this part's own version of an output's name."""
        if not self.tag:
            return path
        return path.with_name(_SUFFIX.sub(lambda end: f"_{self.tag}{end[0]}", path.name, count=1))


def chips(args: argparse.Namespace) -> list[Part]:
    """Return the parts for the exact method: the chip that ``--hdu`` picks, or else each."""
    from .._core.errors import warn
    from .._io import expand_sources, has_colors, list_chips

    if has_colors(args.files):
        raise ValueError(
            f"{expand_sources(args.files)[0].name} is from a colour camera, by its header. "
            "Use MosaicCombiner, which makes an image of each colour."
        )
    if args.hdu == "ALL":
        raise ValueError(
            "combine takes one chip at a time. Use MosaicCombiner to put all chips into one "
            "image, or leave out --hdu to get an image of each."
        )
    found = list_chips(args.files) if args.hdu is None else []
    if len(found) < 2:
        return [Part(args.hdu)]
    if flags.offsets_table(args):
        warn(
            f"the table of offsets is used for all {len(found)} chips, but offsets in pixels "
            "differ from chip to chip. Pass --hdu to combine only the chip that they belong to."
        )
    return [Part(hdu, _tag(hdu)) for hdu in found]


def colors(args: argparse.Namespace) -> list[Part]:
    """Return the parts for a mosaic: all chips as one, or each colour of a colour camera."""
    from .._io import has_colors

    hdu = "all" if args.hdu is None else args.hdu
    # Green has twice the samples, so it goes first and sets the grid.
    return [Part(hdu, color, color) for color in "grb"] if has_colors(args.files) else [Part(hdu)]


def filters(args: argparse.Namespace) -> list[Part]:
    """Return the parts for mosaics: the `colors` of each filter, unless filters may be mixed."""
    from .._io.filters import by_filter

    groups = {} if args.allow_mixed else by_filter(args.files)
    if not groups:
        return colors(args)
    for name in ("weights", "scaling", "background"):
        if isinstance(getattr(args, name), list):
            raise ValueError(
                f"--{name} lists the frames of one filter, and there are {len(groups)} filters. "
                "Combine each on its own, with --like and --align-to."
            )
    parts: list[Part] = []
    for name, files in groups.items():
        own = _NOT_IN_FILE_NAME.sub("_", name)
        for part in colors(argparse.Namespace(**vars(args) | {"files": files})):
            tag = f"{own}_{part.tag}" if part.tag else own
            # Some file systems do not tell r from R.
            if any(tag.lower() == other.tag.lower() for other in parts):
                tag += f"_{len(parts) + 1}"
            parts.append(replace(part, tag=tag, files=tuple(files)))
    return parts


def for_each(parts: Sequence[Part], work: Callable[[Part], None], args: argparse.Namespace) -> int:
    """Work on each part, and return the exit status. One that is refused does not stop the rest."""
    status = 0
    for part in parts:
        about = f"{part.tag}: " if part.tag else ""
        try:
            with messages.plain_warnings(args, about):
                work(part)
        except messages.REFUSALS as error:
            if not part.tag or isinstance(error, BrokenPipeError):
                raise
            messages.say_error(error, args, about)
            status = 1
    return status


def _tag(hdu: tuple[str, int]) -> str:
    name, version = hdu
    # The name comes from a header, and goes into a path.
    return f"{re.sub('[^a-z0-9]', '', name.lower()) or 'hdu'}{version}"
