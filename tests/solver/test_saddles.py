"""The second-order check beyond the size at which every solution gets it."""

import time
from dataclasses import replace

import numpy as np
import pytest

import ptr
from support.whole_problems import quadratic, solved

pytestmark = pytest.mark.mpi

LARGE = {"size_switches": "lowered"}


def unchecked(result):
    return [note for note in result.notes if "not checked for negative curvature" in note]


def hilltop(n):
    model = ptr.Model()
    x = model.variables(n, lower=-1, upper=1)
    model.maximize(x @ x)
    return model


@pytest.mark.parametrize(
    ("n", "options"), [pytest.param(6000, {}, marks=pytest.mark.slow), (9, LARGE)]
)
def test_a_stationary_start_is_checked_at_any_size(n, options):
    with ptr.solve(hilltop(n), **options) as result:
        assert result.success and result.objective == pytest.approx(n, rel=1e-6)


@pytest.mark.parametrize("most", [0, 1])
def test_a_limit_does_not_make_a_saddle_a_solution(most):
    with ptr.solve(hilltop(9), max_it=most, **LARGE) as result:
        assert result.status == "iteration_limit"


@pytest.mark.parametrize("method", ["sqp", "auglag"])
def test_variables_that_no_gradient_moves_are_checked(method):
    model = ptr.Model()
    x, t = model.variables(3), model.variables()
    model.minimize(np.sum((x**2 - 1) ** 2) + (t - 1) ** 2)
    with ptr.solve(model, method, **LARGE) as result:
        assert result.success and result.objective == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "noted"),
    [({}, False), (LARGE, True), (LARGE | {"second_order": "yes"}, False)],
)
def test_a_note_tells_of_a_check_that_was_left_out(options, noted):
    outcome = solved(quadratic(np.diag([1.0, 2, 3]), np.ones(3)), "sqp", **options)
    assert outcome.success and bool(unchecked(outcome)) == noted


@pytest.mark.slow
def test_a_check_that_the_time_limit_ends_is_no_success():
    model = quadratic(np.diag(np.geomspace(1e-4, 1, 80)), np.zeros(80))

    def slowly(x, sigma, y):
        time.sleep(0.05)
        return model.h(x, sigma, y)

    outcome = solved(replace(model, h=slowly), shells=True, time_limit=0)
    assert outcome.status == "time_limit" and unchecked(outcome)
