"""Ipopt and Fatrop get the trajectory problems that ptr solves."""

import json
import sys

import pytest

import launcher
from launcher import ROOT
from studies.benchmarks import cases

pytest.importorskip("casadi")

# In a process of its own, as in the benchmark: the peers must run without PETSc.
BOTH_PEERS = """
import json, sys
from studies.benchmarks import fatrop, ipopt

runs = {
    name: [peer.solve(name, size) for peer in (ipopt, fatrop)]
    for name, size in json.loads(sys.argv[1]).items()
}
assert "petsc4py" not in sys.modules
print(json.dumps(runs))
"""
# At some smaller sizes Fatrop 1.1.8 hangs on STEERING, and finds another local minimum of BEAM.
SIZES = dict.fromkeys(cases.TRAJECTORIES, 100) | {"MASSES": 40, "SCENARIOS": 2}


@pytest.fixture(scope="module")
def runs():
    command = [sys.executable, "-c", BOTH_PEERS, json.dumps(SIZES)]
    run = launcher.run(command, 30, env={"PYTHONPATH": str(ROOT / "scripts")})
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout.splitlines()[-1])


@pytest.mark.parametrize("name", SIZES)
@pytest.mark.slow
def test_the_stage_form_has_the_same_optimum(runs, name):
    ipopt, fatrop = runs[name]
    assert ipopt["success"] and fatrop["success"]
    assert fatrop["answer"] == pytest.approx(ipopt["answer"], rel=1e-6)
