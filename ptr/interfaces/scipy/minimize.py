"""ptr behind the interface of `scipy.optimize.minimize`."""

from collections.abc import Callable, Mapping
from typing import Any

from ptr.interfaces.scipy.options import Request, common_arguments, read_request
from ptr.interfaces.scipy.refinement import refine
from ptr.interfaces.scipy.replicated import ReplicatedProblem, build_problem, read_comm
from ptr.interfaces.scipy.results import Reporter
from ptr.interfaces.scipy.watch import Watch
from ptr.runtime.agreement import require_same
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import EPSILON
from ptr.solver.solve import solve


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | Callable[..., Any] | None = None,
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
    The solve calls no function outside the bounds.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start, which is moved inside the bounds.
        args: Further arguments for `fun`, `jac`, `hess` and `hessp`.
        method: One of ptr's methods, by default `auto`. Any of SciPy's names runs `auto`.
        jac: The gradient `jac(x, *args)`, or True if `fun` returns the value and the gradient.
            None, `"2-point"`, `"3-point"` and `"cs"` ask for differences.
        hess: The Hessian `hess(x, *args)`. A difference scheme's name, `SR1()` or `BFGS()` chooses
            an approximation.
        hessp: The Hessian's product `hessp(x, p, *args)`, used when `hess` is None.
        bounds: A `Bounds`, or a pair for each variable, with None for no bound.
        constraints: One or a list of `LinearConstraint`, `NonlinearConstraint` and dictionaries.
        tol: The tolerance. One below ptr's default is tried for, and a note says if it was not met.
            With one of ptr's methods named it is ptr's option `tol`, which must be met.
        callback: `callback(x)`, `callback(intermediate_result)` or `callback(x, state)`, after
            each iteration. Raising `StopIteration` ends the solve. So does returning True, except
            with those of SciPy's methods that ignore it, which are all but `trust-constr`.
        options: `comm`, the typical sizes `x_scale` and `constraint_scale`, any of ptr's options,
            and those of SciPy's methods. The last are translated, or ignored with an
            `OptimizeWarning`.

    Returns:
        An `OptimizeResult`, whole on every rank. Beside SciPy's usual fields it has the status word
        as `reason`, each constraint's multipliers in the list `v`, and `bound_multipliers`.

    Raises:
        InputError: If an argument or an option cannot be used.
    """
    method = None if method is scipy_method else method
    comm = read_comm(options.get("comm") if isinstance(options, Mapping) else None)
    with together(comm):
        request = read_request(method, tol, options)
    require_same(comm, common_arguments(method, tol, options), rounding=True)
    settings = request.settings
    with build_problem(
        *(fun, x0, args),
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        constraints=constraints,
        **{name: settings.pop(name, None) for name in ("comm", "x_scale", "constraint_scale")},
    ) as problem:
        if settings.get("hessian") is None:
            settings["hessian"] = problem.approximation
        with together(comm):  # one rank may have turned warnings into errors
            request.warn(differenced=problem.derivative_error > EPSILON)
        return _run(problem, request, callback, bounded=bounds is not None)


def _run(problem: ReplicatedProblem, request: Request, callback: Any, *, bounded: bool) -> Any:
    reporter = Reporter(problem, request.scipy_method, bounded=bounded)
    watch = Watch(problem, reporter, request, callback)
    with Owner() as owner:
        result = owner.keep(solve(problem, callback=watch, **request.settings))
        if result.success and request.aim is not None and not watch.stopped:
            result = owner.keep(refine(problem, result, request.aim, watch, request.settings))
        watch.explain(result)
        result.notes[:0] = request.notes
        found = reporter.result(result)
    if request.return_all:
        found.allvecs = watch.iterates
    return found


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
    tol = options.pop("tol", None)
    return minimize(
        fun, x0, args, None, jac, hess, hessp, bounds, constraints, tol, callback, options
    )
