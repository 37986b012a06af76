"""Every method and every option, on problems with published answers."""

from dataclasses import fields, replace

import numpy as np
import pytest

import ptr
from ptr import problems
from ptr.runtime.options import METHODS, Options
from support.petsc_objects import database, gather
from support.whole_problems import (
    EQUALITIES_ONLY,
    GENERAL,
    HAS_MUMPS,
    INF,
    WORLD,
    assert_published,
    formulas,
    published,
    solved,
    spread,
)

pytestmark = [pytest.mark.mpi, pytest.mark.spread, pytest.mark.usefixtures("size_switches")]

CROSSED = [(m, name) for m in METHODS for name in ("rosenbrock", "hs7", "hs39")]
CROSSED += [(m, "hs77") for m in EQUALITIES_ONLY]
CROSSED += [(m, name) for m in GENERAL for name in ("hs5", "hs45", "hs43", "hs65", "hs71")]


@pytest.fixture(params=["default", "lowered"])
def size_switches(request):
    """Every test here also takes the paths of large problems."""
    with database(ptr_size_switches=request.param):
        yield


def hardest(method):
    return "hs77" if method in EQUALITIES_ONLY else "hs71"


@pytest.mark.spread(one_in=4)
@pytest.mark.parametrize(("method", "name"), CROSSED)
def test_published_answers(method, name):
    assert_published(solved(published(name), method), name)


@pytest.mark.parametrize("method", METHODS)
def test_without_packages_on_ranks_without_rows_or_variables(method):
    name = hardest(method)
    outcome = solved(published(name), method, lopsided=True, hide_packages="mumps,hypre")
    assert_published(outcome, name)
    assert "mumps" not in outcome.backend


@pytest.mark.parametrize("hessian", ["exact", "lbfgs", "differences"])
@pytest.mark.parametrize("method", ["sqp", "interior", "auglag", "filter-auglag"])
def test_products_alone_suffice(method, hessian):
    name = hardest(method)
    assert_published(solved(published(name), method, shells=True, hessian=hessian), name)


# Each option with the methods that read it. Its values come from its declaration.
READERS = {
    "hessian": ("sqp", "interior", "auglag"),
    "backend": ("sqp", "interior-cg"),
    "normal_step": ("sqp", "interior-cg"),
    "null_space": ("sqp", "interior-cg"),
    "basis_change": ("etr",),
    "penalty_rule": ("sqp", "interior-cg"),
    "barrier_update": ("interior", "interior-cg"),
    "inertia": ("interior",),
    "kkt": ("interior", "auglag", "vardi"),
    "subproblem": ("auglag", "filter-auglag"),
    "region": ("auglag",),
    "filter_hessian": ("filter-auglag",),
    "stopping_test": ("interior",),
    "second_order": ("sqp",),
    "signals": ("sqp",),
    "preset": METHODS[1:],
    "size_switches": (),
}
CHOICES = {option.name: option.metadata["choices"] for option in fields(Options)}
NEED_OTHER_PROBLEMS = ("multigrid", "partitioned-sr1", "partitioned-bfgs")
SETTINGS = [
    (method, option, value)
    for option, values in CHOICES.items()
    for value in values
    if option != "method" and value not in NEED_OTHER_PROBLEMS
    for method in READERS[option]
    if value != getattr(Options, option) and (HAS_MUMPS or value != "direct")
]
SETTINGS += [("sqp", "scaling", False), ("sqp", "radius_growth", 2), ("interior", "barrier", 10)]
SETTINGS += [("etr", "lbfgs_pairs", 1), ("vardi", "hessian", "lbfgs")]
SETTINGS += [("vardi", "hessian", "exact")] * HAS_MUMPS


@pytest.mark.spread(one_in=5)
@pytest.mark.parametrize(("method", "option", "value"), SETTINGS)
def test_every_value_of_every_option_reaches_the_solution(method, option, value):
    """test_option_effects.py checks that each one does what it says."""
    settings = {"backend": "dense"} if value == "levenberg" else {}
    name = "hs43" if option == "filter_hessian" else hardest(method)
    assert_published(solved(published(name), method, **settings, **{option: value}), name)


@pytest.mark.parametrize("method", ["sqp", "auglag"])
@pytest.mark.parametrize("hessian", ["partitioned-sr1", "partitioned-bfgs"])
def test_partitioned_updates_find_the_minimum_surface(hessian, method):
    with ptr.solve(problems.build("MINSURF", 7), method, hessian=hessian) as result:
        assert result.success and result.objective == pytest.approx(9, rel=1e-7)
        assert result.hessian_evaluations <= 1  # the search for a saddle


@pytest.mark.parametrize("method", ["sqp", "etr", "auglag", "filter-auglag"])
def test_the_first_radius_limits_the_first_step(method):
    iterates = solved(published("hs7"), method, radius=1e-3, max_it=1).iterates
    assert 0 < np.linalg.norm(iterates[1] - iterates[0]) <= 1.001e-3


