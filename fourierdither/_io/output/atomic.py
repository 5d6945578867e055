"""Output files that are written whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..formats.storage import UnreadableInput
from ..provenance import noted_inputs
from .leftovers import partial_stem

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Raise now whatever would stop ``path`` from being written later."""
    target = destination(path)
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            target.stat()
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}.") from error
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder. Give the name of a file.")
    if target.exists():
        inputs = [*inputs, *noted_inputs()]
        if any(Path(item).exists() and target.samefile(item) for item in inputs):
            raise FileExistsError(f"cannot write {path}: it is an input. Choose another name.")
        if not target.is_file():
            raise OSError(f"cannot write {path}: it is not an ordinary file.")
        if not overwrite:
            raise _exists(path)
        if not os.access(target, os.W_OK):
            raise PermissionError(f"cannot write {path}: the file is read-only.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {Path(path).parent}.")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: no permission to write in its folder.")


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield an unused path with the suffix of ``path``, and move it there if all goes well."""
    check_output(path, overwrite=overwrite)
    target = destination(path)
    with partial_stem(target) as stem:
        temporary = stem.with_name(stem.name + Path(path).suffix.replace(".lock", ""))
        try:
            yield temporary
            _move(temporary, target, overwrite)
        except UnreadableInput:
            raise
        except OSError as error:
            if isinstance(error, FileExistsError) and target.exists():
                raise _exists(path) from error
            reason = str(error.strerror or error).replace(str(temporary), str(path))
            raise OSError(f"cannot write {path}: {reason}") from error


def destination(path: PathLike) -> Path:
    """Return the file that writing to ``path`` changes: a link is followed, and stays a link."""
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 ("~a.fits" is a name)


def _move(temporary: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another process has made the file meanwhile.
            target.hardlink_to(temporary)
        except OSError:
            if target.exists():
                raise FileExistsError from None
        else:
            return
    temporary.replace(target)


def _exists(path: PathLike) -> FileExistsError:
    return FileExistsError(f"{path} exists. Pass overwrite=True (--overwrite) to replace it.")
