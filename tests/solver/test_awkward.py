"""Inputs on which well-known solvers have crashed or lied, through ptr.minimize on its defaults."""

from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from scipy.optimize import Bounds, NonlinearConstraint

import ptr

INF = np.inf
ROSENBROCK = "100*(y - x**2)**2 + (1 - x)**2"
ROOT = 5**0.5


@dataclass
class Case:
    """A constraint is a formula that must vanish, or (lower, formula, upper)."""

    variables: str
    objective: str
    constraints: list
    start: tuple
    bounds: tuple = (-INF, INF)
    reason: str = "converged"
    value: float | None = None
    points: tuple = ()
    distance: float = 1e-4


CASES = {
    "more equations than unknowns": Case(
        "x y", ROSENBROCK, ["y - 1", "2*x + 3*y - 1", "4*x + 5*y - 1"], (1, 1), points=[(-1, 1)]
    ),
    "a constraint given twice": Case(
        *("x y", ROSENBROCK, ["x + y - 10", "x*y - 20", "x*y - 20"], (0, 0)),
        points=[(5 - ROOT, 5 + ROOT), (5 + ROOT, 5 - ROOT)],
    ),
    "zero Jacobian at the start": Case(
        "x y", "x**2 + y**2", ["y**2/16 - x**2/9 - 1"], (0, 0), points=[(0, 4), (0, -4)]
    ),
    "infeasible equations": Case(
        *("x y", "0", ["y - exp(x)", "x - y**2"], (0, 0)),
        reason="infeasible",
        points=[(-0.073562, 0.538168)],
    ),
    "infeasible with a constant objective": Case(
        *("x y z", "1", [(-INF, "x + y", -3), (2, "y + z", INF)], (-1.9, -0.6, -0.8), (-2, 2)),
        reason="infeasible",
    ),
    "a constraint against the bounds": Case(
        *("x y", ROSENBROCK, [(-INF, "x + y", -1)], (0.1, 0.1), (0, 2)),
        reason="infeasible",
        points=[(0, 0)],
    ),
    "a saddle on the symmetric path": Case(
        "x y", "-x**2 - y**2", [(-INF, "x + y", 10)], (2, 2), (0, 100), value=-100
    ),
    "a tiny variable": Case("x", "1e12*x", [], (1e-12,), (0.5e-12, 1.5e-12), value=0.5),
    "flat and undefined below 0": Case(
        *("x y", "-0.05*x**0.64 - 0.4*y**0.36", ["x + y - 5000"], (2500, 2500), (0, 5000)),
        value=-14.91383949,
        points=[(3901.69, 1098.31)],
        distance=0.5,
    ),
    "never outside the bounds": Case(
        *("x y", "exp(x)*(4*x**2 + 2*y**2 + 4*x*y + 2*y + 1)"),
        *(["x**2 + y - 1", (-10, "x*y", INF)], (0.99, -0.99), (-1, 1)),
        value=1.50931095,
        points=[(-0.752879, 0.433173)],
    ),
    "every variable fixed": Case(
        "a b c d", "a**3 + b**2 + c*d", [], (1, 2, 3, 4), (5, 5), value=175
    ),
    "Waechter and Biegler": Case(
        *("x s t", "x", ["x**2 - s - 1", "x - t - 1/2"], (-2, 3, 1), ([-INF, 0, 0], INF)),
        points=[(1, 0, 0.5)],
    ),
    "NaN at a trial point": Case(
        "x y", "x - log(x) + y**2", ["x + y - 1"], (20, -19), value=1, points=[(1, 0)]
    ),
    "unbounded": Case("x y", "-x - y", ["x - y"], (0, 0), reason="unbounded"),
}


def derivatives(text, symbols, seen):
    """A formula's value, gradient and Hessian as functions that record their points."""

    def recorded(expression):
        function = sympy.lambdify([symbols], expression)

        def call(x):
            seen.append(x.copy())
            with np.errstate(all="ignore"):
                return np.array(function(x), dtype=float)

        return call

    formula = sympy.sympify(text)
    gradient = [formula.diff(symbol) for symbol in symbols]
    return [recorded(item) for item in (formula, gradient, sympy.hessian(formula, symbols))]


def constraint(given, symbols, order, seen):
    lower, text, upper = (0, given, 0) if isinstance(given, str) else given
    value, gradient, hessian = derivatives(text, symbols, seen)
    known = [("jac", gradient), ("hess", lambda x, v: v[0] * hessian(x))][:order]
    return NonlinearConstraint(value, lower, upper, **dict(known))


@pytest.mark.parametrize("order", range(3), ids=["values", "gradients", "hessians"])
@pytest.mark.parametrize("name", CASES)
def test_awkward_problem(name, order):
    case, seen = CASES[name], []
    symbols = sympy.symbols(case.variables, seq=True)
    value, gradient, hessian = derivatives(case.objective, symbols, seen)
    result = ptr.minimize(
        value,
        case.start,
        bounds=Bounds(*case.bounds),
        constraints=[constraint(given, symbols, order, seen) for given in case.constraints],
        **dict([("jac", gradient), ("hess", hessian)][:order]),
    )
    points = np.array([*seen, result.x])
    assert ((case.bounds[0] <= points) & (points <= case.bounds[1])).all()
    assert result.reason == case.reason, result.message
    assert result.success == (case.reason == "converged")
    if case.value is not None:
        assert result.fun == pytest.approx(case.value, rel=1e-5)
    if case.points:
        assert np.abs(result.x - np.array(case.points)).max(axis=1).min() <= case.distance, result.x
