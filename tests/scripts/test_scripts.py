"""The scripts that start jobs, and the test runner itself."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest

import launcher
import suite
from launcher import ROOT

pytestmark = pytest.mark.slow

OURS = {"PTR_PYTHON": sys.executable, "OMPI_MCA_mpi_yield_when_idle": "1"}

FAILING_TESTS = """
from mpi4py import MPI

def test_fails_on_the_second_rank():
    assert MPI.COMM_WORLD.rank != 1

def test_leaves_the_first_rank_waiting():
    assert MPI.COMM_WORLD.rank != 1
    MPI.COMM_WORLD.Barrier()
"""

SLOW_PROBLEM = """
import pathlib, time
from petsc4py import PETSc
import ptr

def objective(x):
    pathlib.Path("solving").touch()
    time.sleep(0.2)
    return PETSc.COMM_WORLD.tompi4py().allreduce(((x.array_r - 1e6) ** 4).sum())

def gradient(x, g):
    g.array = 4 * (x.array_r - 1e6) ** 3

problem = ptr.Problem(PETSc.Vec().createMPI(2), objective=objective, gradient=gradient)
"""


def script(name, *arguments, cwd=None, env=None):
    command = [ROOT / "scripts" / name, *arguments]
    return launcher.run(command, 120, cwd, OURS | (env or {}))


@pytest.mark.quick
def test_run_solves_from_any_folder_on_three_ranks(tmp_path):
    run = script("run", "-n", 3, "DTOC4", "--size", 5000, "--json", "out.json", cwd=tmp_path)
    result = json.loads((tmp_path / "out.json").read_text())
    assert (run.returncode, run.stderr, result["ranks"]) == (0, "", 3)
    assert result["objective"] == pytest.approx(2.8685382, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "status"),
    [("-n 2 DTOC4 --size 50 -ptr_max_it 1", 1), ("-n 2 DTOC44", 2), ("-n 0", 2), ("DTOC4 -n", 2)],
)
def test_run_passes_on_the_exit_status_without_noise(arguments, status):
    run = script("run", *arguments.split())
    assert run.returncode == status
    assert len(run.stderr.splitlines()) == (status == 2), run.stderr


def test_run_turns_ctrl_c_into_a_clean_stop(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW_PROBLEM)
    command = [ROOT / "scripts/run", "-n", "2", "slow.py", "--json", "out.json"]
    job = subprocess.Popen(
        command, cwd=tmp_path, env=launcher.environment(OURS), start_new_session=True
    )
    try:
        deadline = time.monotonic() + 60
        while not (tmp_path / "solving").exists() and job.poll() is None:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        os.killpg(job.pid, signal.SIGINT)
        assert job.wait(60) == 1
    finally:
        launcher.stop(job)
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "interrupted"


def test_pbs_job_stops_at_its_time_limit_and_goes_on(tmp_path):
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    env = {"PBS_O_WORKDIR": str(tmp_path), "PBS_JOBID": "7", "PBS_NODEFILE": "nodes"}
    env |= {"PTR_ARGUMENTS": "DTOC5 --size 5000", "MPIEXEC": " ".join(launcher.mpiexec(2)[:-2])}
    results = []
    for seconds in ("1e-9", "100"):
        script("cluster/job.pbs", env=env | {"PTR_SECONDS": seconds})
        results.append(json.loads((tmp_path / "ptr-7/result.json").read_text()))
    assert [result["status"] for result in results] == ["time_limit", "converged"]
    assert results[1]["objective"] == pytest.approx(1.5351115, rel=1e-6)


def test_setup_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    run = script("setup", "--venv", tmp_path, env={"PYTHON": sys.executable})
    assert run.returncode == 2
    assert "neither empty nor a virtual environment" in run.stderr
    assert os.listdir(tmp_path) == ["thesis.tex"]


@pytest.mark.parametrize(
    ("name", "message"), [("fails", "Failed on ranks [1]"), ("leaves", "on rank 1, and the other")]
)
def test_a_failure_on_one_rank_fails_the_run(name, message, launch, tmp_path):
    shutil.copy(ROOT / "tests/support/mpi_plugin.py", tmp_path / "conftest.py")
    (tmp_path / "test_it.py").write_text(FAILING_TESTS)
    run = launch(2, "-m", "pytest", "-k", name, cwd=tmp_path, env={"PTR_TEST_PATIENCE": "2"})
    assert run.returncode != 0
    assert message in run.stdout + run.stderr
    assert run.stdout.count("test session starts") == 1


def test_a_job_that_overruns_is_ended_and_fails(capsys):
    job = suite.Job("deadlock", [sys.executable, "-c", "import signal; signal.pause()"])
    assert suite.run_all([job], launcher.environment(), limit=0.2) == {"deadlock": 1}
    assert "TIMED OUT" in capsys.readouterr().out


def test_there_is_a_job_for_the_serial_tests_and_for_each_rank_count(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert len(suite.plan([1, 2, 3], ["tests", "-k", "dogleg"])) == 4
    for job in suite.plan([1, 2, 3], ["-x", "tests/scripts/test_scripts.py::test_a"]):
        assert job.command[-2:] == ["-x", "tests/scripts/test_scripts.py::test_a"]
    for job in suite.plan([1], ["--ignore", "tests/drive"]):
        assert job.command[-1] == str(ROOT / "tests")


SERIAL_FILE, MPI_FILE = "tests/runtime/test_abort.py", "tests/runtime/test_options.py"


def collected(output):
    return set(re.findall(r"^(tests/\S+?)::", output, re.MULTILINE))


@pytest.mark.parametrize(
    ("arguments", "serial", "mpi"),
    [
        ([SERIAL_FILE, MPI_FILE], {SERIAL_FILE}, {MPI_FILE}),
        ([SERIAL_FILE], {SERIAL_FILE}, set()),
        ([MPI_FILE], set(), {MPI_FILE}),
        ([SERIAL_FILE, MPI_FILE, "-m", "not mpi"], {SERIAL_FILE}, set()),
        ([SERIAL_FILE, MPI_FILE, "-k", "misspelt"], set(), {MPI_FILE}),
    ],
)
def test_the_marker_divides_the_chosen_tests_between_the_jobs(arguments, serial, mpi):
    run = script("test", "--ranks", 1, "--collect-only", *arguments, cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr
    reports = (report.split(":", 1) for report in f"\n{run.stdout}".split("\n== ")[1:])
    found = {title: collected(text) for title, text in reports}
    assert found == {"serial tests": serial, "MPI tests, mpiexec -n 1": mpi}


def test_pytest_on_several_ranks_leaves_out_the_serial_tests(launch):
    options = ["-q", "--color=no", "-p", "no:cacheprovider", "--collect-only"]
    run = launch(2, "-m", "pytest", *options, SERIAL_FILE, MPI_FILE, cwd=ROOT)
    assert collected(run.stdout) == {MPI_FILE}, run.stdout + run.stderr
