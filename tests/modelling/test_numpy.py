"""NumPy's own functions are the reference for what they give on expressions."""

import numpy as np
import pytest
from scipy import interpolate, sparse, special  # noqa: F401

import ptr
from support.compiled_models import compiled, evaluate, row_positions

pytestmark = [pytest.mark.mpi, pytest.mark.spread]

RANDOM = np.random.default_rng(0)
POINT, A = RANDOM.uniform(0.2, 0.9, (4, 6)), RANDOM.normal(size=(6, 6))
BAND = sparse.diags([1.0, -2, 1], [-1, 0, 1], (6, 6))
KNOTS = np.cumsum(RANDOM.uniform(0.5, 1, 6))
trapezoid = getattr(np, "trapezoid", None) or np.trapz
IDIOMS = """
x.reshape(3, 8); x.reshape((2, 2, -1)); np.reshape(x, (6, 4), "F"); x[:, None].ravel(); x.flatten()
x.T; x[None].transpose(1, 2, 0); np.swapaxes(x, 0, 1); np.moveaxis(x[None], 0, -1); np.flip(x)
np.fliplr(x); np.rot90(x); np.squeeze(x[:1]); np.expand_dims(x, (0, 2)); np.atleast_2d(v); x.copy()
np.broadcast_to(v, (3, 6)); np.tile(v, (2, 2)); np.repeat(x, 2, 0); np.take(x, [5, 0]); np.diag(x)
np.diag(v, 1); np.triu(x); np.delete(v, 2); np.insert(v, [1, 3], x[1, :2]); np.trace(x)
np.concatenate([x, A]); np.concatenate((x, v), axis=None); np.stack([v, 2 * v], -1); np.append(v, 3)
np.hstack([0, v, v[0]]); np.vstack([x, v]); np.dstack([x, x]); np.column_stack([v, A]); np.r_[1, v]
np.block([[x, x[:, :1]], [v, 1]]); np.split(x, 2, 1)[1]; np.array_split(v, 4)[2]; np.hsplit(x, 3)[1]
np.array([v[1], v[0] - v[1]]); np.array([[v[0], 1], [0, v[1]]]) @ v[:2]; np.sin(np.array([v, v**2]))
np.roll(v, -2); np.roll(x, 7); np.roll(x, (1, 2), (0, 1)); np.pad(x, ((1, 0), (2, 1)), "wrap")
np.pad(v, 2, constant_values=(1, 2)); np.pad(x, 1, "reflect"); np.meshgrid(v, x[:, 0])[0]
np.diff(x, 2, 0); np.diff(v, prepend=0); np.ediff1d(x); np.gradient(v, 0.1); np.gradient(x)[0]
np.gradient(x, KNOTS, axis=1, edge_order=2); np.convolve(v, [1, 2, 3, 4], "same")
np.convolve([1, 2], v); np.convolve(v, v[:2], "valid")
trapezoid(x, KNOTS); trapezoid(x, dx=2, axis=0)
np.sum(x, 0, keepdims=True); x.mean(); np.mean(x, axis=1); np.average(x, 1, KNOTS); x.var(ddof=1)
np.std(x, 0); np.prod(x, 0); v.prod(); x.cumsum(1); np.cumsum(x); np.cumprod(v); np.add.reduce(x)
np.linalg.norm(x); np.linalg.norm(x, axis=1); np.linalg.norm(v, 4); sum(v); np.subtract.outer(v, v)
np.dot(x, A); v.dot(v); np.dot(2, v); np.inner(x, A); np.outer(v, A[0]); np.vdot(x, x); x @ x.T
x.reshape(2, 3, 4) @ x.reshape(2, 4, 3); np.tensordot(x, x, ([0], [0])); np.kron(x[:2], A[:2, :2])
np.einsum("ij,jk,k->i", x, A, v); np.einsum("...j,j", x, v); np.einsum("ii", x[:, :4])
np.cross(x[:, :3], v[:3]); np.linalg.solve(A, v); np.linalg.multi_dot([x, A, v]); BAND @ v; x @ BAND
BAND.tocsc().dot(x.T); sparse.csr_array(A) @ v; np.where(POINT > 0.5, x, -(x**2))
np.zeros_like(x) + x
np.linspace(0, v[0], 5); np.linspace(v, 1, 3, endpoint=False); np.polyval([1, 2, 3], x)
np.polynomial.polynomial.polyval(v, [1, 2, 3]); np.interp([0, 1.2, 9], KNOTS, v); np.log1p(x)
np.cbrt(-x); np.hypot(v, x); np.logaddexp(x, v); np.logaddexp2(x, 1); np.deg2rad(x); np.degrees(x)
np.sinc(4 * v - 2); special.expit(v); special.logit(v); special.erf(v); special.erfc(v); np.real(v)
abs(x - 0.5); np.fabs(v - x[1]) ** 1.5; np.maximum(x**2, 0.3); np.minimum(x[1], v**2)
np.fmax(0.5, x)
np.fmin(np.log(x), -v); np.sign(x - 0.5) * x**2; np.clip(x**2, 0.2, v); np.heaviside(x - 0.5, 1) * v
np.where(x > 0.5, x**3, np.sin(v)); np.where((x >= 0.3) & ~(v <= 0.5) | (x == 7), x * v, 1)
(x <= 0.5) * x**2; np.where(x[1] >= v, 1, 2) * v; np.select([x < 0.4, x <= 0.7], [x**2, v], x * v)
np.piecewise(x, [x <= 0.7, x < 0.4], [np.exp, 3, np.sin]); np.copysign(x**2, v - 0.5); (x**2).max(0)
np.min(x * v); np.maximum.reduce(x); np.linalg.norm(x - 0.5, 1, 1); np.linalg.norm(v - 0.5, np.inf)
np.where((x >= 0.3).all(0), v**2, 0); ptr.sum(v >= 0.5) * v; (v >= 0.5)[::-1] * v; x + (x > 0.5)
np.linalg.det(x.reshape(6, 2, 2)); np.linalg.det(x[:3, :3]); np.linalg.det(x[:, :4] + A[:4, :4])
np.linalg.inv(x.reshape(6, 2, 2) + np.eye(2)); np.linalg.inv(x[:3, :3] + A[:3, :3]) @ v[:3]
np.linalg.inv(x[:, :4] + 3 * A[:4, :4]); np.linalg.solve(np.diag(v) + 3 * A, x.T)
np.linalg.slogdet(np.diag(v) + A)[1]; np.linalg.solve(x[:1, :1], v[:1])
special.ndtr(v); special.log_expit(v); special.entr(v); special.xlogy(v, x); np.reciprocal(v)
"""


