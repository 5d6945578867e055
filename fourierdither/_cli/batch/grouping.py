"""Files sorted into sets, by their headers or by a table."""

from __future__ import annotations

import os
import re
import unicodedata
from argparse import ArgumentTypeError
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .. import messages
from .jobs import Outcome, refusal
from .naming import Group, digest

if TYPE_CHECKING:
    from astropy.io.fits import Header

DEFAULT = "target,detector,filter,visit"

# Each of these words stands for what the instruments call it. A frame need have none of them.
_FAMILIES = {
    "TARGET": ("TARGET", "TARGNAME", "TARGPROP", "OBJECT"),
    "DETECTOR": ("INSTRUME", "DETECTOR", "CAMERA", "CHNLNUM"),
    "FILTER": ("FILTER", "FILTER1", "FILTER2", "FILTNAM1", "FILTNAM2", "PUPIL"),
    "VISIT": ("VISIT_ID", "AORKEY", "VISIT"),
}
# Hubble's nine-character root names: instrument, programme and visit, then the exposure.
_HUBBLE_ROOT = re.compile(r"([ijnou][a-z0-9]{5})[a-z0-9]{3}", re.IGNORECASE)


def keywords(text: str) -> list[str]:
    """Read the value of ``--group-by``."""
    words = [word.strip().upper() for word in text.split(",")]
    if not all(words):
        raise ArgumentTypeError(f"{text!r} is not a list of keywords such as OBJECT,FILTER")
    return words


def from_headers(sources: Sequence[str], words: Sequence[str]) -> tuple[list[Group], list[Outcome]]:
    """Return the sets, and a refusal for each file that belongs to none."""
    from tqdm import tqdm

    from ..._io import expand_sources

    labels, strays = {}, []
    paths = expand_sources([part for source in sources for part in _with_subfolders(source)])
    for path in tqdm(paths, desc="reading headers", disable=None, leave=False, delay=1):
        try:
            headers = _headers(path)
            if not {"FDFORMAT", "FDMASKS"} & set(headers[0]):  # an earlier result is no frame
                labels[path] = tuple(text for word in words for text in _label(headers, word))
        except Exception as error:  # astropy raises many kinds for a damaged file
            strays.append(refusal(path.name, 1, messages.describe(error)))
    return _collect(labels), strays


def _with_subfolders(source: str) -> Iterator[str]:
    """Yield each folder with frames in and below a folder; any other source as it is."""
    from ..._core.errors import FourierDitherWarning
    from ..._core.silence import silenced
    from ..._io import expand_sources

    found = False
    for folder, below, _ in os.walk(source):
        below[:] = sorted(name for name in below if not name.startswith("."))
        try:
            with silenced(FourierDitherWarning):
                expand_sources(folder)
        except (FileNotFoundError, ValueError):
            continue
        found = True
        yield folder
    if not found:
        yield source


def _collect(labels: dict[Path, tuple[str | None, ...]]) -> list[Group]:
    """Gather files of one label. An unknown visit is the file's folder: a night, or "raw"."""
    sets: dict[tuple[str, ...], Group] = {}
    top = os.path.commonpath([path.absolute().parent for path in labels]) if labels else ""
    for path, label in labels.items():
        folder = path.absolute().parent
        # The short name of a folder depends on what other folders there are; its full one does not.
        words, lasting = (
            tuple(_one_spelling(name if text is None else text) for text in label)
            for name in ("/".join(folder.relative_to(top).parts), str(folder.resolve()))
        )
        sets.setdefault(words, Group(words, digest(lasting))).paths.append(path)
    return list(sets.values())


def _one_spelling(text: str) -> str:
    """Unicode can write an accented letter as one character or as two."""
    return unicodedata.normalize("NFC", text)


def from_table(path: Path) -> tuple[list[Group], list[Outcome]]:
    """Return the sets that a table lists, and a refusal for each that lacks a file."""
    from ..._io.lists.file_lists import locate
    from ..._io.lists.tables import read_table

    paths: dict[str, list[Path]] = {}
    problems: dict[str, str] = {}
    table = read_table(path, ("file", "group"))
    groups = [_one_spelling(group) for group in table["group"]]
    for name, group, place in zip(table["file"], groups, table.places, strict=True):
        try:
            paths.setdefault(group, []).extend(locate(name, table.path, int(place.split()[-1])))
        except messages.REFUSALS as error:
            problems.setdefault(group, messages.describe(error))
    return (
        [
            Group((key,), digest((key,)), found)
            for key, found in paths.items()
            if key not in problems
        ],
        [refusal(group, groups.count(group), why) for group, why in problems.items()],
    )


def _headers(path: Path) -> list[Header]:
    """Return the primary header and, if that holds no image, the first extension's."""
    from ..._core.errors import FourierDitherWarning
    from ..._core.silence import silenced
    from ..._io.formats.fitsfile import open_fits

    # What is odd about a file is said when it is read for its pixels.
    with silenced(), silenced(FourierDitherWarning), open_fits(path) as hdus:
        return [hdu.header for hdu in hdus[: 1 if hdus[0].header.get("NAXIS") else 2]]


def _label(headers: Sequence[Header], word: str) -> Sequence[str | None]:
    """Return the values that one word of ``--group-by`` stands for; None for an unknown visit."""
    if word not in _FAMILIES:
        if not (text := _value(headers, word)):
            raise ValueError(f"it has no keyword {word}. Choose others with --group-by.")
        return [text]
    found = [text for key in _FAMILIES[word] if (text := _value(headers, key))]
    if word == "VISIT":
        root = _HUBBLE_ROOT.fullmatch(_value(headers, "ROOTNAME"))
        return [root[1].lower() if root else next(iter(found), None)]
    return found[:1] if word == "TARGET" else found


def _value(headers: Sequence[Header], key: str) -> str:
    from ..._nddata.headers import header_value

    texts = (str(header_value(header, key, "")).strip() for header in headers)
    return next(filter(None, texts), "")
