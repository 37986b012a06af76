"""Jobs that are killed, signalled or short of disk, and then continued."""

import csv
import json
import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import launcher

# A chained Rosenbrock function takes more iterations than it has variables.
VALLEY = """
import os, pathlib, resource
from mpi4py import MPI
import ptr

def build(size=5000):
    pathlib.Path(f"pid{MPI.COMM_WORLD.rank}").write_text(str(os.getpid()))
    if "FILE_LIMIT" in os.environ:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(os.environ["FILE_LIMIT"]),) * 2)
    model = ptr.Model()
    x, y = model.variables(size, start=-1.0), model.variables(size - 1)
    model.minimize(ptr.sum(100 * y**2 + (1 - x[:-1]) ** 2))
    model.subject_to(y == x[1:] - x[:-1] ** 2)
    return model
"""
DRIVE = ("-m", "ptr.drive", "valley.py", "--method", "sqp", "--json", "r.json")
EVERY_ITERATION = ("--checkpoint", "saved", "-ptr_checkpoint_interval", "0")


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "valley.py").write_text(VALLEY)
    return tmp_path


def record(folder):
    return json.loads((folder / "r.json").read_text())


def manifest(folder):
    path = folder / "saved" / "ptr-checkpoint.json"
    return path.read_text() if path.exists() else None


def wait_until(condition, job):
    deadline = time.monotonic() + 100
    while not condition():
        assert job.poll() is None, job.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.0005)


@contextmanager
def checkpointing(folder, ranks, *words):
    """A running job that has written a checkpoint of its own."""
    before = manifest(folder)
    command = [*launcher.mpiexec(ranks, crowded=True), sys.executable, *DRIVE, *EVERY_ITERATION]
    with subprocess.Popen(
        [*command, "--quiet", *words],
        cwd=folder,
        env=launcher.environment(),
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as job:
        try:
            wait_until(lambda: manifest(folder) != before, job)
            yield job
        finally:
            if job.poll() is None:
                launcher.stop(job)


def send(folder, rank, number):
    os.kill(int((folder / f"pid{rank}").read_text()), number)


def test_the_last_checkpoint_loads_after_a_kill_at_any_moment(folder, launch):
    chance = random.Random(6)
    for turn, ranks in enumerate([2, 3, 1]):
        with checkpointing(folder, ranks, *(["--restart", "saved"] if turn else [])) as job:
            time.sleep(chance.uniform(0, 0.2))
            if turn % 2:  # aim at a write
                wait_until(lambda: len(list(folder.glob("saved/*.vectors"))) > 1, job)
            send(folder, chance.randrange(ranks), signal.SIGKILL)
            assert job.wait(60) != 0
    run = launch(1, *DRIVE, "--restart", "saved", *EVERY_ITERATION, "--time-limit", 0, cwd=folder)
    assert (run.returncode, record(folder)["status"]) == (1, "time_limit"), run.stderr
    assert len(list((folder / "saved").iterdir())) == 2


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(folder):
    iterations = []
    for rank, number in [(1, signal.SIGTERM), (0, signal.SIGUSR1), (1, signal.SIGINT)]:
        with checkpointing(folder, 2, *(["--restart", "saved"] if iterations else [])) as job:
            for _ in range(2):
                before = manifest(folder)
                wait_until(lambda before=before: manifest(folder) != before, job)
            send(folder, rank, number)
            errors = job.communicate(timeout=60)[1].splitlines(keepends=True)
            assert ("".join(launcher.without_exit_notice(errors)), job.returncode) == ("", 1)
        assert record(folder)["status"] == "interrupted"
        iterations.append(record(folder)["iterations"])
    assert iterations == sorted(set(iterations))


def test_a_restart_repeats_the_uninterrupted_run(folder, launch):
    def objectives(*words):
        run = launch(2, *DRIVE, "--size", 50, "--history", "h.csv", *words, cwd=folder)
        assert run.returncode == 1, run.stderr
        rows = csv.DictReader((folder / "h.csv").read_text().splitlines())
        return {int(row["iteration"]): float(row["objective"]) for row in rows}

    whole = objectives("-ptr_max_it", 8)
    objectives("-ptr_max_it", 4, "--checkpoint", "saved")
    rest = objectives("-ptr_max_it", 8, "--restart", "saved")
    assert [rest[k] for k in range(5, 9)] == pytest.approx([whole[k] for k in range(5, 9)], 1e-12)
    other = launch(2, *DRIVE, "--size", 51, "--restart", "saved", cwd=folder)
    assert other.returncode == 2
    assert other.stderr.count("another problem") == 1


def test_a_full_disk_keeps_the_previous_checkpoint(folder, launch):
    launch(2, *DRIVE, *EVERY_ITERATION, "-ptr_max_it", 2, cwd=folder)
    before = {path.name: path.read_bytes() for path in (folder / "saved").iterdir()}
    words = ("--restart", "saved", *EVERY_ITERATION, "-ptr_max_it", 4)
    run = launch(2, *DRIVE, *words, cwd=folder, env={"FILE_LIMIT": "30000"})
    assert (run.returncode, run.stderr, record(folder)["iterations"]) == (1, "", 4)
    assert "File too large" in " ".join(record(folder)["notes"])
    assert {path.name: path.read_bytes() for path in (folder / "saved").iterdir()} == before