@pytest.mark.parametrize("text", IDIOMS.strip().replace("\n", "; ").split("; "))
def test_an_idiom_has_numpys_values_and_their_derivatives(text):
    def idiom(x):
        return eval(text, globals(), {"x": x, "v": x[0]})

    model = ptr.Model()
    x = model.variables(POINT.shape, start=POINT)
    handle = model.subject_to(model.data(idiom(x)) == 0)
    wanted = idiom(POINT)
    assert handle.shape == np.shape(wanted)
    with compiled(model) as problem:
        seen = problem._exported(problem.start)
        looked_up = problem._lookup(handle, seen, None, None, dual=False)
        seen.destroy()
        rows, weights = row_positions(problem, [handle]), np.cos(np.arange(np.size(wanted)))
        step = 1e-6 * np.sin(np.arange(POINT.size))
        lower, upper, (*_, c, jacobian, hessian) = (
            evaluate(problem, POINT.ravel() + sign * step, 1.0, weights) for sign in (-1, 1, 0)
        )
    np.testing.assert_allclose(looked_up, wanted, atol=1e-13)
    np.testing.assert_allclose(c, np.ravel(wanted)[rows], atol=1e-13)
    np.testing.assert_allclose(2 * jacobian @ step, upper[2] - lower[2], rtol=1e-6, atol=1e-13)
    change = weights @ (upper[3] - lower[3])
    np.testing.assert_allclose(2 * hessian @ step, change, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("np.max(np.tile(x, 9))", "numpy.max takes 1 to 32 entries.*Add a variable"),
        ("np.floor(x)", "numpy.floor.*no integer variables"),
        ("x.astype(int)", "numpy.astype"),
        ("x & 1", "bitwise_and"),
        ("np.sort(x)", "numpy.sort.*after the solve"),
        ("np.linalg.norm(x.reshape(2, 2), 1)", "order 1 is not available"),
        ("np.linalg.inv(np.resize(x, (11, 11)))", "numpy.linalg.inv.*A @ z == b"),
        ("np.linalg.det(x)", "numpy.linalg.det needs square"),
        ("np.linalg.solve(x.reshape(2, 2), x)", "numpy.linalg.solve has the shapes"),
        ("np.fft.fft(x)", "numpy.fft"),
        ("np.histogram(x)", "numpy.histogram is not available"),
        ("special.gamma(x)", "gamma is not available"),
        ("np.where(0 <= x <= 1, x, 0)", "no truth value"),
        ("x.model.subject_to((x >= 0) & (x <= 1))", "List several"),
        ("x.model.maximize(x[0] >= 0)", "objective is a comparison"),
        ("np.sum(x, where=True)", "numpy.sum.*where"),
        ("x % 2", "remainder"),
        ("x.reshape(3)", "reshape"),
        ("np.concatenate([x, x[None]])", "cannot join"),
        ("np.einsum('ij', x)", "einsum"),
        ("x.__setitem__(0, 1)", "np.concatenate"),
        ("np.zeros(4).__iadd__(x)", r"a = a \+ e"),
        ("np.asarray(np.tile(x, 9999))", "np.stack"),
        ("BAND @ x", "shapes"),
        ("BAND + x", "beside @"),
        ("np.interp(x, [0, 2, 1], [1, 2, 3])", "rising"),
        ("ptr.Table([0, 1], [1, np.nan])", "finite"),
        ("ptr.Table([0, 1], [1, 2])(x, x)", "1 arguments"),
    ],
)
def test_what_is_left_out_is_refused_by_name(text, message):
    with pytest.raises(ptr.InputError, match=message):
        eval(text, globals(), {"x": ptr.Model().variables(4)})


