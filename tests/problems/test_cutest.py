"""The CUTEst loader against S2MPJ's own evaluator."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp

import ptr
from ptr.problems.cutest import S2mpj, load


@pytest.mark.parametrize("name", ["ROSENBR", "hs1", "HS71", "Hs111", "DTOC4", "BOOTH"])
def test_values_agree_with_s2mpj(name):
    problem, random = S2mpj(name), np.random.default_rng(0)
    x, y = problem.x0 + 0.1 * random.random(problem.n), random.normal(size=problem.m)
    column, sigma = x[:, None], float(name != "BOOTH")  # BOOTH has no objective
    hessian = np.zeros((problem.n, problem.n))
    if sigma:
        f, g, hessian = problem._p.fgHx(column)
        assert problem.f(x) == pytest.approx(f)
        assert problem.gradient(x) == pytest.approx(np.ravel(g))
    if problem.m:
        c, jacobian, hessians = problem._p.cJHx(column)
        assert problem.c(x) == pytest.approx(np.ravel(c))
        assert problem.jacobian(x).toarray() == pytest.approx(jacobian.toarray())
        hessian = sp.csr_matrix(hessian) + sum(w * h for w, h in zip(y, hessians, strict=True))
    expected = sp.csr_matrix(hessian).toarray()
    assert problem.hessian(x, sigma, y).toarray() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "size", "value"),
    [
        ("hs71", None, 17.0140173),
        ("HS4", None, 8 / 3),
        ("ROSENBR", None, 0),
        ("ORTHREGD", 100, 30.507909),
    ],
)
def test_loaded_problems_solve(name, size, value):
    with load(name, size) as problem, ptr.solve(problem) as result:
        assert result.success
        assert result.objective == pytest.approx(value, rel=1e-5, abs=1e-8)


def test_bad_requests_are_explained(monkeypatch):
    with pytest.raises(ptr.InputError, match="Did you mean 'ROSENBR'"):
        load("rosenbrock")
    with pytest.raises(ptr.InputError, match="no size"):
        load("HS71", 10)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ptr.InputError, match="pip install --no-deps optiprofiler"):
        load("HS71")
