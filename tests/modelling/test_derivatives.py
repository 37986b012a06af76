"""Each case is written once, and run both on a Model and on plain NumPy arrays."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import ptr
from ptr.modelling import access
from ptr.modelling.calculus import kernels
from support.compiled_models import (
    compiled,
    evaluate,
    free_positions,
    natural,
    rearrange_everything,
    row_positions,
    user_order,
)

pytestmark = pytest.mark.mpi

RANDOM = np.random.default_rng(0)
DATA = RANDOM.uniform(0.5, 1.5, (12, 12))
TRIANGLES = np.array([RANDOM.choice(11, 3, replace=False) for _ in range(14)])
INNER = np.array([7, 1, 2, 9, 4, 5, 6, 3])
CASES = {}


def case(*shapes, fixed=(), states=()):
    def register(function):
        CASES[function.__name__] = function, shapes, fixed, states
        return function

    return register


def assemble(length, index, values):
    if not isinstance(values, np.ndarray):
        return values.model.scatter_add(length, index, values)
    total = np.zeros(length, dtype=values.dtype)
    np.add.at(total, index, values)
    return total


@case(11, 12, fixed=[(1, 0)])
def chain(u, y):
    return ptr.sum(u**2 + y[:-1] ** 2 * u), [y[1:] - y[:-1] + u * y[:-1] ** 2, y[-1] - y[0] * u[3]]


@case((8, 2), (9, 3), fixed=[(1, 0), (1, (4, 1)), (0, (slice(2, 4), 0))])
def chain_of_vectors(u, y):
    mixed = ptr.sum(DATA[:3, :2] * y[:-1, :, None] * u[:, None, :], axis=2)
    return ptr.sum((u + 0.5) ** 4) + ptr.sum(y**4), [y[1:] - mixed - u @ DATA[:2, :3]]


@case((6, 5), (4, 3), fixed=[(0, 0), (0, -1), (0, (..., 0)), (0, (..., -1))], states=[0])
def grid(y, u):
    sides = y[:-2, 1:-1] + y[2:, 1:-1] + y[1:-1, :-2] + y[1:-1, 2:]
    slope = ptr.sqrt(1 + (y[1:, 1:] - y[:-1, :-1]) ** 2 + (y[1:, :-1] - y[:-1, 1:]) ** 2)
    return ptr.sum(slope), [4 * y[1:-1, 1:-1] - sides + np.exp(y[1:-1, 1:-1]) * u]


@case((), (), 2, 9, 9)
def orthogonal_regression(a, b, centre, x, y):
    distance = ptr.sum((x - DATA[0, :9]) ** 2 + (y - DATA[1, :9]) ** 2)
    return distance, [((x - centre[0]) ** 2 + a * b * y) ** 2 - centre[1] * x * y - 1]


@case(4, (4, 4))
def eigenvalues(d, q):
    i, j = np.triu_indices(4)
    residual = q.T * d - ptr.sum(DATA[:4, :4, None] * q.T[None], axis=1)
    gram = ptr.sum(q[:, :, None] * q[:, None, :], axis=0)
    return ptr.sum(residual**2), [gram[i, j] - (i == j), q.T @ q, ptr.sum(q[:, i] * q[:, j], 0)]


@case(10, ())
def dense_rows(x, t):
    return t * ptr.sum(x**3) / (2 + t), [np.sum(x**2) - 1, x - x.sum() / 10, DATA[:3, :10] @ x]


@case(11, 14, fixed=[(0, np.array([0, 8, 10]))], states=[0])
def finite_elements(y, k):
    local = ptr.sum(DATA[:3, :3] * y[TRIANGLES][:, None, :], axis=2) * ptr.exp(k)[:, None]
    edges = y[TRIANGLES] - y[np.roll(TRIANGLES, 1, axis=1)]
    residual = DATA[0, :11] * assemble(11, TRIANGLES, local) + y**3
    return ptr.sum(k * ptr.sqrt(1 + ptr.sum(edges**2, axis=1))), [residual[INNER]]


@case(11)
def repeated_indices(x):
    i, j = TRIANGLES[:, 0], TRIANGLES[:, 0].clip(3, 7)
    total = assemble(11, i, x[j] ** 2)
    return ptr.sum(x[i] * x[j]) + ptr.sum(x * total), [x[i] * ptr.sin(x[j]), total[[2, 2, 5]]]


@case(12)
def periodic(x):
    after = np.roll(np.arange(12), -1)
    return 0, [x[after] - 2 * x + x[after - 2] + x[::-1] * x]


@case(12, 3, fixed=[(0, slice(None, None, 5))])
def strides(x, coarse):
    rows = [x[::2] * x[:0:-2], x[::4] / coarse, x[9:] - x[:3] ** 2, x[3:3], x[DATA[0] > 1] ** 2]
    return ptr.sum(x[:, None] * coarse**2) + ptr.sum([x[k] * x[k + 2] for k in range(5)]), rows


@case((3, 4, 2))
def subscripts(x):
    i = np.array([[0, -1], [1, 1]])
    keys = [
        (i, slice(None), [0, 1]),
        (slice(None), i, 1),
        (0, slice(1, None), i),
        (None, i, ..., None),
        (slice(None), i, ..., i),
        (..., DATA[:4, :2] > 1),
        (1, None, [2, 0]),
        (-1, -2, 1),
    ]
    return ptr.sum(x**2, axis=(0, -1))[1], [(x**2 + x[0])[key] for key in keys]


@case(4, 4)
def elementary(x, y):
    plain = (ptr.exp, ptr.log, ptr.sqrt, ptr.sin, ptr.cos, ptr.tan, ptr.sinh, ptr.cosh, ptr.tanh)
    inverse = (ptr.asin, ptr.acos, ptr.atan, ptr.asinh, ptr.atanh)
    rows = [function(x * y) for function in plain + inverse] + [ptr.acosh(2 + x * y)]
    powers = [x**y, 2**x, x ** DATA[0, :4], x**0.64, y / x**1.5, x**-2, -(x**5), 1 / x, x**-0.5]
    powers += [(3 * x) ** y, (3 * x * y) ** 2.5, (x + x) ** 9, (x / y) ** -1.5, x ** (x * y)]
    return ptr.sum(np.square(x) / np.sqrt(y)), rows + powers + [x**0 + x**1, np.float64(2) - x]


@case(40, (), fixed=[(0, 3)])
def python_loops(x, t):
    chained = sum(k * (x[k] - x[k + 1] ** 2) ** 2 + DATA[0, k % 12] * x[k] for k in range(39))
    return t * chained / 7, [sum(x[k] * x[k // 2] for k in range(40)) - t, chained[None] + x[:2]]


@case((), ())
def scalars(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, [a + b, a * b, a - a]


@case(3, fixed=[(0, ...)])
def all_fixed(x):
    return ptr.sum(x**3), [x[0] * x[1:]]


@case((6, 5), (5, 6), fixed=[(0, (2, 3))])
def joins(y, u):
    around = sum(np.roll(y, shift, axis) for shift in (1, -1) for axis in (0, 1))
    rows = [around * u.T, np.concatenate([[0.5], y[0] ** 2, [y.sum()]]), np.pad(u, 1)[2:] ** 2]
    return ptr.sum(np.diff(y.ravel(), append=u[0, 0]) ** 4), [*rows, np.cumprod(u, 1)]


@case(36)
def arrays_of_entries(x):
    entries = np.array([x[k] * np.sin(x[k - 1]) * (k + 2) for k in range(36)])
    return np.prod(x[:5]), [x - np.exp(entries)]


@case((3, 14), (1, 13), (), fixed=[(0, (slice(None), 0))])
def runge_kutta(x, u, end):
    def rate(z):
        return np.stack([z[1] * z[2], u[0] - np.sin(z[0]), -z[0]]) + DATA[:3, :3] @ z / 3

    z, h = x[:, :-1], end / 20
    for _ in range(3):
        z = z + h * rate(z + h / 2 * rate(z))
    return end, [x[:, 1:] - z]


@case(4)
def linear_steps(x):
    for _ in range(12):
        x = x + DATA[:4, :4] @ (x + DATA[:4, :4] @ x / 9) / 30
    return x[0], [x]


@case(12, (12, 2))
def sparse_products(x, y):
    short = sparse.csr_matrix(DATA * (DATA > 1.2))
    uneven = sparse.coo_array(np.vstack([DATA[:1], np.eye(12)[:7]]))
    return x @ (short @ x), [(short @ x) ** 2, uneven @ y**2, y.T @ short, short * x, uneven @ x]


@case(6, 6)
def branches(x, y):
    data = np.array([0.0, 2.0, -1.0, 3.0, 1.0, 0.0])
    with np.errstate(all="ignore"):
        return ptr.sum(np.where(data > 0, np.log(data * x) * y, x**3)), [
            np.where(data, x / data, y)
        ]


@case(4, 4)
def more_functions(x, y):
    functions = (np.exp2, np.expm1, np.log2, np.log10, np.sinc, lambda t: np.sinc(t / 9 + 0.2))
    rows = [function(x * y) for function in functions]
    return np.polyval([x[0], 2, y[1]], y).sum(), [*rows, np.float_power(x, y)]


@case((5, 14, 3), (12,), fixed=[(0, (slice(None), 0)), (0, (0,)), (0, (-1,))], states=[0])
def time_in_the_middle(y, u):
    inner = y[1:-1, 1:]
    return ptr.sum(u**2) + ptr.sum(y**4), [inner - y[1:-1, :-1] + (y[2:, 1:] + y[:-2, 1:]) * u[0]]


def state(name, comm=None):
    function, shapes, fixed, states = CASES[name]
    model = ptr.Model(comm)
    variables = [model.variables(shape, state=k in states) for k, shape in enumerate(shapes)]
    for k, key in fixed:
        model.fix(variables[k][key], np.random.default_rng(k).uniform(size=variables[k][key].shape))
    objective, rows = function(*variables)
    model.minimize(objective)
    return model, [model.subject_to(row == 0) for row in rows]


def reference(name, blocks, values):
    """The objective, then every constraint."""
    parts = np.split(values, [block.offset for block in blocks[1:]])
    arrays = [part.reshape(block.shape) for part, block in zip(parts, blocks, strict=True)]
    objective, rows = CASES[name][0](*arrays)
    return np.concatenate([np.ravel(part) for part in (objective, *rows)])


@pytest.mark.parametrize("large", [False, True], ids=["as-small", "as-large"])
@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_match_numpy(name, large, monkeypatch):
    if large:
        rearrange_everything(monkeypatch)
        monkeypatch.setattr(access, "CHUNK", 3)
        monkeypatch.setattr(kernels, "_MOST_TANGENTS", 0)
        monkeypatch.setattr(kernels, "_DENSE", 0)
        monkeypatch.setattr(kernels, "_KERNELS", {})
    model, handles = state(name)
    with compiled(model) as problem:
        free, rows = free_positions(problem), row_positions(problem, handles)
        random, values = np.random.default_rng(1), natural(problem, problem.start)
        values[free] = random.uniform(0.3, 0.9, len(free))
        weights = random.normal(size=len(rows))
        evaluate(problem, values[free] / 2, 3.0, -weights)  # nothing of this may remain
        f, g, c, jacobian, hessian = evaluate(problem, values[free], 0.7, weights)

        def functions(at):
            return reference(name, problem.blocks, at)[[0, *(rows + 1)]]

        def complex_step(at):
            units = np.eye(len(at))[free]
            slopes = [functions(at + 1e-30j * unit).imag * 1e30 for unit in units]
            return np.reshape(slopes, (len(free), len(rows) + 1)).T

        np.testing.assert_allclose([f, *c], functions(values), atol=1e-12)
        np.testing.assert_allclose(np.vstack([g, jacobian]), complex_step(values), atol=1e-12)
        np.testing.assert_allclose(hessian, hessian.T, atol=1e-12)
        step = np.zeros(len(values))
        step[free] = random.normal(size=len(free))
        change = complex_step(values + 1e-6 * step) - complex_step(values - 1e-6 * step)
        np.testing.assert_allclose(
            hessian @ step[free], [0.7, *weights] @ change / 2e-6, rtol=1e-6, atol=1e-6
        )


@pytest.mark.parametrize("name", CASES)
def test_the_order_that_users_see_is_the_same_on_one_rank(name, monkeypatch):
    orders = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        with compiled(state(name, comm)[0]) as problem:
            orders.append(user_order(problem))
        rearrange_everything(monkeypatch)
    assert orders[0] == orders[1]
    assert len(set(orders[0])) == len(orders[0])


def test_atan2():
    model = ptr.Model()
    x = model.variables(2)
    model.minimize(ptr.atan2(x[0], x[1]))
    with compiled(model) as problem:
        f, g, _, _, hessian = evaluate(problem, np.array([3.0, -4.0]), 1.0, None)
    assert f == pytest.approx(np.arctan2(3, -4))
    np.testing.assert_allclose(g, [-4 / 25, -3 / 25])
    np.testing.assert_allclose(hessian, np.array([[24, -7], [-7, -24]]) / 625)


def test_powers_have_finite_derivatives_at_zero():
    model = ptr.Model()
    x = model.variables(2)
    model.minimize(ptr.sum(x ** np.array([2, 3]) + x**2.5 + x**2.2))
    with compiled(model) as problem:
        _, g, _, _, hessian = evaluate(problem, np.zeros(2), 1.0, None)
    assert g.tolist() == [0, 0]
    assert hessian.tolist() == [[2, 0], [0, 0]]


def doubled(x, times):
    """2**times x, with a coefficient that is folded into one number."""
    return x * ptr.sum([0 * x[0] + 1] * 2) ** times


LOG2, WITH_ZERO = np.log(2), np.array([0.0, 2.0])
# A function of two variables, a point, and the value, the slopes and the curvatures there.
POWERS = {
    "zero in the base": (lambda x: WITH_ZERO**x, [2, 1], 2, [0, 2 * LOG2], [0, 2 * LOG2**2]),
    "zero as the base": (lambda x: 0**x + x, [2, 0.5], 2.5, [1, 1], [0, 0]),
    "variable base": (lambda x: x[0] ** x[1], [0, 2], 0, [0, 0], [2, 0]),
    "exponents 0 and 1": (lambda x: x ** np.array([0, 1]), [0, 0], 1, [0, 1], [0, 0]),
    "product at zero": (lambda x: (3 * x) ** 2.5, [0, 0], 0, [0, 0], [0, 0]),
    "zero factor": (lambda x: (WITH_ZERO * x) ** 1.5, [1, 2], 8, [0, 6], [0, 1.5]),
    "large power": (lambda x: (x + x) ** 100, [0.5, 0], 1, [200, 0], [39600, 0]),
    "huge power": (lambda x: (x + x) ** 2000, [0.5, 0], 1, [4000, 0], [15992000, 0]),
    "large factor": (lambda x: (1e4 * x) ** 100, [1e-4, 0], 1, [1e6, 0], [9.9e11, 0]),
    "nested powers": (lambda x: (((x + x) ** 8) ** 8) ** 8, [0.5, 0], 1, [1024, 0], [1046528, 0]),
    "large sum": (lambda x: doubled(x, 70) * x, [1, 0], 2.0**70, [2.0**71, 0], [2.0**71] * 2),
    "large integer": (lambda x: 10**30 * x + [10**20, 0], [1, 0], 1e30 + 1e20, [1e30] * 2, [0, 0]),
}


@pytest.mark.parametrize("name", POWERS)
def test_zero_bases_and_large_coefficients(name):
    function, point, value, slopes, curvatures = POWERS[name]
    model = ptr.Model()
    model.minimize(ptr.sum(function(model.variables(2))))
    with compiled(model) as problem:
        f, g, _, _, hessian = evaluate(problem, np.array(point, float), 1.0, None)
    np.testing.assert_allclose([f, *g], [value, *slopes], rtol=1e-12)
    np.testing.assert_allclose(hessian, np.diag(curvatures), rtol=1e-12)


def test_an_integer_beyond_double_precision_is_refused():
    with pytest.raises(ptr.InputError, match="too large"):
        10**400 * ptr.Model().variables(2)


@pytest.mark.filterwarnings("error")
def test_nan_and_overflow_are_returned_in_silence():
    model = ptr.Model()
    x = model.variables(3)
    model.minimize(ptr.sum(ptr.log(x)))
    model.subject_to(ptr.exp(x[2]) + 1 / x[1] == 0)
    with compiled(model) as problem, np.errstate(invalid="ignore"):
        f, _, c, jacobian, _ = evaluate(problem, np.array([-1.0, 0.0, 1e3]), 1.0, np.ones(1))
    assert np.isnan(f)
    assert c[0] == jacobian[0, 2] == np.inf
