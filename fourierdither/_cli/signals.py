"""Signals that would end the process where it stands, turned into an orderly exit."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# All that end a process by default and come from outside it: kill, a closed terminal, Ctrl-\, and
# the warnings and limits of job schedulers. Ctrl-C is an exception in Python already.
_NAMES = "TERM HUP QUIT USR1 USR2 ALRM VTALRM PROF XCPU PWR BREAK"
ENDING = tuple(
    getattr(signal, name) for word in _NAMES.split() if hasattr(signal, name := f"SIG{word}")
)
# A shell reports this plus the signal's number for a process that a signal ended.
_SIGNALLED = 128


@contextmanager
def as_exit() -> Iterator[None]:
    """Unwind on these signals, so that neither a partial file nor a child process is left.

    One that is ignored, as under ``nohup``, or that has a handler, is left alone.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in ENDING if is_main and signal.getsignal(number) == signal.SIG_DFL]
    first = threading.Lock()

    def unwind(number: int, _: object) -> None:
        # A hang-up often comes twice, and must not cut the clean-up short.
        if first.acquire(blocking=False):
            raise SystemExit(_SIGNALLED + number)

    with ExitStack() as stack:
        for number in taken:
            stack.callback(signal.signal, number, signal.signal(number, unwind))
        yield
