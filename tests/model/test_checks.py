"""A `ptr.Problem` whose parts do not fit gets one clear message, on every rank."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

from ptr.runtime.resources import Owner
from support.whole_problems import INF, WORLD, published, refusal, spread

pytestmark = pytest.mark.mpi

LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def problem():
    with spread(published("hs71")) as stated:
        yield stated


@pytest.fixture
def owner():
    with Owner() as kept:
        yield kept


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
