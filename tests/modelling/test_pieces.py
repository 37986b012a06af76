"""Piecewise functions, small matrices and users' functions, where the idioms' points do not go."""

import itertools
import math

import numpy as np
import pytest
import sympy
from scipy import special

import ptr
from support.compiled_models import compiled, evaluate

pytestmark = pytest.mark.mpi


def derivatives(form, point):
    """The value, gradient and Hessian of a form's sum."""
    model, point = ptr.Model(), np.asarray(point, dtype=float)
    model.minimize(ptr.sum(form(model.variables(point.size))))
    with compiled(model) as problem:
        f, g, _, _, hessian = evaluate(problem, point.ravel(), 1.0, None)
    return f, g, hessian


@pytest.mark.spread
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(
    ("text", "here"),
    [
        ("np.where(a > 0, np.sqrt(a) * b, b**3)", "b**3"),
        ("np.where(a <= 0, a * b, np.log(a) / (a + 1))", "a * b"),
        ("np.sin(np.where(a > 0, np.where(b > 0, b ** np.log(a), 1), a * b))", "sin(a * b)"),
        ("b**2 * np.sqrt(np.maximum(a, 0)) + a**2", "a**2"),
        ("b * np.where(a > 0, a, 0) ** 1.5 + a * b", "a * b"),
        ("np.maximum(np.log(b * (a + 1)), a * b)", "a * b"),
        ("np.minimum(b / (a + 1), a * b)", "a * b"),
        ("np.fmax(a * b, np.sqrt(a)) + np.fmin(np.log(a), b**2)", "a * b + b**2"),
        ("np.piecewise(a, [a > 0], [np.log, np.exp]) * b", "exp(a) * b"),
        ("np.where(a.between(-2, 0), b**2, np.nan * a)", "b**2"),
        ("(a + 1) * abs(a + 1) ** 0.852 * b + b**2", "b**2"),
        ("np.sign(a + 1) * np.sqrt(abs(a + 1)) * b + a**2", "a**2"),
    ],
)
def test_what_is_undefined_in_a_piece_not_taken_does_not_leak(text, here, order):
    point, symbols = np.array([-1.0, 2.0])[order], sympy.symbols("a b")[order]
    found = derivatives(
        lambda x: eval(text, globals(), dict(zip("ab", x[order], strict=True))), point
    )
    f = sympy.sympify(here)
    wanted = sympy.lambdify(symbols, [f, [f.diff(s) for s in symbols], sympy.hessian(f, symbols)])
    for one, right in zip(found, wanted(*point), strict=True):
        np.testing.assert_allclose(one, right, atol=1e-14)


def test_a_function_that_only_jumps_is_not_linear():
    model = ptr.Model()
    x = model.variables(3)
    model.subject_to(x + np.sign(x) == 3)
    with compiled(model) as problem:
        assert problem.jacobian is not None and not problem.linear.any()


def test_a_pipe_network_with_a_reversed_flow():
    """Two reservoirs feed a junction by Hazen and Williams's law, from flows of zero."""
    model = ptr.Model()
    flow, head = model.variables(2), model.variables()
    loss = np.array([2.0, 3.0]) * flow * abs(flow) ** 0.852
    model.subject_to(np.array([2 * 2**1.852, -3]) - head == loss, flow.sum() == 1)
    with ptr.solve(model) as result:
        assert result.success
        np.testing.assert_allclose(result[flow], [2, -1], atol=1e-6)
        assert list(result[flow >= 0]) == [1, 0]


def polynomial(matrix):
    """The determinant's value, gradient and Hessian by Leibniz's formula, which never divides."""
    n, flat = len(matrix), matrix.ravel()
    f, g, hessian = 0.0, np.zeros(n * n), np.zeros((n * n, n * n))
    for columns in itertools.permutations(range(n)):
        sign, places = round(np.linalg.det(np.eye(n)[list(columns)])), n * np.arange(n) + columns
        f += sign * flat[places].prod()
        for i in range(n):
            g[places[i]] += sign * np.delete(flat[places], i).prod()
            for j in set(range(n)) - {i}:
                hessian[places[i], places[j]] += sign * np.delete(flat[places], [i, j]).prod()
    return f, g, hessian


@pytest.mark.spread
@pytest.mark.parametrize(("n", "rank"), [(2, 1), (3, 1), (4, 4), (4, 2), (5, 4), (5, 3), (5, 0)])
def test_a_determinant_has_its_derivatives_at_a_singular_matrix(n, rank):
    random = np.random.default_rng(n + rank)
    left, right = random.normal(size=(2, n, rank))
    right[0] *= rank == n  # so that the first column has no pivot
    matrix = left @ right.T
    found = derivatives(lambda x: np.linalg.det(x.reshape(n, n)), matrix)
    for one, wanted in zip(found, polynomial(matrix), strict=True):
        np.testing.assert_allclose(one, wanted, atol=1e-11)


@pytest.mark.spread
@pytest.mark.parametrize("n", [2, 3, 4])
def test_an_inverse_needs_no_leading_pivot(n):
    random = np.random.default_rng(n)
    matrix, weights = np.eye(n)[::-1] + np.triu(random.random((n, n)), 1), random.random((n, n))
    f, g, hessian = derivatives(lambda x: weights * np.linalg.inv(x.reshape(n, n)), matrix)
    inverse = np.linalg.inv(matrix)
    slopes = -inverse.T @ weights @ inverse.T
    half = -np.einsum("il,jk->ijkl", slopes, inverse).reshape(n * n, -1)
    assert f == pytest.approx((weights * inverse).sum())
    np.testing.assert_allclose(g, slopes.ravel(), atol=1e-11)
    np.testing.assert_allclose(hessian, half + half.T, atol=1e-10)


