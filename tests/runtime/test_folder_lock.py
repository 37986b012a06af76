"""Only one solve at a time writes to a checkpoint folder."""

import errno
import fcntl
import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest
from mpi4py import MPI

import launcher
import ptr
from ptr.runtime import checkpoint, folder_lock
from support.whole_problems import published, solved

WORLD = MPI.COMM_WORLD
HOLDER = """
import pathlib, sys
from ptr.runtime.folder_lock import FolderLock
FolderLock(pathlib.Path(sys.argv[1]))
print(flush=True)
sys.stdin.read()
"""


def without_locks(monkeypatch):
    def lockf(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", lockf)


@contextmanager
def another_job(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", HOLDER, folder]
    with subprocess.Popen(command, env=launcher.environment(), **pipes) as job:
        assert job.stdout.readline()
        yield job


@pytest.mark.slow
@pytest.mark.parametrize("locks", [True, False])
def test_a_running_job_keeps_its_folder_and_a_killed_one_does_not(locks, tmp_path, monkeypatch):
    solved(published("hs71"), checkpoint=tmp_path, max_it=2)
    if not locks:
        without_locks(monkeypatch)
    with another_job(tmp_path) as job:
        with pytest.raises(ptr.InputError, match=f"process {job.pid} on {socket.gethostname()}"):
            solved(published("hs71"), checkpoint=tmp_path)
        assert solved(published("hs71"), restart=tmp_path).success
        job.kill()
        job.wait()
    assert (tmp_path / folder_lock.NAME).exists()
    assert solved(published("hs71"), checkpoint=tmp_path, restart=tmp_path).success
    assert not (tmp_path / folder_lock.NAME).exists()


@pytest.mark.mpi
def test_a_second_solve_is_refused_on_all_ranks_under_any_name(shared_path):
    with checkpoint.claim(shared_path, WORLD), pytest.raises(ptr.InputError, match="is writing"):
        solved(published("hs71"), checkpoint=f"{shared_path}/../{shared_path.name}/")
    assert solved(published("hs71"), checkpoint=shared_path).success


@pytest.mark.mpi
def test_a_solve_that_fails_frees_the_folder(shared_path):
    with pytest.raises(ZeroDivisionError):
        solved(published("hs71"), checkpoint=shared_path, callback=lambda *_: 1 / 0)
    assert solved(published("hs71"), checkpoint=shared_path).success


@pytest.mark.parametrize("left", ["", "\0\xff", "1 elsewhere 5", "{pid} {host} 0"])
def test_without_locks_no_record_of_a_dead_job_blocks(left, tmp_path, monkeypatch):
    without_locks(monkeypatch)
    (tmp_path / folder_lock.NAME).write_text(
        left.format(pid=os.getpid(), host=socket.gethostname())
    )
    assert solved(published("hs71"), checkpoint=tmp_path).success
    assert (tmp_path / checkpoint.MANIFEST).exists()


@pytest.mark.mpi
def test_a_job_that_lost_its_folder_stops_writing_and_says_why(shared_path):
    def take_over(*_):
        if WORLD.rank == 0:
            (shared_path / folder_lock.NAME).write_text("77 elsewhere 5")

    outcome = solved(published("hs71"), checkpoint=shared_path, callback=take_over)
    assert outcome.success and "(process 77 on elsewhere) has taken" in outcome.notes[-1]
    assert [path.name for path in shared_path.iterdir()] == [folder_lock.NAME]


def test_a_restart_writes_nothing(tmp_path):
    solved(published("hs71"), checkpoint=tmp_path, max_it=2)
    os.utime(tmp_path, (0, 0))
    assert solved(published("hs71"), restart=tmp_path).success
    assert tmp_path.stat().st_mtime == 0
