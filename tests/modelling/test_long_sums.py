"""Nonlinear functions of long sums, whose auxiliary variables the user never sees."""

import numpy as np
import pytest
from scipy import sparse

import ptr
from ptr.runtime.matrices import stored
from ptr.runtime.shared_rows import aij_parts
from support.compiled_models import compiled

pytestmark = pytest.mark.mpi

N = 1200
DATA = np.random.default_rng(0).uniform(1, 2, N)
MEAN = DATA.mean()


def squared_sum(m, x):
    m.minimize(ptr.sum((x - DATA) ** 2) + x.sum() ** 2)
    return DATA - DATA.sum() / (N + 1)


def python_sum(m, x):
    m.minimize(ptr.sum((x - DATA) ** 2) + sum(x) ** 2)
    return DATA - DATA.sum() / (N + 1)


def norm(m, x):
    m.minimize(np.linalg.norm(x - DATA))
    m.subject_to(x.sum() == 0)
    return DATA - MEAN


def ball(m, x):
    m.maximize(DATA @ x)
    m.subject_to(np.linalg.norm(x) <= 2)
    return 2 * DATA / np.linalg.norm(DATA)


def log_sum_exp(m, x):
    m.minimize(np.log(np.exp(x + DATA).sum()))
    m.subject_to(x.mean() == 0)
    return MEAN - DATA


def ratio(m, x):
    m.maximize((DATA @ x) / np.sqrt(x @ x))
    m.subject_to(x.sum() == N)
    return DATA / MEAN


def ratio_from_zero(m, x):
    m.bound(x, lower=0)
    m.start(x, 0)
    return ratio(m, x)


def variance(m, x):
    m.minimize(np.var(x) + np.mean((x - DATA) ** 2))
    return (DATA + MEAN) / 2


def running_sum(m, x):
    m.minimize(ptr.sum((np.cumsum(x) - DATA) ** 2))
    return np.diff(DATA, prepend=0)


def product(m, x):
    m.minimize(ptr.sum(DATA ** (1 / N) * x))
    m.subject_to(np.prod(x) == 1)
    return np.exp(np.log(DATA).mean() / N) / DATA ** (1 / N)


def assembled(m, x):
    matrix = sparse.vstack([sparse.eye(N), np.ones((1, N))])
    m.minimize(ptr.sum((matrix @ x - np.r_[DATA, 0]) ** 2))
    return DATA - DATA.sum() / (N + 1)


@pytest.mark.parametrize(
    "state",
    [
        *(squared_sum, python_sum, norm, ball, log_sum_exp, ratio, ratio_from_zero, variance),
        *(running_sum, product, assembled),
    ],
)
@pytest.mark.slow
def test_it_reaches_the_derived_solution_and_shows_nothing_else(state):
    model, sizes = ptr.Model(), set()
    x = model.variables(N, start=1.0)
    wanted = state(model, x)
    with ptr.solve(model, callback=lambda _, point: sizes.add(point.getSize())) as result:
        assert result.success
        np.testing.assert_allclose(result[x], wanted, atol=1e-4)
        assert sizes == {N} == {result.x.getSize(), result.bound_multipliers.getSize()}
        assert result.multipliers.getSize() <= 1
        with ptr.solve(model, start=result) as again:
            assert again.success and again.iterations <= 2


def test_a_fixed_entry_has_its_multiplier_through_nested_sums():
    model = ptr.Model()
    x = model.variables(40)
    model.fix(x[0], 3)
    model.minimize(ptr.sum(x**2) + ptr.sum((np.cumsum(x) - x.mean()) ** 2) ** 2 / 1e3)
    with ptr.solve(model) as result:
        found, multiplier = result[x], result.multiplier(x)[0]
    matrix = np.tri(40) - 1 / 40
    gradient = 2 * found + 4e-3 * np.sum((matrix @ found) ** 2) * matrix.T @ matrix @ found
    np.testing.assert_allclose(gradient, np.r_[-multiplier, np.zeros(39)], atol=1e-5)


def test_an_objective_that_is_replaced_leaves_no_variable_behind():
    model = ptr.Model()
    x = model.variables(40)
    model.minimize(x.sum() ** 2)
    model.minimize(ptr.sum(x**2))
    problem = model._compile()
    assert problem.start.getSize() == 40 and problem.constraints is None
    problem._finish()


def budgeted(model, rows, side):
    """Water filling: x = max(data - level, 0) in each row, for a budget that sets the level."""
    data = np.sort(np.random.default_rng(1).uniform(1, 2, (rows, N)))[:, ::-1]
    x = model.variables((rows, N), lower=0 if side else None, start=0.5)
    wanted = np.maximum(data - 1.5, 0 if side else -np.inf)
    spent, budget = 1000 * x.sum(axis=1), 1000 * wanted.sum(axis=1)
    handle = model.subject_to(spent <= budget if side else spent == budget)
    model.minimize(ptr.sum((x - data) ** 2))
    return x, wanted, handle


@pytest.mark.spread
@pytest.mark.parametrize(
    ("rows", "side", "options"),
    [
        (2, True, {}),
        (2, True, {"kkt": "general"}),
        (2, True, {"kkt": "full-space"}),
        (2, True, {"method": "interior-cg"}),
        (2, False, {"hessian": "lbfgs"}),
        (2, False, {"method": "auglag", "size_switches": "lowered"}),
        (2, False, {}),
        (2, False, {"backend": "cholesky", "hessian": "differences"}),
        (1, False, {"method": "etr"}),
        (34, True, {"kkt": "chain", "tol": 1e-7}),
    ],
)
def test_every_way_of_solving_takes_shared_rows(rows, side, options):
    x, wanted, handle = budgeted(model := ptr.Model(), rows, side)
    with ptr.solve(model, **options) as result:
        assert result.success
        np.testing.assert_allclose(result[x], wanted, atol=5e-3)
        np.testing.assert_allclose(result.multiplier(handle), 3e-3, rtol=1e-3)


def test_no_rank_holds_more_than_its_share_of_a_long_sum():
    model = ptr.Model()
    x = model.variables(6 * N, start=1.0)
    model.subject_to(ptr.sum(x**2) <= 1, x[1:] >= x[:-1])
    with compiled(model) as problem:
        held = sum(map(stored, aij_parts(problem.jacobian_matrix)))
    assert held <= 3 * (6 * N // model.comm.size + 1)
