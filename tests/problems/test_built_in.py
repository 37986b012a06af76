"""The built-in problems against CUTEst's, and against their formulas."""

import re
from importlib.util import find_spec

import numpy as np
import pytest

import ptr
from ptr import problems
from ptr.problems import cutest
from support.compiled_models import (
    compiled,
    dense,
    evaluate,
    names,
    stored,
    whole,
)

pytestmark = pytest.mark.mpi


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


@pytest.mark.parametrize(
    ("name", "size", "objective"),
    [("DTOC4", 5000, 2.8685382), ("DTOC5", 5000, 1.5351115), ("MINSURF", 9, 9.0)],
)
def test_solves_reach_the_known_optimum(name, size, objective):
    with ptr.solve(problems.build(name, size)) as result:
        assert result.objective == pytest.approx(objective, abs=1e-6)
