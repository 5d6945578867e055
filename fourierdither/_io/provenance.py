"""The names of frames, and the files behind them, which must never be written over."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

# Headers get names only, because they are published. The paths stay in this process.
_FILES_BY_NAME: defaultdict[str, set[Path]] = defaultdict(set)


def short_names(paths: Sequence[Path | None]) -> list[str | None]:
    """Return each file's name, with as many folders as it takes to tell it from the others."""
    parts = [path.absolute().parts if path else () for path in paths]
    names: list[str | None] = [None] * len(paths)
    for depth in range(max(map(len, parts)), 0, -1):
        counts = Counter(item[-depth:] for item in set(parts))
        for index, item in enumerate(parts):
            if item and counts[item[-depth:]] == 1:
                names[index] = Path(*item[-depth:]).as_posix()
    return names


def remember(name: str, files: Iterable[Path]) -> None:
    """Note the files that the frame of this name was read from."""
    _FILES_BY_NAME[name].update(file.resolve() for file in files)


def files_behind(names: Iterable[str]) -> list[Path]:
    """Return every file that this process has read a frame of one of these names from."""
    return [file for name in names for file in _FILES_BY_NAME.get(name, ())]
