"""From what a user names (files, patterns, folders, lists) to the files that hold frames."""

from __future__ import annotations

import glob
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from astropy.io import fits

from ..._core.errors import Rank, some, warn
from ..formats.fitsfile import Source, first_bytes
from ..formats.unpacking import DECOMPRESSORS
from ..instruments.filenames import (
    ANCILLARY,
    PRODUCTS,
    RESAMPLED,
    archive_prefix,
    ending_of,
    exposure_root,
    is_companion,
    product_rank,
    split_name,
)
from ..provenance import note_input
from .associations import is_association, member_files, members
from .text import decode_lines, read_bytes

Sources: TypeAlias = "str | bytes | os.PathLike[str] | fits.HDUList | Iterable[Sources]"
"""What a user can name frames by."""

_FITS_SUFFIX = re.compile(r"\.(fits?|fts)(\.(gz|bz2|xz))?$|\.fz$", re.I)
_ASDF_SUFFIX = re.compile(r"\.asdf$", re.I)


def expand_sources(source: Sources) -> list[Path]:
    """Return the files whose frames `read_frames` would read."""
    paths = map(path_of, collect_sources(source))
    return [path for path in paths if path is not None]


def collect_sources(source: Sources) -> list[Source]:
    """Return the files and HDULists with frames, each exposure once, in the order given."""
    found = _with_members(_without_other_formats(list(_walk(source))))
    if not found:
        raise ValueError("no files were given.")
    frames = [item for item in found if not (isinstance(item, Path) and is_companion(item))]
    if not frames:
        raise ValueError(
            f"{found[0]} holds the errors or flags of a frame. Give the frame's own file."
        )
    return _best_products(_without_repeats(frames))


def path_of(source: Source) -> Path | None:
    """Return the file behind a source, if there is one."""
    if isinstance(source, Path):
        return source
    name = source.filename()
    return Path(name) if isinstance(name, str) else None


def _walk(source: Any) -> Iterator[Source]:
    if isinstance(source, fits.HDUList):
        yield source
    elif isinstance(source, str | bytes | os.PathLike):
        text = os.fsdecode(source)
        if text.startswith("@") and not Path(text).exists():
            yield from _listed(Path(text[1:]).expanduser())
        else:
            yield from _named(text)
    elif hasattr(source, "files_filtered"):  # ccdproc's ImageFileCollection, slow to import
        yield from (Path(source.location or "", name) for name in source.files)
    elif isinstance(source, Iterable) and getattr(source, "ndim", 1) == 1:
        for item in source:
            yield from _walk(item)
    else:
        raise ValueError(
            f"cannot read frames from a {type(source).__name__}: give a file, a pattern, a "
            "folder, an HDUList or a list of them. Images in memory go straight to FourierCombiner."
        )


def _named(text: str) -> list[Path]:
    paths = _matches(text, Path())
    if not paths:
        problem = "no file matches {}." if glob.has_magic(text) else "there is no file {}."
        raise FileNotFoundError(problem.format(text or "with an empty name"))
    return [file for path in paths for file in (_in_folder(path) if path.is_dir() else [path])]


def _matches(text: str, folder: Path) -> list[Path]:
    """Take a name as it stands if there is such a file, and else as a pattern."""
    if not text:
        return []
    typed = os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises on "~name.fits")
    for spelling in (typed, *(unicodedata.normalize(form, typed) for form in ("NFC", "NFD"))):
        if os.path.lexists(folder / spelling):
            return [folder / spelling]
    found = glob.glob(typed, root_dir=folder, recursive=True)  # noqa: PTH207 (may be absolute)
    return [folder / name for name in sorted(found) if not (folder / name).is_dir()]


