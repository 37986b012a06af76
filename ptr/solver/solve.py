"""The way in for every problem."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model import checks
from ptr.model.evaluator import Evaluator
from ptr.model.problem import Problem
from ptr.runtime import checkpoint, memory
from ptr.runtime.database import plain_matrices
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import comm_of
from ptr.solver import report
from ptr.solver.arguments import agreed_options
from ptr.solver.observer import Callback, Observer
from ptr.solver.restart import is_of_scalar_graph
from ptr.solver.result import Result
from ptr.solver.supervisor import Supervisor


@memory.explaining()
@plain_matrices()
def solve(
    problem: Any,
    method: str | None = None,
    *,
    start: PETSc.Vec | Result | None = None,
    multipliers: PETSc.Vec | None = None,
    prefix: str = "",
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Solves a `Problem`, `Model`, `SnesProblem` or `UflProblem`. Collective on its ranks.

    Args:
        problem: What to solve. It is left as it was, but for a control problem's two vectors.
        method: The algorithm's name. The default, `auto`, chooses from the problem.
        start: A point in place of the problem's own, or an earlier result for a warm start.
        multipliers: The constraints' multipliers, for a warm start.
        prefix: Put before `ptr_` in this solve's PETSc options.
        callback: `callback(progress, x)` sees each iteration, and stops the solve if it is true.
            Only some ranks need have one.
        options: Any of ptr's options. PETSc's options database overrides them.

    Raises:
        InputError: On every rank, if the problem, an option or a checkpoint cannot be used, or
            if the ranks were given different ones.
    """
    checks.check_petsc()
    if not isinstance(problem, Problem):
        if not hasattr(problem, "_compile"):
            raise InputError(f"ptr solves a Problem or a Model, not a {type(problem).__name__}")
        compiled = problem._compile()
        try:
            warm = {"start": start, "multipliers": multipliers}
            return solve(compiled, method, prefix=prefix, callback=callback, **warm, **options)
        finally:
            compiled._finish()
    if not (isinstance(problem.start, PETSc.Vec) and problem.start):
        raise InputError("`start` must be a PETSc Vec that has not been destroyed")
    comm, starts = comm_of(problem.start), {"start": start, "multipliers": multipliers}
    settings, speaker = agreed_options(comm, problem, {"method": method, **options}, prefix, starts)
    if settings.restart and problem._in_terms and not is_of_scalar_graph(settings.restart, comm):
        # It must be numbered as the solve that wrote the checkpoint numbered it.
        return solve(
            problem._in_terms, method, prefix=prefix, callback=callback, **starts, **options
        )
    if isinstance(start, Result):
        start, multipliers = start.x, start.multipliers if multipliers is None else multipliers
    with Run(comm, settings, prefix, speaker) as run, run.team.together(), Owner() as owner:
        observer = Observer(run, callback)
        user = owner.keep(Evaluator(problem, run))
        with run.team.together():
            if callback is not None and not callable(callback):
                raise InputError("`callback` must be a function")
            for what, vector in (("the start", start), ("the multipliers' start", multipliers)):
                if vector is not None and not (isinstance(vector, PETSc.Vec) and vector):
                    raise InputError(f"{what} must be a PETSc Vec that has not been destroyed")
        start, multipliers = problem._imported(start, multipliers, owner)
        return _solve(user, observer, problem.start if start is None else start, multipliers)


def _solve(user: Evaluator, observer: Observer, x: PETSc.Vec, y: PETSc.Vec | None) -> Result:
    options = user.run.options
    _check_start(user, x, y)
    for note in user.problem._notes:
        user.run.note(note)
    if options.checkpoint:
        user.keep(checkpoint.claim(options.checkpoint, user.run.comm))
    memory.require(user.run.comm, user.n, user.m)
    with Supervisor(user) as supervisor, np.errstate(all="ignore"):
        if options.restart:
            observer.restart(supervisor)
        else:
            supervisor.begin(x, y)
        status = supervisor.supervise(observer)
        if options.checkpoint:
            observer.save(supervisor)
        result = report.conclude(supervisor, status, observer.history)
        user.problem._solved(result.x)
        report.announce(supervisor, result)
        return result


def _check_start(user: Evaluator, x: PETSc.Vec, y: PETSc.Vec | None) -> None:
    given = [("the start", x, user.variables, user.problem.variable_name)]
    if y is not None:
        given.append(("the multipliers' start", y, user.rows, user.problem.constraint_name))
    with user.run.team.together():
        for what, vector, like, name in given:
            checks.check_layout(what, "entries", vector.getSizes(), like)
            checks.check_finite(what, vector, name)
