"""Parameters, lists, maximising, data in files, and the work that building takes."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import ptr
from support.compiled_models import compiled, evaluate

pytestmark = pytest.mark.mpi

BAND = sparse.diags([1.0, -2, 1], [-1, 0, 1], (30, 30))


def test_parameters_change_between_solves_and_results_keep_theirs():
    model = ptr.Model()
    target, limit, weights = (
        model.parameter([1, 2]),
        model.parameter(5.0),
        model.parameter(np.ones(40)),
    )
    x, z = model.variables(2, upper=limit), model.variables(40)
    model.minimize(ptr.sum((x - target) ** 2) + sum((z[k] - weights[k]) ** 2 for k in range(40)))
    with ptr.solve(model) as first:
        target.value, limit.value, weights.value = [3, 7], 4, 2
        with ptr.solve(model, start=first) as second:
            np.testing.assert_allclose(second[np.append(x, z)], [3, 4, *[2] * 40], atol=1e-5)
        np.testing.assert_allclose(first[x - target], 0, atol=1e-5)
    assert target.value.tolist() == [3, 7]


def test_a_parameter_that_is_zero_at_first_still_counts_later():
    model = ptr.Model()
    slope, x = model.parameter(0), model.variables(2)
    model.minimize(ptr.sum(x**2))
    model.subject_to(x[0] + slope * x[1] == 2)
    for slope.value, wanted in ((0, [2, 0]), (1, [1, 1])):
        with ptr.solve(model) as result:
            np.testing.assert_allclose(result[x], wanted, atol=1e-6)


def test_maximising_under_a_list_of_constraints():
    model = ptr.Model()
    x = model.variables(3)
    model.maximize(10 - ptr.sum((x - 2) ** 2))
    handles = model.subject_to((x[k] <= k - 1 for k in range(3)), name="cap")
    assert [handle.name for handle in handles] == ["cap.0", "cap.1", "cap.2"]
    assert model.subject_to([]) == ()
    with ptr.solve(model) as result:
        assert result.objective == result.history[-1].objective == pytest.approx(-4)
        assert [result.multiplier(one) for one in handles] == pytest.approx([6, 4, 2], 1e-5)


def test_no_rank_copies_a_file_of_data(shared_path):
    path, comm = shared_path / "data.npy", MPI.COMM_WORLD
    if comm.rank == 0:
        np.save(path, np.arange(2e6, dtype=np.float32).reshape(1000, -1))
    comm.Barrier()
    tracemalloc.start()
    model = ptr.Model()
    mapped, x = np.load(path, mmap_mode="r"), model.variables((10, 20))
    wide = model.variables(mapped.shape, lower=mapped)
    model.minimize(ptr.sum((x - np.sqrt(model.data(path))[::100, ::100] - mapped[:10, :20]) ** 2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    model.fix(wide, 0)
    with ptr.solve(model) as result:
        wanted = np.sqrt(mapped[::100, ::100]) + mapped[:10, :20]
        np.testing.assert_allclose(result[x], wanted, rtol=1e-6, atol=1e-5)


def nodes_for(steps):
    model = ptr.Model()
    x, u = model.variables((8, 2)), model.variables(7)

    def rate(z):
        return np.stack([z[:, 1], u - np.sin(z[:, 0]) * z[:, 1]], axis=1)

    z = x[:-1]
    for _ in range(steps):
        a = rate(z)
        b = rate(z + 0.05 * a)
        c = rate(z + 0.05 * b)
        z = z + (a + 2 * b + 2 * c + rate(z + 0.1 * c)) / 60
    handle = model.subject_to(x[1:] == z)
    assert ptr.check_derivatives(model)
    return sum(len(term.kernel.graph.records) for term in handle.terms)


@pytest.mark.slow
def test_derivatives_of_nested_steps_grow_with_their_number():
    assert nodes_for(20) < 2.2 * nodes_for(10)


@pytest.mark.parametrize("stencil", [lambda z: np.roll(z, 1) - z, lambda z: BAND @ z])
@pytest.mark.slow
def test_explicit_steps_on_a_grid_keep_their_elements_small(stencil):
    def advance(z):
        for _ in range(15):
            z = z + 0.02 * stencil(z + 0.01 * np.sin(stencil(z)))
        return z

    model, truth = ptr.Model(), np.cos(np.arange(30))
    start = model.variables(30)
    model.minimize(ptr.sum((advance(start) - advance(truth)) ** 2))
    with compiled(model) as problem:
        assert max(len(share.term.leaves) for share in problem.elements()[0].shares) < 64
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[start], truth, atol=1e-5)


def test_a_short_loop_of_single_shooting_is_one_term():
    model = ptr.Model()
    push, state, cost = model.variables(40), 1.0, 0.0
    for u in push:
        state = state + 0.1 * (u - np.sin(state))
        cost = cost + state**2 + u**2
    model.minimize(cost)
    assert len(model._objective.terms) == 1
    assert ptr.check_derivatives(model)


def test_an_expression_may_be_nested_beyond_pythons_stack():
    model = ptr.Model()
    x = model.variables()
    model.minimize(reduce(lambda e, _: e / 2 + e / 4 + 1, range(1500), x) + x**2)
    with compiled(model) as problem:
        f, g, *_ = evaluate(problem, np.ones(1), 1.0, None)
    assert (f, *g) == pytest.approx((5, 2))
