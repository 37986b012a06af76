"""Checkpoints that a release wrote must keep opening. Never write the stored ones again.

Each was written after three iterations. A new format adds a folder beside them.
"""

from pathlib import Path

import pytest

import ptr

pytestmark = pytest.mark.mpi

STORED = sorted(Path(__file__).parents[1].glob("checkpoints/version-*/*"))


def hock_schittkowski(method):
    """Problem 71, or problem 40 for a method without inequalities, and the published optimum."""
    model = ptr.Model()
    if method in ("sqp", "etr", "vardi"):
        x = model.variables(4, start=2.0)
        model.minimize(-x[0] * x[1] * x[2] * x[3])
        model.subject_to(x[0] ** 3 + x[1] ** 2 == 1, x[0] ** 2 * x[3] == x[2], x[3] ** 2 == x[1])
        return model, -0.25
    x = model.variables(4, start=[1, 5, 5, 1], lower=1, upper=5)
    model.minimize(x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    model.subject_to(x[0] * x[1] * x[2] * x[3] >= 25, ptr.sum(x**2) == 40)
    return model, 17.0140173


def test_some_are_stored():
    assert len(STORED) >= 14


@pytest.mark.parametrize("folder", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_checkpoint_goes_on_to_the_solution(folder):
    method, hessian = folder.name.split("+")
    model, optimum = hock_schittkowski(method)
    with ptr.solve(model, method, hessian=hessian, restart=folder) as result:
        assert result.success
        assert result.objective == pytest.approx(optimum, rel=1e-5)
        assert [row.iteration for row in result.history[:5]] == [0, 1, 2, 3, 4]


def test_the_elements_of_version_1_get_their_own_matrices():
    """The objectives are those with which that release goes on from its checkpoint."""
    folder = Path(__file__).parents[1] / "checkpoints/version-1/auglag+partitioned-sr1"
    model, _ = hock_schittkowski("auglag")
    with ptr.solve(model, "auglag", hessian="partitioned-sr1", restart=folder) as result:
        objectives = [row.objective for row in result.history[4:7]]
    assert objectives == pytest.approx([17.12291862866859, 17.048626703632006, 16.981390383967167])


def in_loops(stages=40):
    """The least of x^2 + u^2 over a chain of nonlinear stages, each a row of its own."""
    model = ptr.Model()
    x, u = model.variables(stages + 1, start=0.5), model.variables(stages)
    model.fix(x[0], 1.0)
    for k in range(stages):
        model.subject_to(x[k + 1] == x[k] + (x[k] ** 2 - u[k]) / stages)
    model.minimize(sum(x[k] ** 2 + u[k] ** 2 for k in range(stages)) / stages)
    return model


@pytest.mark.slow
def test_a_model_in_loops_goes_on_from_a_checkpoint_that_was_written_in_terms(shared_path):
    folder = Path(__file__).parents[1] / "checkpoints/loops-version-2"
    options = {"method": "auglag", "hessian": "partitioned-sr1"}
    with ptr.solve(in_loops(), restart=folder, checkpoint=shared_path, max_it=5, **options) as part:
        assert part.iterations == 5
    with (
        ptr.solve(in_loops(), restart=shared_path, **options) as rest,
        ptr.solve(in_loops()) as new,
    ):
        assert rest.success and rest.objective == pytest.approx(new.objective, rel=1e-5)
