"""The barrier problem is a problem like any other."""

import numpy as np
import pytest

from ptr.model.reformulations.barrier import BarrierProblem
from support.petsc_objects import gather, put
from support.whole_problems import INF, bench, formulas

pytestmark = pytest.mark.mpi


def test_its_value_and_gradient_follow_the_parameter():
    with bench(formulas("x1**2 + x2", (), (1, 3), ((0, 1), (5, 4)))) as made:
        barrier = made.keep(BarrierProblem(made.nlp))
        point = barrier.adopt(made.point, made)
        barrier.set_parameter(0.5, point)
        assert point.f == pytest.approx(4 - 0.5 * np.log(1 * 4 * 2 * 1))
        assert gather(point.g) == pytest.approx([2 - 0.5 + 0.5 / 4, 1 - 0.5 / 2 + 0.5])
        assert barrier.bounds is None and point.inner.f == 4
        barrier.confine(put(np.array([0.0, 9.0]), point.x))
        assert 0 < gather(point.x)[0] < 1e-300 and 4 - 1e-14 < gather(point.x)[1] < 4


@pytest.mark.parametrize(("slack", "violation"), [(1.0, 0.0), (7.0, 3.0)])
def test_a_slack_is_reset_only_further_inside(slack, violation):
    with bench(formulas("x1", ("x1**2",), (2,), limits=(0, INF))) as made:
        barrier = made.keep(BarrierProblem(made.nlp))
        point = barrier.adopt(made.point, made)
        point.x.array[made.nlp.slacks] = slack
        assert barrier.evaluate(point) and point.violation == violation
