"""The built-in problems against CUTEst's, and the layout that the back ends rely on."""

import re
from importlib.util import find_spec

import numpy as np
import pytest
from model_support import (
    compiled,
    dense,
    evaluate,
    free_positions,
    names,
    natural,
    row_positions,
    stored,
    whole,
)
from mpi4py import MPI

import ptr
from ptr import problems
from ptr.problems import cutest


def dtoc_name(name):
    letter, stage, *rest = re.findall(r"[XY]|\d+", name)
    return f"{'u' if letter == 'X' else 'ypq'[int(rest[0]) if rest else 0]}[{int(stage) - 1}]"


def grid_name(letter):
    return lambda name: f"{letter}{[int(k) - 1 for k in re.findall(r'[0-9]+', name)]}"


@pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs the CUTEst problems")
@pytest.mark.parametrize(
    ("name", "theirs", "size", "translate"),
    [
        ("DTOC4", "DTOC4", 7, dtoc_name),
        ("DTOC5", "DTOC5", 7, dtoc_name),
        ("BRATU3D", "BRATU3D", 5, grid_name("y")),
        ("MINSURF", "LMINSURF", 6, grid_name("x")),
    ],
)
def test_against_s2mpj(name, theirs, size, translate):
    peer = cutest.S2mpj(theirs, size)
    labels = [translate(label) for label in cutest._instance(theirs, (size,))[1].xnames]
    with compiled(problems.build(name, size)) as problem:
        free = [labels.index(label) for label in names(problem.variable_name, problem.start)]
        assert sorted(free) == np.flatnonzero(peer.xl != peer.xu).tolist()
        assert problem.start.norm() == np.abs(peer.x0[free]).max() == 0
        random, x = np.random.default_rng(0), peer.xl.copy()
        x[free], weights = random.normal(size=len(free)), random.normal(size=peer.m)
        f, g, c, jacobian, hessian = evaluate(problem, x[free], 0.7, weights)
    # The order and the signs of the rows are a matter of convention.
    rows = np.empty(peer.m, dtype=int)
    rows[np.argsort(abs(c))] = np.argsort(abs(peer.c(x)))
    signs, y = np.sign(c * peer.c(x)[rows]), np.zeros(peer.m)
    y[rows] = signs * weights
    assert f == pytest.approx(peer.f(x))
    for ours, expected in [
        (g, peer.gradient(x)[free]),
        (c, signs * peer.c(x)[rows]),
        (jacobian, signs[:, None] * peer.jacobian(x).toarray()[rows][:, free]),
        (hessian, peer.hessian(x, 0.7, y).toarray()[free][:, free]),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-12)


def laplacian(side):
    line, one = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1), np.eye(side)
    factors = [(line, one, one), (one, line, one), (one, one, line)]
    return sum(np.kron(a, np.kron(b, c)) for a, b, c in factors)


def test_control3d_against_its_formulas():
    h, point = 1 / 5, np.random.default_rng(0).normal(size=128)
    y, u = point[::2], point[1::2]
    places = h * (1 + np.indices((4, 4, 4)).reshape(3, -1).T)
    target = 3 * np.exp(-20 * ((places - [0.3, 0.4, 0.6]) ** 2).sum(axis=1))
    with compiled(problems.build("control3db", 6)) as problem:
        f, _, c, jacobian, _ = evaluate(problem, point, 1.0, y)
        assert whole(problem.states.getIndices()).tolist() == list(range(0, 128, 2))
        assert problem.states.getLocalSize() == problem.jacobian_matrix.getLocalSize()[0]
        assert whole(problem.lower).tolist() == [-np.inf, 0] * 64
        assert whole(problem.upper).tolist() == [np.inf, 80] * 64
    assert f == pytest.approx(h**3 / 2 * np.sum((y - target) ** 2 + 1e-4 * u**2))
    np.testing.assert_allclose(c, laplacian(4) @ y + h**2 * (y**3 - u))
    np.testing.assert_allclose(jacobian[:, ::2], laplacian(4) + np.diag(3 * h**2 * y**2))


def test_bratu3d_is_square_on_every_rank():
    with compiled(problems.build("BRATU3D", 6)) as problem:
        matrix = problem.jacobian_matrix
        problem.jacobian(problem.start, matrix)
        assert len(set(matrix.getLocalSize())) == 1
        np.testing.assert_allclose(dense(matrix), laplacian(4) - 6.80812 / 25 * np.eye(64))
        assert stored(matrix) == np.count_nonzero(laplacian(4))
        assert problem.objective is problem.lower is problem.constraint_lower is None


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


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_the_smallest_size_works_and_no_smaller(name):
    size = problems.PROBLEMS[name].smallest_size
    with compiled(problems.build(name.lower(), size)) as problem:
        assert problem.start.getSize() > 0
    with pytest.raises(ptr.InputError, match=f"at least {size}"):
        problems.build(name, size - 1)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(ptr.InputError, match="BRATU3D"):
        problems.build("bratu")


@pytest.mark.parametrize(("name", "size"), [("DTOC4", 10**19), ("BRATU3D", 10**7)])
def test_huge_sizes_are_refused(name, size):
    with pytest.raises(ptr.InputError, match="overflow"):
        problems.build(name, size)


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


@pytest.mark.parametrize(
    ("name", "size", "objective"),
    [("DTOC4", 5000, 2.8685382), ("DTOC5", 5000, 1.5351115), ("MINSURF", 9, 9.0)],
)
def test_solves_reach_the_known_optimum(name, size, objective):
    with ptr.solve(problems.build(name, size)) as result:
        assert result.objective == pytest.approx(objective, abs=1e-6)
