"""File names for sets, whose own names come from headers and tables and may hold anything."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

SET_CARD = "FDSET"
"""Holds a set's identity and, after a blank, the tag of the chip or colour."""

_MOST_BYTES = 180  # file systems allow 255, and a digest, a part's tag and a suffix follow
_CHIP_TAG, _COLOR_TAG = re.compile(r"_[a-z]+\d+$"), re.compile(r"_[rgb]$")


@dataclass(frozen=True)
class Group:
    """The files of one set."""

    label: tuple[str, ...]
    identity: str
    """The same in every run, whatever other sets there are."""
    paths: list[Path] = field(default_factory=list)


def lasting_stems(sets: Sequence[Group], folder: Path, *, mosaic: bool = False) -> list[str]:
    """Return a name for each set. One that has an image in the folder keeps that image's name."""
    earlier: dict[str, str] = {}
    for path in sorted(folder.glob("*.fits"), key=lambda path: (len(path.name), path)):
        identity, _, tag = str(recorded_card(path, SET_CARD)).partition(" ")
        earlier.setdefault(identity, path.stem.removesuffix(f"_{tag}" if tag else ""))
    kept = [earlier[group.identity] for group in sets if group.identity in earlier]
    labels = [group.label for group in sets if group.identity not in earlier]
    new = iter(file_stems(labels, kept, _COLOR_TAG if mosaic else _CHIP_TAG))
    return [earlier.get(group.identity) or next(new) for group in sets]


def file_stems(
    labels: Sequence[tuple[str, ...]], taken: Collection[str] = (), tag: re.Pattern[str] = _CHIP_TAG
) -> list[str]:
    """Return a distinct name without any folder for each label.

    Where a label would share a file with another, or with a name that is taken, it gets a digest
    of its exact text. That holds on a file system that ignores case, too.
    """
    stems = [_plain("_".join(filter(None, label))) for label in labels]
    uses = Counter(stem.casefold() for stem in (*stems, *taken))
    untagged = {tag.sub("", stem.casefold()) for stem in taken}

    def clashes(stem: str) -> bool:
        # A set called "m31_sci1" would meet the first chip of a set called "m31".
        without_tag = tag.sub("", stem)
        return uses[stem] > 1 or (without_tag != stem and without_tag in uses) or stem in untagged

    return [
        f"{stem}-{digest(label)[:8]}" if clashes(stem.casefold()) else stem
        for stem, label in zip(stems, labels, strict=True)
    ]


def recorded_card(path: Path, key: str) -> object:
    """Return a card of an earlier image; None if the file is damaged, or was never ours."""
    from ..._io.formats.fitsfile import open_fits

    try:
        with open_fits(path) as hdus:
            return hdus[0].header.get(key)
    except OSError:
        return None


def _plain(text: str) -> str:
    text = re.sub(r"[^\w.+-]+", "_", unicodedata.normalize("NFC", text)).strip("._-")
    return text.encode()[:_MOST_BYTES].decode(errors="ignore") or "unnamed"


def digest(value: object) -> str:
    """Return 16 letters and digits that stand for a value."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]
