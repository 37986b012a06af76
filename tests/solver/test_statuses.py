"""A status must be true: on degenerate problems, on fine grids and at any scale."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ptr.runtime.options import METHODS
from support.whole_problems import (
    GENERAL,
    INF,
    WORLD,
    chain,
    formulas,
    nearest,
    published,
    quadratic,
    solved,
)

pytestmark = [pytest.mark.mpi, pytest.mark.spread]

HIDDEN = pytest.mark.parametrize("hidden", ["", "mumps,hypre"], ids=["packages", "plain"])


@pytest.mark.parametrize("method", METHODS)
def test_infeasible(method):
    whole = formulas("x1 + x2", ("x1**2 + x2**2 + 1",), (1, 2))
    outcome = solved(whole, method)
    assert outcome.status == "infeasible" and outcome.x == pytest.approx([0, 0], abs=1e-3)
    assert outcome.most_violated == [("c[0]", pytest.approx(1, abs=1e-5))]


@pytest.mark.parametrize("method", GENERAL)
def test_infeasible_within_bounds(method):
    outcome = solved(formulas("x1*x2", ("x1 + x2",), (0.5, 0.2), (0, 1), (3, INF)), method)
    assert outcome.status == "infeasible" and outcome.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_distant_feasible_set_is_reached(method):
    outcome = solved(formulas("x2**2", ("1e-9*x1 - 1",), (0, 1)), method, max_it=150)
    assert outcome.success and outcome.x == pytest.approx([1e9, 0], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_unbounded(method):
    outcome = solved(formulas("-x1 - x2", ("x1 - 2*x2",), (0, 1)), method, objective_limit=-1e6)
    assert outcome.status == "unbounded" and outcome.objective < -1e6


@pytest.mark.parametrize("method", METHODS)
def test_a_wrong_gradient_stalls(method):
    whole = formulas("x1**2 + x2**2", (), (1, 2))
    outcome = solved(replace(whole, g=lambda x: -whole.g(x)), method, max_it=100)
    assert outcome.status == "stalled" and outcome.objective <= 5


@pytest.mark.parametrize("method", METHODS)
def test_evaluation_error(method):
    whole = formulas("x1**2 + x2**2", (), (1, 2))
    lonely = replace(whole, f=lambda x: 5.0 if np.array_equal(x, whole.start) else np.nan)
    outcome = solved(lonely, method)
    assert outcome.status == "evaluation_error" and list(outcome.x) == [1, 2]


@pytest.mark.parametrize(
    ("settings", "status", "iterations"),
    [
        ({"max_it": 0}, "iteration_limit", 0),
        ({"max_it": 2}, "iteration_limit", 2),
        ({"time_limit": 0}, "time_limit", 0),
        (
            {"callback": lambda p, x: p.iteration == 2 and WORLD.rank == WORLD.size - 1},
            "interrupted",
            2,
        ),
    ],
)
def test_limits(settings, status, iterations):
    outcome = solved(published("hs77"), **settings)
    assert (outcome.status, outcome.iterations, outcome.success) == (status, iterations, False)
    assert outcome.objective == published("hs77").f(outcome.x)


def test_feasibility_has_its_own_tolerance():
    outcome = solved(published("hs7"), "auglag", tol=1e-2, feasibility_tol=1e-10)
    assert outcome.success and abs(published("hs7").c(outcome.x)[0]) <= 1e-10


ROWS, TARGET = chain(1200, 2000), np.cos(np.arange(2000))


def projected(right):
    return TARGET + ROWS.T @ spsolve(ROWS @ ROWS.T, right - ROWS @ TARGET)


@HIDDEN
@pytest.mark.parametrize("method", ["sqp", "etr", "vardi", "interior", "auglag"])
def test_many_redundant_constraints(method, hidden):
    whole = nearest(TARGET, sparse.vstack([ROWS, ROWS[::3]]).tocsr(), 1.0)
    outcome = solved(whole, method, hide_packages=hidden)
    assert outcome.success and outcome.x == pytest.approx(projected(1.0), abs=1e-4)


@pytest.mark.parametrize(
    ("method", "hidden"), [("sqp", ""), ("sqp", "mumps"), ("interior", "mumps")]
)
@pytest.mark.slow
def test_many_inconsistent_constraints(method, hidden):
    right = np.repeat([1.0, 2.0], 1200)
    whole = nearest(TARGET, sparse.vstack([ROWS, ROWS]).tocsr(), right)
    outcome = solved(whole, method, hide_packages=hidden)
    assert outcome.status == "infeasible" and ROWS @ outcome.x == pytest.approx(1.5, abs=1e-4)


@HIDDEN
@pytest.mark.parametrize("method", ["sqp", "interior"])
def test_a_large_jacobian_that_vanishes_at_the_start(method, hidden):
    """Each pair of variables lies on a circle, as near to (3, 4) as it can."""
    pairs, target = sparse.kron(sparse.eye(1000), [[1, 1]]).tocsr(), np.tile([3.0, 4.0], 1000)
    whole = replace(
        nearest(target, pairs),
        c=lambda x: pairs @ x**2 - 1,
        j=lambda x: pairs @ sparse.diags(2 * x),
        h=lambda x, sigma, y: sparse.diags(sigma + 2 * pairs.T @ y),
    )
    outcome = solved(whole, method, hide_packages=hidden)
    assert outcome.success and outcome.x == pytest.approx(target / 5, abs=1e-5)


def poisson(n):
    """-u'' = 2 on the unit interval, times h^2. Differences are exact for u = t (1 - t)."""
    t = np.arange(1, n + 1) / (n + 1)
    stiffness = sparse.diags([-1, 2, -1], [-1, 0, 1], (n, n), format="csr", dtype=float)
    return stiffness, np.full(n, 2 / (n + 1) ** 2), t * (1 - t)


@pytest.mark.parametrize("form", ["equations", "energy"])
def test_small_residuals_on_a_fine_grid_are_not_convergence(form):
    stiffness, load, exact = poisson(2000)
    whole = quadratic(stiffness, -load)
    if form == "equations":
        whole = quadratic(0 * stiffness, 0 * load, stiffness, load)
    fooled = solved(whole, stopping_test="absolute", second_order="no")
    assert fooled.success and fooled.iterations == 0
    assert solved(whole, max_it=0).status == "iteration_limit"
    outcome = solved(whole)
    assert outcome.success and outcome.x == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(("objective", "rows"), [(1e-10, 1), (1e10, 1), (1, 1e-9), (1, 1e7)])
@pytest.mark.parametrize(
    ("name", "solution"), [("hs7", (0, 3**0.5)), ("hs71", (1, 4.7429996, 3.8211500, 1.3794083))]
)
def test_the_answer_does_not_depend_on_the_units(name, solution, objective, rows):
    outcome = solved(published(name).scaled(objective, rows))
    assert outcome.success and outcome.x == pytest.approx(solution, abs=1e-4)


@pytest.mark.parametrize("objective", [1e-12, 1e12])
def test_units_without_constraints(objective):
    whole = formulas("exp(x1) - 3*x1 + (x2 - x1/7)**2", (), (0, 1))
    outcome = solved(whole.scaled(objective))
    assert outcome.success and outcome.x == pytest.approx(np.log(3) / np.array([1, 7]), abs=1e-4)


def test_a_steep_start_does_not_loosen_the_test():
    whole = formulas("1e-8*cosh(x1 - 1)", (), (25,))
    outcome = solved(whole)
    assert outcome.success and outcome.x == pytest.approx([1], abs=1e-2)
