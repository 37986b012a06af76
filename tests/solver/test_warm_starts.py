"""Solving a bounded control problem again, as a predictive controller does."""

import pytest

import ptr

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("change", ["data", "shift"])
@pytest.mark.parametrize("stages", [100, 2000])
def test_a_warm_start_takes_a_third_of_the_iterations_or_two(stages, change):
    """Van der Pol's oscillator, with limits on its control and on a state."""
    model, h = ptr.Model(), 5 / stages
    p, q = model.variables(stages + 1, lower=-0.4), model.variables(stages + 1)
    u = model.variables(stages, lower=-0.3, upper=1)
    model.subject_to(p[1:] == (p + h * ((1 - q**2) * p - q))[:-1] + h * u)
    model.subject_to(q[1:] == (q + h * p)[:-1])
    model.minimize(h * ptr.sum(u**2 + (p**2 + q**2)[1:]))
    model.fix(p[0], 0.0)
    model.fix(q[0], 1.0)
    with ptr.solve(model) as earlier:
        model.fix(p[0], earlier[p][1] if change == "shift" else 0.0)
        model.fix(q[0], earlier[q][1] if change == "shift" else 1.01)
        with ptr.solve(model) as cold, ptr.solve(model, start=earlier) as warm:
            assert warm.success and warm.objective == pytest.approx(cold.objective, rel=1e-6)
            # The first Newton step leaves the square of the change, so two are the least.
            assert warm.iterations <= max(cold.iterations / 3, 2)
