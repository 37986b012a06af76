"""Bad input to `ptr.solve` gets one clear message, on every rank."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

import ptr
from core_support import INF, WORLD, formulas, published, spread
from embedding_support import database, gather
from ptr.runtime.options import METHODS
from ptr.runtime.resources import Owner

LAST = WORLD.rank == WORLD.size - 1


def refusal(problem, **settings):
    with pytest.raises(ptr.InputError) as caught:
        ptr.solve(problem, **settings)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1
    return str(caught.value)


@pytest.fixture
def problem():
    with spread(published("hs71")) as stated:
        yield stated


@pytest.fixture
def owner():
    with Owner() as kept:
        yield kept


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_its": 3}, "Did you mean 'max_it'"),
        ({"method": "interoir"}, "Did you mean 'interior'"),
        ({"hessian": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"tol": -1}, "tol must lie between"),
        ({"tol": np.nan}, "tol must lie between"),
        ({"tol": "small"}, "tol must be a number"),
        ({"max_it": 2.5}, "whole number"),
        ({"monitor": "loud"}, "true or false"),
        ({"checkpoint": 3}, "must be text"),
        ({"start": [1, 2, 3, 4]}, "must be a PETSc Vec"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_options(problem, settings, message):
    assert message in refusal(problem, **settings)


@pytest.mark.parametrize(
    ("name", "meant"), [("ptr_tool", "-ptr_tol"), ("ptr_nromal_pc_type", "-ptr_normal_pc_type")]
)
def test_misspelt_options_in_the_database(problem, name, meant):
    with database(**{name: 1}):
        assert f"Did you mean {meant}?" in refusal(problem)


@pytest.mark.parametrize("name", ["jacobian_matrix", "hessian_matrix", "inner_product"])
def test_a_matrix_of_the_wrong_shape(problem, owner, name):
    wrong = owner.keep(PETSc.Mat().createAIJ((4, 7), nnz=1))
    wrong.assemble()
    assert f"`{name}` has 7 columns, but should have 4" in refusal(
        replace(problem, **{name: wrong})
    )


def test_vectors_of_the_wrong_size(problem, owner):
    wrong = owner.keep(PETSc.Vec().createMPI(7))
    assert "7 entries, but should have 4" in refusal(problem, start=wrong)
    assert "7 entries, but should have 2" in refusal(problem, multipliers=wrong)
    assert "7 entries, but should have 4" in refusal(replace(problem, lower=wrong))
    assert "shape (9,)" in refusal(replace(problem, upper=np.ones(9) if LAST else 5.0))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"gradient": None}, "also needs `gradient`"),
        ({"constraints": None}, "also needs `constraints`"),
        ({"objective": 3.0}, "must be a function"),
        ({"objective": lambda x: None}, "must return a number"),
        ({"jacobian_matrix": np.eye(4)}, "must be a PETSc Mat"),
        ({"lower": "low"}, "lower bound"),
    ],
)
def test_parts_that_do_not_fit(problem, parts, message):
    assert message in refusal(replace(problem, **parts))


@pytest.mark.skipif(WORLD.size == 1, reason="one rank cannot disagree")
def test_an_objective_that_is_only_the_ranks_share(problem):
    assert "global value" in refusal(replace(problem, objective=lambda x: 1.0 + WORLD.rank))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": ((1, 1, 1, 6), 5)}, "x[3] cannot lie between"),
        ({"bounds": (1, (5, 5, np.nan, 5))}, "x[2] cannot lie between"),
        ({"bounds": (INF, INF)}, "x[0] cannot lie between"),
        ({"limits": ((25, 41), (INF, 40))}, "c[1] cannot lie between"),
        ({"limits": (np.nan, 40)}, "c[0] cannot lie between"),
        ({"start": np.array([1, 1, 1, np.nan])}, "the start is nan in x[3]"),
        ({"f": lambda x: np.nan}, "the objective is nan"),
        ({"g": lambda x: np.array([0, 0, 0, INF])}, "the gradient is inf in x[3]"),
        ({"c": lambda x: np.array([0, np.nan])}, "is nan in c[1]"),
        ({"j": lambda x: np.array([[1.0] * 4, [np.nan] * 4])}, "the Jacobian is not finite"),
    ],
)
def test_bad_numbers_are_named(changes, message):
    with spread(replace(published("hs71"), **changes)) as stated:
        assert message in refusal(stated)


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
