"""ptr.minimize takes SciPy's argument forms. Most tests restate Hock and Schittkowski's no. 71."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    rosen,
    rosen_der,
)
from scipy.sparse.linalg import aslinearoperator

import ptr

START, SOLUTION, VALUE = [1, 5, 5, 1], [1, 4.7429996, 3.8211500, 1.3794083], 17.0140173


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def gradient(x):
    a, b, c, d = x
    return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])


def hessian(x):
    a, b, c, d = x
    e = 2 * a + b + c
    return np.array([[2 * d, d, d, e], [d, 0, 0, a], [d, 0, 0, a], [e, a, a, 0]])


def rows(x):
    return np.array([x.prod(), x @ x])


def jacobian(x):
    return np.array([x.prod() / x, 2 * x])


def row_hessians(x, v):
    return v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)) + 2 * v[1] * np.eye(4)


def both(**given):
    return NonlinearConstraint(rows, [25, 40], [np.inf, 40], **given)


def as_form(form):
    return {
        "hess": lambda x: form(hessian(x)),
        "constraints": both(
            jac=lambda x: form(jacobian(x)), hess=lambda x, v: form(row_hessians(x, v))
        ),
    }


def hs71(minimize=ptr.minimize, **changes):
    arguments = {"fun": cost, "x0": START, "jac": gradient, "bounds": [(1, 5)] * 4}
    return minimize(**arguments | as_form(np.array) | changes)


def scribbling(function):
    def call(x, *rest):
        value = function(x, *rest)
        for array in (x, *rest):
            array[:] = np.nan
        return value

    return call


FORMS = {
    "lists": as_form(np.ndarray.tolist),
    "csr": as_form(sp.csr_matrix),
    "coo": as_form(sp.coo_array),
    "operators": as_form(aslinearoperator),
    "jac=True": {"fun": lambda x: (cost(x), gradient(x)), "jac": True},
    "no derivatives": {"jac": None, "hess": None, "constraints": both()},
    **{
        f"jac={scheme}": {"jac": scheme, "constraints": both(jac=scheme)}
        for scheme in ("2-point", "3-point", "cs")
    },
    "hess=2-point": {"hess": "2-point"},
    "hess=SR1": {"hess": SR1()},
    "hess=BFGS": {"hess": BFGS()},
    "hessp": {"hess": None, "hessp": lambda x, p: hessian(x) @ p},
    "Bounds": {"bounds": Bounds(1, 5)},
    "pairs with None": {"bounds": [(1, None), (1, 5), (None, 5), (1, np.inf)]},
    "array of pairs": {"bounds": np.array([[1, 5]] * 4)},
    "start outside": {"x0": (0, 9, 9, -3)},
    "args": {
        "fun": lambda x, k: np.array([k * cost(x) / 3]),
        "jac": lambda x, k: k * gradient(x) / 3,
        "hess": lambda x, k: k * hessian(x) / 3,
        "args": 3,
    },
    "dictionaries": {
        "constraints": (
            {
                "type": "ineq",
                "fun": lambda x, least: x.prod() - least,
                "jac": lambda x, least: x.prod() / x,
                "args": (25,),
            },
            {"type": "EQ", "fun": lambda x: [x @ x - 40]},
        )
    },
    "mixed constraints": {
        "bounds": [(None, 5), *[(1, 5)] * 3],
        "constraints": [
            LinearConstraint(sp.csr_matrix([[1, 0, 0, 0]]), 1),
            both(),
            {"type": "ineq", "fun": lambda x: np.zeros(0)},
        ],
    },
    "functions that overwrite their arguments": {
        "fun": scribbling(cost),
        "jac": scribbling(gradient),
        "hess": scribbling(hessian),
        "constraints": both(jac=scribbling(jacobian), hess=scribbling(row_hessians)),
    },
    "through SciPy": {"minimize": scipy.optimize.minimize, "method": ptr.scipy_method},
}


@pytest.mark.parametrize("form", FORMS)
def test_argument_form(form):
    result = hs71(**FORMS[form])
    assert result.success, result.message
    assert result.x == pytest.approx(SOLUTION, abs=1e-4)
    assert result.fun == pytest.approx(VALUE, rel=1e-5)


def test_the_result_has_scipys_fields_and_signs():
    points = []
    result = hs71(fun=lambda x: points.append(tuple(x)) or cost(x))
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.status, result.reason) == (0, "converged")
    assert result.jac == pytest.approx(gradient(result.x))
    assert result.v[0] == pytest.approx([-0.5522937, 0.1614686], abs=1e-4)
    assert result.bound_multipliers == pytest.approx([-1.0878712, 0, 0, 0], abs=1e-4)
    assert result.maxcv == result.constr_violation < 1e-4
    assert result.optimality < 1e-4
    assert result.nfev == len(points) == len(set(points))
    assert min(result.nit, result.njev, result.nhev) > 0


def test_a_scalar_problem():
    result = ptr.minimize(lambda x: (x - 3) ** 2, 0, hess=lambda x: 2, jac=lambda x: 2 * (x - 3))
    assert result.x == pytest.approx([3])
    assert result.v == []


@pytest.mark.parametrize("form", [sp.csr_matrix, aslinearoperator])
def test_a_large_problem(form):
    """The nearest point to 0 with x[2i] x[2i+1] = 1."""
    n = 400

    def product_jacobian(x):
        swapped = x.reshape(-1, 2)[:, ::-1].ravel()
        return form(sp.csr_matrix((swapped, np.arange(n), np.arange(0, n + 1, 2))))

    def product_hessian(x, v):
        return form(sp.kron(sp.diags(v), [[0, 1], [1, 0]]))

    result = ptr.minimize(
        lambda x: x @ x,
        np.linspace(1, 2, n),
        jac=lambda x: 2 * x,
        hess=lambda x: form(2 * sp.identity(n)),
        constraints=NonlinearConstraint(
            lambda x: x[::2] * x[1::2], 1, 1, product_jacobian, product_hessian
        ),
    )
    assert result.success, result.message
    assert result.x == pytest.approx(1, abs=1e-4)


def test_a_pattern_that_grows():
    parabola = NonlinearConstraint(
        *(lambda x: x[1] - x[0] ** 2, 0, 0),
        jac=lambda x: sp.csr_matrix([[-2 * x[0], 1]]),
        hess=lambda x, v: sp.csr_matrix([[-2 * v[0], 0], [0, 0]]),
    )
    result = ptr.minimize(
        lambda x: x[1] - 4 * x[0],
        [0, 0],
        jac=lambda x: [-4, 1],
        hess=lambda x: sp.csr_matrix((2, 2)),
        constraints=parabola,
    )
    assert result.x == pytest.approx([2, 4], abs=1e-4)


def test_a_start_where_the_functions_are_infinite():
    with np.errstate(divide="ignore"):
        result = ptr.minimize(
            lambda x: (x - np.log(x)).sum(),
            [0, 0],
            bounds=Bounds(0),
            constraints={"type": "ineq", "fun": lambda x: np.log(x[0]) - 1},
        )
    assert result.x == pytest.approx([np.e, 1], abs=1e-4)


def test_callbacks_see_each_iteration():
    points, states, pairs = [], [], []
    result = hs71(callback=points.append)
    hs71(callback=lambda intermediate_result: states.append(intermediate_result))
    hs71(callback=lambda x, state: pairs.append((x, state)))
    assert len(points) == result.nit
    assert points[-1] == pytest.approx(result.x, abs=1e-6)
    assert [state.fun for state in states] == pytest.approx([cost(x) for x in points])
    assert [state.nit for _, state in pairs] == list(range(1, result.nit + 1))


def test_callbacks_can_stop_the_solve():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    for callback in (stop, lambda x, state: state.nit == 2):
        result = hs71(callback=callback)
        assert (result.reason, result.nit, result.success) == ("interrupted", 2, False)


def test_options(capfd):
    result = hs71(options={"maxiter": 2})
    assert (result.reason, result.nit) == ("iteration_limit", 2)
    assert result.status != 0
    assert not capfd.readouterr().out
    hs71(options={"disp": True})
    assert "converged" in capfd.readouterr().out
    assert hs71(options={"hessian": "lbfgs"}).nhev <= 1  # for the final test of curvature
    assert hs71(tol=1e-2).nit < hs71(tol=1e-10).nit


def test_scipy_passes_options_on():
    result = scipy.optimize.minimize(
        lambda x: (rosen(x), rosen_der(x)),
        [-1.2, 1],
        jac=True,
        method=ptr.scipy_method,
        tol=1e-10,
        options={"method": "sqp"},
    )
    assert result.method == "sqp"
    assert result.x == pytest.approx([1, 1], abs=1e-7)


def test_exceptions_propagate():
    with pytest.raises(ZeroDivisionError):
        hs71(hess=lambda x: 1 / 0)


def test_what_is_ignored_is_warned_of():
    with pytest.warns(UserWarning, match="keep_feasible"):
        hs71(constraints=both(keep_feasible=True))
    with pytest.warns(UserWarning, match="jacobian"):
        hs71(constraints={"type": "eq", "fun": lambda x: x @ x - 40, "jacobian": None})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "SLSQP", "options": {"ftol": "tight"}}, "ftol must be a number"),
        ({"method": "sqq"}, "Did you mean 'sqp'"),
        ({"options": {"max_its": 1}}, "max_it"),
        ({"options": {"comm": 3}}, "communicator"),
        ({"bounds": [(1, 5), (1, 5), (3, 2), (1, 5)]}, r"x\[2\]"),
        ({"bounds": Bounds([1, np.nan, 1, 1], 5)}, r"x\[1\]"),
        ({"bounds": [(1, 5)] * 3}, "length 4, not 3"),
        ({"bounds": [(1, 5), 1, 1, 1]}, r"bounds\[1\]"),
        ({"x0": [1, 1, 1, np.nan]}, r"x0\[3\]"),
        ({"x0": np.ones((2, 2))}, "x0 must be a vector"),
        ({"fun": None}, "fun must be callable"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": lambda x: None}, "not None"),
        ({"jac": True}, "value and the gradient"),
        ({"jac": "4-point"}, "3-point"),
        ({"jac": lambda x: x[:3]}, r"jac must have shape \(1, 4\)"),
        ({"hess": lambda x: np.eye(3)}, r"hess must have shape \(4, 4\)"),
        ({"hess": np.eye(4)}, "hess must be callable"),
        ({"callback": 1}, "callback must be callable"),
        ({"constraints": [both(), rows]}, r"constraints\[1\]"),
        ({"constraints": {"type": "<=", "fun": rows}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\].fun"),
        ({"constraints": NonlinearConstraint(rows, [0, 2], 1)}, r"constraints\[0\]\[1\]"),
        ({"constraints": NonlinearConstraint(rows, [0, 0, 0], 1)}, "3 numbers"),
        ({"constraints": both(jac=lambda x: jacobian(x).T)}, r"\(2, 4\), not \(4, 2\)"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, r"constraints\[0\].A"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ptr.InputError, match=message):
        hs71(**changes)
