"""Whole runs of `python -m ptr.drive`."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import launcher

CIRCLE = """
import ptr

def nearest_point(size=3):
    model = ptr.Model()
    x = model.variables(size, start=1.0, name="x")
    model.minimize(ptr.sum((x - model.index(size)) ** 2))
    model.subject_to(ptr.sum(x**2) == 1)
    return model
"""
CALLBACKS = """
import os, resource, signal
from petsc4py import PETSc
import ptr

x = PETSc.Vec().createMPI(5000)
x.set(1.0)
last = x.comm.rank == x.comm.size - 1

def gradient(x, g):
    g.array[:] = 2 * x.array_r
    {in_gradient}

J = PETSc.Mat().createAIJ((1, x.getSizes()), nnz=1)
J[0, 0] = 1.0
J.assemble()
{at_top}
problem = ptr.Problem(
    x, objective=lambda x: x.dot(x), gradient=gradient, constraints=J.mult, jacobian_matrix=J
)
"""


@pytest.fixture
def drive(launch, tmp_path):
    (tmp_path / "circle.py").write_text(CIRCLE)

    def run(ranks, words, in_gradient="", at_top=""):
        (tmp_path / "own.py").write_text(CALLBACKS.format(in_gradient=in_gradient, at_top=at_top))
        return launch(ranks, "-m", "ptr.drive", *words.split(), cwd=tmp_path)

    return run


@pytest.mark.quick
def test_every_output_of_a_built_in_problem(drive, tmp_path):
    run = drive(2, "dtoc5 --json r.json --output x.npy --history h.csv --plot p.png -log_view")
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("DTOC5 at size 5000") == run.stdout.count("Summary of Stages") == 1
    record = json.loads((tmp_path / "r.json").read_text())
    assert record["objective"] == pytest.approx(1.5351115, rel=1e-6)  # Ipopt's
    assert (record["status"], record["success"], record["ranks"]) == ("converged", True, 2)
    assert (record["n"], record["m"], record["size"]) == (9998, 4999, 5000)
    assert len(record["peak_memory_mb"]) == len(record["startup_memory_mb"]) == 2
    assert np.load(tmp_path / "x.npy").shape == (9999,)
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    assert int(rows[-1]["iteration"]) == record["iterations"]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_with_more_ranks_than_rows_and_a_start_from_its_solution(drive, tmp_path):
    run = drive(3, "circle.py --size 2 --output x.bin --quiet")
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    options = (
        "# From Notepad\r\n-ptr_max_it 0\r\n-ptr_objective_limit -1e9 -ptr_method nonsense\r\n"
    )
    (tmp_path / "options.txt").write_bytes(options.encode("utf-16"))
    words = "circle.py --size 2 --start x.bin --output x.npy --method sqp -options_file options.txt"
    assert "0 outer" in drive(1, words).stdout
    assert np.load(tmp_path / "x.npy") == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("DTOC44 --json old.json", "DTOC4"),
        ("DTOC4 -ptr_max_its 3", "Did you mean -ptr_max_it?"),
        ("DTOC4 --method sqq", "Did you mean 'sqp'?"),
        ("BRATU3D --size 100000000", "indices"),
        ("DTOC4 --output absent/x.npy", "there is no folder"),
        ("DTOC4 --size 9 --output x.vti --json old.json", "VTK needs"),
        ("DTOC4 -options_file absent.txt", "cannot read absent.txt"),
        ("circle.py:nearest", "Did you mean 'nearest_point'?"),
        ("circle.py --json circle.py", "already uses it"),
    ],
)
def test_bad_input_gets_one_message(drive, tmp_path, words, message):
    (tmp_path / "old.json").write_text("old")
    run = drive(2, words)
    assert (run.returncode, run.stdout) == (2, "")
    assert len(run.stderr.splitlines()) == 1
    assert message in run.stderr
    assert (tmp_path / "old.json").read_text() == "old"
    assert {path.name for path in tmp_path.iterdir()} == {"circle.py", "own.py", "old.json"}


@pytest.mark.parametrize("place", ["at_top", "in_gradient"])
def test_an_exception_on_one_rank_prints_one_traceback(drive, place):
    run = drive(3, "own.py", **{place: "if last: 1 / 0"})
    assert run.returncode == 2
    assert run.stderr.count("Traceback") == run.stderr.count("ZeroDivisionError") == 1
    assert "if last: 1 / 0" in run.stderr


def test_one_failed_output_does_not_lose_the_others(drive, tmp_path):
    (tmp_path / "x.npy").write_text("old")
    limit = "if last: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"
    run = drive(2, "own.py --output x.npy --json r.json", in_gradient=limit)
    assert (run.returncode, run.stderr) == (2, "ptr: cannot write x.npy: File too large\n")
    assert (tmp_path / "x.npy").read_text() == "old"
    assert json.loads((tmp_path / "r.json").read_text())["success"]
    assert not list(tmp_path.glob(".*"))


def test_a_signal_while_writing_lets_the_files_finish(drive, tmp_path):
    hook = (
        "import sys; sys.addaudithook(lambda event, about: event == 'open' and"
        " str(about[0]).endswith('.draft') and os.kill(os.getpid(), signal.SIGTERM))"
    )
    assert drive(2, "own.py --output x.npy", at_top=hook).returncode == 0
    assert np.load(tmp_path / "x.npy") == pytest.approx(np.zeros(5000), abs=1e-5)


def test_wrong_derivatives_are_named(drive):
    run = drive(2, "own.py --check-derivatives", in_gradient="if last: g.array[-1] += 1")
    assert run.returncode == 1
    assert "x[4999]" in run.stdout


@pytest.mark.slow
def test_a_closed_pipe_only_silences_the_run(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run(
        [sys.executable, "-m", "ptr.drive", "DTOC5", "--json", tmp_path / "r.json", "-log_view"],
        stdout=writer,
        stderr=subprocess.PIPE,
        env=launcher.environment(),
        timeout=120,
    )
    os.close(writer)
    assert (run.returncode, run.stderr) == (0, b"")
    assert json.loads((tmp_path / "r.json").read_text())["success"]
