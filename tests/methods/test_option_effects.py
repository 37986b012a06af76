"""Each option does what the manual says. None of these tests passes if its option is ignored."""

import signal
import time
from dataclasses import fields
from itertools import combinations, pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from ptr.linalg.backends import basis
from ptr.runtime import team
from ptr.runtime.options import Options
from support.whole_problems import HAS_MUMPS, WORLD, chain, formulas, nearest, published, solved

pytestmark = pytest.mark.mpi

CHOICES = {option.name: option.metadata["choices"] for option in fields(Options)}
TESTED = set()


def sees(*options):
    TESTED.update(options)
    return lambda test: test


def steps_of(outcome):
    return [np.linalg.norm(b - a) for a, b in pairwise(outcome.iterates.values())]


def differ(a, b):
    pairs = zip(a.iterates.values(), b.iterates.values(), strict=False)
    return any(not np.allclose(x, y, rtol=1e-6, atol=1e-9) for x, y in pairs)


CURVED = formulas("x1 + x2 + x3", ("x1**2 + 9*x2**2 - 1", "x3 - 5*x1*x2"), (3, 2, 1))
NONCONVEX = formulas("-x1**2 - 2*x2**2 + x3**2", ("x1 + x2 + x3",), (0.3, 0.2, 0.1), (-2, 2))
PATHS = {
    "method": (
        published("hs77"),
        {},
        ("sqp", "etr", "interior", "auglag", "filter-auglag", "vardi"),
    ),
    "preset": (published("hs71"), {"method": "interior"}, ("default", "published")),
    "hessian": (published("hs77"), {"method": "sqp"}, ("exact", "lbfgs", "bfgs", "sr1")),
    "lbfgs_pairs": (published("hs77"), {"hessian": "lbfgs"}, (1, 2, 20)),
    "normal_step": (CURVED, {"method": "sqp", "radius": 1}, ("dogleg", "levenberg")),
    "penalty_rule": (published("hs39"), {"method": "etr"}, ("adaptive", "simple")),
    "barrier_update": (published("hs71"), {"method": "interior"}, CHOICES["barrier_update"]),
    "barrier": (published("hs71"), {"barrier_update": "monotone"}, (1e-3, 0.1, 10)),
    "filter_hessian": (published("hs43"), {"method": "filter-auglag"}, CHOICES["filter_hessian"]),
    "scaling": (published("hs71").scaled(1e4, (1e4, 1)), {}, (True, False)),
}
if HAS_MUMPS:
    PATHS["inertia"] = (NONCONVEX, {"method": "interior", "scaling": False}, CHOICES["inertia"])


@sees(*PATHS, "inertia")
@pytest.mark.parametrize("option", PATHS)
def test_each_value_takes_another_path_to_a_solution(option):
    whole, settings, values = PATHS[option]
    outcomes = [solved(whole, **settings, **{option: value}) for value in values]
    assert all(outcome.success for outcome in outcomes)
    assert all(differ(a, b) for a, b in combinations(outcomes, 2))


def test_differences_cost_gradients_in_place_of_hessians():
    exact, differences = (
        solved(published("hs77"), hessian=h, second_order="no") for h in ("exact", "differences")
    )
    assert differences.hessian_evaluations == 0 < exact.hessian_evaluations
    assert differences.gradient_evaluations > 5 * exact.gradient_evaluations


def test_steihaugs_normal_step_iterates_where_the_dogleg_solves():
    whole = formulas("0*x1", ("x1**2 + x2 - 3", "x1 - x2**3"), (2, 2))
    counts = [
        solved(whole, "sqp", normal_step=kind).cg_iterations for kind in ("dogleg", "steihaug")
    ]
    assert counts[0] == 0 < counts[1]


