import numpy as np
import pytest
from mpi4py import MPI

import ptr
from ptr import problems
from ptr.hessians.partitioned import partitioned
from ptr.runtime.vectors import gather, scatter
from support.compiled_models import compiled, dense, evaluate

pytestmark = pytest.mark.mpi


def quadratic(comm=None):
    """Convex, concave and indefinite elements, some with a fixed argument."""
    model = ptr.Model(comm)
    x, t = model.variables(7), model.variables()
    model.fix(x[0], 2)
    i = np.array([5, 1, 0, 6])
    model.minimize(ptr.sum((x[1:] - 2 * x[:-1]) ** 2) + ptr.sum(x[i] * x[i - 2]))
    model.subject_to(t * x[1:] - 3 * x[:-1] ** 2 == x[1:])
    return model


def visit(problem, update, points, weights=None):
    x = problem.start.duplicate()
    y = problem.jacobian_matrix.createVecLeft() if problem.constraints else None
    if y is not None:
        scatter(weights, y)
    for point in points:
        scatter(point, x)
        update.hessian(x, 0.7, y, problem.hessian_matrix)
    x.destroy()
    if y is not None:
        y.destroy()
    return dense(problem.hessian_matrix)


POINTS, WEIGHTS = np.random.default_rng(0).normal(size=(6, 7)), np.arange(6) - 2.5


def test_sr1_finds_quadratic_elements_in_as_many_steps_as_they_have_arguments():
    with compiled(quadratic()) as problem, partitioned(problem, "sr1") as update:
        assert not visit(problem, update, POINTS[:1], WEIGHTS).any()
        found = visit(problem, update, POINTS[1:3], WEIGHTS)
        exact = evaluate(problem, POINTS[0], 0.7, WEIGHTS)[-1]
    np.testing.assert_allclose(found, exact, atol=1e-9)


@pytest.mark.parametrize("kind", ["sr1", "bfgs"])
def test_the_secant_equation_holds_for_any_multipliers(kind):
    points = np.random.default_rng(1).normal(size=(4, 15))
    with compiled(problems.build("DTOC4", 6)) as problem, partitioned(problem, kind) as update:
        visit(problem, update, points, np.ones(10))
        weights = np.arange(10.0) - 3
        found = visit(problem, update, points[-1:], weights)
        old, new = (evaluate(problem, point, 0.7, weights) for point in points[-2:])
    change = 0.7 * (new[1] - old[1]) + weights @ (new[3] - old[3])
    np.testing.assert_allclose(found @ (points[-1] - points[-2]), change, atol=1e-9)


def test_bfgs_keeps_convex_elements_definite():
    points = np.random.default_rng(2).normal(size=(5, 9))
    with compiled(problems.build("MINSURF", 5)) as problem, partitioned(problem, "bfgs") as update:
        assert np.linalg.eigvalsh(visit(problem, update, points)).min() > 0


@pytest.mark.parametrize("kind", ["sr1", "bfgs"])
@pytest.mark.filterwarnings("error")
def test_an_undefined_gradient_is_skipped(kind):
    model = ptr.Model()
    model.minimize(ptr.sum(model.variables(2) ** 1.5))
    with compiled(model) as problem, partitioned(problem, kind) as update:
        found = visit(problem, update, np.array([[1.0, 1.0], [4.0, 4.0], [-1.0, 9.0]]))
    np.testing.assert_allclose(found, 0.7 * np.diag([1.5 / 3, 1.5 / 5]))


@pytest.mark.parametrize("done", [0, 2])
def test_a_state_saved_on_one_rank_continues_on_several(done):
    with compiled(quadratic(MPI.COMM_SELF)) as problem, partitioned(problem, "bfgs") as update:
        visit(problem, update, POINTS[:done], WEIGHTS)
        saved = {name: gather(vector) for name, vector in update.vectors().items()}
        expected = visit(problem, update, POINTS[done:], WEIGHTS)
    with compiled(quadratic()) as problem, partitioned(problem, "bfgs") as update:
        update.restore(lambda name, vector: scatter(saved[name], vector))
        found = visit(problem, update, POINTS[done:], WEIGHTS)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_other_problems_are_refused():
    with compiled(quadratic()) as problem, pytest.raises(ptr.InputError, match="Model"):
        partitioned(ptr.Problem(problem.start), "sr1")
