"""The derivative checker finds planted errors, and nothing else."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import ptr
from ptr.interfaces.scipy.replicated import build_problem
from ptr.problems.cutest import load

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD


def chain(n, planted=None, operators=False, bounds=None, seen=None):
    """min sum x^4 subject to x[i] sin(x[i+1]) = 0, with {derivative: {entry: error}} added."""
    planted, seen = planted or {}, [] if seen is None else seen

    def plant(name, matrix):
        for (i, j), error in planted.get(name, {}).items():
            matrix = matrix + sp.coo_matrix(([error], ([i], [j])), shape=matrix.shape)
        return matrix

    def constraint(x):
        seen.append(x)
        return x[:-1] * np.sin(x[1:])

    def jacobian(x):
        exact = sp.diags([np.sin(x[1:]), x[:-1] * np.cos(x[1:])], [0, 1], (n - 1, n))
        ahead, back = plant("jacobian", exact), plant("transpose", exact)
        return LinearOperator(exact.shape, ahead.dot, back.T.dot) if operators else ahead

    def hessian(x, y):
        side = y * np.cos(x[1:])
        middle = np.append(0, -y * x[:-1] * np.sin(x[1:]))
        exact = plant("hessian", sp.diags([side, middle, side], [-1, 0, 1]))
        return LinearOperator(exact.shape, exact.dot) if operators else exact

    return build_problem(
        lambda x: seen.append(x) or (x**4).sum(),
        np.ones(n),
        jac=lambda x: plant("gradient", sp.csr_matrix(4 * x**3)),
        hess=lambda x: sp.diags(12 * x**2),
        constraints=NonlinearConstraint(constraint, 0, 0, jacobian, hessian),
        bounds=bounds,
        comm=COMM,
    )


@pytest.mark.parametrize(
    ("derivative", "operators"),
    [
        *((name, False) for name in ("gradient", "jacobian", "hessian")),
        *((name, True) for name in ("jacobian", "transpose", "hessian")),
    ],
)
def test_planted_errors_are_named(derivative, operators):
    rows = (0, 0) if derivative == "gradient" else (3, 208)
    errors = {(rows[0], 4): 1e-3, (rows[1], 150): -2.0}
    with chain(210, {derivative: errors}, operators) as problem:
        report = ptr.check_derivatives(problem)
    assert not report
    assert report.verdicts[derivative] == "2 wrong entries"
    found = {(m.row, m.column): m.given - m.expected for m in report.mismatches}
    assert found == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize("operators", [False, True])
def test_right_derivatives_pass_in_a_few_evaluations(operators):
    seen = []
    with chain(20_000, operators=operators, seen=seen) as problem:
        report = ptr.check_derivatives(problem)
    assert set(report.verdicts.values()) == {"ok"}
    assert len(report.verdicts) == 3 + operators
    assert len(seen) < 12


def test_one_entry_of_a_large_problem_is_found_by_bisection():
    seen = []
    with chain(20_000, {"gradient": {(0, 12345): 0.04}}, seen=seen) as problem:
        report = ptr.check_derivatives(problem)
    assert [m.column_name for m in report.mismatches] == ["x[12345]"]
    assert len(seen) < 120


def test_an_entry_missing_from_the_pattern_prints_with_its_names():
    constraint = NonlinearConstraint(lambda x: x[0] * x[1], 0, 0, lambda x: [x[1], 0])
    arguments = {"jac": lambda x: np.ones(2), "constraints": constraint, "comm": COMM}
    with build_problem(np.sum, [3, 2], **arguments) as problem:
        problem.constraint_name = lambda index: "area"
        report = ptr.check_derivatives(problem, problem.start)
    assert str(report).splitlines() == [
        "gradient: ok",
        "jacobian: 1 wrong entry",
        "  (area, x[1]): not in the pattern, expected 3",
    ]


def test_the_list_stops_at_the_limit():
    with chain(30, {"jacobian": {(i, 7): 1.0 for i in range(20)}}) as problem:
        report = ptr.check_derivatives(problem, limit=4)
    assert [m.row for m in report.mismatches] == [0, 1, 2, 3]
    assert report.verdicts["jacobian"] == "more than 4 wrong entries"


def test_differences_stay_inside_the_bounds():
    lower, upper = np.array([1, 0, 1, 1, 2]), np.array([2, 1, 1, 1 + 1e-6, 3])
    seen = []
    with chain(5, {"jacobian": {(0, 1): 0.5}}, bounds=Bounds(lower, upper), seen=seen) as problem:
        problem.box = type(problem.box)(-np.inf, np.inf)  # the builder's own guard, switched off
        report = ptr.check_derivatives(problem, problem.start)
    assert [(m.row, m.column) for m in report.mismatches] == [(0, 1)]
    assert all((lower <= x).all() and (x <= upper).all() for x in seen)


def test_a_hessian_product_that_ignores_sigma_is_caught():
    start = PETSc.Vec().createMPI(2, comm=COMM)
    problem = ptr.Problem(
        start,
        objective=lambda x: 0.5 * x.dot(x),
        gradient=lambda x, g: x.copy(g),
        hessian_product=lambda x, sigma, y, v, out: v.copy(out),
    )
    report = ptr.check_derivatives(problem)
    start.destroy()
    assert [(m.derivative, m.row, m.column) for m in report.mismatches] == [
        ("hessian", 0, 0),
        ("hessian", 1, 1),
    ]


def test_a_value_that_is_not_finite_fails():
    with build_problem(np.sum, [0, 0], jac=lambda x: [1, np.nan], comm=COMM) as problem:
        report = ptr.check_derivatives(problem)
    assert not report
    assert "not finite at x[1]" in str(report)


@pytest.mark.parametrize("name", ["hs71", "HS111", "ROSENBR", "BRATU2D", "HS1"])
def test_cutest_problems_pass(name):
    with load(name) as problem:
        report = ptr.check_derivatives(problem)
    assert list(report.verdicts.values()) == ["ok"] * (3 if problem.constraints else 2)


def test_a_model_passes():
    model = ptr.Model()
    x = model.variables(6)
    model.minimize(ptr.sum(ptr.exp(x)))
    model.subject_to(x[1:] * ptr.sin(x[:-1]) == 1)
    assert list(ptr.check_derivatives(model).verdicts.values()) == ["ok"] * 3


def test_bad_input_is_refused_on_every_rank():
    with chain(4) as problem:
        with pytest.raises(ptr.InputError, match="entries"):
            ptr.check_derivatives(problem, np.zeros(9))
        low, high = problem.start.getOwnershipRange()
        problem.lower = np.array([0, 0, 0, np.nan])[low:high]
        with pytest.raises(ptr.InputError, match=r"x\[3\]"):
            ptr.check_derivatives(problem)
    with pytest.raises(ptr.InputError, match="Problem"):
        ptr.check_derivatives(len)
