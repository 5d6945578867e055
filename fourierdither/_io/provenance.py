"""The names of frames, and the files behind them, which must never be written over."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

# Headers get names only, because they are published. The paths stay in this process.
_FILES_BY_NAME: defaultdict[str, set[Path]] = defaultdict(set)
_OTHERS_BY_NAME: dict[str, set[Path]] = {}
_OPEN_RECORDS: ContextVar[tuple[set[Path], ...]] = ContextVar("records", default=())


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


def remember_beside(name: str, others: set[Path]) -> None:
    """Note the files that came with all frames of a call, such as their list. The set is shared."""
    _OTHERS_BY_NAME[name] = others


def all_inputs(names: Sequence[str]) -> list[Path]:
    """Return `files_behind` these frames, and the files that came with them."""
    shared = {id(others): others for name in names if (others := _OTHERS_BY_NAME.get(name))}
    return [*files_behind(names), *(file for others in shared.values() for file in others)]


def files_behind(names: Iterable[str]) -> list[Path]:
    """Return every file that this process has read a frame of one of these names from."""
    return [file for name in names for file in _FILES_BY_NAME.get(name, ())]


@contextmanager
def recording_inputs() -> Iterator[set[Path]]:
    """Gather the files that `note_input` is told of. Meanwhile, none of them can be replaced."""
    record: set[Path] = set()
    token = _OPEN_RECORDS.set((*_OPEN_RECORDS.get(), record))
    try:
        yield record
    finally:
        _OPEN_RECORDS.reset(token)


def note_input(path: Path) -> None:
    """Note a file that is read, other than a frame's own: a list, a table, errors or a grid."""
    for record in _OPEN_RECORDS.get():
        record.add(path.expanduser().absolute())


def noted_inputs() -> set[Path]:
    """Return the files that have been noted in the records that are open."""
    return set().union(*_OPEN_RECORDS.get())
