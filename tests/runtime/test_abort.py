"""Ranks that disagree must not hang the job."""

PROGRAM = """
import sys
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
import ptr

def objective(x):
    if x.comm.rank == 1:
        raise ValueError("planted before the reduction")
    return x.dot(x) / 2

start = PETSc.Vec().createMPI(4)
ptr.solve(ptr.Problem(start, objective=objective, gradient=lambda x, g: x.copy(g)))
"""

SOME_BOUNDS = """
from petsc4py import PETSc
import ptr

start = PETSc.Vec().createMPI(4)
problem = ptr.Problem(
    start,
    objective=lambda x: x.dot(x) / 2,
    gradient=lambda x, g: x.copy(g),
    lower=1.0 if start.comm.rank == 0 else None,
)
with ptr.solve(problem) as result:
    assert result.success and abs(result.objective - 1) < 1e-5
"""


def test_a_rank_may_leave_out_its_bounds(launch):
    done = launch(2, "-c", SOME_BOUNDS, timeout=20)
    assert done.returncode == 0, done.stderr


def test_a_rank_that_fails_while_others_wait_aborts_the_job(launch):
    done = launch(2, "-c", PROGRAM, "-ptr_error_timeout", "1", timeout=25)
    assert done.returncode != 0
    assert done.stderr.count("ValueError: planted before the reduction") == 1
    assert "rank 1 failed" in done.stderr and "Aborting after 1 s" in done.stderr
