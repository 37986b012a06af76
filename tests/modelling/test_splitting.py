"""Boxes, chains along any axis and meshes: who owns what, and that the user's order stays."""

import numpy as np
import pytest
from mpi4py import MPI

import ptr
from ptr import problems
from ptr.modelling.splitting import meshes
from ptr.modelling.splitting.grids import grid_space
from ptr.runtime.vectors import gather
from support.compiled_models import compiled, dense, rearrange_everything, stored, whole

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD


def boxes_for(ranks, model):
    """The number along each axis of the largest variable, or None for slabs."""
    variable = max(model._declarations, key=lambda one: one.size)
    lower, upper = (
        getattr(model._declarations[variable], side).values(tuple(map(range, variable.grid)))
        for side in ("lower", "upper")
    )
    box = tuple(range(axis.min(), axis.max() + 1) for axis in np.nonzero(lower != upper))
    rows = [term for constraint in model._constraints for term in constraint.terms]
    objective = model._objective.terms if model._objective else []
    space = grid_space(ranks, variable, box, objective, rows)
    if space is None:
        return None
    axes = [line.axis for line in space.positions[variable].indices]
    return [len(space.cuts[axes.index(axis)]) + 1 for axis in range(len(box))]


def two_fields(size):
    model = ptr.Model()
    y = model.variables((2, size, size))
    model.subject_to(
        np.diff(y, 2, 1)[:, :, 1:-1] + np.diff(y, 2, 2)[:, 1:-1] == y[::-1, 1:-1, 1:-1]
    )
    return model


def chain_in_rows(length=60, comm=None):
    model = ptr.Model(comm)
    x, u = model.variables((2, length + 1)), model.variables((1, length), lower=-0.4)
    model.fix(x[:, 0], [1, 0])
    model.subject_to(np.diff(x) == np.vstack([x[1, :-1], u - np.sin(x[0, :-1])]) / 10)
    model.minimize(ptr.sum(x**2) + ptr.sum(u**2))
    return model


def heat_with_time_last(comm=None):
    model = ptr.Model(comm)
    y, u = model.variables((7, 7, 9), lower=0, upper=0, state=True), model.variables((5, 5, 8))
    model.bound(y[1:-1, 1:-1, 1:], -np.inf, np.inf)
    flow = np.diff(y, 2, 0)[:, 1:-1] + np.diff(y, 2, 1)[1:-1]
    model.subject_to(np.diff(y)[1:-1, 1:-1] == flow[..., 1:] + u)
    model.minimize(ptr.sum((y - 1) ** 2) + ptr.sum(u**2) ** 2)
    return model


@pytest.mark.parametrize(
    ("ranks", "build", "wanted"),
    [
        (64, lambda: problems.build("BRATU3D", 12), [4, 4, 4]),
        (8, lambda: problems.build("CONTROL3D", 30), [2, 2, 2]),
        (2, lambda: problems.build("CONTROL3D", 30), None),
        (16, lambda: two_fields(900), [1, 4, 4]),
        (64, lambda: problems.build("MASSES", 500), None),
        (8, lambda: problems.build("SCENARIOS", 16), None),
        (8, lambda: problems.build("HEAT", 20), None),
        (8, chain_in_rows, [1, 8]),
        (4, heat_with_time_last, [1, 1, 4]),
    ],
)
def test_each_structure_gets_its_cut(ranks, build, wanted):
    assert boxes_for(ranks, build()) == wanted


def test_a_chain_along_its_last_axis_is_banded_and_balanced():
    with compiled(chain_in_rows()) as problem:
        assert problem.start.getLocalSize() == 180 // WORLD.size
        rows, columns = np.nonzero(dense(problem.jacobian_matrix))
    assert np.abs(columns - 1.5 * rows).max() < 6


