"""A problem beyond the memory gets a clear error, and one that fits is never refused."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ptr
from ptr import problems
from ptr.runtime import memory
from support.whole_problems import published, refusal, spread

WORLD, GIB = MPI.COMM_WORLD, 2**30
MACHINE = {"proc/meminfo": f"MemTotal: {4 * 2**20} kB\nSwapTotal: {2**20} kB\nHugePages_Total: 0"}
SYSTEMS = {
    "5 GiB, by the memory of": MACHINE,
    "3 GiB, by the limit of the control group /job ": {
        **MACHINE,
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/memory.max": str(2 * GIB),
        "sys/fs/cgroup/job/step/memory.max": "max",
    },
    "2 GiB, by the limit of the control group / ": {
        **MACHINE,
        "proc/self/cgroup": "5:cpu:/other\n4:blkio,memory:/docker/a:b",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": str(GIB),
    },
}
LIMITED = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_AS, (2_500_000_000,) * 2)
runpy.run_module("ptr.drive", run_name="__main__")
"""
LEANEST = """
import sys, numpy as np, ptr
from petsc4py import PETSc
from ptr.drive.report import peak_memory_mb

def solve(n):
    model = ptr.Model()
    x = model.variables(1 if sys.argv[1] == "rows" else n)
    model.subject_to(x[0] + 0 * model.index(n if sys.argv[1] == "rows" else 1) == 0)
    if sys.argv[1] == "fixed":
        model = ptr.Problem(PETSc.Vec().createMPI(n), lower=0.0, upper=0.0,
                            objective=lambda x: 0.0, gradient=lambda x, g: None)
    ptr.solve(model, max_it=0, scaling=False)
    return peak_memory_mb()

print(-(solve(2000) - solve(10**6)) * 2**20 / 10**6)
"""


def pretend(files, folder, monkeypatch):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    monkeypatch.setattr(memory, "_SYSTEM", folder)


@pytest.mark.mpi
@pytest.mark.parametrize("limit", SYSTEMS)
def test_a_model_beyond_a_shared_limit_is_refused_at_once(limit, tmp_path, monkeypatch):
    pretend(SYSTEMS[limit], tmp_path, monkeypatch)
    message = refusal(problems.build("DTOC4", 10**8))
    assert "out of memory: 299,999,999 variables" in message and f"There are {limit}" in message


@pytest.mark.parametrize(
    ("name", "size"), [("EIGENA2", 8000), ("MESH", 6000), ("PREDATOR", 30_000_000)]
)
def test_a_built_in_problem_is_refused_before_its_data_are_made(name, size, tmp_path, monkeypatch):
    pretend(MACHINE, tmp_path, monkeypatch)
    with pytest.raises(ptr.InputError, match="variables of one rank need at least"):
        problems.build(name, size)


@pytest.mark.mpi
def test_the_memory_of_several_machines_adds_up(tmp_path, monkeypatch):
    pretend(MACHINE | {"proc/sys/kernel/random/boot_id": str(WORLD.rank)}, tmp_path, monkeypatch)
    most = 5 * GIB * WORLD.size // memory.BYTES_A_VARIABLE
    memory.require(WORLD, most, 0)
    with pytest.raises(MemoryError):
        memory.require(WORLD, most, 1)


@pytest.mark.mpi
def test_a_system_that_tells_nothing_refuses_nothing(tmp_path, monkeypatch):
    pretend({}, tmp_path, monkeypatch)
    assert memory.require(WORLD, 10**12, 10**12) is None


@pytest.mark.mpi
def test_fixed_entries_count_as_data_and_callbacks_are_checked_too(tmp_path, monkeypatch):
    pretend({"proc/meminfo": "MemTotal: 20000 kB"}, tmp_path, monkeypatch)
    model = ptr.Model()
    x = model.variables(200_000, lower=0)
    model.minimize((x[0] - 1) ** 2)
    assert "200,000 variables" in refusal(model)
    start = PETSc.Vec().createMPI(200_000)
    problem = ptr.Problem(start, objective=lambda x: 0.0, gradient=lambda x, g: None)
    assert "200,000 variables" in refusal(problem)
    start.destroy()
    model.fix(x[1:], 0)
    with ptr.solve(model) as result:
        assert result.success


def by_numpy():
    np.empty(2**60, dtype=np.int8)


def by_petsc():
    raise PETSc.Error(55)


@pytest.mark.mpi
@pytest.mark.parametrize("allocate", [by_numpy, by_petsc])
def test_a_failed_allocation_on_one_rank_is_explained_on_all(allocate):
    def callback(*_):
        return WORLD.rank == WORLD.size - 1 and allocate()

    with spread(published("hs71")) as problem:
        assert "Use a smaller size" in refusal(problem, callback=callback)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_line_under_ulimit(ranks, launch, tmp_path):
    run = launch(ranks, "-c", LIMITED, "DTOC4", "--size", "1e8", cwd=tmp_path)
    assert run.returncode == 2 and len(run.stderr.splitlines()) == 1
    assert "out of memory" in run.stderr and "ulimit" in run.stderr
    run = launch(ranks, "-c", LIMITED, "DTOC4", "--size", "1e5", "--json", "a.json", cwd=tmp_path)
    assert json.loads((tmp_path / "a.json").read_text())["success"], run.stderr


@pytest.mark.parametrize("kind", ["variables", "fixed", "rows"])
def test_the_leanest_solves_take_more_than_the_estimate(kind, launch):
    run = launch(1, "-c", LEANEST, kind)
    least = memory.BYTES_A_CONSTRAINT if kind == "rows" else memory.BYTES_A_VARIABLE
    assert float(run.stdout) > least, run.stderr
