"""Runs whose processes are interrupted or die. All traffic stays on the loopback address."""

import json
import os
import signal
import socket
import subprocess
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import ANY, MagicMock

import pytest
from astropy.io import fits

from fourierdither._cli.batch import scheduling
from fourierdither._cli.batch.jobs import Job, Outcome, Status
from fourierdither.datasets import simulate_field

from .helpers import (
    COMMAND,
    assert_refused,
    chi,
    listing,
    start,
    stop,
    wait_for,
    without_note,
    write_frames,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

BATCH = [*COMMAND, "batch", "in", "-o", "out", "--offsets", "wcs", "--no-reject-outliers"]
OUTPUTS = [f"set{index}.fits" for index in range(4)]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

HOOK = """
import os, time
from pathlib import Path
from fourierdither._cli import pipeline

write = pipeline.write

def hooked(combiner, image, path, *rest):
    {}
    return write(combiner, image, path, *rest)

pipeline.write = hooked
"""


@pytest.fixture
def sets(field):
    for index in range(len(OUTPUTS)):
        write_frames(field.frames, f"in/s{index}_", OBJECT=f"set{index}")


@pytest.fixture
def launch():
    """Start a process that the test's end stops. It runs ``before_writing`` for each output."""
    with ExitStack() as stack:

        def launch(words, before_writing=None, **keywords):
            environment = dict(os.environ)
            if before_writing:
                Path("hook").mkdir()
                Path("hook/sitecustomize.py").write_text(HOOK.format(before_writing))
                paths = [str(Path("hook").absolute()), os.environ.get("PYTHONPATH")]
                environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
            process = start(words, env=environment, **keywords)
            stack.callback(stop, process)
            return process

        yield launch


def test_a_set_that_kills_its_process_does_not_stop_the_rest(sets, launch):
    batch = launch([*BATCH, "--workers", 2], "path.stem == 'set1' and os._exit(9)")
    out, err = batch.communicate(timeout=300)
    assert (batch.returncode, without_note(err)) == (1, "")
    assert "3 done, 0 skipped, 1 refused" in out
    assert "died" in out
    assert listing("out") == ["set0.fits", "set2.fits", "set3.fits"]


def test_a_set_written_by_a_process_that_then_dies_counts_as_done(sets, launch):
    die_after = "path.stem == 'set1' and (write(combiner, image, path, *rest), os._exit(9))"
    out, _ = launch([*BATCH, "--workers", 1], die_after).communicate(timeout=300)
    assert "4 done, 0 skipped, 0 refused" in out
    assert listing("out") == OUTPUTS


@pytest.mark.parametrize("how", ["ctrl-c", "kill", "hang-up"])
def test_stopping_ends_all_processes_and_leaves_no_partial_file(sets, launch, how):
    stall = (
        "from fourierdither._io.output import atomic; "
        "atomic._move = lambda *_: (Path(f'stalled{os.getpid()}').touch(), time.sleep(300))"
    )
    batch = launch(
        [*BATCH, "--workers", 2],
        stall,
        start_new_session=True,
        preexec_fn=lambda: [
            signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)
        ],
    )
    wait_for(lambda: len(list(Path().glob("stalled*"))) == 2)
    assert len(list(Path("out").glob(".partial*.fits"))) == 2
    if how == "kill":
        batch.terminate()
    else:  # as a terminal does
        os.killpg(batch.pid, signal.SIGINT if how == "ctrl-c" else signal.SIGHUP)
    # The pipes close only when the children have gone too.
    _, err = batch.communicate(timeout=120)
    expected = {"ctrl-c": (130, "interrupted\n"), "kill": (143, ""), "hang-up": (129, ANY)}
    assert (batch.returncode, without_note(err)) == expected[how]
    assert listing("out") == []


