"""A point passes the stopping test by its own scales, wherever the solve began."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import ptr
from support.known_problems import bowl, convex, far_start
from support.whole_problems import GENERAL, INF, formulas, solved

pytestmark = [pytest.mark.mpi, pytest.mark.spread(one_in=4)]

BRIEFLY = {"max_it": 90, "time_limit": 1.0}  # however it is stopped, the status must be true


def seeds(quick, total):
    return [pytest.param(k, marks=[pytest.mark.slow] * (k >= quick)) for k in range(total)]


def assert_passes_again(model, result, **options):
    with ptr.solve(model, start=result, max_it=0, **options) as again:
        assert again.success and again.objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("seed", seeds(10, 60))
def test_a_far_start_ends_at_the_bottom_which_passes_again(seed):
    problem = bowl(seed)
    model, _ = problem.model(far_start(seed, len(problem.solution)))
    least = pytest.approx(problem.least, abs=1e-6 * problem.factor)
    with ptr.solve(model) as result:
        assert result.success and result.objective == least
        assert_passes_again(model, result)
        with ptr.solve(model, start=result.x) as cold:
            assert cold.success and cold.objective == least


@pytest.mark.parametrize("seed", seeds(1, 6))
@pytest.mark.parametrize(
    "options",
    [*({"method": m} for m in GENERAL[1:]), {"hessian": "lbfgs"}, {"size_switches": "lowered"}],
    ids=str,
)
def test_no_method_claims_less_from_a_far_start(options, seed):
    problem = bowl(100 + seed)
    model, _ = problem.model(far_start(100 + seed, len(problem.solution)))
    with ptr.solve(model, max_it=200, **options) as result:
        assert result.status not in ("infeasible", "unbounded")
        if result.success:
            assert result.objective == pytest.approx(problem.least, abs=1e-6 * problem.factor)
            assert_passes_again(model, result, **options)


def assert_true(result, problem, x):
    """An objective is no more accurate than the sum of its terms."""
    assert result.status in (problem.truth, "iteration_limit", "time_limit", "stalled")
    if result.success:
        rounding = 1e-14 * np.abs(problem.q) @ np.abs(result[x])
        assert result.objective == pytest.approx(problem.least, rel=1e-5, abs=1e-6 + rounding)


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_convex_problems_converge_if_they_have_a_solution(seed):
    problem = convex(seed)
    (model, x), solvable = problem.model(), problem.truth == "converged"
    with ptr.solve(model, **({} if solvable else BRIEFLY)) as result:
        assert_true(result, problem, x)
        assert result.success == solvable
        if solvable:
            assert_passes_again(model, result)
            with ptr.solve(model, start=result.x, max_it=0) as without_multipliers:
                assert without_multipliers.success


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize(("far", "switches"), [(1, "default"), (0, "lowered")])
def test_convex_problems_get_no_wrong_status(far, switches, seed):
    problem = convex(seed)
    model, x = problem.model(far * far_start(seed, len(problem.q)))
    with ptr.solve(model, size_switches=switches, **BRIEFLY) as result:
        assert_true(result, problem, x)
        if result.success:
            assert_passes_again(model, result, size_switches=switches)


def test_an_objective_that_is_rounding_error_is_not_unbounded():
    """It is zero at every feasible point, but for the last bits of its terms."""
    outcome = solved(formulas("x1 - x2", ("x1 - x2",), (1e40, 1e40 * (1 + 4e-16))), max_it=5)
    assert outcome.status != "unbounded"


@pytest.mark.parametrize("far", [1e5, 1e6, 1e8])
def test_a_quartic_from_afar(far):
    outcome = solved(formulas("x1**4 + x1**2 + (x2 - 5)**2", (), (far, 0)))
    assert outcome.success and outcome.x == pytest.approx([0, 5], abs=1e-5)


@pytest.mark.parametrize(("far", "factor"), [(1e6, 1), (1e8, 1), (100, 1e-12)])
def test_the_floor_of_a_narrow_valley_is_no_solution(far, factor):
    whole = formulas("100*(x2 - x1**2)**2 + (1 - x1)**2", (), (far, far**2)).scaled(factor)
    assert not solved(whole, max_it=3).success


def test_a_solution_that_rounding_blurs_still_passes():
    outcome = solved(formulas("(x1 - 1e9)**2 + 2*(x1 - 1e9 - 1)**2 + (x2 - x1/3)**2", (), (0, 0)))
    assert outcome.success and outcome.x[0] - 1e9 == pytest.approx(2 / 3, abs=1e-3)


@pytest.mark.slow
def test_a_row_whose_square_overflows_at_the_start():
    """A diode behind a resistor, started at the supply's voltage."""
    row = "1e-12*(exp(x1/0.025) - 1) - (10 - x1)/1000"
    whole = formulas("0", (row,), (10,))
    outcome = solved(whole)
    assert outcome.success
    assert outcome.x == pytest.approx([brentq(lambda v: whole.c([v])[0], 0, 1)], abs=1e-5)


