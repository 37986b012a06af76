"""A checkpoint holds all that a method remembers."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
from petsc4py import PETSc

import ptr
from ptr import problems
from ptr.runtime.options import METHODS
from support.whole_problems import (
    EQUALITIES_ONLY,
    INF,
    WORLD,
    assert_published,
    formulas,
    published,
    solved,
)

pytestmark = [pytest.mark.mpi, pytest.mark.spread]

CASES = [(method, "auto") for method in METHODS]
CASES += [(m, hessian) for m in ("sqp", "interior") for hessian in ("lbfgs", "bfgs", "sr1")]
CASES += [(m, "lbfgs") for m in ("etr", "vardi", "interior-cg", "auglag", "filter-auglag")]


def stop_at(iteration):
    return lambda progress, x: progress.iteration == iteration


def assert_repeats(whole, method, stop, folder, **settings):
    straight = solved(whole, method, **settings)
    stop = min(stop, straight.iterations - 1)
    solved(whole, method, checkpoint=folder, callback=stop_at(stop), **settings)
    resumed = solved(whole, method, restart=folder, **settings)
    assert list(resumed.iterates) == list(range(stop, straight.iterations + 1))
    for iteration, x in resumed.iterates.items():
        assert x == pytest.approx(straight.iterates[iteration], rel=1e-7, abs=1e-9)
    assert [row.iteration for row in resumed.history] == list(straight.iterates)
    for name in ("status", "notes", "function_evaluations", "gradient_evaluations"):
        assert getattr(resumed, name) == getattr(straight, name)


@contextmanager
def some_ranks():
    """All but the first rank, and the first alone."""
    comm = WORLD.Split(min(WORLD.rank, 1))
    yield comm
    PETSc.garbage_cleanup(comm)
    comm.Free()


@pytest.mark.parametrize(("method", "hessian"), CASES)
def test_a_restart_repeats_the_iterates(method, hessian, shared_path):
    whole = published("hs77" if method in EQUALITIES_ONLY else "hs71")
    assert_repeats(whole, method, 4, shared_path, hessian=hessian)


@pytest.mark.parametrize("stop", [0, 1, 99])
@pytest.mark.parametrize("method", ["interior", "interior-cg", "auglag", "filter-auglag"])
def test_restarts_at_both_ends_with_a_fixed_variable_and_scaling(method, stop, shared_path):
    whole = replace(published("hs71").scaled(1e3, (1e3, 1)), bounds=(1, (1, 5, 5, 5)))
    assert_repeats(whole, method, stop, shared_path)


@pytest.mark.parametrize("stop", [6, 12, 99])
def test_a_restart_on_the_way_to_infeasible(stop, shared_path):
    assert_repeats(formulas("x1 + x2", ("x1**2 + x2**2 + 1",), (1, 2)), "sqp", stop, shared_path)


@pytest.mark.parametrize(("method", "hessian"), CASES)
def test_a_restart_on_other_ranks_goes_the_same_way(method, hessian, shared_path):
    name = "hs77" if method in EQUALITIES_ONLY else "hs71"
    whole, settings = published(name), {"method": method, "hessian": hessian}
    solved(whole, checkpoint=shared_path, callback=stop_at(4), **settings)
    same = solved(whole, restart=shared_path, callback=None, max_it=5, **settings)
    with some_ranks() as comm:
        other = solved(whole, comm=comm, lopsided=True, restart=shared_path, **settings)
    assert_published(other, name)
    assert min(other.iterates) == 4
    assert other.history[5].objective == pytest.approx(same.history[5].objective, rel=1e-7)


@pytest.mark.parametrize("hessian", ["partitioned-sr1", "partitioned-bfgs"])
def test_partitioned_updates_restart(hessian, shared_path):
    def objectives(comm, **settings):
        with ptr.solve(problems.build("MINSURF", 6, comm), hessian=hessian, **settings) as result:
            return [row.objective for row in result.history]

    straight = objectives(WORLD)
    objectives(WORLD, checkpoint=shared_path, max_it=4)
    assert objectives(WORLD, restart=shared_path) == pytest.approx(straight, rel=1e-9)
    with some_ranks() as comm:
        assert objectives(comm, restart=shared_path)[:7] == pytest.approx(straight[:7], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "size", "settings"),
    [("DTOC4", 400, {"hessian": "lbfgs"}), ("CONTROL3DB", 5, {"backend": "lu"})],
)
def test_inexact_steps_restart(name, size, settings, shared_path):
    def objectives(**more):
        with ptr.solve(problems.build(name, size), **settings, **more) as result:
            return [row.objective for row in result.history]

    objectives(checkpoint=shared_path, max_it=5)
    assert objectives(restart=shared_path) == pytest.approx(objectives(), rel=1e-9)


@pytest.mark.parametrize("method", ["sqp", "interior", "auglag"])
def test_a_finished_solve_restarts_to_a_tighter_tolerance(method, shared_path):
    whole = formulas("(x1 - 1)**4 + x2**2", ("x2 - x3",), (3, 1, 0))
    loose = solved(whole, method, tol=1e-2, checkpoint=shared_path)
    again = solved(whole, method, tol=1e-2, restart=shared_path)
    assert again.success and again.iterations == loose.iterations
    tight = solved(whole, method, tol=1e-9, restart=shared_path)
    assert tight.success and tight.optimality <= 1e-9


@pytest.mark.parametrize(
    "other",
    [
        lambda whole: published("hs43"),
        lambda whole: whole.scaled(objective=2),
        lambda whole: replace(whole, limits=((25, 30), (INF, 30))),
        lambda whole: replace(whole, bounds=(1, 4.5)),
    ],
    ids=["sizes", "objective", "limits", "bounds"],
)
def test_another_problems_checkpoint_is_refused(other, shared_path):
    solved(published("hs71"), checkpoint=shared_path)
    with pytest.raises(ptr.InputError, match="another problem"):
        solved(other(published("hs71")), restart=shared_path)


def test_another_methods_checkpoint_is_refused(shared_path):
    solved(published("hs71"), "interior", checkpoint=shared_path, max_it=2)
    with pytest.raises(ptr.InputError, match="'interior' in the checkpoint"):
        solved(published("hs71"), "auglag", restart=shared_path)
