"""The connection to a dask.distributed cluster, and a mosaic's steps on it."""

from __future__ import annotations

import logging
import pickle
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from . import messages

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_WATCH_SECONDS = 2  # between two counts of the workers
# Parts under way for each thread of the cluster; their results wait in the workers' memory.
_AHEAD = 8


@contextmanager
def connected(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at this address."""
    # The client logs tracebacks on Ctrl-C and on a lost connection, which we report anyway.
    logging.disable(logging.ERROR)
    try:
        with _connect(address) as client, _watched(client, address):
            yield client
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _watched(client: Client, address: str) -> Iterator[None]:
    """Say so whenever the cluster has no worker, since the work then waits without end."""
    finished = threading.Event()

    def look(had_workers: bool) -> bool:
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers and not finished.is_set():
            messages.say(f"waiting for a worker to join {address}")
        return has_workers

    def watch(has_workers: bool) -> None:
        with suppress(Exception):  # a lost connection is reported by the work itself
            while not finished.wait(_WATCH_SECONDS):
                has_workers = look(has_workers)

    threading.Thread(target=watch, args=(look(True),), daemon=True).start()
    try:
        yield
    finally:
        finished.set()


@contextmanager
def sharing_work(address: str | None) -> Iterator[None]:
    """Run the steps that go by frames or by tiles on a cluster, if there is an address."""
    from .._core.parallel import elsewhere

    if address is None:
        yield
        return
    with connected(address) as client, elsewhere(partial(_results, client)):
        yield


def _connect(address: str) -> Client:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs the package 'distributed': pip install distributed"
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from error


def _results(
    client: Client, function: Callable[[Any], Any], items: Sequence[Any]
) -> Generator[Any, None, None]:
    """Yield ``function(item)`` for each item, in order. A dead worker's parts go to the others."""
    from distributed import KilledWorker

    from .._core.parallel import in_order
    from .._core.silence import silenced

    # The function holds the whole set's geometry and flags, so it is sent once. As a task and not
    # as scattered data, it outlives the worker that has it.
    with silenced(UserWarning):  # Dask's advice against large tasks
        shared = client.submit(pickle.loads, pickle.dumps(function), pure=False)

    def submit(item: Any) -> Any:
        # As bytes, or Dask would search the item for tasks of its own.
        return client.submit(_call, shared, pickle.dumps(item), pure=False)

    try:
        yield from in_order(submit, items, _AHEAD * max(sum(client.nthreads().values()), 2))
    except KilledWorker:
        raise OSError(
            "several workers died on one part of the mosaic, perhaps for lack of memory. "
            "Give each worker more memory, or fewer threads."
        ) from None
    except CancelledError:
        raise OSError("the connection to the scheduler was lost.") from None


def _call(function: Callable[[Any], Any], item: bytes) -> Any:
    from .._core.parallel import serial_blas

    with serial_blas():
        return function(pickle.loads(item))
