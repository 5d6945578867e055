"""File names for sets, whose own names come from headers and tables and may hold anything."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

_MOST_BYTES = 180  # file systems allow 255, and a digest, a chip's tag and a suffix follow
_CHIP_TAG = re.compile(r"_[a-z]+\d+$")


def file_stems(labels: Sequence[tuple[str, ...]]) -> list[str]:
    """Return a distinct name without any folder for each label.

    Where two labels would share a file, even on a file system that ignores case, each gets a
    digest of its exact text.
    """
    stems = [_plain("_".join(filter(None, label))) for label in labels]
    uses = Counter(stem.casefold() for stem in stems)

    def clashes(stem: str) -> bool:
        # A set called "m31_sci1" would meet the first chip of a set called "m31".
        without_tag = _CHIP_TAG.sub("", stem)
        return uses[stem] > 1 or (without_tag != stem and without_tag in uses)

    return [
        f"{stem}-{_digest(label)}" if clashes(stem.casefold()) else stem
        for stem, label in zip(stems, labels, strict=True)
    ]


def _plain(text: str) -> str:
    text = re.sub(r"[^\w.+-]+", "_", unicodedata.normalize("NFC", text)).strip("._-")
    return text.encode()[:_MOST_BYTES].decode(errors="ignore") or "unnamed"


def _digest(label: tuple[str, ...]) -> str:
    return hashlib.sha256(ascii(label).encode()).hexdigest()[:8]