@pytest.fixture
def cluster(launch):
    """Start a scheduler. Return its address, and a function that adds a worker."""
    pytest.importorskip("distributed")

    def dask(name, log, ready, *words, **keywords):
        with Path(log).open("w") as stream:
            words = [sys.executable, "-m", "dask", name, *LOOPBACK, *words]
            streams = {"stdout": stream, "stderr": subprocess.STDOUT}
            process = launch(words, cwd="elsewhere", **streams, **keywords)
        wait_for(lambda: ready in Path(log).read_text() or process.poll() is not None)
        assert process.poll() is None, Path(log).read_text()
        return process

    Path("elsewhere").mkdir()
    contact = Path("scheduler.json").absolute()
    dask("scheduler", "s.log", "Scheduler at", "--port", 0, "--scheduler-file", contact)
    wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
    address = json.loads(contact.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    worker = (address, "--nthreads", 1, "--no-nanny", "--local-directory", ".")
    return address, lambda log, **keywords: dask(
        "worker", log, "Registered to", *worker, **keywords
    )


def test_a_mosaic_on_a_cluster_is_the_same_although_a_worker_is_killed(cli, cluster, launch):
    address, add_worker = cluster
    frames = simulate_field(offsets=[(0, 0), (150.5, 0.5), (70.2, 3.4)], shape=240).frames
    frames[0].data[100, 200] += 1e4
    words = ["mosaic", *write_frames(frames, "in/frame"), "-o"]
    assert cli(*words, "here.fits").status == 0
    victim = add_worker("w1.log")
    mosaic = launch([*COMMAND, *words, "there.fits", "--scheduler", address])
    wait_for(lambda: list(Path().glob(".partial*")) or mosaic.poll() is not None)
    victim.kill()
    while (line := mosaic.stderr.readline()).startswith("note"):
        pass
    assert line == f"waiting for a worker to join {address}\n"
    add_worker("w2.log")
    _, err = mosaic.communicate(timeout=300)
    assert (mosaic.returncode, without_note(err)) == (0, "")
    assert fits.FITSDiff("here.fits", "there.fits", ignore_keywords=["DATE"]).identical


def test_cluster_finishes_although_a_worker_is_killed(sets, field, cluster, launch):
    address, add_worker = cluster
    victim = add_worker("w1.log", before_writing="Path('busy').touch(); time.sleep(300)")
    add_worker("w2.log")

    batch = launch([*BATCH, "--scheduler", address])
    wait_for(lambda: Path("elsewhere/busy").exists() and listing("out"))
    assert batch.poll() is None, batch.communicate()
    victim.kill()
    out, err = batch.communicate(timeout=300)
    assert batch.returncode == 0, err
    assert "4 done, 0 skipped, 0 refused" in out
    assert listing("out") == OUTPUTS
    assert all(chi(f"out/{name}", field) < 1.1 for name in OUTPUTS)


def test_cluster_refuses_only_the_job_that_kills_when_alone(monkeypatch):
    distributed = pytest.importorskip("distributed")

    def blaming_all(client, todo, finished, ledger):
        """Do as the scheduler may: give up every job that was queued with the deadly one."""
        if any(job.output.stem == "deadly" for job in todo):
            return list(todo)
        finished([Outcome(job.output.stem, 0, Status.DONE, "") for job in todo])
        return []

    monkeypatch.setattr(distributed, "Client", MagicMock())
    monkeypatch.setattr(scheduling, "_submit", blaming_all)
    todo = [Job(Namespace(files=[]), Path(name), name) for name in ("a", "deadly", "b")]
    outcomes = []
    scheduling.on_cluster(todo, "unused", outcomes.extend)
    assert {o.name: o.status for o in outcomes} == {"a": "done", "deadly": "refused", "b": "done"}


def test_a_job_that_has_killed_two_workers_is_not_run_again(monkeypatch):
    distributed = pytest.importorskip("distributed")
    kept, client = {}, MagicMock()
    client.get_metadata = lambda keys, default: kept.get(tuple(keys), default)
    client.set_metadata = lambda keys, value: kept.update({tuple(keys): value})
    monkeypatch.setattr(distributed, "get_client", lambda: client)
    monkeypatch.setattr(scheduling.jobs, "run", MagicMock(side_effect=SystemExit))
    job = Job(Namespace(files=[], workers=1), Path("deadly"), "deadly")
    for _ in range(2):
        with pytest.raises(SystemExit):
            scheduling._run_on_worker(job, "ledger")
    (outcome,) = scheduling._run_on_worker(job, "ledger")
    assert (outcome.status, "died" in outcome.note) == ("refused", True)


def test_absent_scheduler_gets_one_line(sets, launch):
    pytest.importorskip("distributed")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        script = (
            f"import {scheduling.__name__} as s; s._CONNECT_SECONDS = 1;"
            "from fourierdither._cli import main; raise SystemExit(main())"
        )
        batch = launch([sys.executable, "-c", script, *BATCH[3:], "--scheduler", address])
        _, err = batch.communicate(timeout=300)
    assert batch.returncode == 1
    assert err.startswith(f"error: no Dask scheduler answers at {address}")
    assert len(err.splitlines()) == 1


def test_scheduler_without_the_extra(cli, files, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert_refused(cli("batch", ".", "-o", "out", "--scheduler", "unused"), "pip install")