def test_vardi_stops_at_the_least_objective():
    whole = formulas("(x1 - 1)**4 + x2**4", ("x1 - 2*x2 - 1",), (4, 1))
    outcome = solved(whole, "vardi", least_objective=0.0, tol=1e-12)
    assert 1e-12 < outcome.objective < 1e-8
    assert any("least_objective" in note for note in outcome.notes)


@pytest.mark.parametrize("method", METHODS)
def test_the_second_order_check_leaves_a_saddle(method):
    whole = formulas("x1**2 + (x2**2 - 1)**2 + x3**2", ("x1 - x3",), (0, 0, 0))
    assert solved(whole, method, second_order="no").objective == 1
    outcome = solved(whole, method, second_order="yes")
    assert outcome.success and abs(outcome.x) == pytest.approx([0, 1, 0], abs=1e-4)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize(("objective", "rows"), [(1, 1), (1e6, (1e4, 1, 1e-2, 1e3))])
def test_multipliers_have_the_users_signs_and_scales(method, objective, rows):
    """Each variable is pulled towards 3, and held by one kind of limit."""
    whole = formulas(
        " + ".join(f"(x{k} - 3)**2/2" for k in range(1, 8)),
        *(("x1", "x2", "x3", "x4"), (0,) * 7),
        ((-INF,) * 4 + (7, -INF, -2), (INF,) * 5 + (-1, -2)),
        ((1, 4, -9, -9), (1, INF, 0, 9)),
    )
    outcome = solved(whole.scaled(objective, rows), method)
    assert outcome.success and outcome.x == pytest.approx([1, 4, 0, 3, 7, -1, -2], abs=1e-4)
    assert outcome.y * rows / objective == pytest.approx([2, -1, 3, 0], abs=1e-4)
    assert outcome.z / objective == pytest.approx([0, 0, 0, 0, -4, 4, 5], abs=1e-4)


@pytest.mark.parametrize("hessian", ["exact", "differences"])
@pytest.mark.parametrize("method", GENERAL)
def test_no_callback_is_called_outside_the_bounds(method, hessian):
    """`spread` asserts it. The start is outside, and the powers are not defined there."""
    whole = formulas(
        *("x1**2.5 + x1 + (1 - x2)**2.5 - x2 + (x3 - 1)**2", ("x1 + x2 + x3**2",), (-3, 4, 9)),
        *(((0, 0, 0.5), (1, 1, 0.5 + 1e-9)), (1, 5)),
    )
    outcome = solved(whole, method, hessian=hessian)
    assert outcome.success and outcome.x == pytest.approx([0, 1, 0.5], abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_fixed_variables_keep_their_values(method):
    whole = formulas("x1**2 + x2**2 + x3**2", ("x1 + x2 + x3 - 4",), (0, 0, 0))
    outcome = solved(replace(whole, bounds=((2, -INF, -INF), (2, INF, INF))), method)
    assert outcome.success and outcome.x == pytest.approx([2, 1, 1], abs=1e-4)
    assert solved(replace(whole, bounds=((2, 1, 1),) * 2), method).status == "converged"
    assert solved(replace(whole, bounds=(1, 1)), method).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_from_the_solution_is_short(method):
    with spread(published(hardest(method))) as problem, ptr.solve(problem, method) as cold:
        warm = ptr.solve(problem, method, start=cold)
        with warm:
            assert warm.success and warm.iterations <= min(4, cold.iterations - 1)
            assert gather(warm.x) == pytest.approx(gather(cold.x), abs=1e-4)


@pytest.mark.parametrize(
    ("method", "name", "settings", "message"),
    [
        *(
            (m, name, {}, "equality constraints only")
            for m in EQUALITIES_ONLY
            for name in ("hs5", "hs43")
        ),
        ("etr", "hs7", {"shells": True}, "assembled Jacobian"),
        ("vardi", "hs7", {"shells": True}, "assembled Jacobian"),
        ("vardi", "hs7", {"hessian": "differences"}, "quasi-Newton"),
        ("sqp", "hs7", {"shells": True, "null_space": "basis"}, "assembled Jacobian"),
        ("sqp", "hs7", {"normal_step": "levenberg", "backend": "cg"}, "'dense' back end"),
        ("sqp", "hs7", {"hessian": "partitioned-sr1"}, "Model"),
        (
            "auglag",
            "hs7",
            {"subproblem": "direct", "hide_packages": "mumps", "kkt": "general"},
            "MUMPS",
        ),
    ],
)
def test_a_method_refuses_what_it_cannot_take(method, name, settings, message):
    with pytest.raises(ptr.InputError, match=message):
        solved(published(name), method, **settings)


def test_the_printing_options_print_once(capfd):
    outcome = solved(published("hs7"), monitor=True, view=True, converged_reason=True)
    printed = capfd.readouterr().out
    expected = (outcome.history[-1].line(), "ptr solve converged", "-ptr_tol 1e-06")
    assert [printed.count(text) for text in expected] == [int(WORLD.rank == 0)] * 3