def test_an_ill_conditioned_determinant_keeps_its_digits():
    model, hilbert = ptr.Model(), 1 / (1 + np.arange(6) + np.arange(6)[:, None])
    x, matrix = model.variables(), model.parameter(hilbert)
    model.minimize((x - np.linalg.det(matrix) * 186313420339200000) ** 2)
    with ptr.solve(model) as result:
        assert result[x] == pytest.approx(1, rel=1e-6)


def test_a_stack_of_systems_is_solved_over_the_ranks():
    random, model = np.random.default_rng(1), ptr.Model()
    base, wanted = random.normal(size=(12, 4, 4)) / 4 + 2 * np.eye(4)[::-1], random.random(12)
    base[:, 0, 0] = 0

    def response(t):
        return np.linalg.solve(base + t[:, None, None] * np.eye(4)[::-1], np.ones((12, 4, 1)))

    t = model.variables(12)
    model.minimize(ptr.sum((response(t) - response(wanted)) ** 2))
    with ptr.solve(model) as result:
        assert result.success
        np.testing.assert_allclose(result[t], wanted, atol=1e-4)


def trigamma(x):
    return special.polygamma(1, x)


@pytest.mark.parametrize("second", [trigamma, None])
def test_a_users_function_finds_the_minimum_of_gamma(second):
    log_gamma = ptr.Elementwise(special.gammaln, special.digamma, second)
    model = ptr.Model()
    x = model.variables((3, 2), start=3, lower=0.1)
    model.minimize(ptr.sum(log_gamma(x)))
    assert ptr.check_derivatives(model) and log_gamma(4) == pytest.approx(math.log(6))
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[x], 1.4616321449683623, atol=1e-6)
        np.testing.assert_allclose(result[log_gamma(x + 1)], 0.25805, atol=1e-4)


def cubic(a, b):
    return a * a * b


def cubic_slopes(a, b):
    return 2 * a * b, a * a


@pytest.mark.parametrize("second", [lambda a, b: [[2 * b, 2 * a], [2 * a, 0]], None])
def test_a_users_function_of_two_arguments_equals_its_formula(second):
    own, point = ptr.Elementwise(cubic, cubic_slopes, second), [0.3, 0, -1.2, 2]

    def form(function):
        return lambda x: np.sin(function(x[:, None], x[1:] + 1)).sum() + function(2, x[0] ** 2)

    for one, wanted in zip(
        derivatives(form(own), point), derivatives(form(cubic), point), strict=True
    ):
        np.testing.assert_allclose(one, wanted, atol=1e-12 if second else 1e-6)


@pytest.mark.parametrize(
    "functions", [(np.sin, np.sin, np.cos), (np.sin, np.cos, np.sin)], ids=["first", "second"]
)
def test_a_wrong_derivative_is_found(functions):
    model = ptr.Model()
    model.minimize(ptr.sum(ptr.Elementwise(*functions)(model.variables(3, start=1))))
    assert not ptr.check_derivatives(model)


def test_pieces_and_a_users_function_in_nested_time_steps():
    """So long a formula has its second derivatives from one sweep for all variables."""

    def steps(product):
        def form(x):
            z = list(x.reshape(8, 2))
            for _ in range(12):
                drag = [
                    np.where(v > 0, v**1.5, 0) + product(v, u) * abs(u)
                    for u, v in zip(z, z[1:] + z[:1], strict=True)
                ]
                z = [
                    v - 0.05 * (force + np.maximum(sum(z), 0) ** 2 / 9)
                    for v, force in zip(z, drag, strict=True)
                ]
            return z[0] * z[3]

        return form

    point, step = np.sin(np.arange(1.0, 17)), 1e-6 * np.cos(np.arange(16))
    f, g, hessian = derivatives(steps(ptr.Elementwise(cubic, cubic_slopes)), point)
    with np.errstate(invalid="ignore"):
        here, below, above = (steps(cubic)(point + k * step).sum() for k in (0, -1, 1))
        wide = sum(steps(cubic)(point + 100 * k * step).sum() for k in (-1, 1)) - 2 * here
    assert f == pytest.approx(here) and 2 * g @ step == pytest.approx(above - below, rel=1e-6)
    assert 1e4 * step @ hessian @ step == pytest.approx(wide, rel=1e-4, abs=0)


def choosy(x):
    if (x > 38.5).any():
        raise KeyError("beyond the table")
    return x


@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        ((choosy, np.ones_like), KeyError, "beyond the table"),
        ((np.square, lambda x: 2 * choosy(x)), KeyError, "beyond the table"),
        ((np.square, lambda x: x[:-2]), ptr.InputError, "first derivative of square must"),
        ((np.square, lambda x: 2j * x), ptr.InputError, "complex"),
    ],
)
def test_a_function_that_fails_on_one_rank_fails_on_all(functions, error, message):
    model = ptr.Model()
    x = model.variables(40, start=model.index(40))
    model.minimize(ptr.sum(ptr.Elementwise(*functions)(x) + x**2))
    with pytest.raises(error, match=message):
        ptr.solve(model)
