"""ptr behind the interface of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.interfaces.scipy.functions import scipy_optimize
from ptr.interfaces.scipy.replicated import ReplicatedProblem, build_problem
from ptr.runtime.errors import InputError
from ptr.runtime.options import METHODS
from ptr.runtime.progress import Progress
from ptr.runtime.status import Status
from ptr.runtime.team import together
from ptr.runtime.vectors import comm_of, gather
from ptr.solver.result import Result
from ptr.solver.solve import solve

_SCIPY_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimises `fun` as `scipy.optimize.minimize` does, by one of ptr's methods.

    Each rank solves alone, unless `options` holds a `comm`, on which the call is then collective.
    No function is called outside the bounds.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start, which is moved inside the bounds.
        args: Further arguments for `fun`, `jac`, `hess` and `hessp`.
        method: One of ptr's methods, by default `auto`. SciPy's names are refused.
        jac: The gradient `jac(x, *args)`, or True if `fun` returns the value and the gradient.
            None, `"2-point"`, `"3-point"` and `"cs"` ask for differences.
        hess: The Hessian `hess(x, *args)`. A difference scheme's name, `SR1()` or `BFGS()` chooses
            an approximation.
        hessp: The Hessian's product `hessp(x, p, *args)`, used when `hess` is None.
        bounds: A `Bounds`, or a pair for each variable, with None for no bound.
        constraints: One or a list of `LinearConstraint`, `NonlinearConstraint` and dictionaries.
        tol: ptr's option `tol`.
        callback: `callback(x)`, `callback(intermediate_result)` or `callback(x, state)`, after
            each iteration. Returning True or raising `StopIteration` ends the solve.
        options: `maxiter`, `disp`, `comm`, and any of ptr's options.

    Returns:
        An `OptimizeResult`, whole on every rank. Beside SciPy's usual fields it has the status word
        as `reason`, each constraint's multipliers in the list `v`, and `bound_multipliers`.

    Raises:
        InputError: If an argument or an option cannot be used.
    """
    settings = _settings(method, tol, options)
    observe = None if callback is None else _observer(callback)
    with build_problem(
        *(fun, x0, args),
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        constraints=constraints,
        comm=settings.pop("comm", None),
    ) as problem:
        if settings.get("hessian") is None:
            settings["hessian"] = problem.approximation
        with solve(problem, callback=observe, **settings) as result:
            return _optimize_result(problem, result)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """ptr as a custom method: `scipy.optimize.minimize(..., method=ptr.scipy_method)`.

    The arguments and the result are those of `ptr.minimize`. SciPy passes its `tol` and the entries
    of its `options` as keywords, so `options={"method": "sqp"}` chooses ptr's method. The call is
    collective only if they hold a `comm`.
    """
    return minimize(
        fun, x0, args, None, jac, hess, hessp, bounds, constraints, None, callback, options
    )


def _settings(method: Any, tol: float | None, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keywords for `solve`. As in SciPy, `options` wins over an argument."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dictionary, not {options!r:.80}")
    given = dict(options or {})
    shown = True if given.pop("disp", False) else None
    settings = {"method": None if method is scipy_method else method, "tol": tol}
    settings |= {"max_it": given.pop("maxiter", None), "monitor": shown, "converged_reason": shown}
    settings |= given
    if str(settings["method"]).lower() in _SCIPY_METHODS:
        raise InputError(
            f"{settings['method']!r} is one of SciPy's methods. Leave `method` out, or choose one"
            f" of ptr's: {', '.join(METHODS)}."
        )
    for name in sorted(given.keys() & {"start", "multipliers", "callback"}):
        raise InputError(f"{name!r} is not an option of ptr.minimize")
    return settings


def _observer(callback: Callable[..., Any]) -> Callable[[Progress, PETSc.Vec], bool]:
    """Serves `callback(intermediate_result)`, `callback(x)` and `callback(x, state)`."""
    if not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r:.80}")
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        parameters = inspect.Signature().parameters
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def call(state: Any) -> Any:
        if set(parameters) == {"intermediate_result"}:
            return callback(intermediate_result=state)
        return callback(state.x.copy(), state) if len(required) == 2 else callback(state.x)

    def observe(progress: Progress, x: PETSc.Vec) -> bool:
        if progress.iteration == 0:
            return False
        state = scipy_optimize().OptimizeResult(
            x=gather(x),
            fun=progress.objective,
            nit=progress.iteration,
            constr_violation=progress.constraint_violation,
            **asdict(progress),
        )
        with together(comm_of(x)):
            try:
                answer = call(state)
            except StopIteration:
                answer = True
        return bool(comm_of(x).allreduce(answer is True or answer is np.True_, MPI.LOR))

    return observe


def _optimize_result(problem: ReplicatedProblem, result: Result) -> Any:
    x, multipliers, cost = problem.whole(result.x), gather(result.multipliers), problem.cost
    with together(comm_of(result.x)):
        gradient = cost.gradient(x)
    return scipy_optimize().OptimizeResult(
        x=x,
        fun=result.objective,
        jac=gradient,
        success=result.success,
        status=list(Status).index(result.status),
        reason=str(result.status),
        message=result.message,
        method=result.method,
        notes=result.notes,
        nit=result.iterations,
        nfev=cost.fun.calls,
        njev=cost.first.calls if cost.first else result.gradient_evaluations,
        nhev=cost.second.calls if cost.second else 0,
        maxcv=result.constraint_violation,
        constr_violation=result.constraint_violation,
        optimality=result.optimality,
        v=[multipliers[span] for span in problem.spans],
        bound_multipliers=gather(result.bound_multipliers),
    )
