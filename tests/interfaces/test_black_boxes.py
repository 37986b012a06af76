"""Functions as people write them for SciPy: with kinks, complex numbers and fixed variables."""

import math

import numpy as np
import pytest
from scipy import optimize

import ptr
from ptr.interfaces.scipy.differences import Box
from ptr.interfaces.scipy.functions import Objective
from ptr.interfaces.scipy.kinks import find_kink

RANDOM = np.random.default_rng(0)
TIMES = np.linspace(0, 1, 30)
LINE, DATA = np.column_stack([TIMES, np.ones(30)]), 2 * TIMES + 1 + 0.3 * RANDOM.normal(size=30)


def residuals(x):
    return LINE @ x - DATA


def least_by_a_linear_programme(spread):
    """min sum(t) subject to |residuals| <= spread t."""
    rows, width = np.block([[LINE, -spread], [-LINE, -spread]]), spread.shape[1]
    return optimize.linprog([0, 0] + [1] * width, rows, [*DATA, *-DATA], bounds=(None, None)).fun


def says_kink(result):
    return any("kink" in text for text in (result.message, *result.notes))


@pytest.mark.parametrize("jac", [None, lambda x: LINE.T @ np.sign(residuals(x))])
def test_least_absolute_deviations_stall_early_and_say_why(jac):
    result = ptr.minimize(lambda x: abs(residuals(x)).sum(), [0, 0], jac=jac)
    assert result.reason == "stalled" and "fun has a kink" in result.message
    assert "Replace abs(e)" in result.notes[-1] and result.nfev < 1500
    assert result.fun == pytest.approx(least_by_a_linear_programme(np.eye(30)), rel=1e-3)


def test_a_maximum(capfd):
    def jac(x):
        worst = abs(residuals(x)).argmax()
        return LINE[worst] * np.sign(residuals(x)[worst])

    result = ptr.minimize(lambda x: abs(residuals(x)).max(), [0, 0], jac=jac, options={"disp": 1})
    assert result.reason == "stalled" and says_kink(result) and result.nit < 150
    assert result.fun == pytest.approx(least_by_a_linear_programme(np.ones((30, 1))), rel=1e-3)
    assert "due to stalled" in capfd.readouterr().out


def test_a_kink_in_a_constraint_is_named():
    rows = {"type": "ineq", "fun": lambda x: [9 - x @ x, 1 - abs(x).sum()]}
    result = ptr.minimize(lambda x: ((x - [3, 0.5]) ** 2).sum(), [0.2, 0.3], constraints=rows)
    assert result.x == pytest.approx([1, 0], abs=1e-2)
    assert result.reason == "stalled" and "row 1 of constraints[0] has a kink" in result.message


def test_a_kink_on_the_way_is_no_obstacle():
    result = ptr.minimize(lambda x: optimize.rosen(x) + 0.1 * max(-x[0], 0), [-1.2, 1])
    assert result.success and not says_kink(result)
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_a_kink_in_the_objective_is_not_blamed_for_inconsistent_constraints():
    rows = optimize.LinearConstraint([[1, 1], [1, 1]], [1, -np.inf], [np.inf, -1])
    result = ptr.minimize(lambda x: abs(x).sum(), [0, 0], constraints=rows)
    assert result.reason == "infeasible" and not says_kink(result)


def jitter(x):
    return np.sin(1e15 * np.sum(x) % 1e3)


