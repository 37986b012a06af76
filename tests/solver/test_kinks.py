"""A kink or a jump never makes a false success, and is named if it stops a solve."""

import numpy as np
import pytest

import ptr

pytestmark = pytest.mark.mpi


def stated(objective, more=""):
    model = ptr.Model()
    x = model.variables(2, name="x")
    names = {"np": np, "m": model, "x": x, "a": x[0], "b": x[1]}
    model.minimize(eval(objective, names))
    exec(more, names)
    return model


# Each passes the stopping test at the origin, where it starts or which it is drawn to.
@pytest.mark.spread
@pytest.mark.parametrize(
    ("objective", "more", "least"),
    [
        ("(abs(a) - 1) ** 2 + b**2", "", 0),
        ("np.where(a > 0, -a, 0) + x @ x", "m.start(x, -1)", -0.25),
        ("np.where(a > 0, -a / 100, 0) + x @ x", "m.start(x, -1); m.bound(x, upper=0.1)", -2.5e-5),
        ("3 * abs(a) - abs(b) + x @ x", "", -0.25),
        ("x @ x - abs(a - b)", "", -0.5),
        ("a - 2 * abs(a) + b**2", "m.bound(x, 0, 1)", -1),
        ("a**2 - b", "m.subject_to(b == abs(a))", -0.25),
        ("a * abs(a) + a**4 + b**2", "", -0.25),
        ("((np.maximum(x, 0) ** 1.5 - 1) ** 2).sum()", "", 0),
        ("(x @ x - np.maximum(a - 9 * b, 0)) / 1e4", "m.bound(b, 0)", -0.25e-4),
        # Here the origin is the minimum, though for the last three only by their constraints.
        ("abs(x).sum()", "", 0),
        ("np.where(a >= 0, 0, 1) + x @ x", "m.start(x, 1)", 0),
        ("a**2 + b", "m.subject_to(b == abs(a))", 0),
        ("3 * a - abs(a) + b**2", "m.bound(x, 0, 1)", 0),
        ("3 * a - abs(a) + b**2", "m.subject_to(a >= 0)", 0),
        ("x @ x - abs(a)", "m.subject_to(a == 0)", 0),
    ],
)
def test_a_solve_leaves_a_kink_unless_it_is_the_minimum(objective, more, least):
    with ptr.solve(stated(objective, more)) as result:
        assert result.success and result.objective == pytest.approx(least, abs=1e-7)


@pytest.mark.spread
@pytest.mark.parametrize(
    ("objective", "more", "least"),
    [
        ("np.sign(a) + x @ x", "", -1),
        ("np.where(a >= 0, 1, 0) + x @ x", "m.start(x, 1)", 0),
        ("a**2 + b", "m.subject_to(b >= np.sign(a))", -1),
        ("3 * abs(a - b) - abs(a + b) + x @ x", "", -0.5),
    ],
)
def test_a_point_beside_a_lower_one_is_no_success(objective, more, least):
    with ptr.solve(stated(objective, more), max_it=60, second_order="no") as result:
        if result.success:
            assert result.objective == pytest.approx(least, abs=1e-6)
        else:
            assert "a kink or jump of" in " ".join(result.notes)


def test_one_kink_that_turns_down_is_found_among_many_that_turn_up():
    model, weights = ptr.Model(), np.full(2000, 3.0)
    weights[1234] = -1
    x = model.variables(len(weights))
    model.minimize(ptr.sum(weights * abs(x) + x**2))
    with ptr.solve(model) as result:
        assert result.success and result.objective == pytest.approx(-0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "more", "words"),
    [
        (
            "abs(b - 3.1) + abs(m.variables(start=9) ** 2 + 1) + x @ x / 20",
            "",
            "of abs(x[1] - 3.1) in the objective, at x[1]. Where a smaller abs",
        ),
        (
            "np.max(np.stack([a**2 + b**2, 2 - a]))",
            "",
            "max([x[0] ** 2 + x[1] ** 2, 2 - x[0]]) in the objective",
        ),
        (
            "np.where(a > 1, a**2, 5 - a) + b**2",
            "m.start(x, 3)",
            "of x[0] > 1 in the objective, at x[0]. Make the pieces meet",
        ),
        (
            "b + x @ x / 20",
            "m.subject_to(b >= np.maximum(a, 2 - a), name='cap')",
            "maximum(x[0], 2 - x[0]) in constraint cap. Where",
        ),
    ],
)
def test_a_kink_that_stops_a_solve_is_named_with_its_smooth_form(objective, more, words):
    with ptr.solve(stated(objective, more), max_it=80) as result:
        assert not result.success and words in " ".join(result.notes)


def test_smooth_pieces_are_not_blamed_for_a_limit():
    with ptr.solve(stated("a * abs(a) + (b - 1) ** 4 + 2 * a**2"), max_it=2) as result:
        assert not result.success and "kink" not in " ".join(result.notes)