def test_data_may_go_through_any_function():
    model = ptr.Model()
    i, x = model.index(6), model.variables(6)
    target = np.where((i > 0) & ~(i == 4), np.maximum(abs(i - 2), 1), np.cumsum(i % 2))
    model.minimize(ptr.sum((x - target) ** 2))
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[x], [0, 1, 1, 1, 2, 3], atol=1e-6)


@pytest.mark.slow
def test_pandas_data_stands_on_either_side():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1.0, 2, 4], "b": [1, 0, 2]}, index=[7, 3, 5])
    model = ptr.Model()
    x = model.variables(3, start=frame["a"], upper=frame["b"].astype("Int64") + 9)
    model.minimize(ptr.sum((frame["a"] - x) ** 2 * frame["a"]))
    model.subject_to(frame["b"] <= x)
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[x @ frame], [21, 9], rtol=1e-3)
        np.testing.assert_allclose(result[frame.T @ x], [21, 9], rtol=1e-3)
        np.testing.assert_allclose(result[frame * x[:2]], frame * [1, 2], rtol=1e-3)


@pytest.mark.parametrize("count", [2, 3, 4, 6])
def test_a_table_is_scipys_spline_and_goes_on_straight(count):
    knots, values = KNOTS[:count], A[0, :count]
    table, spline = ptr.Table(knots, values), interpolate.CubicSpline(knots, values)
    points = np.r_[knots[0] - 1, np.linspace(knots[0], knots[-1], 9), knots[-1] + 2]
    model = ptr.Model()
    model.minimize(ptr.sum(table(model.variables(len(points)))))
    with compiled(model) as problem:
        _, g, _, _, hessian = evaluate(problem, points, 1.0, None)
    inside = points.clip(knots[0], knots[-1])
    np.testing.assert_allclose(
        table(points), spline(inside) + spline(inside, 1) * (points - inside)
    )
    np.testing.assert_allclose(g, spline(inside, 1), atol=1e-12)
    np.testing.assert_allclose(np.diag(hessian), spline(inside, 2) * (points == inside), atol=1e-12)


def test_a_table_of_two_arguments_reproduces_a_cubic():
    def cubic(a, b):
        return (a - 2) ** 2 + (b - 1.5) ** 2 + (a - 2) ** 3 * (b - 1.5) / 9

    model = ptr.Model()
    z = model.variables(2, start=[2.6, 1.0])
    table = ptr.Table((KNOTS, KNOTS[:4]), cubic(KNOTS[:, None], KNOTS[:4]))
    model.minimize(table(*z))
    assert table(1.1, 2.2) == pytest.approx(cubic(1.1, 2.2))
    assert ptr.check_derivatives(model)
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[z], [2, 1.5], atol=1e-5)


def test_interp_is_level_beyond_its_knots():
    model = ptr.Model()
    x = model.variables(8, start=np.r_[-5, KNOTS, 20], lower=-9)
    with ptr.solve(model, max_it=0) as result:
        np.testing.assert_allclose(result[np.interp(x, KNOTS, A[0])], A[0, [0, *range(6), 5]])
