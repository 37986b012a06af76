"""Problems with no feasible point strictly inside their bounds."""

import numpy as np
import pytest

import ptr

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("slope", [1.0, -4.0])
def test_a_row_that_pins_a_variable_to_its_bound_keeps_its_multiplier(slope):
    model = ptr.Model()
    v = model.variables(6, start=1.0, lower=0)
    at_rest = model.subject_to(slope * v[0] == 0)
    limit = model.subject_to(2 * v[5] <= 3)
    model.minimize(ptr.sum((v - 2) ** 2))
    with ptr.solve(model) as result:
        assert result.success and result[v][0] == 0
        assert result[v] == pytest.approx([0, 2, 2, 2, 2, 1.5], abs=1e-5)
        assert result.multiplier(at_rest) == pytest.approx(4 / slope, rel=1e-5)
        assert result.multiplier(limit) == pytest.approx(0.5, rel=1e-4)


def test_rows_that_contradict_a_bound_are_named():
    model = ptr.Model()
    v = model.variables(3, lower=0)
    model.subject_to(v[1] == -1, name="backwards")
    model.minimize(ptr.sum(v))
    with ptr.solve(model) as result:
        assert result.status == "infeasible" and result.most_violated[0][0].startswith("backwards")


@pytest.mark.parametrize("pairs", [1, 12])
def test_complementarity_rows(pairs):
    """Of each pair, the one that gains less from leaving zero stays there."""
    model, gain = ptr.Model(), 2 + np.arange(pairs) / 4
    a, b = model.variables(pairs, start=1.0, lower=0), model.variables(pairs, start=0.2, lower=0)
    model.subject_to(a * b <= 0)
    model.minimize(ptr.sum((a - gain) ** 2 + (b - 0.5) ** 2))
    with ptr.solve(model) as result:
        assert result.success and result.objective == pytest.approx(pairs / 4, rel=1e-5)


@pytest.mark.slow
def test_a_ball_that_bounces_by_complementarity():
    """It falls onto a floor without rebound. A simulation of the same scheme gives its path."""
    steps, h, model = 30, 0.05, ptr.Model()
    height = model.variables(steps + 1, start=1.0, lower=0)
    speed, push = model.variables(steps + 1), model.variables(steps, start=1.0, lower=0)
    model.subject_to(height[0] == 1, speed[0] == 0, height[1:] == height[:-1] + h * speed[1:])
    model.subject_to(speed[1:] == speed[:-1] + h * (push - 9.81), push * height[1:] <= 0)
    model.minimize(-ptr.sum(height))
    path = np.maximum(1 - 9.81 * h**2 * np.cumsum(np.arange(steps + 1)), 0)
    with ptr.solve(model) as result:
        assert result.success and result[height] == pytest.approx(path, abs=1e-4)


@pytest.mark.slow
def test_a_least_time_transfer_against_dry_friction():
    """Friction opposes the motion by complementarity. Full thrust, then full braking, is best."""
    steps, thrust, friction, model = 24, 30.0, 10.0, ptr.Model()
    x = model.variables(steps + 1, start=np.linspace(0, 1, steps + 1))
    v, u = (
        model.variables(steps + 1, start=1.0),
        model.variables(steps, lower=-thrust, upper=thrust),
    )
    drag = model.variables(steps, start=friction, lower=-friction, upper=friction)
    ahead, back = (model.variables(steps, start=start, lower=0) for start in (1.0, 0.0))
    h = model.variables(start=0.05, lower=0, upper=1)
    model.subject_to(x[0] == 0, v[0] == 0, x[-1] == 1, v[-1] == 0, v[1:] == ahead - back)
    model.subject_to((x[1:] - x[:-1]) / h == v[1:], (v[1:] - v[:-1]) / h == u - drag)
    model.subject_to(ahead * (friction - drag) <= 0, back * (friction + drag) <= 0)
    model.minimize(h)
    least = np.sqrt(2 / (thrust - friction) + 2 / (thrust + friction))
    with ptr.solve(model) as result:
        assert result.success and steps * result.objective == pytest.approx(least, rel=1e-3)
