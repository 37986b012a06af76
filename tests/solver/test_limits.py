"""Limits and signals inside an iteration, and what a stopped solve returns.

A product that sends a signal stands for the clock, so that no test depends on the machine's speed.
"""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ptr
from ptr.problems import build
from ptr.runtime import limits
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from support.petsc_objects import gather
from support.whole_problems import WORLD, make_matrix, nearest, quadratic, solved, spread

pytestmark = pytest.mark.mpi

POINTS = 120
LAPLACIAN = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (POINTS, POINTS), format="csr")
ROWS = sparse.kron(LAPLACIAN, [[1, 0]]) - 1e-2 * sparse.kron(sparse.eye(POINTS), [[0, 1]])
ROWS = sparse.csr_matrix(ROWS)  # each point has its state and its control side by side
TARGET = np.cos(np.arange(2 * POINTS) / 20)
ANSWER = TARGET - ROWS.T @ spsolve((ROWS @ ROWS.T).tocsc(), ROWS @ TARGET)


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(limits, "_GRACE", 0.0)


class Alarm:
    """Counts calls, and signals the last rank at the chosen one."""

    def __init__(self, at):
        self.at, self.calls = at, 0

    def __call__(self, *_):
        self.calls += 1
        if self.calls == self.at and WORLD.rank == WORLD.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)


class Identity:
    """A preconditioner that does nothing but ring."""

    def __init__(self, alarm):
        self.alarm = alarm

    def apply(self, _, b, x):
        self.alarm()
        b.copy(x)

    applyTranspose = apply


def own_solver(problem, alarm, owner):
    """An unpreconditioned CG for the states, which needs about as many iterations as points."""
    rows = owner.keep(problem.jacobian_matrix.createVecLeft())
    ksp = owner.keep(PETSc.KSP().create(WORLD))
    ksp.setOperators(owner.keep(make_matrix(LAPLACIAN, rows, rows)))
    ksp.setType("cg")
    pc = owner.keep(ksp.getPC())
    pc.setType("python")
    pc.setPythonContext(Identity(alarm))
    first, last = rows.getOwnershipRange()
    states = owner.keep(PETSc.IS().createStride(last - first, 2 * first, 2, comm=WORLD))
    return ksp, pc, states


@pytest.mark.parametrize("at", [5, 400])
@pytest.mark.parametrize("given", ["PC", "KSP"])
def test_a_signal_ends_a_krylov_solve_and_leaves_a_checkpoint(given, at, shared_path):
    alarm = Alarm(at)
    with spread(nearest(TARGET, ROWS)) as problem, Owner() as owner:
        ksp, pc, problem.states = own_solver(problem, alarm, owner)
        problem.state_preconditioner, settings = ksp if given == "KSP" else pc, ksp.getTolerances()
        with ptr.solve(problem, "sqp", checkpoint=shared_path) as stopped:
            assert stopped.status == "interrupted" and at <= alarm.calls <= at + 6
        assert ksp.getTolerances() == settings and not ksp.getMonitor()
        with ptr.solve(problem, "sqp", restart=shared_path) as rest:
            assert rest.success and gather(rest.x) == pytest.approx(ANSWER, abs=1e-4)


@pytest.mark.parametrize("at", [3, 30])
@pytest.mark.parametrize("method", ["sqp", "interior-cg", "auglag", "filter-auglag"])
def test_a_signal_ends_cg_and_leaves_a_checkpoint(method, at, shared_path):
    alarm, whole = Alarm(0), quadratic(LAPLACIAN, -TARGET[:POINTS] / 100)
    ringing = replace(whole, h=lambda *point: alarm() or whole.h(*point))
    alarm.at, options = at, {"shells": True, "size_switches": "lowered"}
    stopped = solved(ringing, method, checkpoint=shared_path, **options)
    assert stopped.status == "interrupted" and at <= alarm.calls <= at + 8
    rest = solved(whole, method, restart=shared_path, **options)
    assert rest.success and LAPLACIAN @ rest.x == pytest.approx(TARGET[:POINTS] / 100, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "size", "options"),
    [
        ("CONTROL3DB", 8, {"kkt": "full-space", "method": "interior"}),
        ("DTOC4", 400, {"method": "interior"}),
        ("DTOC4", 50, {"backend": "cg", "method": "sqp"}),
    ],
)
def test_a_solve_goes_on_from_wherever_it_was_cut(name, size, options, monkeypatch, shared_path):
    """Each job is stopped a few checks later than the one before, so the cuts fall everywhere."""
    model, poll, job = build(name, size), limits.Limits._poll, {}

    def counting(self, asked=None):
        job["left"] -= 1
        return poll(self, Status.INTERRUPTED if job["left"] < 0 else asked)

    with ptr.solve(model, **options) as whole:
        least = whole.objective
    monkeypatch.setattr(limits.Limits, "_poll", counting)
    for number in range(20):
        job["left"], restart = int(1.7**number) - 1, shared_path if number else None
        with ptr.solve(model, checkpoint=shared_path, restart=restart, **options) as result:
            if result.status != "interrupted":
                break
    assert number > 2 and result.success and result.objective == pytest.approx(least, rel=1e-6)


def test_the_time_limit_ends_a_first_krylov_solve():
    whole = nearest(TARGET, ROWS)
    unlimited = solved(whole, "sqp", backend="cg", shells=True, max_it=0)
    stopped = solved(whole, "sqp", backend="cg", shells=True, time_limit=0)
    assert stopped.status == "time_limit"
    assert stopped.linear_iterations == 0 < unlimited.linear_iterations


def test_a_signal_ends_a_gradient_by_differences():
    alarm = Alarm(0)

    def arm(x):
        alarm.at = alarm.at or alarm.calls + 10

    def cost(x):
        alarm.calls += 1
        if alarm.calls == alarm.at:
            os.kill(os.getpid(), signal.SIGUSR1)
        return np.sum(np.cosh(x - TARGET))

    result = ptr.minimize(cost, 0 * TARGET, callback=arm, options={"signals": "yes"})
    assert result.reason == "interrupted" and alarm.calls == alarm.at


def test_a_stopped_solve_offers_its_last_iterate_beside_its_feasible_start():
    model = ptr.Model()
    x = model.variables(2, start=[1.0, 0.0])
    model.minimize(x[0] + 2 * x[1])
    model.subject_to(x @ x == 1)
    with ptr.solve(model, max_it=3) as result:
        last = result.last
        assert list(result[x]) == [1, 0] and result.objective == 1
        assert last.status == "iteration_limit" and last.constraint_violation > 1e-6
        assert last.objective == result.history[-1].objective == pytest.approx(last[x] @ [1, 2])
        assert any(f"{last.objective:.9g}" in note for note in result.notes)
        with ptr.solve(model, start=last) as rest:
            assert rest.last is rest and rest.objective == pytest.approx(-(5**0.5))
