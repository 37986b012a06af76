"""The problem that ptr.minimize builds: its differences, matrices and calls."""

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.optimize import BFGS, SR1, Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import ptr
from ptr.interfaces.scipy.replicated import build_problem
from ptr.runtime.matrices import is_assembled
from ptr.runtime.vectors import gather, scatter

pytestmark = pytest.mark.mpi

COMM = MPI.COMM_WORLD


def vector(problem, template, values):
    result = problem.new_vector(template)
    scatter(np.array(values, dtype=float), result)
    return result


def dense(matrix):
    starts, columns, values = matrix.getValuesCSR()
    own = sp.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    return np.vstack(COMM.allgather(own.toarray()))


@pytest.mark.parametrize(
    ("function", "x", "bounds", "slope"),
    [
        (np.exp, 1, (None, None), np.e),
        (np.exp, 1, (1, 2), np.e),
        (np.exp, 1, (0, 1), np.e),
        (np.exp, 1, (1, 1), 0),
        (np.exp, 1e-13, (None, None), 1),
        (np.exp, 0, (0, 1e-6), 1),
        (np.log, 1e9, (None, None), 1e-9),
        (np.log, 1e-9, (0, None), 1e9),
        (np.log, 1e-9, (None, None), 1e9),
        (lambda x: np.exp(1e12 * x), 1e-12, (0.5e-12, 1.5e-12), 1e12 * np.e),
        (lambda x: np.exp(1e12 * x), 1e-12, (None, None), 1e12 * np.e),
    ],
)
def test_differences_are_accurate_inside_the_bounds(function, x, bounds, slope):
    seen = []

    def recorded(point):
        seen.append(point[0])
        return function(point)

    with build_problem(recorded, x, bounds=[bounds], comm=COMM) as p, np.errstate(all="ignore"):
        gradient = p.new_vector(p.start)
        p.gradient(p.start, gradient)
        assert gather(gradient) == pytest.approx([slope], rel=1e-7, abs=0)
        assert 1e-12 < p.derivative_error < 1e-9
    lower, upper = bounds
    assert all((lower is None or lower <= x) and (upper is None or x <= upper) for x in seen)


@pytest.mark.parametrize(("scheme", "calls"), [("3-point", 5 + 6), ("cs", 3)])
def test_a_sparsity_pattern_saves_evaluations(scheme, calls):
    """Six calls measure the noise, once."""
    n, seen = 30, []
    x = np.linspace(1, 2, n)
    exact = sp.diags([x[1:] ** 2, 2 * x[:-1] * x[1:]], [0, 1], (n - 1, n))
    constraint = NonlinearConstraint(
        lambda x: seen.append(x) or x[:-1] * x[1:] ** 2,
        0,
        0,
        scheme,
        finite_diff_jac_sparsity=exact,
    )
    with build_problem(np.sum, x, bounds=Bounds(1, 2), constraints=constraint, comm=COMM) as p:
        assert dense(p.jacobian(p.start, p.jacobian_matrix)) == pytest.approx(exact.toarray())
    assert len(seen) == calls
    assert all(((x.real >= 1) & (x.real <= 2)).all() for x in seen)


def test_a_pattern_grows_into_a_new_matrix_and_never_shrinks():
    constraint = NonlinearConstraint(lambda x: x**2 / 2, 0, 0, lambda x: sp.csr_matrix(np.diag(x)))
    with build_problem(np.sum, [0, 0], constraints=constraint, comm=COMM) as p:
        matrices = []
        for x in ([1, 0], [0, 2], [3, 0]):
            matrices.append(p.jacobian(vector(p, p.start, x), p.jacobian_matrix))
            assert (dense(matrices[-1]) == np.diag(x)).all()
        assert matrices[0] is not matrices[1] is matrices[2]
        assert COMM.allreduce(len(matrices[2].getValuesCSR()[2])) == 2


@pytest.mark.parametrize(("n", "assembled"), [(5, True), (300, False)])
def test_only_large_operators_become_shells(n, assembled):
    a, b = np.random.default_rng(0).normal(size=(2, 2, n))
    operator = NonlinearConstraint(b.dot, 0, 0, lambda x: aslinearoperator(b))
    constraints = [LinearConstraint(a, 0, 0), operator]
    with build_problem(np.sum, np.ones(n), constraints=constraints, comm=COMM) as p:
        assert is_assembled(p.jacobian_matrix) == assembled
        matrix, out = p.jacobian(p.start, p.jacobian_matrix), p.new_vector(p.start)
        y = vector(p, p.constraint_lower, [1, 2, 3, 4])
        matrix.multTranspose(y, out)
        assert gather(out) == pytest.approx([1, 2] @ a + [3, 4] @ b)
        matrix.mult(p.start, y)
        assert gather(y) == pytest.approx(np.vstack([a, b]).sum(axis=1))


def test_hessians_are_called_only_when_needed():
    calls = []
    circle = NonlinearConstraint(
        lambda x: x @ x, 1, 1, hess=lambda x, v: calls.append("c") or 2 * v[0] * np.eye(2)
    )
    with build_problem(
        np.prod,
        [1, 1],
        hess=lambda x: calls.append("f") or [[0, 1], [1, 0]],
        constraints=[LinearConstraint([1, 1], 0), circle],
        comm=COMM,
    ) as p:
        for sigma, y, made in [(0, 0, ""), (0, 3, "c"), (2, 3, "cf"), (1, 4, "cfc")]:
            multipliers = vector(p, p.constraint_lower, [7, y])
            matrix = p.hessian(p.start, sigma, multipliers, p.hessian_matrix)
            assert dense(matrix).tolist() == [[2 * y, sigma], [sigma, 2 * y]]
            assert "".join(calls) == made


@pytest.mark.parametrize(
    ("objective", "constraint", "exact", "option"),
    [
        (np.diag, np.outer, True, None),
        (np.diag, None, False, None),
        (None, np.outer, False, None),
        (np.diag, "3-point", False, "differences"),
        ("2-point", None, False, "differences"),
        (SR1(), None, False, "sr1"),
        (BFGS(), None, False, "bfgs"),
    ],
)
def test_which_hessian_the_arguments_ask_for(objective, constraint, exact, option):
    given = NonlinearConstraint(np.sin, 0, 0, hess=constraint)
    with build_problem(np.sum, [1, 1], hess=objective, constraints=given, comm=COMM) as p:
        assert (p.hessian is not None, p.approximation) == (exact, option)


def test_an_error_on_one_rank_reaches_all():
    def jacobian(x):
        return [1 / (COMM.size - 1 - COMM.rank), 1]

    constraint = NonlinearConstraint(np.sum, 0, 0, jacobian)
    with pytest.raises(ZeroDivisionError):
        ptr.minimize(np.prod, [1, 1], constraints=constraint, options={"comm": COMM})


def test_each_rank_solves_its_own_problem_by_default():
    result = ptr.minimize(lambda x: ((x - COMM.rank) ** 2).sum(), np.ones(1 + COMM.rank) / 2)
    assert result.x == pytest.approx(COMM.rank, abs=1e-5)