@pytest.mark.parametrize(
    ("shape", "kinked"),
    [
        (lambda e, x: abs(e), True),
        (lambda e, x: 1e3 + max(e, 0), True),
        (lambda e, x: 1e-3 * abs(e), True),
        (lambda e, x: sum(abs(e + 1e-5 * k) for k in range(-9, 9)), True),
        (lambda e, x: abs(e) + 1e-12 * jitter(x), True),
        (lambda e, x: math.hypot(e, 1e-8), False),
        (lambda e, x: 1e9 * max(e, 0) ** 2, False),
        (lambda e, x: abs(e) ** 1.5, False),
        (lambda e, x: np.sin(1e6 * e), False),
        (lambda e, x: float(e > 0), False),
        (lambda e, x: 1e-9 * jitter(x), False),
        (lambda e, x: 1e-2 * jitter(x), False),
        (lambda e, x: float(np.float32(1 + e)), False),
        (lambda e, x: math.sqrt(e + 1e-4), False),
    ],
)
def test_only_a_jump_in_the_slope_is_a_kink(shape, kinked):
    box = Box(np.full(2, -np.inf), np.full(2, np.inf))
    for x in np.random.default_rng(1).normal(size=(8, 2)):
        place = x[0] + 2 * x[1] + 3e-5 * jitter(x)

        def fun(x, place=place):
            return shape(x[0] + 2 * x[1] - place, x) + x @ x

        objective = Objective(fun, (), None, None, None, box)
        assert find_kink([objective], x, np.full(2, 1e-3), box) == "fun" * kinked


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: 1e8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        lambda x: optimize.rosen(x) + 1e-3 * jitter(x),
        lambda x: np.hypot(residuals(x), 1e-6).sum(),
    ],
)
def test_a_hard_or_noisy_problem_is_not_taken_for_kinked(fun):
    assert not says_kink(ptr.minimize(fun, [-1.2, 1], options={"maxiter": 250}))


@pytest.mark.parametrize("unit", [1, 1e9])
def test_an_imaginary_part_that_is_rounding_error(unit):
    energy = unit * np.array([[1, 0.3 - 0.7j], [0.3 + 0.7j, -0.5]])

    def expectation(x, operator):
        state = np.array([np.cos(x[0]), np.exp(1j * x[1]) * np.sin(x[0])])
        return state.conj() @ operator @ state

    result = ptr.minimize(expectation, [0.3, 0.2], args=(energy,))
    assert result.success and result.fun == pytest.approx(np.linalg.eigvalsh(energy)[0])
    zero = {"type": "eq", "fun": expectation, "args": (energy,)}
    result = ptr.minimize(lambda x: (x[1] - 1) ** 2, [0.3, 0.2], constraints=zero)
    assert result.success and abs(expectation(result.x, energy)) < 1e-6 * unit


def test_a_true_imaginary_part_is_outside_the_domain():
    result = ptr.minimize(lambda x: x[0] - 0.2 * float(x[0]) ** 0.5, [0.5])
    assert result.success and result.x == pytest.approx([0.01], rel=1e-3)


@pytest.mark.parametrize("jac", [None, "cs", lambda x: [np.exp(x[0]), 2 * x[1], 1]])
@pytest.mark.parametrize("method", [None, "trust-constr"])
def test_a_fixed_variable_has_a_multiplier(jac, method):
    """The least value is exp(p) + (3 - p²)² + 2 for x[0] = p, and the multiplier is its slope."""
    row = {"type": "eq", "fun": lambda x: x[0] ** 2 + x[1] - 3}
    result = ptr.minimize(
        lambda x: np.exp(x[0]) + x[1] ** 2 + x[2],
        [0, 0, 0],
        method=method,
        jac=jac,
        bounds=[(1, 1), (None, None), (2, 2)],
        constraints=row,
    )
    assert result.jac == pytest.approx([np.e, 4, 1], abs=1e-5)
    assert result.bound_multipliers == pytest.approx([8 - np.e, 0, -1], abs=1e-4)
    assert result.get("lagrangian_grad", 0) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("lowest", "slope"), [(0, 3), (1, 0)])
def test_a_function_may_fail_beyond_a_fixed_variable(lowest, slope):
    def fun(x):
        assert lowest <= x[0] <= 1
        return 3 * x[0] + (x[1] - 2) ** 2

    result = ptr.minimize(fun, [1, 0], bounds=[(1, 1), (None, None)])
    assert result.success and result.bound_multipliers == pytest.approx([-slope, 0], abs=1e-6)
    assert any("fixed x[0]" in note for note in result.notes) == (slope == 0)


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP", "trust-constr"])
def test_a_true_answer_stops_the_solve_only_where_it_does_in_scipy(method):
    problem = {"fun": optimize.rosen, "x0": [-1.2, 1], "jac": optimize.rosen_der, "method": method}
    ours, theirs = (
        minimize(**problem, callback=lambda x, *_: True)
        for minimize in (ptr.minimize, optimize.minimize)
    )
    assert (ours.nit > 1) == (theirs.nit > 1) == ours.success
