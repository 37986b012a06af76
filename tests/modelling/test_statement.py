"""Bounds, starts, lookups and the messages for bad input."""

import math

import numpy as np
import pytest
from petsc4py import PETSc

import ptr
from support.compiled_models import compiled, dense, evaluate, natural, row_positions, stored, whole

pytestmark = pytest.mark.mpi


def test_later_assignments_win_and_a_model_compiles_again():
    model = ptr.Model()
    x = model.variables(6, start=model.index(6) / 2, lower=-1)
    model.bound(x[::2], upper=[3, 4, 5])
    model.fix(x[[5, 1]], [7, 8])
    model.start(x[-2:], 9)
    with compiled(model) as problem:
        assert natural(problem, problem.start).tolist() == [0, 8, 1, 1.5, 9, 7]
        assert whole(problem.upper).tolist() == [3, 4, np.inf, 5]
        assert whole(problem.lower).tolist() == [-1] * 4
    model.bound(x, -np.inf, np.inf)
    model.fix(x[0], 4)
    with compiled(model) as problem:
        assert natural(problem, problem.start).tolist() == [4, 0.5, 1, 1.5, 9, 9]
        assert problem.lower is problem.upper is None


def test_comparisons_become_limits():
    model = ptr.Model()
    x, data = model.variables(2), np.array([1.0, 2.0])
    handles = model.subject_to(
        data <= x, x[0] <= 5, x[0] >= x[1], (2 * x).between(-data, 9), data == x, x[1] <= data
    )
    data[:] = 0  # the model has its own copy
    with compiled(model) as problem:
        order = np.argsort(row_positions(problem, handles))
        c = evaluate(problem, np.array([10.0, 30.0]), 1.0, np.ones(10))[2]
        lower, upper = whole(problem.constraint_lower), whole(problem.constraint_upper)
    assert c[order].tolist() == [10, 30, 10, -20, 20, 60, 9, 28, 30, 30]
    assert lower[order].tolist() == [1, 2, -np.inf, 0, -1, -2, 0, 0, -np.inf, -np.inf]
    assert upper[order].tolist() == [np.inf, np.inf, 5, np.inf, 9, 9, 0, 0, 1, 2]


def test_zeros_in_data_are_not_stored():
    model = ptr.Model()
    model.subject_to(np.tri(4, 5) @ model.variables(5) == 1)
    with compiled(model) as problem:
        assert stored(problem.jacobian_matrix) == 10


def test_inner_product():
    model = ptr.Model()
    x = model.variables(4)
    model.inner_product(x[1:], [2, 3, 4])
    with compiled(model) as problem:
        assert dense(problem.inner_product).tolist() == np.diag([1, 2, 3, 4]).tolist()


def test_lookups_outlive_the_solve():
    model = ptr.Model()
    x = model.variables((3, 2), start=np.arange(6).reshape(3, 2))
    model.fix(x[0, 1], 4)
    model.minimize(ptr.sum(x**2))
    total = model.subject_to(x[0, 1] * x[2, 1] <= 1)
    with compiled(model) as problem:
        vectors = (
            problem.start.copy(),
            problem.jacobian_matrix.createVecLeft(),
            problem.start.copy(),
        )
    vectors[1].set(10)
    assert problem._lookup(x, *vectors, dual=False).tolist() == [[0, 4], [2, 3], [4, 5]]
    assert problem._lookup(x.sum(1) + 1, *vectors, dual=False).tolist() == [5, 6, 10]
    assert problem._lookup(total, *vectors, dual=False) == 20
    assert problem._lookup(total, *vectors, dual=True) == 10
    assert problem._lookup(x[:, 1], *vectors, dual=True).tolist() == [-(2 * 4 + 10 * 5), 3, 5]
    for key in (ptr.Model().variables(), 0, 2 * x):
        with pytest.raises(ptr.InputError):
            problem._lookup(key, *vectors, dual=True)
    for vector in vectors:
        vector.destroy()


