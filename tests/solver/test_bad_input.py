"""A solve meets NaN, infinite bounds and exceptions in the same way on every rank."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

import ptr
from ptr.runtime.options import METHODS
from support.petsc_objects import gather
from support.whole_problems import INF, WORLD, formulas, published, refusal, spread

pytestmark = pytest.mark.mpi

LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def problem():
    with spread(published("hs71")) as stated:
        yield stated


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["objective", "constraints", "gradient", "jacobian", "hessian"])
def test_nan_on_one_rank_at_a_trial_point_is_survived(name, method):
    whole, calls = formulas("x1**4 + x2**2", ("x1 + x2 - 3",), (3, 3)), []

    def spoilt(*arguments):
        value = sound(*arguments)
        calls.append(name)
        hit = len(calls) == 2 and WORLD.rank == 0
        if name == "objective":
            return np.nan if hit else value
        if isinstance(arguments[-1], PETSc.Vec):
            arguments[-1].array[:] += np.nan if hit else 0.0
        else:
            if hit:
                arguments[-1].setValue(0, 0, np.nan)
            arguments[-1].assemble()
        return None

    with spread(whole) as stated:
        sound = getattr(stated, name)
        with ptr.solve(replace(stated, **{name: spoilt}), method) as result:
            assert result.success and gather(result.x) == pytest.approx([1, 2], abs=1e-4)


class Local(Exception):
    pass


def failing(sound, call):
    calls = []

    def callback(*arguments):
        value = sound(*arguments)
        calls.append(None)
        if LAST and len(calls) == call:
            raise Local("on the last rank")
        return value

    return callback


@pytest.mark.parametrize("call", [1, 3])
@pytest.mark.parametrize(
    "name", ["objective", "gradient", "constraints", "jacobian", "hessian", "hessian_product"]
)
def test_an_exception_on_one_rank_is_raised_on_all(name, call):
    with spread(published("hs71"), shells=name == "hessian_product") as stated:
        broken = replace(stated, **{name: failing(getattr(stated, name), call)})
        with pytest.raises(Local, match="last rank"):
            ptr.solve(broken)
        with ptr.solve(stated) as result:
            assert result.success


def test_an_exception_in_the_monitor(problem):
    with pytest.raises(Local):
        ptr.solve(problem, callback=failing(lambda *_: None, 2))


@pytest.mark.parametrize("call", [1, 2, 5, 9])
@pytest.mark.parametrize("side", ["_forward", "_backward"])
def test_an_exception_in_a_shell_inside_a_linear_solve(side, call):
    with spread(published("hs77"), shells=True) as stated:
        products = stated.jacobian_matrix.getPythonContext()
        setattr(products, side, failing(getattr(products, side), call))
        with pytest.raises(Local):
            ptr.solve(stated)


def test_infinite_bounds_cause_no_warnings():
    whole = replace(published("hs71"), bounds=(1, INF))
    with spread(whole) as stated, warnings.catch_warnings(), np.errstate(all="warn"):
        warnings.simplefilter("error")
        with ptr.solve(stated) as result:
            assert result.success


def test_only_problems_are_solved():
    assert "not a dict" in refusal({})