@sees("backend", "subproblem", "hide_packages", "size_switches", "null_space")
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "dense"),
        *(({"backend": name}, name) for name in ("cholesky", "cg", "augmented", "lu")),
        ({"size_switches": "lowered"}, "cholesky"),
        ({"null_space": "basis"}, "null space by lu"),
        ({"method": "auglag", "subproblem": "cg"}, "truncated CG"),
        ({"method": "auglag", "hide_packages": "mumps"}, "truncated CG"),
        *[({"method": "auglag", "subproblem": "direct", "size_switches": "lowered"}, "Moré")]
        * HAS_MUMPS,
    ],
)
def test_the_linear_algebra_is_the_one_asked_for(settings, words):
    assert words in solved(nearest(np.ones(9), chain(4, 9)), **settings).backend


def test_the_unscaled_iteration_saves_solves_with_the_gram_matrix():
    whole = published("hs77")
    scaled, unscaled = (solved(whole, "etr", null_space=kind) for kind in ("basis", "unscaled"))
    assert unscaled.success and unscaled.linear_iterations < scaled.linear_iterations


FAR = nearest(np.full(4, 1e3))


@sees("radius", "radius_growth")
@pytest.mark.parametrize("growth", [1.5, 4])
def test_the_radius_starts_and_grows_as_told(growth):
    lengths = steps_of(solved(FAR, "sqp", radius=0.5, radius_growth=growth, max_it=3))
    assert lengths == pytest.approx([0.5, 0.5 * growth, 0.5 * growth**2])


@sees("region")
@pytest.mark.parametrize(("region", "length"), [("2", 1), ("inf", 2)])
def test_the_region_is_a_ball_or_a_cube(region, length):
    outcome = solved(FAR, "auglag", region=region, radius=1, max_it=1)
    assert steps_of(outcome) == pytest.approx([length], rel=0.1)


QUARTIC = formulas("(x1 - 1)**4 + 1", ("x2**3",), (3, 1))


@sees("tol", "feasibility_tol")
def test_the_tolerances_set_the_accuracy():
    loose, tight = (solved(QUARTIC, tol=tol) for tol in (1e-3, 1e-9))
    assert tight.optimality <= 1e-9 < loose.optimality <= 1e-3
    assert loose.constraint_violation > 1e-14
    assert solved(QUARTIC, tol=1e-3, feasibility_tol=1e-14).constraint_violation <= 1e-14


@sees("stopping_test")
def test_only_the_absolute_test_passes_a_tiny_objective_at_once():
    whole = published("rosenbrock").scaled(1e-10)
    assert solved(whole, stopping_test="absolute").iterations == 0
    for test in ("scaled", "both"):
        assert solved(whole, stopping_test=test).x == pytest.approx([1, 1], abs=1e-3)


@sees("max_it", "time_limit", "objective_limit")
@pytest.mark.parametrize(
    ("settings", "status", "iterations"),
    [
        ({"max_it": 2}, "iteration_limit", 2),
        ({"time_limit": 0}, "time_limit", 0),
        ({"objective_limit": -1e3}, "unbounded", 1),
    ],
)
def test_limits(settings, status, iterations):
    outcome = solved(FAR, scaling=False, **settings)
    assert (outcome.status, outcome.iterations) == (status, iterations)


@sees("monitor", "view", "converged_reason")
@pytest.mark.parametrize("option", ["monitor", "view", "converged_reason"])
def test_each_printing_option_prints_its_own_text(option, capfd):
    solved(FAR, **{option: True})
    texts = {"monitor": "seconds  method", "view": "ptr Object", "converged_reason": "ptr solve"}
    printed = WORLD.bcast(capfd.readouterr().out)
    assert [name for name, text in texts.items() if text in printed] == [option]


@sees("signals")
@pytest.mark.parametrize("listen", ["yes", "no"])
def test_signals_are_caught_only_if_asked(listen):
    before, seen = signal.getsignal(signal.SIGUSR1), []
    solved(FAR, signals=listen, callback=lambda *_: seen.append(signal.getsignal(signal.SIGUSR1)))
    assert (seen[0] != before) == (listen == "yes")


