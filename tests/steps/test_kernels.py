"""Steps, rules and Hessians, on cases small enough to check by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ptr.globalisation import filter, merit, radius
from ptr.hessians.choice import make_hessian
from ptr.linalg.backends.metric import Metric
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from ptr.runtime.options import Options
from ptr.steps.bound_constrained.step import BoundedStep, room
from ptr.steps.composite.normal import NormalStep
from ptr.steps.composite.step import Step
from ptr.steps.more_sorensen import MoreSorensen
from ptr.steps.steihaug import Steihaug, Stop, Subproblem
from support.petsc_objects import gather, put
from support.whole_problems import INF, WORLD, bench, formulas, nearest, quadratic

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
        put(np.array(gradient), cg.residual)
        model = replace(Subproblem(product, space, 1e-10, 10), **changes)
        assert cg.solve(model, size, step) is stop
        assert gather(step) == pytest.approx(expected)
        assert cg.decrease == pytest.approx(-model_value(diagonal, gradient, np.array(expected)))


def test_steihaug_stays_in_the_null_space():
    with bench(nearest(np.zeros(3), np.ones((1, 3)))) as made:
        cg, space, step = made.keep(Steihaug(made.nlp)), made.keep(Fallbacks(made.nlp)), made.x()
        space.prepare(made.nlp.jacobian)
        put(np.array([-2.0, 0, 0]), cg.residual)
        model = Subproblem(made.matrix(np.diag([1, 2, 2])).mult, space, 1e-10, 10)
        assert cg.solve(model, 9, step) is Stop.SOLVED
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
        normal.prepare(nlp.jacobian, made.point.c, 1e-10)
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
        search = MoreSorensen(made.nlp, factor, lambda b, out: put(gather(b) / shifted, out))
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
        steps.model.set(made.point.g, Curvature(made.matrix(np.diag(diagonal))), 1.0, None)
        steps.prepare(made.point.x)
        steps._cauchy(room(made.nlp, made.point.x), 10.0)
        assert gather(steps.d) == pytest.approx(cauchy)
        decrease = steps.compute(10.0, 1e-10)
        assert gather(steps.d) == pytest.approx(best)
        assert decrease == pytest.approx(-model_value(diagonal, gradient, np.array(best)))


def test_the_filter():
    entries = [[1.0, 5.0], [3.0, 2.0]]
    assert all(filter.acceptable(entries, *pair) for pair in [(0.5, 9), (2, 4), (9, 1)])
    assert not any(filter.acceptable(entries, *pair) for pair in [(2, 6), (4, 3), (1, 5)])
    assert not filter.acceptable(entries, 1 - 1e-6, 5 - 1e-6)
    filter.add(entries, 2.0, 1.0)
    assert entries == [[1, 5], [2, 1]]


def test_radius_rules():
    assert [radius.expand(4, 3, ratio, 10) for ratio in (0.95, 0.5, 0.1)] == [30, 6, 4]
    assert radius.expand(4, 0.01, 1.0, 10) == 4
    shrunk = [radius.contract(1, ratio, 0.1) for ratio in (0.0, -2.0, -99.0, -INF, np.nan)]
    assert shrunk == pytest.approx([0.5, 0.3, 0.1, 0.1, 0.1])
    assert [radius.earned_growth(g, 10, rejected=False) for g in (2, 8)] == [4, 10]
    assert radius.earned_growth(8, 10, rejected=True) == 2


@pytest.mark.parametrize(
    ("rule", "old", "change", "normal", "expected"),
    [
        ("simple", 1, 14, 1, 7.1),
        ("simple", 50, 14, 0, 50),
        ("heuristic", 3, 14, 1, 15),  # it keeps rising, so it jumps
        ("heuristic", 50, 14, 1, 50),
        ("heuristic", 50, 14, 0, 7.1),  # near feasibility it may fall
        ("adaptive", 1, 14, 1, 10),
        ("adaptive", 20, 14, 1, 20),
        ("adaptive", 1000, 14, 1, 100),
        ("adaptive", 1, -14, 1, 2.2),
    ],
)
def test_penalty_rules(rule, old, change, normal, expected):
    step = Step(1.0, normal, 1.0, change, progress=2.0, limited=False)
    memory = merit.PenaltyRule(penalty=2.0, violation=1e-3, steps_since_rejection=0)
    current = SimpleNamespace(penalty=old, radius=1.0)
    with bench(nearest(np.zeros(1), np.eye(1), 1e-3)) as made:
        penalty = memory.choose(Options(penalty_rule=rule), current, made.point, step, 2.0)
    assert penalty == pytest.approx(expected)


def test_the_ratio_tends_to_one_in_the_noise():
    assert merit.reduction_ratio(1.0, 4.0, 0.0) == 0.25
    assert merit.reduction_ratio(-1e-20, 1e-20, 1e-15) == pytest.approx(1, abs=1e-4)
    assert merit.reduction_ratio(-1.0, -1.0, 0.0) == -INF


def secant_matrix(kind, hessian, steps, **options):
    with bench(quadratic(hessian, np.zeros(len(hessian))), **options) as made:
        secant, point, y = made.keep(make_hessian(kind, made.nlp, made.user)), made.point, made.y()
        secant.anchor(point, y)
        for x in np.cumsum(steps, axis=0):
            put(x, point.x)
            assert made.nlp.evaluate(point) and made.nlp.differentiate(point)
            secant.moved(point, y)
        return made.entries(secant.at(point, y).mult)


CONVEX = np.diag([2.0, 3, 4, 5]) + 0.3
STEPS = np.random.default_rng(3).normal(size=(5, 4))


@pytest.mark.parametrize(("kind", "pairs"), [("lbfgs", 20), ("lbfgs", 2), ("bfgs", 20)])
def test_bfgs_matches_the_textbook_recursion(kind, pairs):
    """L-BFGS starts from y'y / s'y of the last pair, and BFGS from s'y / s's of the first."""
    s = STEPS[-1 if kind == "lbfgs" else 0]
    change = CONVEX @ s
    scale = change @ change / (s @ change) if kind == "lbfgs" else s @ change / (s @ s)
    expected = scale * np.eye(4)
    for s in STEPS[-pairs:]:
        change, image = CONVEX @ s, expected @ s
        expected += np.outer(change, change) / (s @ change) - np.outer(image, image) / (s @ image)
    assert secant_matrix(kind, CONVEX, STEPS, lbfgs_pairs=pairs) == pytest.approx(expected)


def test_sr1_recovers_an_indefinite_quadratic():
    hessian = CONVEX - 3.5 * np.eye(4)
    assert secant_matrix("sr1", hessian, STEPS) == pytest.approx(hessian)


@pytest.mark.parametrize("kind", ["lbfgs", "bfgs"])
def test_damping_keeps_bfgs_definite(kind):
    assert np.linalg.eigvalsh(secant_matrix(kind, -CONVEX, STEPS[:3])).min() > 0


@pytest.mark.parametrize("shells", [False, True])
def test_differences_at_bounds(shells):
    whole = formulas(
        *("exp(x1*x2) + x3**3*x4", ("x1*x3**2 + sin(x4)",), (0, 1, 0.5, 2)),
        ((0, 0, 0.5, -INF), (1, 1, 0.501, INF)),
    )
    with bench(whole, shells=shells, hessian="differences") as made:
        hessian = made.keep(make_hessian("differences", made.nlp, made.user))
        found = made.entries(hessian.at(made.point, made.y(3.0), 2.0).mult)
        assert found == pytest.approx(whole.h(whole.start, 2.0, [3.0]), abs=1e-4)
        image = made.y()
        made.nlp.jacobian.mult(made.x(1.0), image)
        assert gather(image) == pytest.approx(whole.j(whole.start).sum(axis=1), rel=1e-14)


def test_a_difference_product_goes_both_ways_from_a_corner():
    n = 400
    corner, v = np.arange(n) % 2 * 1.0, np.cos(np.arange(n))
    whole = nearest(np.zeros(n), bounds=(0, 1))
    with bench(replace(whole, start=corner, g=np.exp), lopsided=WORLD.size > 2) as made:
        hessian, out = made.keep(make_hessian("differences", made.nlp, made.user)), made.x()
        hessian.at(made.point, made.y()).mult(made.x(v), out)
        assert gather(out) == pytest.approx(np.exp(corner) * v, abs=1e-6)
        assert made.nlp.run.counts["gradients"] == 3
