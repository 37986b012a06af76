"""Steps, on cases small enough to check by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.metric import Metric
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from ptr.steps.bound_constrained.step import BoundedStep, room
from ptr.steps.composite.accuracy import Accuracy, as_published
from ptr.steps.composite.normal import NormalStep
from ptr.steps.more_sorensen import MoreSorensen
from ptr.steps.primal_dual.inertia_correction import InertiaCorrection
from ptr.steps.steihaug import Steihaug, Stop, Subproblem
from support.petsc_objects import gather, put
from support.whole_problems import INF, bench, nearest, quadratic

pytestmark = pytest.mark.mpi


def model_value(diagonal, gradient, d):
    return d @ (gradient + 0.5 * np.multiply(diagonal, d))


def leaves_box(step):
    return gather(step).max() > 0.4


# With H = diag(1, 3) and g = -(1, 1), the iterates are (1/2, 1/2) and (1, 1/3).
@pytest.mark.parametrize(
    ("diagonal", "gradient", "size", "changes", "stop", "expected"),
    [
        ((1, 3), (-1, -1), 9, {}, Stop.SOLVED, (1, 1 / 3)),
        ((1, 3), (0, 0), 9, {}, Stop.SOLVED, (0, 0)),
        ((1, 3), (-1, -1), 9, {"rtol": 0.6}, Stop.SOLVED, (0.5, 0.5)),
        ((1, 3), (-1, -1), 9, {"rtol": 0.6, "patience": 2}, Stop.SOLVED, (1, 1 / 3)),
        ((1, 3), (-1, -1), 0.02**0.5, {}, Stop.BOUNDARY, (0.1, 0.1)),
        ((1, 3), (-1, -1), 0.8**0.5, {}, Stop.BOUNDARY, (0.8, 0.4)),
        ((1, -3), (-3, -4), 10, {}, Stop.NEGATIVE_CURVATURE, (6, 8)),
        ((0, 0), (-3, -4), 10, {}, Stop.NEGATIVE_CURVATURE, (6, 8)),
        ((1, 3), (-1, -1), 9, {"outside": leaves_box}, Stop.LEFT_BOX, (0.5, 0.5)),
        ((1, 3), (-1, -1), 9, {"limit": 1}, Stop.LIMIT, (0.5, 0.5)),
    ],
)
def test_each_way_that_steihaug_stops(diagonal, gradient, size, changes, stop, expected):
    with bench(nearest(np.zeros(2))) as made:
        cg, step = made.keep(Steihaug(made.nlp)), made.x()
        product, space = made.matrix(np.diag(diagonal)).mult, made.keep(Fallbacks(made.nlp))
        model = replace(Subproblem(product, space, 1e-10, 10), **changes)
        assert cg.solve(model, made.x(gradient), size, step) is stop
        assert gather(step) == pytest.approx(expected)
        assert cg.decrease == pytest.approx(-model_value(diagonal, gradient, np.array(expected)))


def test_steihaug_stays_in_the_null_space():
    with bench(nearest(np.zeros(3), np.ones((1, 3)))) as made:
        cg, space, step = made.keep(Steihaug(made.nlp)), made.keep(Fallbacks(made.nlp)), made.x()
        space.prepare(made.nlp.jacobian)
        model = Subproblem(made.matrix(np.diag([1, 2, 2])).mult, space, 1e-10, 10)
        assert cg.solve(model, made.x([-2.0, 0, 0]), 9, step) is Stop.SOLVED
        assert gather(step) == pytest.approx([1, -0.5, -0.5])


# J'J = diag(1, 3) and J'c = -(1, 1), as above. Levenberg's shift of 1 gives (1/2, 1/4).
@pytest.mark.parametrize(
    ("kind", "size", "expected"),
    [
        *((kind, 9, (1, 1 / 3)) for kind in ("dogleg", "steihaug", "levenberg")),
        *((kind, 0.02**0.5, (0.1, 0.1)) for kind in ("dogleg", "steihaug")),
        *((kind, 0.8**0.5, (0.8, 0.4)) for kind in ("dogleg", "steihaug")),
        ("levenberg", 5**0.5 / 4, (0.5, 0.25)),
    ],
)
def test_normal_steps(kind, size, expected):
    whole = nearest(np.zeros(2), np.diag([1, 3**0.5]), np.array([1, 3**-0.5]))
    with bench(whole, normal_step=kind) as made:
        nlp, step = made.nlp, made.x()
        backend, metric, cg = (made.keep(part(nlp)) for part in (Fallbacks, Metric, Steihaug))
        normal = made.keep(NormalStep(nlp, backend, metric, cg))
        backend.prepare(nlp.jacobian)
        normal.prepare(nlp.jacobian, made.point.c, Accuracy(1e-10, 1e-10, 1e-10))
        assert normal.compute(size, None, step) == pytest.approx(np.hypot(*expected), rel=2e-3)
        assert gather(step) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("diagonal", "gradient", "size", "best"),
    [
        ((1, 3), (-1, -1), 9, (1, 1 / 3)),
        ((1, 3), (-1, -1), 5**0.5 / 4, (0.5, 0.25)),
        ((-1, 1), (-3, -12), 5, (3, 4)),
        ((-1, 1), (0, -6), 5, (4, 3)),
        ((-1, 1), (0, 0), 5, (5, 0)),
        ((0, 1), (0, -1), 5, (0, 1)),
    ],
    ids=["inside", "boundary", "indefinite", "hard case", "saddle", "singular"],
)
def test_more_sorensen_comes_near_the_least_value(diagonal, gradient, size, best):
    shifted = np.zeros(2)

    def factor(shift):
        shifted[:] = np.add(diagonal, shift)
        return shifted.min() > 0

    with bench(nearest(np.zeros(2))) as made:
        search = MoreSorensen(made.nlp, factor, lambda b, out, rough: put(gather(b) / shifted, out))
        step = made.x()
        assert made.keep(search).solve(made.x(gradient), size, step)
        d, least = gather(step), model_value(diagonal, gradient, np.array(best))
    assert np.linalg.norm(d) <= size * (1 + 1e-12)
    assert model_value(diagonal, gradient, d) <= 0.81 * least  # the radius may be missed by a tenth


@pytest.mark.parametrize("subproblem", ["auto", "cg"])
@pytest.mark.parametrize(
    ("diagonal", "upper", "cauchy", "best"),
    [
        ((1, 3, 1), (INF, INF, 1), (0.5, 0.5, 0), (1, 1 / 3, 0)),
        ((1, 3, 1), (INF, 0.25, 1), (0.5, 0.25, 0), (1, 0.25, 0)),
        ((1, 3, 1), (INF, 0.4, 1), (0.5, 0.4, 0), (1, 1 / 3, 0)),
        ((-1, -1, 1), (1, 2, 1), (1, 2, 0), (1, 2, 0)),
    ],
    ids=["free", "bent", "released", "corner"],
)
def test_the_cauchy_point_and_the_step_beyond_it(diagonal, upper, cauchy, best, subproblem):
    gradient = np.array([-1.0, -1, 1])
    whole = quadratic(np.diag(diagonal), gradient, bounds=(0, upper))
    with bench(whole, subproblem=subproblem) as made:
        steps = made.keep(BoundedStep(made.nlp))
        curvature = Curvature(made.matrix(np.diag(diagonal)))
        steps.prepare(made.point.x, made.point.g, curvature, 1.0, None)
        steps._cauchy(room(made.nlp, made.point.x), 10.0)
        assert gather(steps.d) == pytest.approx(cauchy)
        decrease = steps.compute(10.0, 1e-10)
        assert gather(steps.d) == pytest.approx(best)
        assert decrease == pytest.approx(-model_value(diagonal, gradient, np.array(best)))


@pytest.mark.parametrize(("published", "expected"), [(False, (1e-3, 0)), (True, (0.5, 0.5))])
def test_a_spoilt_newton_step_gives_way_to_the_cauchy_step(published, expected):
    whole = nearest(np.zeros(2), np.diag([1, 3**0.5]), np.array([1, 3**-0.5]))
    spoilt = SimpleNamespace(newton=lambda c, step, rtol: put(np.array([1e-3, 0]), step))
    with bench(whole, normal_step="dogleg") as made:
        nlp, step = made.nlp, made.x()
        normal = made.keep(NormalStep(nlp, spoilt, Metric(nlp), made.keep(Steihaug(nlp))))
        normal.prepare(nlp.jacobian, made.point.c, Accuracy(0.1, 0.1, 0.1, published))
        normal.compute(9.0, None, step)
        assert gather(step) == pytest.approx(expected)


@pytest.mark.parametrize(("size", "residual"), [(50, 1e-7), (0.5, 5e-8), (1e-3, 1e-8)])
def test_the_corrections_tolerance_is_that_of_section_4_9(size, residual):
    assert as_published(1.0).correction(size) * size == pytest.approx(residual)


def test_inertia_correction_grows_the_shift_and_remembers_it():
    tried, correction = [], InertiaCorrection(4, 1, enabled=True)

    def factor(shift, regularisation):
        tried.append(shift)
        return Inertia.RIGHT if shift >= 0.5 else Inertia.INDEFINITE

    assert correction.search(factor) == pytest.approx(1) and correction.search(factor) > 0.5
    assert tried == pytest.approx([0, 1e-4, 1e-2, 1, 0, 1 / 3, 8 / 3])
    assert InertiaCorrection(4, 1, enabled=False).search(factor) is None


def test_dependent_rows_are_regularised_before_any_shift():
    def factor(shift, regularisation):
        return Inertia.RIGHT if regularisation else Inertia.SINGULAR

    assert InertiaCorrection(4, 2, enabled=False).search(factor) == 0
