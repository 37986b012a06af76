"""The ingredients that work on numbers alone, on cases small enough to check by hand."""

import math

import pytest

from ptr.globalisation.barrier_update import BarrierErrors, BarrierUpdate
from ptr.globalisation.filter import Filter
from ptr.globalisation.lookahead import Lookahead
from ptr.globalisation.merit import reduction_ratio
from ptr.globalisation.nonmonotone import NonmonotoneTest
from ptr.globalisation.penalty import Penalty
from ptr.globalisation.radius import Radius
from ptr.linalg.backends.factors import Inertia
from ptr.steps.primal_dual.inertia_correction import InertiaCorrection


def test_the_filter():
    entries = Filter()
    entries.start(1.0, 5.0)
    entries.add(3.0, 2.0)
    assert all(entries.accepts(*pair) for pair in [(0.5, 9), (2, 4), (9, 1)])
    refused = [(2, 6), (4, 3), (1, 5), (1 - 1e-6, 5 - 1e-6), (11, -1e9)]
    assert not any(entries.accepts(*pair) for pair in refused)
    entries.add(2.0, 1.0)
    assert entries._state.entries == [[1, 5], [10, -math.inf], [2, 1]]


def radius_of(value, **settings):
    radius = Radius(10.0, **settings)
    radius.set(value)
    return radius


@pytest.mark.parametrize(
    ("length", "ratio", "expected"), [(3, 0.95, 30), (3, 0.5, 6), (3, 0.1, 4), (0.01, 1, 4)]
)
def test_the_radius_expands_as_in_section_4_8(length, ratio, expected):
    radius = radius_of(4, cautious=False)
    radius.expand(length, ratio, rejected=True)
    assert (radius.value, radius.steady) == (expected, expected == 4)


@pytest.mark.parametrize(
    ("ratio", "expected"), [(0, 0.5), (-2, 0.3), (-99, 0.1), (-math.inf, 0.1), (math.nan, 0.1)]
)
def test_the_radius_contracts_as_in_section_4_8(ratio, expected):
    radius = radius_of(4)
    radius.contract(1, ratio, 0.1)
    assert radius.value == pytest.approx(expected)


def test_cautious_growth_recovers_step_by_step():
    radius, factors = radius_of(1), []
    for rejected in (False, True, False, False, False):
        before = radius.value
        radius.expand(before, 1.0, rejected=rejected)
        factors.append(radius.value / before)
    assert factors == [10, 2, 4, 8, 10]


def test_a_radius_that_gives_poor_steps_twice_is_halved():
    radius, values = radius_of(4), []
    for _ in range(4):
        radius.expand(radius.value, 0.1, rejected=False)
        values.append(radius.value)
    assert values == [4, 2, 2, 1]


def test_the_ratio_tends_to_one_in_the_noise():
    assert reduction_ratio(1.0, 4.0, 0.0) == 0.25
    assert reduction_ratio(-1e-20, 1e-20, 1e-15) == pytest.approx(1, abs=1e-4)
    assert reduction_ratio(-1.0, -1.0, 0.0) == -math.inf


@pytest.mark.parametrize(("memory", "expected"), [(0, 0), (1, 1), (2, 5), (4, 8)])
def test_the_nonmonotone_leeway_reaches_as_far_back_as_its_memory(memory, expected):
    test = NonmonotoneTest(memory)
    for objective, violation in ((9, 0), (0, 3), (2, 0)):
        test.remember(objective, violation)
    assert test.leeway(1, 0, penalty=2) == expected
    test.forget()
    assert test.leeway(1, 0, penalty=2) == 0


def test_a_rise_within_the_leeway_passes_but_earns_no_larger_radius():
    assert NonmonotoneTest.ratio(-1, 1, 0, leeway=0) == -1
    assert NonmonotoneTest.ratio(-1, 1, 0, leeway=1.5) == pytest.approx(0.2)
    assert NonmonotoneTest.ratio(-1, 1, 0, leeway=99) == 0.25
    assert NonmonotoneTest.ratio(0.8, 1, 0, leeway=99) == 0.8


