"""Quasi-Newton updates and differences, against the textbook and exact Hessians."""

from dataclasses import replace

import numpy as np
import pytest

from ptr.hessians.choice import make_hessian
from support.petsc_objects import gather, put
from support.whole_problems import INF, WORLD, bench, formulas, nearest, quadratic

pytestmark = pytest.mark.mpi


def secant_matrix(kind, hessian, steps, damped=True, **options):
    with bench(quadratic(hessian, np.zeros(len(hessian))), **options) as made:
        secant = made.keep(make_hessian(kind, made.nlp, made.user, damped=damped))
        point, y = made.point, made.y()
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


@pytest.mark.parametrize("kind", ["lbfgs", "bfgs"])
def test_undamped_bfgs_skips_negative_curvature(kind):
    assert secant_matrix(kind, -CONVEX, STEPS[:3], damped=False) == pytest.approx(np.eye(4))