@pytest.mark.parametrize("partitioners", [meshes._PARTITIONERS, ()], ids=["petsc", "bisection"])
def test_a_shuffled_mesh_gets_compact_parts_and_keeps_its_diagonal(partitioners, monkeypatch):
    monkeypatch.setattr(meshes, "_PARTITIONERS", partitioners)
    with compiled(problems.build("MESH", 30)) as problem:
        problem.jacobian(problem.start, jacobian := problem.jacobian_matrix)
        first, last = problem.start.getOwnershipRange()
        columns = jacobian.getValuesCSR()[1]
        cut = WORLD.allreduce(np.count_nonzero((columns < first) | (columns >= last)))
        assert cut < 0.07 * stored(jacobian)
        assert last - first < 1.15 * problem.start.getSize() / WORLD.size
        block = dense(jacobian)[:, whole(problem.states.getIndices())]
    assert (np.diag(block) > 0).all()
    assert np.abs(np.subtract(*np.nonzero(block))).mean() < 40


MODELS = {
    "chain": lambda comm: chain_in_rows(comm=comm),
    "time": heat_with_time_last,
    "mesh": lambda comm: problems.build("MESH", 7, comm),
    "cube": lambda comm: problems.build("BUDGET", 6, comm),
}


@pytest.mark.parametrize("name", MODELS)
def test_results_are_in_the_order_of_slabs(name, monkeypatch):
    """The reference is solved in that order, on one rank."""
    with monkeypatch.context() as patch:
        patch.setattr("ptr.modelling.splitting.choice.grid_space", lambda *_: None)
        plain = ptr.solve(MODELS[name](MPI.COMM_SELF), tol=1e-10)
    rearrange_everything(monkeypatch)
    model, seen = MODELS[name](WORLD), []
    with plain, ptr.solve(model, tol=1e-10, callback=lambda _, x: seen.append(gather(x))) as result:
        assert result.success
        for part in ("x", "multipliers", "bound_multipliers"):
            found, wanted = (gather(getattr(one, part)) for one in (result, plain))
            np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-4 if part == "x" else 1e-6)
        np.testing.assert_array_equal(seen[-1], gather(result.x))
        with ptr.solve(model, start=result, max_it=0) as again:
            np.testing.assert_allclose(gather(again.x), gather(result.x), atol=1e-3)
            np.testing.assert_allclose(
                gather(again.multipliers), gather(result.multipliers), 1e-3, 1e-5
            )
        lookups = [(result.local, result.__getitem__, one) for one in model._declarations]
        for item in (*model._declarations, *model._constraints):
            lookups.append((result.local_multiplier, result.multiplier, item))
        for local, entire, item in lookups:
            joined = np.full(item.shape, np.nan)
            for where, values in WORLD.allgather(local(item)):
                assert np.isnan(joined[where]).all()
                joined[where] = values
            np.testing.assert_array_equal(joined, entire(item))


@pytest.mark.parametrize(
    ("name", "method", "hessian"),
    [
        ("chain", "interior", "lbfgs"),
        ("chain", "auglag", "partitioned-sr1"),
        ("time", "sqp", "exact"),
        ("mesh", "interior", "bfgs"),
        ("cube", "filter-auglag", "exact"),
    ],
)
def test_a_checkpoint_moves_between_orders(name, method, hessian, shared_path, monkeypatch):
    folder, settings = shared_path / "saved", {"method": method, "hessian": hessian}
    wanted = None
    if WORLD.rank == 0:
        with monkeypatch.context() as patch:
            patch.setattr("ptr.modelling.splitting.choice.grid_space", lambda *_: None)
            model = MODELS[name](MPI.COMM_SELF)
            ptr.solve(model, max_it=2, checkpoint=folder, **settings).destroy()
            with ptr.solve(model, max_it=4, **settings) as straight:
                wanted = straight.history[-1].objective
    wanted = WORLD.bcast(wanted)
    rearrange_everything(monkeypatch)
    model, keywords = MODELS[name](WORLD), {"restart": folder, "checkpoint": folder, **settings}
    ptr.solve(model, max_it=3, **keywords).destroy()
    with ptr.solve(model, max_it=4, **keywords) as result:
        assert result.history[-1].objective == pytest.approx(wanted, rel=1e-5)