@sees("checkpoint_interval")
@pytest.mark.parametrize("interval", [0, 600])
def test_the_interval_decides_whether_a_checkpoint_exists_midway(interval, shared_path):
    found = []
    settings = {"checkpoint": shared_path, "checkpoint_interval": interval, "max_it": 2}
    solved(FAR, **settings, callback=lambda *_: found.append(any(shared_path.glob("*.json"))))
    assert found[1] == (interval == 0)


@sees("checkpoint", "restart")
def test_a_restart_goes_on_where_the_checkpoint_was_written(shared_path):
    whole = published("hs77")
    first = solved(whole, checkpoint=shared_path, max_it=3)
    rest = solved(whole, restart=shared_path)
    assert min(rest.iterates) == 3 and rest.iterates[3] == pytest.approx(first.iterates[3])


@sees("basis_change")
def test_a_basis_is_chosen_once_or_at_every_point(monkeypatch):
    chosen, choose = [], basis.choose_basis
    monkeypatch.setattr(basis, "choose_basis", lambda j: chosen.append(rule) or choose(j))
    for rule in ("never", "always"):
        outcome = solved(published("hs77"), "etr", basis_change=rule)
    counts = WORLD.bcast([chosen.count("never"), chosen.count("always")])
    assert counts[0] == 1 and counts[1] > outcome.iterations / 2


@sees("least_objective")
def test_a_known_least_objective_ends_the_solve_sooner():
    whole = formulas("(x1 - 1)**4 + x2**4", ("x1 - 2*x2 - 1",), (4, 1))
    told, untold = (solved(whole, "vardi", least_objective=f, tol=1e-12) for f in (0, -np.inf))
    assert told.iterations < untold.iterations and told.objective < 1e-8


@sees("second_order")
def test_only_the_second_order_check_leaves_a_saddle():
    whole = formulas("x1**2 + (x2**2 - 1)**2", (), (1, 0))
    found = [solved(whole, "sqp", second_order=check).objective for check in ("no", "yes")]
    assert found == pytest.approx([1, 0], abs=1e-8)


@sees("kkt")
@pytest.mark.parametrize(
    ("kkt", "words"),
    [("chain", "by stages"), ("full-space", "full-space"), *[("general", "mumps")] * HAS_MUMPS],
)
def test_the_kkt_solver_is_the_one_asked_for(kkt, words):
    assert words in solved(nearest(np.ones(9), chain(4, 9)), "interior", kkt=kkt).backend


@sees("error_timeout")
@pytest.mark.skipif(WORLD.size == 1, reason="one rank waits for no other")
@pytest.mark.parametrize(("seconds", "aborts"), [(1e-9, True), (100, False)])
def test_a_rank_that_failed_waits_for_the_others_as_long_as_told(seconds, aborts, monkeypatch):
    """The others go on only once the first has paused ten times, or would have aborted the job."""
    pauses, aborted = [], []

    def release_the_others():
        for rank in range(1, WORLD.size):
            WORLD.send(None, rank)

    def pause(_):
        pauses.append(None)
        if len(pauses) == 10 and not aborted:
            release_the_others()

    def abort(_):
        if not aborted:
            release_the_others()
        aborted.append(True)

    def wait(self, _, *rest, wait=team.Team._await):
        wait(self, SimpleNamespace(rank=0, Abort=abort), *rest)

    monkeypatch.setattr(team.Team, "_await", wait)
    monkeypatch.setattr(team, "time", SimpleNamespace(monotonic=time.monotonic, sleep=pause))
    with pytest.raises(ZeroDivisionError):
        solved(
            FAR, error_timeout=seconds, callback=lambda *_: WORLD.recv() if WORLD.rank else 1 / 0
        )
    assert WORLD.bcast(bool(aborted)) == aborts


def test_no_option_is_left_out():
    assert set(CHOICES) == TESTED
