"""The primal-dual step's answers to a shifted Hessian."""

import numpy as np
import pytest
from scipy import sparse

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.curvature import Curvature
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.steps.primal_dual.inertia_correction import InertiaCorrection
from ptr.steps.primal_dual.step import Linearisation, PrimalDualStep
from support.petsc_objects import gather
from support.whole_problems import HAS_MUMPS, bench, chain, quadratic


@pytest.mark.mpi
@pytest.mark.skipif(not HAS_MUMPS, reason="needs the inertia")
def test_tangential_multipliers_are_free_of_the_shift_times_the_violation():
    hessian, rows, slopes = -2.0 * sparse.identity(7, format="csr"), chain(3, 7), np.arange(7.0)
    with bench(quadratic(hessian, slopes, rows, right=100.0)) as made:
        barrier, none = made.keep(BarrierProblem(made.nlp)), np.zeros(0)
        barrier.adopt(made.point, made)
        step, tangential = made.keep(PrimalDualStep(barrier)), made.y()
        step.load(made.point, Curvature(made.matrix(hessian)), relaxed=False)
        assert step.factor(Linearisation(made.point.g, made.point.c, none, none))
        assert step.shift > 2 and step.solve(0.1, 0.99)
        assert step.tangential_multipliers(tangential)
        # With a multiple of the identity for W, they are the least-squares multipliers.
        fitted = np.linalg.lstsq(rows.T.toarray(), -slopes, rcond=None)[0]
        assert gather(tangential) == pytest.approx(fitted)
        runaway = (step.shift - 2) * np.linalg.solve((rows @ rows.T).toarray(), np.full(3, -100.0))
        assert gather(step.dy) == pytest.approx(fitted + runaway)


def shifts_for(needs, *, fading):
    correction, shifts = InertiaCorrection(2, 1, enabled=True), []
    for need in needs:
        shifts.append(
            correction.search(
                lambda shift, _, need=need: Inertia.RIGHT if shift > need else Inertia.INDEFINITE
            )
        )
        if fading:
            correction.fade()
    return np.array(shifts)


def test_a_fading_shift_follows_a_need_that_falls_fast_and_never_undercuts_it():
    falling, steady = 0.5 * 0.05 ** np.arange(6), np.full(6, 0.5)
    assert shifts_for(falling, fading=False)[-1] > 1e3 * falling[-1]
    for needs in (falling, steady):
        ratios = shifts_for(needs, fading=True) / needs
        assert ratios.min() > 1 and ratios.max() <= 8