@pytest.mark.parametrize("shells", [False, True])
@pytest.mark.parametrize(
    ("objective", "rows"),
    [
        ("x1**2 + x2**2", ()),
        ("x1**4 + (x2 - x1)**4", ()),
        ("x1**2 + (x2 - 1)**2", ("x1**2",)),
        ("x1**2 + x2**2", ("x1 - x2**2",)),
        ("(x2 - 1)**2", ("x1**2 + x2 - 1",)),
        ("x1**2 + (x2 - 1)**4", ("x1 - (x2 - 1)**2",)),
    ],
)
def test_functions_that_vanish_with_their_variables_pass_again(objective, rows, shells):
    whole = formulas(objective, rows, (0.7, 0.4))
    first = solved(whole, shells=shells)
    assert first.success and first.objective == pytest.approx(0, abs=1e-8)
    again = solved(replace(whole, start=first.x), shells=shells)
    assert again.success and again.iterations == 0


@pytest.mark.parametrize("start", [0, 3e-12, 1e-7])
@pytest.mark.parametrize(
    ("objective", "rows", "bounds"),
    [
        ("(x1 - 2e-12)**2 + (x2 - 2e-12)**2", (), (-INF, INF)),
        ("0", ("x1*(1 + 1e12*x1) - 6e-12", "x1 - x2"), (0, INF)),
        ("x1 + x2", (), (2e-12, INF)),
    ],
    ids=["objective", "rows", "bounds"],
)
def test_a_tiny_unit_is_not_taken_for_zero(objective, rows, bounds, start):
    outcome = solved(formulas(objective, rows, (start, start), bounds))
    assert outcome.success and outcome.x == pytest.approx([2e-12] * 2, rel=1e-4, abs=0)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_singular_root_at_the_origin_passes_in_any_unit(unit):
    """Powell's example. Newton's method only halves x2 at each step."""
    a, b = f"(x1/{unit})", f"(x2/{unit})"
    whole = formulas("0", (f"{a}**2", f"10*{a}/({a} + 0.1) + 2*{b}**2"), (3 * unit, unit))
    outcome = solved(whole, max_it=60)
    assert outcome.success and outcome.x / unit == pytest.approx([0, 0], abs=1e-3)


def test_variables_near_zero_are_not_taken_to_be_tiny():
    outcome = solved(formulas("x1 + x2**2 + (x3 - 5)**2", ("x1 - x2",), (1e-17, 1e-17, 5)))
    assert outcome.success and outcome.x == pytest.approx([-0.5, -0.5, 5], abs=1e-6)


def test_terms_that_cancel_loosen_the_test_of_no_other_variable():
    whole = formulas("x1 - x2 + x3**2", ("x1 - x2", "x3 + x4 - 1"), (1e9, 1e9, 0.3, 0.7))
    outcome = solved(whole)
    assert outcome.success and outcome.x[2:] == pytest.approx([0, 1], abs=1e-3)


def test_huge_multipliers_excuse_no_residual():
    """The two rows are one, so multipliers can grow without end and cancel to rounding error."""
    model = ptr.Model()
    x = model.variables(2, start=[1.0, 0.0])
    model.minimize(x @ x)
    model.subject_to(x[0] + x[1] == 1, -x[0] - x[1] == -1)
    with ptr.solve(model, max_it=0) as start:
        start.multipliers.set(1e22)
        with ptr.solve(model, "auglag", start=start, max_it=0) as result:
            assert not result.success


def test_risk_parity_by_differences():
    """The objective is tiny and homogeneous, so its gradient does not change along x."""
    random = np.random.default_rng(0)
    returns = (
        random.normal(size=(250, 5)) * [0.3, 0.6, 1, 1.5, 2.5] + random.normal(size=(250, 1)) / 2
    )
    covariance = np.cov(0.01 * returns.T)
    budget = {"type": "eq", "fun": lambda w: sum(w) - 1}
    result = ptr.minimize(
        lambda w: np.var(w * (covariance @ w)),
        [0.2] * 5,
        bounds=[(0, None)] * 5,
        constraints=budget,
    )
    shares = result.x * (covariance @ result.x)
    assert result.success and shares / shares.sum() == pytest.approx(0.2, abs=1e-4)
