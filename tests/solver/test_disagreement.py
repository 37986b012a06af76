"""Ranks that call `solve` with different arguments."""

import numpy as np
import pytest
from petsc4py import PETSc

import ptr
from support.whole_problems import WORLD, published, refusal, spread

pytestmark = pytest.mark.mpi

LAST = WORLD.rank == WORLD.size - 1
several = pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")


@several
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("time_limit", 5),
        ("max_it", 2),
        ("method", "auglag"),
        ("checkpoint", "nowhere"),
        ("tol", 1e-3),
        ("prefix", "inner_"),
    ],
)
def test_an_option_on_one_rank_is_refused_by_name(name, value):
    with spread(published("hs71")) as problem:
        message = refusal(problem, **({name: value} if LAST else {}))
    assert f"`{name}` differs" in message and f"rank {WORLD.size - 1}" in message


@several
def test_a_start_on_one_rank_is_refused():
    with spread(published("hs71")) as problem:
        assert "`start` differs" in refusal(problem, start=problem.start if LAST else None)


@several
def test_a_hessian_on_some_ranks_is_refused():
    with spread(published("hs71")) as problem:
        if LAST:
            problem.hessian = problem.hessian_matrix = None
        assert "`hessian` differs" in refusal(problem)


@several
def test_a_petsc_option_on_one_rank_is_refused():
    if LAST:
        PETSc.Options().setValue("-ptr_kkt_pc_type", "lu")
    try:
        with spread(published("hs71")) as problem:
            assert "-ptr_kkt_pc_type differs" in refusal(problem)
    finally:
        PETSc.Options().delValue("-ptr_kkt_pc_type")


def test_a_bad_callback_on_one_rank_is_refused_on_all():
    with spread(published("hs71")) as problem:
        assert "callback" in refusal(problem, callback=7 if LAST else None)


def grid():
    """On several ranks it is solved in another order, so a callback's x takes messages."""
    model = ptr.Model()
    x = model.variables((6, 6), start=1.0)
    model.minimize(np.sum(np.cosh(x)) + np.sum(np.diff(x) ** 2) + np.sum(np.diff(x, axis=0) ** 2))
    return model


@pytest.mark.parametrize("rank", [0, -1])
def test_a_callback_on_one_rank_runs_there_and_can_stop_all(rank):
    seen, mine = [], WORLD.rank == rank % WORLD.size

    def watch(progress, x):
        seen.append(progress.iteration)
        return progress.iteration == 2

    with ptr.solve(grid(), callback=watch if mine else None) as result:
        assert (result.status, result.iterations) == ("interrupted", 2)
    assert seen == [0, 1, 2] * mine


@pytest.mark.parametrize("option", ["monitor", "converged_reason", "view"])
def test_printing_that_one_rank_asks_for_happens_once(option, capsys):
    with ptr.solve(grid(), **{option: LAST}) as result:
        assert result.success
    printed = WORLD.allgather(bool(capsys.readouterr().out))
    assert sum(printed) == 1 and printed[-1 if option == "monitor" else 0]