def test_functions_take_plain_numbers():
    assert ptr.exp(1) == pytest.approx(math.e)
    assert ptr.sum([[1, 2], [3, 4]], axis=0).tolist() == [4, 6]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, x: x + x[1:], r"\(40,\) and \(39,\)"),
        (lambda m, x: x <= np.ones(3), r"\(40,\) and \(3,\)"),
        (lambda m, x: np.ones((2, 3)) @ x, "shapes"),
        (lambda m, x: 0 <= x <= 1, "between"),
        (lambda m, x: 1 if x[0] <= 1 else 0, "truth value"),
        (lambda m, x: m.subject_to(x < 1), "<="),
        (lambda m, x: x[40], "outside"),
        (lambda m, x: x[0, 0], "too many"),
        (lambda m, x: x[1.5], "integer"),
        (lambda m, x: x[m.index(3)], "index"),
        (lambda m, x: x.sum(1), "axis 1"),
        (lambda m, x: np.rint(x), "not smooth"),
        (lambda m, x: np.floor(x), "floor"),
        (lambda m, x: math.exp(x[0]), "ptr.exp"),
        (lambda m, x: x + "1", "str"),
        (lambda m, x: x + ptr.Model().variables(), "two models"),
        (lambda m, x: m.subject_to(ptr.Model().variables() == 1), "another model"),
        (lambda m, x: m.subject_to(x), "comparisons"),
        (lambda m, x: m.minimize(x), "ptr.sum"),
        (lambda m, x: m.subject_to([x[0] == 1, x[1]]), "comparisons"),
        (lambda m, x: m.data("missing.npy"), "missing.npy"),
        (lambda m, x: m.parameter(x), "number or an array"),
        (lambda m, x: setattr(m.parameter([1, 2], name="k"), "value", [1, 2, 3]), r"k and its"),
        (lambda m, x: m.scatter_add(2, [0, 2], x[:2]), "outside"),
        (lambda m, x: m.fix(2 * x, 1), "subscript"),
        (lambda m, x: m.fix(x[:2], np.ones((3, 2))), "shapes"),
        (lambda m, x: m.fix(x[0], x[1]), "must be data"),
        (lambda m, x: m.variables((3, 0)), "positive"),
        (lambda m, x: m.variables(2.5), "integer"),
        (lambda m, x: m.variables((10**10, 10**10)), "overflow"),
        (lambda m, x: m.bound(x[10:12], [0, 2], 1), r"speed\[11\] has bounds"),
        (lambda m, x: m.variables((2, 2), upper=[1, np.nan], name="q"), r"q\[0, 1\] has a NaN"),
        (lambda m, x: m.variables(lower=np.inf, name="t"), "t has bounds"),
    ],
)
def test_mistakes_are_reported_at_once(mistake, message):
    model = ptr.Model()
    x = model.variables(40, name="speed")
    with pytest.raises(ptr.InputError, match=message):
        mistake(model, x)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, x: m.bound(x[-1], lower=2), r"speed\[39\] has bounds"),
        (lambda m, x: m.bound(x, lower=ptr.log(38.5 - m.index(40)) - 9), r"speed\[39\] has a NaN"),
        (lambda m, x: m.start(x[38], np.nan), r"speed\[38\] has a start"),
        (lambda m, x: m.inner_product(x[38], 0), r"speed\[38\] has a weight"),
        (lambda m, x: m.subject_to(x.between(m.index(40), 38), name="c"), r"c\[39\] has bounds"),
    ],
)
def test_mistakes_that_one_rank_finds_reach_all(mistake, message):
    model = ptr.Model()
    mistake(model, model.variables(40, upper=1, name="speed"))
    with pytest.raises(ptr.InputError, match=message):
        model._compile()


@pytest.mark.skipif(PETSc.IntType is not np.int32, reason="needs 32-bit indices")
def test_too_many_nonzeros_are_refused_before_allocating():
    model = ptr.Model()
    x = model.variables(10**6)
    model.minimize(ptr.sum((x[:, None] - x) ** 2))
    with pytest.raises(ptr.InputError, match="nonzeros of the Hessian"):
        model._compile()