def _in_folder(folder: Path) -> list[Path]:
    """Return a folder's FITS files, or else its ASDF files."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    for suffix in (_FITS_SUFFIX, _ASDF_SUFFIX):
        files = [path for path in paths if suffix.search(path.name) and not path.is_dir()]
        if files:
            return [path for path in files if not is_association(path)] or files
    # Plate solvers write names such as a.new.
    if files := [path for path in paths if _is_fits(path)]:
        return files
    hint = ""
    if any(path.is_dir() for path in paths):
        hint = f' For those in the folders below it, give "{folder / "**" / "*.fits"}".'
    raise FileNotFoundError(f"the folder {folder} holds no FITS files.{hint}")


def _is_fits(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file() and first_bytes(path).startswith(b"SIMPLE  =")
    return False


def _is_other_format(path: Path) -> bool:
    if path.suffix.lower() == ".json":
        # UTF-16 has a zero beside each letter.
        return ending_of(path.name) != "asn" and b"expname" not in read_bytes(path).replace(
            b"\0", b""
        )
    if _FITS_SUFFIX.search(path.name) or _ASDF_SUFFIX.search(path.name):
        return False  # if it is damaged, that is to be said
    try:
        return not first_bytes(path).startswith((b"SIMPLE", b"#ASDF", *DECOMPRESSORS))
    except OSError:
        return path.is_file() and path.stat().st_size == 0


def _without_other_formats(sources: list[Source]) -> list[Source]:
    """Leave out labels, logs and previews, unless there is nothing else."""
    paths = [source for source in sources if isinstance(source, Path)]
    others = [path for path in paths if _is_other_format(path)]
    if not 0 < len(others) < len(sources):
        return sources
    warn(f"left out what is not FITS: {some(path.name for path in others)}.", Rank.NOTE)
    return [source for source in sources if not (isinstance(source, Path) and source in others)]


def _listed(path: Path) -> Iterator[Path]:
    def is_file(name: str) -> bool:
        return any(_matches(name, folder) for folder in (path.parent, Path()))

    lines = [line.strip() for line in decode_lines(read_bytes(path), path, is_file)[0]]
    entries = [(n, line) for n, line in enumerate(lines, 1) if line and not line.startswith("#")]
    if not entries:
        raise ValueError(f"the list {path} names no files.")
    for number, line in entries:
        for match in locate(line, path, number):
            yield from _in_folder(match) if match.is_dir() else [match]


def locate(entry: str, listing: Path, line: int) -> list[Path]:
    """Return the files that a line of a list means, beside the list or in the current folder."""
    bare = re.sub(r"\s+#.*", "", entry).strip("\"'")
    for name in (entry, bare, bare.replace("\\", "/")):
        beside, here = _matches(name, listing.parent), _matches(name, Path())
        if beside and here and [*map(Path.resolve, beside)] != [*map(Path.resolve, here)]:
            raise ValueError(
                f"{listing}, line {line}: {name} is both in the current folder and beside the "
                "list. Give its full path."
            )
        if beside or here:
            return beside or here
    raise FileNotFoundError(f"{listing}, line {line}: there is no file {entry}.")


def _without_repeats(sources: list[Source]) -> list[Source]:
    first: dict[object, Source] = {}
    repeats = []
    for source in sources:
        identity = source.resolve() if isinstance(source, Path) else id(source)
        if identity in first:
            repeats.append(path_of(source) or "an HDUList")
        first.setdefault(identity, source)
    if repeats:
        warn(f"{some(map(str, repeats))} came more than once, and will count once.", Rank.HANDLED)
    return list(first.values())


def _with_members(sources: list[Source]) -> list[Source]:
    """Replace associations by their members. One whose members were given too adds nothing."""
    paths = [source for source in sources if isinstance(source, Path)]
    given = {exposure_root(path.name) for path in paths if not is_association(path)}
    expanded: list[Source] = []
    listed: set[Path] = set()
    for source in sources:
        if not (isinstance(source, Path) and is_association(source)):
            expanded.append(source)
            continue
        found = members(source)
        if not any(file and exposure_root(file.name) in given for file in found.values()):
            expanded += [file for file in member_files(source, found) if file not in listed]
            listed.update(filter(None, found.values()))
    return expanded


def _best_products(sources: list[Source]) -> list[Source]:
    """Keep, of what an archive delivers for each exposure, the most calibrated image."""
    paths = [source for source in sources if isinstance(source, Path)]
    products: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        if ending_of(path.name) in PRODUCTS:
            products.setdefault((path.parent, exposure_root(path.name)), []).append(path)
    not_frames = (*RESAMPLED, *ANCILLARY) if products else ()
    spare = {path for path in paths if ending_of(path.name) in not_frames}
    for same in products.values():
        best = min(same, key=lambda path: product_rank(path.name))
        # Two packings of one name need not hold the same pixels; that is seen when they are read.
        spare |= {path for path in same if split_name(path.name)[:2] != split_name(best.name)[:2]}
    for path in spare:
        if ending_of(path.name) in PRODUCTS:  # not read, but an exposure that the user gave
            note_input(path)
    spare |= _by_products([path for path in paths if path not in spare])
    if any(ending_of(path.name) not in ANCILLARY for path in spare):
        first, *others = sorted(spare)
        more = f" and {len(others)} more" if others else ""
        warn(
            f"left out {first}{more}: only the most calibrated image of each exposure is a frame.",
            Rank.NOTE,
        )
    return [source for source in sources if not (isinstance(source, Path) and source in spare)]


def _by_products(paths: list[Path]) -> set[Path]:
    """Return the files named after an archive's frame beside them, such as a drizzler's masks."""
    frames: dict[tuple[Path, str], str] = {}
    for path in sorted(paths):
        if prefix := archive_prefix(path.name):
            frames.setdefault((path.parent, prefix), path.name)
    lengths = {len(prefix) for _, prefix in frames}
    return {
        path
        for path in paths
        for length in lengths
        if (frame := frames.get((path.parent, path.name[:length].lower())))
        and split_name(frame)[:2] != split_name(path.name)[:2]
    }
