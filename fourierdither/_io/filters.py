"""Files sorted by the filter that their headers name."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from astropy.io import fits

from .._core.errors import FourierDitherWarning, some
from .._core.silence import silenced
from .consistency import filter_cards
from .file_frames import frames_of
from .formats.asdf_files import is_asdf
from .formats.fitsfile import PARSING
from .request import Request


def by_filter(paths: Sequence[Path]) -> dict[str, list[Path]]:
    """Return the files of each filter, those with a WCS first; nothing if all are of one.

    Files that are no frames go with the first filter, whose reading says that it leaves them out.
    """
    # What is odd about a file is said when it is read for its pixels.
    with silenced(), silenced(FourierDitherWarning):
        if not _differing([_first_cards(path) for path in paths]):
            return {}
        opened = {path: frames_of(path, Request("all", ""), skip_stray=True) for path in paths}
    cards = {
        path: filter_cards(frames[0].header)
        for path, frames in opened.items()
        if frames and not isinstance(frames, str)
    }
    if not (keys := _differing(list(cards.values()))):
        return {}
    if unknown := [path.name for path, own in cards.items() if not own.keys() & keys]:
        raise ValueError(
            f"the frames are of different filters, but these have no {keys[0]}: {some(unknown)}. "
            "Give them that card, or leave them out."
        )
    groups: dict[tuple[str, ...], list[Path]] = {}
    for path, own in cards.items():
        groups.setdefault(tuple(own[key] for key in keys if key in own), []).append(path)
    # The first filter sets the grid, and a WCS passes from it to the others.
    unlocated = {path for path in cards if getattr(opened[path][0], "wcs", None) is None}
    groups = dict(sorted(groups.items(), key=lambda group: group[1][0] in unlocated))
    next(iter(groups.values())).extend(path for path in paths if path not in cards)
    names = [_name(values) for values in groups]
    if len(set(names)) < len(names):
        names = ["-".join(values) for values in groups]
    return dict(zip(names, groups.values(), strict=True))


def _first_cards(path: Path) -> dict[str, str]:
    """Return the filter's cards from as little of a file as will do, since most sets have one."""
    if is_asdf(path):
        frames = frames_of(path, Request("all", ""), skip_stray=True)
        return {} if isinstance(frames, str) else filter_cards(frames[0].header)
    try:
        # Unlike `open_fits`, this reads no further than it is asked to.
        with PARSING, fits.open(path, ignore_missing_end=True) as hdus:
            return next(filter(None, (filter_cards(hdu.header) for hdu in islice(hdus, 2))), {})
    except Exception:  # astropy raises many kinds, and reading it as a frame says what is wrong
        return {}


def _differing(cards: Sequence[dict[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for own in cards for key in own)
    return [key for key in keys if len({own[key] for own in cards if key in own}) > 1]


def _name(values: Sequence[str]) -> str:
    """Of two wheels, one is often at a clear position, which tells nothing."""
    named = [value for value in values if not value.upper().startswith(("CLEAR", "OPEN"))]
    return "-".join(dict.fromkeys(named or values[:1]))
