"""The large problems of Lalee, Nocedal and Plantenga, against independent statements."""

import re
from importlib.util import find_spec

import numpy as np
import pytest

import ptr
from ptr import problems
from ptr.problems import cutest
from ptr.runtime.vectors import gather
from support.compiled_models import compiled, evaluate, free_positions, names, natural

pytestmark = pytest.mark.mpi

needs_s2mpj = pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs the CUTEst problems")
CURVE = {"H11": 0, "H12": 1, "H22": 2, "G1": 3, "G2": 4, "Z1": 0, "Z2": 1, "Z3": 2}


def our_label(problem, label):
    if label in CURVE:
        return f"curve[{CURVE[label]}]"
    letter, at = label[0].lower(), [int(k) - 1 for k in re.findall(r"\d+", label)]
    if problem.startswith("DTOC") and letter == "x":
        letter = "u"
    elif problem == "DTOC3":
        letter = "pq"[at.pop()]
    elif problem == "ORTHREGA":
        at = list(divmod(at[0], 4))
    elif problem in ("ARTIF", "HAGER2", "HAGER3") and letter == "x":
        at[0] += 1
    return f"{letter}{at}"


def assert_same(problem, x, free, peer):
    """The order and the signs of the rows are a matter of convention."""
    values = peer.c(x)
    weights = np.random.default_rng(1).normal(size=len(values))
    f, g, c, jacobian, hessian = evaluate(problem, x[free], 0.7, weights)
    rows, y = np.empty(len(values), dtype=int), np.zeros(len(values))
    rows[np.argsort(abs(c))] = np.argsort(abs(values))
    signs = np.sign(c * values[rows])
    y[rows] = signs * weights
    for ours, expected in [
        (f, peer.f(x)),
        (g, peer.gradient(x)[free]),
        (c, signs * values[rows]),
        (jacobian, signs[:, None] * as_array(peer.jacobian(x))[rows][:, free]),
        (hessian, as_array(peer.hessian(x, 0.7, y))[free][:, free]),
    ]:
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-7)


def as_array(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@needs_s2mpj
@pytest.mark.parametrize(
    ("name", "size"),
    [
        *[("ARTIF", 205), ("DTOC1ND", 5), ("DTOC2", 5), ("DTOC3", 7), ("DTOC6", 7)],
        *[("EIGENA2", 4), ("GENHS28", 10), ("HAGER2", 7), ("HAGER3", 7), ("ORTHREGA", 3)],
        *[("ORTHREGC", 9), ("ORTHREGD", 9), ("ORTHRDM2", 9), ("ORTHRDS2", 9)],
    ],
)
def test_against_s2mpj(name, size):
    sizes = () if name == "GENHS28" else (size,)
    peer = cutest.S2mpj(name, *sizes)
    labels = [our_label(name, label) for label in cutest._instance(name, sizes)[1].xnames]
    with compiled(problems.build(name, size)) as problem:
        free = [labels.index(label) for label in names(problem.variable_name, problem.start)]
        assert sorted(free) == np.flatnonzero(peer.xl != peer.xu).tolist()
        np.testing.assert_allclose(gather(problem.start), peer.x0[free], atol=1e-11)
        x = peer.xl.copy()
        x[free] = np.random.default_rng(0).normal(size=len(free))
        assert_same(problem, x, free, peer)


class Stated:
    """NumPy functions, with first derivatives by complex steps and second by differences."""

    def __init__(self, f, c):
        self.f, self.c = f, c

    def gradient(self, x):
        return slopes(self.f, x)

    def jacobian(self, x):
        return slopes(self.c, x)

    def hessian(self, x, sigma, y):
        def first(step):
            return sigma * self.gradient(x + step) + y @ self.jacobian(x + step)

        # This rule is exact for the polynomials below, so the step can be long.
        columns = [
            8 * (first(e) - first(-e)) - first(2 * e) + first(-2 * e) for e in np.eye(len(x))
        ]
        return np.array(columns) / 12


def slopes(function, x):
    return np.array([np.imag(function(x + 1e-30j * e)) for e in np.eye(len(x))]).T / 1e-30


def optctrl(weight):
    def f(z):
        return z[:6] @ z[:6] / 2 + weight * np.sum((z[13:] - 0.2) ** 2)

    def c(z):
        x, y, u = z[:6], z[6:12], z[12:]
        speeds = [y[t] - 0.004 * x[t] + 0.2 * u[t] - 0.01 * y[t] ** 2 for t in range(5)]
        return np.r_[x[1:] - x[:-1] - 0.2 * y[:-1], y[1:] - speeds]

    return Stated(f, c), [10] + [0] * 6 + [-1] * 4 + [0] * 6, [0, 6, 11]


def eigenc2():
    matrix = np.diag([2, 1, 0, -1, -2]) + np.eye(5, k=1) + np.eye(5, k=-1)

    def f(z):
        q = z[5:].reshape(5, 5)
        return np.sum((q.T @ np.diag(z[:5]) - matrix @ q.T) ** 2)

    def c(z):
        q = z[5:].reshape(5, 5)
        return (q.T @ q - np.eye(5))[np.triu_indices(5)]

    return Stated(f, c), np.r_[np.ones(5), np.eye(5).ravel()], []


def broydnbd():
    def row(x, i):
        own, below = (2, 3) if 5 <= i < len(x) - 2 else (3, 2)
        left, right = x[max(i - 5, 0) : i], x[i + 1 : i + 2]
        return 2 * x[i] + 5 * x[i] ** own - np.sum(left + left**below) - np.sum(right + right**2)

    return Stated(lambda x: 0.0, lambda x: np.array([row(x, i) for i in range(12)])), [1] * 12, []


@pytest.mark.parametrize(
    ("name", "size", "statement"),
    [
        ("OPTCTRL3", 5, optctrl(1e3)),
        ("OPTCTRL6", 5, optctrl(1e6)),
        ("EIGENC2", 2, eigenc2()),
        ("BROYDNBD", 12, broydnbd()),
    ],
)
def test_against_numpy(name, size, statement):
    peer, start, fixed = statement
    with compiled(problems.build(name, size)) as problem:
        x, free = natural(problem, problem.start), free_positions(problem)
        assert x.tolist() == list(start)
        assert sorted([*free, *fixed]) == list(range(len(x)))
        x[free] = np.random.default_rng(0).normal(size=len(free))
        assert_same(problem, x, free, peer)


@needs_s2mpj
def test_broydnbd_has_the_residuals_of_its_least_squares_form():
    x = np.random.default_rng(0).normal(size=12)
    with compiled(problems.build("BROYDNBD", 12)) as problem:
        c = evaluate(problem, x[free_positions(problem)], 1.0, x)[2]
    assert c @ c == pytest.approx(cutest.S2mpj("BROYDNBDLS", 12).f(x))


@pytest.mark.parametrize(
    ("name", "objective"),
    [("GENHS28", 33.148148), ("DTOC1ND", 23.770314), ("ORTHREGD", 30.507909), ("EIGENA2", 0.0)],
)
def test_auto_reaches_the_known_value(name, objective):
    with ptr.solve(problems.build(name)) as result:
        assert result.success, result.message
        assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_a_huge_size_is_refused(name):
    with pytest.raises(ptr.InputError, match="overflow"):
        problems.build(name, 10**19)
