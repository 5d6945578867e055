"""Jobs run by Dask, on this machine's cores or on a cluster."""

from __future__ import annotations

import os
import secrets
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

from .. import cluster, compiling, messages, signals
from . import jobs
from .jobs import Job, Outcome

if TYPE_CHECKING:
    from distributed import Client

Finished = Callable[[list[Outcome]], None]

_DIED = "the process that combined it died, perhaps for lack of memory."
# One death may be chance. Many in a row do harm: a cluster gives up a worker that stays away.
_MOST_DEATHS = 2


def on_this_machine(todo: Sequence[Job], workers: int | None, finished: Finished) -> None:
    """Run jobs side by side in processes that share ``workers`` cores."""
    from dask.system import CPU_COUNT

    cores = workers or CPU_COUNT
    if len(todo) == 1:
        with compiling.announced():
            finished(jobs.run(todo[0], cores))
        return
    waiting = {f"set-{index}": job for index, job in enumerate(todo)}
    while waiting:
        # A death takes down the whole pool. Run alone, each suspect shows if it was the cause.
        for key, job in _run_pool(waiting, cores, finished).items():
            if _run_pool({key: job}, cores, finished):
                finished(job.refused(_DIED))


def _run_pool(waiting: dict[str, Job], cores: int, finished: Finished) -> dict[str, Job]:
    """Take jobs out of ``waiting`` and run them. Return those under way if a process dies."""
    from dask.callbacks import Callback
    from dask.multiprocessing import get

    processes = min(cores, len(waiting))
    graph = {
        key: (partial(_run_in_child, job, cores // processes),) for key, job in waiting.items()
    }
    running: dict[str, Job] = {}

    def start(key: str, *_: object) -> None:
        running[key] = waiting.pop(key)

    def end(key: str, outcomes: list[Outcome], *_: object) -> None:
        del running[key]
        finished(outcomes)

    try:
        with _process_pool(processes) as pool, Callback(pretask=start, posttask=end):
            get(graph, list(graph), pool=pool, chunksize=1, optimize_graph=False)
    except BrokenExecutor:
        pass
    return running


@contextmanager
def _process_pool(processes: int) -> Iterator[Executor]:
    """Yield a pool that leaves Ctrl-C to this process, and stops at once when it comes."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(processes, context, _start_child, (context.Lock(),)) as pool:
        try:
            yield pool
        except BaseException:
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()
            raise


def _start_child(first: compiling.Lock) -> None:
    """Leave Ctrl-C to the parent. Of all the children that compile, the first says so."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    compiling.announce(first)


def _run_in_child(job: Job, threads: int) -> list[Outcome]:
    """Run a job so that, if it is terminated, it first removes the file that it was writing."""
    try:
        with signals.as_exit():
            return jobs.run(job, threads)
    except SystemExit:
        os._exit(1)  # the pool would catch the exception, and wait for another job


def on_cluster(todo: Sequence[Job], address: str, finished: Finished) -> None:
    """Run jobs on a scheduler's workers. It hands the jobs of a dead worker to the others."""
    ledger = f"fourierdither-{secrets.token_hex(8)}"
    with cluster.connected(address) as client:
        # The scheduler blames a death on every job that the worker held, running or not, and may
        # give those up. They get another turn, each alone.
        for job in _submit(client, todo, finished, ledger):
            if _submit(client, [job], finished, ledger):
                finished(job.refused(_DIED))


def _submit(client: Client, todo: Sequence[Job], finished: Finished, ledger: str) -> list[Job]:
    """Run jobs, and return those that the scheduler gave up after their workers died."""
    from distributed import KilledWorker, as_completed

    suspects = []
    futures = {client.submit(partial(_run_on_worker, job, ledger), pure=False): job for job in todo}
    for future in as_completed(futures):
        # Dropped once it is in, or the scheduler would redo it if its worker died later.
        job = futures.pop(future)
        try:
            outcomes = future.result()
        except KilledWorker:
            suspects.append(job)
            continue
        except CancelledError:
            outcomes = job.refused("the connection to the scheduler was lost.")
        except Exception as error:
            outcomes = job.refused(f"the cluster failed: {messages.describe(error)}")
        finally:
            future.release()
        finished(outcomes)
    return suspects


def _run_on_worker(job: Job, ledger: str) -> list[Outcome]:
    """Run a job, unless it has killed workers before. The scheduler keeps count, in ``ledger``."""
    from distributed import get_client, get_worker

    client, entry = get_client(), [ledger, job.output.name]
    with jobs.ONE_AT_A_TIME:
        unfinished = client.get_metadata(entry, 0)
        if unfinished >= _MOST_DEATHS:
            return job.refused(_DIED)
        client.set_metadata(entry, unfinished + 1)
        outcomes = jobs.run(job, job.args.workers or get_worker().state.nthreads)
        client.set_metadata(entry, 0)
    return outcomes
