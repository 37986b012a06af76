"""The order and the partition of a compiled model, which the back ends rely on."""

import numpy as np
import pytest
from mpi4py import MPI

import ptr
from ptr import problems
from support.compiled_models import (
    compiled,
    dense,
    evaluate,
    free_positions,
    natural,
    row_positions,
    stored,
    whole,
)

pytestmark = pytest.mark.mpi


def test_a_chain_is_banded_balanced_and_stores_no_zeros():
    with compiled(problems.build("DTOC4", 31)) as problem:
        point = np.random.default_rng(0).normal(size=90)
        *_, jacobian, hessian = evaluate(problem, point, 1.0, np.ones(60))
        assert problem.start.getLocalSize() == 90 // MPI.COMM_WORLD.size
        assert stored(problem.jacobian_matrix) == np.count_nonzero(jacobian)
        assert stored(problem.hessian_matrix) == np.count_nonzero(hessian)
    rows, columns = np.nonzero(jacobian @ jacobian.T)
    assert abs(rows - columns).max() == 3


def test_boundary_rows_join_their_stage():
    model = ptr.Model()
    y, u = model.variables(20), model.variables(19)
    model.subject_to(y[-1] == 0, y[1:] == y[:-1] + u, y[0] == 1)
    with compiled(model) as problem:
        assert problem.jacobian is None
        jacobian = dense(problem.jacobian_matrix)
    rows, columns = np.nonzero(jacobian @ jacobian.T)
    assert abs(rows - columns).max() <= 2


def state_diagonal(model):
    with compiled(model) as problem:
        assert problem.states.getLocalSize() == problem.jacobian_matrix.getLocalSize()[0]
        return np.diag(dense(problem.jacobian_matrix)[:, whole(problem.states.getIndices())])


def test_coupled_fields_with_boundary_rows_find_their_diagonal():
    model = ptr.Model()
    y, z, u = model.variables(9, state=True), model.variables(9, state=True), model.variables(7)
    model.subject_to(y[1:-1] - z[:-2] + 5 * z[1:-1] - z[2:] == 0, 5 * z[[0, -1]] == 0)
    model.subject_to(z[1:-1] - y[:-2] + 5 * y[1:-1] - y[2:] == u, 5 * y[0] == 0, 5 * y[-1] == 1)
    assert state_diagonal(model).tolist() == [5] * 18


def test_assembled_rows_find_their_diagonal():
    nodes = np.random.default_rng(0).permutation(12)
    cells = np.c_[nodes[:-1], nodes[1:]]
    model = ptr.Model()
    y = model.variables(12, state=True)
    model.fix(y[nodes[[0, -1]]], 0)
    stiffness = model.scatter_add(12, cells, y[cells] @ np.array([[1, -1], [-1, 1]]))
    model.subject_to(stiffness[nodes[1:-1]] == model.variables(10))
    assert state_diagonal(model).tolist() == [2] * 10


def test_natural_order_holds_the_fixed_entries_and_can_be_inverted():
    model = ptr.Model()
    y, t = model.variables((4, 2), start=[[1, 2]], name="y"), model.variables(start=9, name="t")
    model.fix(y[1], [5, 6])
    handle = model.subject_to(y[:, 0] <= t)
    with compiled(model) as problem:
        x = problem.start.copy()
        assert row_positions(problem, [handle]).tolist() == [0, 1, 2, 3]
        assert free_positions(problem).tolist() == [0, 1, 8, 4, 5, 6, 7]
    assert problem.blocks == [("y", (4, 2), 0), ("t", (), 8)]
    assert natural(problem, x).tolist() == [1, 2, 5, 6, 1, 2, 1, 2, 9]
    vector = problem.natural(x)
    vector.scale(2)
    problem.from_natural(vector, x)
    assert natural(problem, x).tolist() == [2, 4, 5, 6, 2, 4, 2, 4, 18]
    vector.destroy()
    x.destroy()
