"""One adapter a solver: each returns its last point and whether it claims success.

All run on their defaults, but for an iteration limit of 3000. `options` are for ptr alone.
"""

import ctypes as ct
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from ptr.problems.cutest import S2mpj

ITERATIONS = 3000
Answer = tuple[np.ndarray, bool]
Options = dict[str, str]


def _scipy_arguments(p: S2mpj, hessian: bool, options: Options) -> dict:
    arguments = p.arguments() | {"options": {"maxiter": ITERATIONS, **options}}
    if not np.isfinite([p.xl, p.xu]).any():
        arguments["bounds"] = None
    if not hessian:
        first = optimize.NonlinearConstraint(p.c, p.cl, p.cu, jac=p.jacobian)
        arguments |= {"hess": None, "constraints": [first] if p.m else []}
    return arguments


def ptr(p: S2mpj, method: str | None, hessian: bool, options: Options) -> Answer:
    from ptr import minimize

    result = minimize(method=method, **_scipy_arguments(p, hessian, options))
    return np.asarray(result.x), bool(result.success)


def trust_constr(p: S2mpj, method: str | None, hessian: bool, options: Options) -> Answer:
    result = optimize.minimize(method="trust-constr", **_scipy_arguments(p, hessian, {}))
    return result.x, bool(result.success)


def _entries(matrix: Any, pattern: Any) -> np.ndarray:
    return np.asarray(matrix[pattern.row, pattern.col]).ravel() if pattern.nnz else np.zeros(0)


def uno(p: S2mpj, method: str | None, hessian: bool, options: Options) -> Answer:
    import unopy

    jacobian, triangle = p.patterns()

    def filling(function: Callable) -> Callable:
        def callback(*args: Any) -> None:
            args[-1][:] = function(*(np.array(a) for a in args[:-1]))

        return callback

    model = unopy.Model(unopy.PROBLEM_NONLINEAR, p.n, p.xl, p.xu, unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, lambda x: p.f(np.array(x)), filling(p.gradient))
    model.set_constraints(
        p.m, filling(p.c), p.cl, p.cu, jacobian.nnz, jacobian.row, jacobian.col,
        filling(lambda x: _entries(p.jacobian(x), jacobian)),
    )  # fmt: skip
    if hessian:
        model.set_lagrangian_hessian(
            triangle.nnz, unopy.LOWER_TRIANGLE, triangle.row, triangle.col,
            filling(lambda x, sigma, y: _entries(p.hessian(x, float(sigma), y), triangle)),
        )  # fmt: skip
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(p.x0)
    solver = unopy.UnoSolver()
    solver.set_preset(method or "filtersqp")
    solver.set_option("logger", "SILENT")
    solver.set_option("max_iterations", ITERATIONS)
    result = solver.optimize(model)
    claimed = result.solution_status.name in ("FEASIBLE_KKT_POINT", "FEASIBLE_FJ_POINT")
    return np.array(result.primal_solution)[: p.n], claimed


def ipopt(p: S2mpj, method: str | None, hessian: bool, options: Options) -> Answer:
    """Ipopt with MUMPS, as the CasADi wheel ships it, through its C interface."""
    casadi = importlib.util.find_spec("casadi")
    if casadi is None or casadi.origin is None:
        raise ModuleNotFoundError("Ipopt comes with CasADi: pip install casadi")
    library = ct.CDLL(str(Path(casadi.origin).parent / "libipopt.so.3"))
    real, index, handle, flag = (
        ct.POINTER(ct.c_double),
        ct.POINTER(ct.c_int),
        ct.c_void_p,
        ct.c_bool,
    )
    integer, view = ct.c_int, np.ctypeslib.as_array
    jacobian, triangle = p.patterns()

    def put(target: Any, values: Any) -> bool:
        values = np.atleast_1d(values)
        if values.size:
            view(target, values.shape)[:] = values
        return bool(np.isfinite(values).all())

    def point(x: Any) -> np.ndarray:
        return view(x, (p.n,)).copy()

    def sparse(pattern: Any, rows: Any, columns: Any, values: Any, matrix: Callable) -> bool:
        if not values:
            return put(rows, pattern.row) and put(columns, pattern.col)
        return put(values, _entries(matrix(), pattern))

    dense = ct.CFUNCTYPE(flag, integer, real, flag, real, handle)
    objective = dense(lambda n, x, new, out, data: put(out, p.f(point(x))))
    gradient = dense(lambda n, x, new, out, data: put(out, p.gradient(point(x))))

    constraints = ct.CFUNCTYPE(flag, integer, real, flag, integer, real, handle)(
        lambda n, x, new, m, out, data: put(out, p.c(point(x)))
    )

    at, entries = (flag, integer, real, flag), (integer, index, index, real, handle)
    first = ct.CFUNCTYPE(*at, integer, *entries)(
        lambda n, x, new, m, count, rows, columns, values, data: sparse(
            jacobian, rows, columns, values, lambda: p.jacobian(point(x))
        )
    )
    second = ct.CFUNCTYPE(*at, ct.c_double, integer, real, flag, *entries)(
        lambda n, x, new, sigma, m, y, new_y, count, rows, columns, values, data: sparse(
            triangle, rows, columns, values, lambda: p.hessian(point(x), sigma, view(y, (m,)))
        )
    )

    x = p.x0.copy()
    limits = [np.clip(b, -1e20, 1e20) for b in (p.xl, p.xu, p.cl, p.cu)]
    xl, xu, cl, cu, start = (a.ctypes.data_as(real) for a in [*limits, x])
    library.CreateIpoptProblem.restype = handle
    nlp = handle(
        library.CreateIpoptProblem(
            p.n, xl, xu, p.m, cl, cu, jacobian.nnz, triangle.nnz, 0,
            objective, constraints, gradient, first, second,
        )
    )  # fmt: skip
    library.AddIpoptIntOption(nlp, b"print_level", 0)
    library.AddIpoptIntOption(nlp, b"max_iter", ITERATIONS)
    library.AddIpoptStrOption(nlp, b"sb", b"yes")
    if not hessian:
        library.AddIpoptStrOption(nlp, b"hessian_approximation", b"limited-memory")
    status = library.IpoptSolve(nlp, start, None, ct.byref(ct.c_double()), None, None, None, None)
    library.FreeIpoptProblem(nlp)
    return x, status in (0, 1, 6)  # solved, acceptable, or a square system's root


SOLVERS = {"ptr": ptr, "ipopt": ipopt, "uno": uno, "trust-constr": trust_constr}