@pytest.mark.parametrize(
    ("old", "may_fall", "expected"),
    [(1, False, 11), (20, False, 20), (1, True, 11), (500, True, 50)],
)
def test_the_line_searchs_penalty(old, may_fall, expected):
    penalty = Penalty("simple", 1e-6)
    penalty.set(old)
    assert penalty.for_line_search(18, 2, may_fall=may_fall) == pytest.approx(expected)


def errors(size, mean=None):
    return BarrierErrors(size, size, size, size if mean is None else mean)


def test_the_monotone_barrier_update_is_that_of_section_3_5():
    update, mus = BarrierUpdate(adaptive=False, theta=1.0), []
    for size in (0.05, 1, 1, 1, 5e-4, 1e-9, 1e-9):
        update.update(errors(size, mean=1.0), floor=1e-7)
        mus.append(update.mu)
    assert mus == pytest.approx([1e-3, 1e-3, 1e-3, 1e-3, 2e-4, 2e-6, 1e-7])
    assert not update.free


def test_the_adaptive_barrier_update_is_free_while_the_error_falls():
    update = BarrierUpdate(adaptive=True, theta=10.0)
    for size in (8, 4, 2, 1, 7):
        update.update(errors(size), floor=0.0)
        assert update.free
    update.predict(errors(1.0), affine=0.5)
    assert update.mu == 0.125
    update.predict(errors(1.0), affine=0.0)
    assert update.mu == 1e-3  # the other errors hold it up
    update.extrapolate(errors(1.0), reach=0.5)
    assert update.mu == 0.25
    update.update(errors(7), floor=0.0)
    assert not update.free and update.mu == pytest.approx(5.6)


def test_a_shifted_predictor_at_most_halves_the_barrier_parameter():
    update = BarrierUpdate(adaptive=True, theta=10.0)
    update.predict(errors(1.0), affine=0.0, shifted=True)
    assert update.mu == 0.5


@pytest.mark.parametrize(("reaches", "mu"), [((0.01, 0.01, 0.01), 1e-5), ((0.01, 0.5, 0.01), 1e-6)])
def test_a_jam_raises_the_barrier_parameter(reaches, mu):
    update = BarrierUpdate(adaptive=True, theta=10.0)
    update.start(1e-6)
    for reach in reaches:
        update.record(reach)
    update.update(errors(1.0, mean=1e-6), floor=0.0)
    assert update.mu == pytest.approx(mu)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_held_barrier_parameter_centres_the_point_and_falls_again_afterwards(adaptive):
    update, now = BarrierUpdate(adaptive=adaptive, theta=10.0), BarrierErrors(0, 1e-4, 0, 1e-3)
    update.update(now, floor=0.0)
    for _ in range(3):
        update.hold(now)
        assert update.mu == now.mean and not update.free
    update.update(now, floor=0.0)
    if update.free:
        update.predict(now, affine=0.0)
    assert update.free == adaptive and update.mu < now.mean / 4


def test_the_lookahead_goes_on_while_the_models_error_is_the_smaller():
    lookahead, predicted = Lookahead(3, large=False), BarrierErrors(0.0, 0.0, 0.0, 1e-2)
    assert not lookahead.allows(0, predicted, 1e-6)
    lookahead.expect(predicted, 2.0)
    lookahead.compare(BarrierErrors(0.0, 4e-4, 0.0, 1e-2))  # an error of 1e-4 length^2
    assert lookahead.allows(2, predicted, 9.0)
    assert not lookahead.allows(2, predicted, 11.0) and not lookahead.allows(3, predicted, 1.0)
    lookahead.compare(predicted)
    assert not lookahead.allows(0, predicted, 1e-6)
    lookahead.start_warm()
    lookahead.compare(predicted)
    assert lookahead.allows(2, predicted, 100.0)


def test_a_long_backtrack_shifts_the_next_hessians():
    correction, shifts = InertiaCorrection(2, 1, enabled=True), []
    for alpha, curvature in [(0.5, 1), (1 / 16, 1), (1, 17), (1, 100)]:
        correction.follow(alpha, curvature, violation=0.1)
        shifts.append(correction.search(lambda shift, regularisation: Inertia.RIGHT))
    assert shifts == [0, 16, 1.6, 0]
