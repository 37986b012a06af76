"""The ingredients that look at points, on problems of one or two variables."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.line_search import LineSearch, LineSearchSettings
from ptr.globalisation.penalty import Penalty
from ptr.globalisation.relaxation import ConstraintRelaxation
from ptr.globalisation.stagnation import Stagnation
from ptr.globalisation.watchdog import Watch, Watchdog, WatchdogSettings
from ptr.steps.composite.step import Step
from support.petsc_objects import gather, put
from support.whole_problems import bench, formulas, nearest

pytestmark = pytest.mark.mpi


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
    step, penalty = Step(1.0, normal, 1.0, change, progress=2.0, limited=False), Penalty(rule, 1e-6)
    penalty.set(2.0)
    penalty.accept(old, violation=1e-3)
    penalty.reject()
    with bench(nearest(np.zeros(1), np.eye(1), 1e-3)) as made:
        assert penalty.for_composite_step(step, made.point, 1.0, 2.0) == pytest.approx(expected)
    assert penalty.value == old


def test_a_trial_point_without_derivatives_is_not_accepted():
    with bench(formulas("sqrt(x1)", (), (1,))) as made:
        current = made.keep(Iterate(made.nlp, made.point))
        assert not current.try_step(made.x(-2.0)) and current.failure == "evaluation_error"
        assert current.try_step(made.x(-1.0)) and not current.accept(1.0)
        assert (current.point.f, current.moves) == (1, 0)
        assert current.try_step(made.x(3.0)) and current.accept(3.0)
        assert (current.point.f, current.step, current.moves) == (2, 3, 1)
        assert current.is_negligible(made.x(1e-16)) and not current.is_negligible(made.x(1e-14))


def test_only_an_unbroken_run_of_idle_steps_stalls():
    with bench(formulas("x1**2", (), (1,))) as made:
        current, stagnation = made.keep(Iterate(made.nlp, made.point)), Stagnation()
        assert current.try_step(made.x(1.0)) and current.accept(1.0)
        statuses = [stagnation.record(current, idle=k != 5) for k in range(18)]
    assert statuses == [None] * 17 + ["stalled"]


@pytest.mark.parametrize(
    ("enabled", "multipliers", "infeasibility", "expected"),
    [
        (True, (1e3, 2e3), 0.1, True),
        (True, (1e3, 2e3, 2e3), 0.1, True),  # once it is on, they need not grow
        (False, (1e3, 2e3), 0.1, False),
        (True, (2e3, 2e3), 0.1, False),
        (True, (10, 20), 0.1, False),
        (True, (1e3, 2e3), 2.0, False),
        (True, (-1e3, -2e3), 0.1, False),
    ],
)
def test_constraints_are_relaxed_when_multipliers_blow_up_near_feasibility(
    enabled, multipliers, infeasibility, expected
):
    with bench(formulas("x1", ("x1**2",), (1e-4,))) as made:
        relaxation = ConstraintRelaxation(enabled=enabled)
        for y in multipliers:
            relaxation.update(made.point, made.y(y), infeasibility)
    assert relaxation.active == expected


def slow_steps_until_watch(watchdog, point):
    for count in range(1, 99):
        watchdog.record(step=0.1, newton=1.0, remaining=0.99, infeasibility=10.0)
        watchdog.begin_if_due(point)
        if watchdog.active:
            return count
    return None


def test_the_watchdog_waits_longer_after_each_failure():
    worse, better = (SimpleNamespace(f=f, violation=h) for f, h in ((9.0, 5.0), (1.5, 1.0)))
    with bench(formulas("x1**2", ("x1 + 1",), (1,))) as made:
        watchdog = made.keep(Watchdog(made.nlp, WatchdogSettings(wait=3, steps=2)))
        assert slow_steps_until_watch(watchdog, made.point) == 3
        assert gather(watchdog.anchor) == [1]
        assert [watchdog.conclude(worse, 1.0) for _ in range(2)] == [Watch.GOES_ON, Watch.FAILED]
        assert slow_steps_until_watch(watchdog, made.point) == 6
        assert watchdog.conclude(better, 1.0) is Watch.SUCCEEDED and not watchdog.active
        assert slow_steps_until_watch(watchdog, made.point) == 6
        assert watchdog.conclude(None, 1.0) is Watch.FAILED
        off = made.keep(Watchdog(made.nlp, WatchdogSettings(steps=0)))
        assert slow_steps_until_watch(off, made.point) is None


def search(whole, d, corrected=None, penalty=1.0, reach=math.inf, **settings):
    """The step length, and the trial point."""
    with bench(whole) as made:
        current, vector = made.keep(Iterate(made.nlp, made.point)), made.x(d)
        step = SimpleNamespace(
            d=vector, primal=1.0, undo_correction=lambda: put(np.array(d), vector)
        )
        step.correct = lambda c: corrected is not None and bool(put(np.array(corrected), vector))
        alpha = LineSearch(current, LineSearchSettings(**settings)).search(step, -1, penalty, reach)
        return alpha, gather(current.trial.x).tolist()


def test_the_line_search_halves_the_step_a_few_times():
    parabola = formulas("x1**2", (), (1,))
    assert search(parabola, [-12.0]) == (1 / 8, [-0.5])
    assert search(parabola, [-12.0], backtracks=2)[0] is None
    assert search(parabola, [-12.0], reach=1.5, backtracks=1) == (1 / 8, [-0.5])


def test_a_step_that_lowers_the_violation_needs_no_large_penalty():
    whole = formulas("10*x1", ("x1 - 1",), (0,))
    assert search(whole, [1.0])[0] == 1
    assert search(whole, [1.0], dominance=False)[0] is None


@pytest.mark.parametrize(("objective", "eager", "expected"), [
    ("-x1", False, True), ("x1**2 - x1/2 + x2", False, False), ("x1**2 - x1/2 + x2", True, True),
])  # fmt: skip
def test_what_calls_for_the_second_order_correction(objective, eager, expected):
    whole = formulas(objective, ("x2 + x1**2",), (0, 0))
    settings = {"penalty": 9.0, "dominance": False, "eager_correction": eager}
    found = search(whole, [1.0, 0.0], corrected=[1.0, -1.0], **settings)
    assert (found == (1, [1, -1])) == expected
