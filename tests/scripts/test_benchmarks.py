"""The benchmark and the scaling study, at tiny sizes. Nothing here looks at a time."""

import json
import shutil
import subprocess
import sys

import pytest
from petsc4py import PETSc

import launcher
from launcher import ROOT
from studies.benchmarks import cases, compare, scaling, summary

OURS = {"PTR_PYTHON": sys.executable, "OMPI_MCA_mpi_yield_when_idle": "1"}

KNOWN_TRAFFIC = """
import ctypes, numpy as np
from mpi4py import MPI

comm, data = MPI.COMM_WORLD, np.zeros(5)
traffic = (ctypes.c_longlong * 4).in_dll(ctypes.CDLL(None), "traffic")
traffic[:] = [0] * 4
comm.Allreduce(MPI.IN_PLACE, data)
comm.Iallreduce(MPI.IN_PLACE, data).Wait()
MPI.COMM_SELF.Allreduce(MPI.IN_PLACE, data)
comm.Barrier()
send = comm.Send_init(data, 1 - comm.rank)
for _ in range(3):
    send.Start()
    comm.Recv(np.zeros(5))
    send.Wait()
assert list(traffic) == [2, 1, 3, 200], list(traffic)
"""


def run_script(tmp_path, name, *arguments):
    command = [ROOT / "scripts" / name, *arguments, "--json", "out.json"]
    run = launcher.run(command, 240, tmp_path, OURS)
    assert run.returncode == 0, run.stdout + run.stderr
    return json.loads((tmp_path / "out.json").read_text())


@pytest.mark.parametrize(
    ("case", "package", "verdict"),
    [
        ("DTOC4:5000:ipopt", None, "right"),
        ("BRATU3D:30:newton", "hypre", "right"),
        ("CONTROL3DB:8:ipopt,pdipm", "mumps", "agrees"),
        ("chain:400:ipopt,fatrop", None, "right"),
        ("obstacle:12:ipopt", None, "right"),
    ],
)
@pytest.mark.slow
def test_ptr_and_its_peers_agree(case, package, verdict, tmp_path):
    pytest.importorskip("casadi")
    if package and not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"this peer needs {package}")
    solvers = run_script(tmp_path, "benchmark", case)["cases"][0]["solvers"]
    assert {record["verdict"] for record in solvers.values()} == {verdict}


@pytest.mark.parametrize(("size", "verdict"), [(5000, "WRONG"), (77, "DIFFERS")])
def test_a_wrong_answer_fails_the_benchmark(size, verdict):
    solved = {"success": True, "seconds": 2.0, "peak_memory_mb": [10, 10]}
    records = {"ptr": solved | {"answer": 2.8686}, "ipopt": solved | {"answer": 2.8685382}}
    compare.judge(cases.Case("DTOC4", size), records)
    assert records["ptr"]["verdict"] == verdict
    assert not compare.is_sound(records)


def test_the_trajectory_group_has_known_answers():
    group = cases.select("trajectory")
    assert len(group) == 9
    assert all((c.problem, c.size) in cases.ANSWERS and c.peers == ("ipopt",) for c in group)
    assert cases.select("rocket") == cases.select("rocket:12800:ipopt") == group[:1]


def test_a_trajectorys_unknowns_grow_with_its_size():
    assert scaling.resized(cases.Case("STEERING", 500_000), 0.1) == 50_000


def test_the_summary_charges_ptr_for_a_failure_and_names_a_peers():
    def run(seconds, peak):
        memory = {"peak_memory_mb": [peak], "startup_memory_mb": [100]}
        return {"success": True, "answer": 1.0, "seconds": seconds, **memory}

    failed = {"success": False, "status": "stalled"}
    pairs = {
        "CAR": (run(1, 110), run(8, 130)),
        "BEAM": (dict(failed), run(5, 130)),
        "CHAIN": (run(1, 110), dict(failed)),
    }
    results = []
    for name, (ours, theirs) in pairs.items():
        results.append({"problem": name, "size": 9, "solvers": {"ptr": ours, "ipopt": theirs}})
        compare.judge(cases.Case(name, 9), results[-1]["solvers"])
    assert list(summary.lines(results, limit=10)) == [
        "ptr solves 2 of 3.",
        "  Each of its failures counts as the time limit, 10 s.",
        "ipopt solves 2 of 3. Its ratios leave out CHAIN:9.",
        "  time / ptr: geometric mean 2, worst 0.5 (BEAM:9)",
        "  MB added / ptr: geometric mean 3, worst 3 (CAR:9)",
    ]


@pytest.mark.parametrize(
    "word",
    ["DTOC9", "DTOC4:0", "DTOC4:50:newton", "DTOC4:50:knitro", "DTOC4:50:fatrop", "car:50:pdipm"],
)
def test_bad_cases_are_refused(word):
    with pytest.raises(ValueError, match=r"not a case|no peer"):
        cases.select(word)


@pytest.fixture
def counter(tmp_path):
    library, source = tmp_path / "traffic.so", ROOT / "scripts/studies/benchmarks/traffic.c"
    if not shutil.which("mpicc") or subprocess.call(["mpicc", "-E", source, "-o", library]):
        pytest.skip("needs mpicc with MPI's headers")
    subprocess.check_call(["mpicc", "-shared", "-fPIC", "-o", library, source, "-ldl"])
    return library


def test_traffic_is_counted_exactly(counter, launch):
    run = launch(2, "-m", "mpi4py", "-c", KNOWN_TRAFFIC, env={"LD_PRELOAD": str(counter)})
    assert run.returncode == 0, run.stderr


@pytest.mark.usefixtures("counter")
@pytest.mark.slow
def test_scaling_study(tmp_path):
    arguments = "weak counts --problems DTOC5:5000 --ranks 1,2 --count-ranks 3 --plot out.png"
    half, whole, counted = run_script(tmp_path, "scaling", *arguments.split())["runs"]
    assert (half["size"], whole["size"], counted["ranks"]) == (2500, 5000, 3)
    assert counted["objective"] == pytest.approx(1.5351115, rel=1e-6)
    assert min(counted["per_iteration"].values()) > 0
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
