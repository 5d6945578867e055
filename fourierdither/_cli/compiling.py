"""The note that explains a wait for numba."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Protocol

from . import messages

_EVENT = "numba:compile"
_START = "note: compiling the inner loops, which can take up to a minute."
NOTES = {
    True: f"{_START} They are kept for later runs.",
    False: f"{_START} To keep them for later runs, set NUMBA_CACHE_DIR to a writable folder.",
}
"""By whether numba has found a folder to keep its code in."""


class Lock(Protocol):
    """A lock of threads or of processes."""

    def acquire(self, blocking: bool, /) -> bool: ...


@contextmanager
def announced() -> Iterator[None]:
    """Say so, once, if numba starts to compile. Code that it finds on disk does not count."""
    stop = announce(threading.Lock())
    try:
        yield
    finally:
        stop()


def announce(first: Lock) -> Callable[[], None]:
    """Listen for numba until the result is called. Whoever takes the lock prints the note."""
    try:
        from numba.core.event import Listener, register, unregister
    except ImportError:  # the note is a courtesy
        return lambda: None

    class Announcer(Listener):
        def on_start(self, started: Any) -> None:
            if first.acquire(False):
                with suppress(AttributeError, KeyError):
                    messages.say(NOTES[started.data["dispatcher"].stats.cache_path is not None])

        def on_end(self, _: Any) -> None:
            pass

    listener = Announcer()
    register(_EVENT, listener)
    return partial(unregister, _EVENT, listener)
