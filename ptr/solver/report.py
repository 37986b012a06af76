"""Turning the end of a solve into a result, and printing what the options ask for."""

from dataclasses import asdict

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.solver.result import Result
from ptr.solver.stopping import Verdict
from ptr.solver.supervisor import Supervisor

_MESSAGES = {
    Status.CONVERGED: "The point satisfies the optimality conditions.",
    Status.INFEASIBLE: "The violation has a local minimum here, and it is not zero.",
    Status.UNBOUNDED: "The objective falls without limit at feasible points.",
    Status.STALLED: "No step makes progress, and the point is no solution. Check the derivatives.",
    Status.ITERATION_LIMIT: "The iteration limit was reached.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.EVALUATION_ERROR: "The functions or derivatives are not finite at any step tried.",
    Status.INTERRUPTED: "A signal or the callback asked to stop.",
}
_LISTED = 5  # the most violated constraints that a message can name and stay readable
_UNFINISHED = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


def conclude(supervisor: Supervisor, status: Status, history: list[Progress]) -> Result:
    """Judges the best point afresh if it is not the current one. Collective."""
    best, test, phase = supervisor.best, supervisor.test, supervisor.phase
    point, verdict, last = phase.point, supervisor.verdict, None
    with Owner() as owner:
        if not (best.is_current or status is Status.UNBOUNDED):
            if status is not Status.CONVERGED and not best.x.equal(point.x):
                found_by = phase.attempt.method, phase.method.backend
                last = _result(supervisor, status, point, verdict, history, found_by)
            point = best.differentiated(owner)
            best.y.copy(test.y)
            verdict = test.judge_afresh(point)
        if status is Status.CONVERGED and not verdict.converged:
            status = Status.STALLED
        status = supervisor.kinks.review(point, test.y, status)
        if status is not Status.CONVERGED:
            _note_noise(supervisor, verdict)
        if last is not None and status in _UNFINISHED:
            supervisor.run.note(
                "the result is the best point seen. The last iterate, which `result.last` and any"
                f" checkpoint hold, has the objective {last.objective:.9g} at a violation of"
                f" {last.constraint_violation:.2g}"
            )
        found_by = best.rank.method, best.rank.backend
        return _result(supervisor, status, point, verdict, history, found_by, last)


def _result(
    supervisor: Supervisor,
    status: Status,
    point: Point,
    verdict: Verdict,
    history: list[Progress],
    found_by: tuple[str, str],
    last: Result | None = None,
) -> Result:
    """For the point last judged. `found_by` is its method and back end."""
    run, user, test = supervisor.run, supervisor.user, supervisor.test
    worst = [] if verdict.feasible else _most_violated(supervisor, point)
    names = ", ".join(f"{name} by {amount:.3g}" for name, amount in worst)
    failed = supervisor.failure and status is Status.STALLED
    message = f"{supervisor.failure}." if failed else _MESSAGES[status]
    with run.timing("other"):
        seconds = run.comm.bcast(run.seconds)
    return Result(
        status=status,
        message=message + f" Most violated: {names}." * (status is Status.INFEASIBLE),
        method=found_by[0],
        backend=found_by[1],
        notes=list(run.notes),
        x=user.problem._exported(point.x),
        multipliers=user.problem._exported(test.y, rows=True),
        bound_multipliers=user.problem._exported(test.z),
        objective=user.problem._sense * verdict.objective,
        constraint_violation=verdict.max_violation,
        optimality=verdict.optimality,
        most_violated=worst,
        iterations=supervisor.iteration,
        function_evaluations=run.counts["functions"],
        gradient_evaluations=run.counts["gradients"],
        hessian_evaluations=run.counts["hessians"],
        cg_iterations=run.counts["cg"],
        linear_iterations=run.counts["linear"],
        seconds=seconds,
        timings=dict(run.timings),
        history=history,
        _problem=user.problem,
        _last=last,
    )


def _note_noise(supervisor: Supervisor, verdict: Verdict) -> None:
    objective, constraints = supervisor.user.value_noise()
    levels = [
        f"{level:.1g} in the {name}"
        for name, level in (("objective", objective), ("constraints", constraints))
        if level
    ]
    if levels or verdict.hidden or supervisor.verdict.hidden:
        cause = f"noise of about {' and '.join(levels)}" if levels else "the derivatives' error"
        supervisor.run.note(
            f"{cause} hides the solution at this tolerance: give exact derivatives,"
            " compute the functions more accurately, or raise `tol`"
        )


def _most_violated(supervisor: Supervisor, point: Point) -> list[tuple[str, float]]:
    amounts, first = (
        np.abs(supervisor.test.feasibility.excess(point)),
        point.c.getOwnershipRange()[0],
    )
    places = [int(i) for i in np.argsort(-amounts, kind="stable")[:_LISTED] if amounts[i] > 0]
    mine = [(supervisor.user.problem.constraint_name(first + i), float(amounts[i])) for i in places]
    everyone = [entry for part in supervisor.run.comm.allgather(mine) for entry in part]
    return sorted(everyone, key=lambda entry: -entry[1])[:_LISTED]


def announce(supervisor: Supervisor, result: Result) -> None:
    """`-ptr_converged_reason` and `-ptr_view`."""
    run = supervisor.run
    if run.options.converged_reason:
        outcome = "converged" if result.success else f"did not converge due to {result.status}"
        run.say(f"  {run.prefix[:-1]} solve {outcome} iterations {result.iterations}")
    if not run.options.view:
        return
    facts = {
        "ranks": run.comm.size,
        "variables": supervisor.user.n,
        "constraints": supervisor.user.m,
    }
    facts |= {k: v for k, v in vars(result).items() if isinstance(v, str | int | float)}
    lines = [f"  {name.replace('_', ' ')}: {value}" for name, value in facts.items()]
    lines += [f"  -{run.prefix}{name} {value}" for name, value in asdict(run.options).items()]
    run.say("\n".join([f"ptr Object: ({run.prefix})", *lines]))
    for ksp in supervisor.phase.method.solvers():
        ksp.view(PETSc.Viewer.STDOUT(run.comm))
