"""Going on from a solution towards a tolerance that may be out of reach.

SciPy's methods also stop when steps become small, so scripts ask for `ftol=1e-16` and succeed. ptr
stops only at a point that passes its test. So it first solves to its usual tolerance, which settles
the status, and then tries for the tighter one.
"""

from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.runtime.database import read_options
from ptr.runtime.progress import Progress
from ptr.runtime.status import Status
from ptr.solver.observer import Callback
from ptr.solver.result import Result
from ptr.solver.solve import solve

_TIGHTEST = 1e-13  # rounding error seldom lets a point pass a tighter test
_LEAST_ITERATIONS = 30  # lets a quasi-Newton Hessian, which starts afresh, learn the curvature
_COUNTS = (
    *("iterations", "function_evaluations", "gradient_evaluations", "hessian_evaluations"),
    *("cg_iterations", "linear_iterations", "seconds"),
)
# These belong to the first solve alone.
_ONCE = {"checkpoint": "", "restart": "", "converged_reason": False, "view": False}


def refine(
    problem: Problem, first: Result, aim: float, callback: Callback | None, settings: dict[str, Any]
) -> Result:
    """Returns a converged result, with the counts of both solves. Collective.

    `first` is the converged result of `solve` with these settings. The caller frees both.
    """
    prefix = settings.get("prefix", "")
    options = read_options({k: v for k, v in settings.items() if k != "prefix"}, prefix)
    tol = max(aim, _TIGHTEST, problem.derivative_error)
    if tol >= options.tol:
        first.notes += _shortfall(options.tol, aim)
        return first
    budget = min(max(first.iterations, _LEAST_ITERATIONS), options.max_it - first.iterations)
    limits = {"max_it": max(budget, 0), "time_limit": max(options.time_limit - first.seconds, 0)}

    def observe(progress: Progress, x: PETSc.Vec) -> object:
        if callback is None or progress.iteration == 0:
            return False
        later = replace(
            progress,
            iteration=first.iterations + progress.iteration,
            cg_iterations=first.cg_iterations + progress.cg_iterations,
            seconds=first.seconds + progress.seconds,
        )
        return callback(later, x)

    changes = _ONCE | limits | {"tol": tol, "feasibility_tol": min(options.feasibility_tol, tol)}
    keywords: dict[str, Any] = settings | changes
    second = solve(problem, start=first, callback=observe, **keywords)
    totals = {name: getattr(first, name) + getattr(second, name) for name in _COUNTS}
    notes = first.notes + _shortfall(tol if second.success else options.tol, aim)
    if second.success or _improves(second, first, options.tol):
        return replace(second, status=first.status, message=first.message, notes=notes, **totals)
    second.destroy()
    return replace(first, notes=notes, **totals)


def _shortfall(met: float, aim: float) -> list[str]:
    return [f"the point passes ptr's test at {met:g}, and {aim:g} was asked for"] * (met > aim)


def _improves(second: Result, first: Result, tol: float) -> bool:
    """Whether `second` is the same solution with smaller errors."""
    return (
        second.status is not Status.UNBOUNDED
        and second.optimality <= first.optimality
        and second.constraint_violation <= first.constraint_violation
        and abs(second.objective - first.objective) <= tol * max(1.0, abs(first.objective))
    )
