"""Threads and progress bars for work that splits into independent parts."""

from __future__ import annotations

import numbers
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .memory import keep_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")
Remote = Callable[[Callable[[Any], Any], Sequence[Any]], Generator[Any, None, None]]

_PROGRESS_DELAY = 0.5  # seconds; shorter work shows no bar
# Parts under way for each worker, so that one slow part does not leave the others idle.
_AHEAD = 8
_remote: ContextVar[Remote | None] = ContextVar("remote", default=None)

keep_freed_memory()


def available_cores() -> int:
    """Return how many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def worker_count(value: object) -> int:
    """Return the number of threads that a ``workers`` argument asks for."""
    if value is None:
        return available_cores()
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"workers must be None or a positive whole number; got {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Runner:
    """Runs a function over parts of the work. Results never depend on the number of workers."""

    workers: int = 1
    progress: bool = False

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """Return ``function(item)`` for each item, in order, from threads of this process."""
        return list(self._shown(self._on_threads(function, items, len(items)), len(items), label))

    def stream(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> Iterator[Result]:
        """Yield the results in order, with only a few of them in memory at a time.

        Within `elsewhere` the work is done by other machines. So the function must change nothing,
        and it, the items and the results must survive pickling.
        """
        if (remote := _remote.get()) is not None:
            results = remote(function, items)
        else:
            results = self._on_threads(function, items, _AHEAD * self.workers)
        return self._shown(results, len(items), label)

    def _on_threads(
        self, function: Callable[[Item], Result], items: Sequence[Item], ahead: int
    ) -> Generator[Result, None, None]:
        if self.workers == 1 or len(items) < 2:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(self.workers)
        try:
            yield from in_order(lambda item: pool.submit(function, item), items, ahead)
        finally:
            # After an error or Ctrl-C, only the parts already started are waited for.
            pool.shutdown(cancel_futures=True)

    def _shown(
        self, results: Generator[Result, None, None], count: int, label: str
    ) -> Iterator[Result]:
        with closing(results):
            yield from with_bar(results, count, label) if self.progress else results


def with_bar(items: Iterable[Item], count: int, label: str) -> Iterator[Item]:
    """Yield the items, with a progress bar on a terminal if they take a while."""
    from tqdm import tqdm

    with tqdm(items, label, count, leave=False, disable=None, delay=_PROGRESS_DELAY) as bar:
        yield from bar


def in_order(submit: Callable[[Item], Any], items: Sequence[Item], ahead: int) -> Iterator[Any]:
    """Yield the results of the futures that ``submit`` returns, with so many of them under way."""
    waiting: deque[Any] = deque()
    for item in items:
        waiting.append(submit(item))
        if len(waiting) >= ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


@contextmanager
def elsewhere(remote: Remote) -> Iterator[None]:
    """Have ``remote(function, items)`` yield the results of this thread's `Runner.stream`."""
    token = _remote.set(remote)
    try:
        yield
    finally:
        _remote.reset(token)


_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _give_up_control() -> None:
    """Let any thread make the next change to OpenBLAS's limit.

    threadpoolctl ignores all threads but the one that made the last change, until that thread
    leaves its outermost ``with`` block. This is such a block, and it changes nothing.
    """
    with _controller().limit(limits=None):
        pass


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS from starting threads of its own under ours.

    The setting belongs to the whole process, so the last caller to leave restores it.
    """
    global _users
    with _lock:
        if _users == 0:
            _limit.callback(_controller().limit(limits=1).restore_original_limits)
            _give_up_control()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
                _give_up_control()
