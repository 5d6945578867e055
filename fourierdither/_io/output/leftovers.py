"""Partial files, and the removal of those that a killed run left behind.

A run holds a lock beside its partial file, and the system frees it however the run ends. Some
shared file systems keep locks for each machine apart, so the lock also says who took it.
"""

from __future__ import annotations

import os
import secrets
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

_PREFIX, _LOCK = ".partial-", ".lock"
# Seconds. A run that is alive writes to its file far more often.
_ABANDONED = 86400.0


@contextmanager
def partial_stem(target: Path) -> Iterator[Path]:
    """Yield an unused name beside ``target``. Files of that name and any suffix last as long."""
    with suppress(OSError):
        _remove_leftovers(target)
    stem = target.with_name(_PREFIX + secrets.token_hex(6))
    with ExitStack() as stack:
        stack.callback(_remove, stem)
        with suppress(OSError):  # without locks, a leftover is known by its age alone
            lock = stack.enter_context(stem.with_suffix(_LOCK).open("xb", buffering=0))
            _take(lock)
            lock.write(b"\0".join(_owner(target)))
        yield stem


def _owner(target: Path) -> list[bytes]:
    return [os.fsencode(socket.gethostname()), os.fsencode(target.name)]


def _take(lock: IO[bytes]) -> None:
    if sys.platform == "win32":
        raise OSError("there is no flock")
    import fcntl

    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_leftovers(target: Path) -> None:
    names = {
        path.name.split(".")[1] for path in target.parent.glob(_PREFIX + "[0-9a-f]" * 12 + "*")
    }
    for name in names:
        with suppress(OSError):
            if _is_abandoned(stem := target.with_name(f".{name}"), target):
                _remove(stem)


def _is_abandoned(stem: Path, target: Path) -> bool:
    try:
        with stem.with_suffix(_LOCK).open("r+b") as lock:
            _take(lock)
            stated = lock.read().split(b"\0")
            if any(a == b for a, b in zip(stated, _owner(target), strict=False)):
                return True
    except BlockingIOError:
        return False
    except OSError:
        pass
    return all(time.time() - path.stat().st_mtime > _ABANDONED for path in _files(stem))


def _files(stem: Path) -> list[Path]:
    """Return a run's files, with the lock last."""
    found = stem.parent.glob(f"{stem.name}*")
    return sorted(found, key=lambda path: path.suffix == _LOCK)


def _remove(stem: Path) -> None:
    with suppress(OSError):
        for path in _files(stem):
            path.unlink(missing_ok=True)
