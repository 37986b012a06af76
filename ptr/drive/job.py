"""One run: check the input, build the problem, solve it, and report."""

import time
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import ptr
from ptr import problems
from ptr.drive import console, failure, outputs, report, source, start
from ptr.drive.arguments import Request
from ptr.drive.layout import Layout
from ptr.runtime import checkpoint
from ptr.runtime.database import plain_matrices, read_options
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team, together
from ptr.solver.solve import solve


def run(request: Request, comm: MPI.Intracomm) -> int:
    """Gives the exit status. Collective."""
    if request.list_problems:
        console.say(comm, _catalogue())
        return 0
    options = _check_input(request, comm)
    if request.is_nl:
        build = source.nl_reader(request.problem, request.objective, comm)
    else:
        build = source.builder(request.problem, request.size, comm)
    startup_memory = comm.allgather(report.peak_memory_mb())
    with ExitStack() as stack:
        began = time.perf_counter()
        stated, problem = _build(build, stack, Team(comm, options.error_timeout))
        building = time.perf_counter() - began
        layout, owner = Layout(problem), stack.enter_context(Owner())
        outputs.check_layout(request, layout)
        first = owner.keep(problem._exported(problem.start)) if request.start else None
        if request.start:
            with layout.in_file_order(first, store=True) as ordered:
                start.read(request.start, ordered, layout.shape)
        record = _describe(request, problem, comm)
        _say(request, comm, report.header(record, fixed=layout.size - record["n"]))
        if request.check_derivatives:
            verdict = ptr.check_derivatives(problem, first)
            _say(request, comm, str(verdict))
            return 0 if verdict.ok else 1
        result, solving = _solve(request, problem, first, comm)
        owner.keep(result)
        record |= report.outcome(result) | {
            "seconds": comm.allreduce(building + solving, MPI.MAX),
            "timings": {"building": building, **result.timings},
            "startup_memory_mb": startup_memory,
            "peak_memory_mb": comm.allgather(report.peak_memory_mb()),
        }
        _say(request, comm, report.summary(record))
        if not outputs.write_all(request, record, result, layout, stated, comm):
            return failure.EXIT_STATUS
        return 0 if result.success else 1


def _say(request: Request, comm: MPI.Intracomm, text: str) -> None:
    if not request.quiet:
        console.say(comm, text)


def _catalogue() -> str:
    rows = [(name, one.default_size, one.summary) for name, one in problems.PROBLEMS.items()]
    return "\n".join("{:<11}{:>6}  {}".format(*row) for row in [("Name", "Size", "Problem"), *rows])


def _check_input(request: Request, comm: MPI.Intracomm) -> Options:
    """Refuses what it can before the problem is built, which may take long."""
    for name in request.solver_keywords():  # a flag wins over an options file
        PETSc.Options().delValue(f"ptr_{name}")
    options = read_options(request.solver_keywords())
    if request.start:
        with together(comm):
            start.check_readable(request.start)
    if options.checkpoint:
        checkpoint.claim(options.checkpoint, comm).destroy()  # the solve claims it for good
    outputs.check_paths(request, comm)
    return options


def _build(build: Any, stack: ExitStack, team: Team) -> tuple[Any, Any]:
    """What the source gives, and that as a `Problem`."""
    stack.callback(team.destroy)
    with team.together():
        stated = build()
    if isinstance(stated, ptr.Problem):
        return stated, stated
    with plain_matrices(), team.together():
        problem = stated._compile()
    stack.callback(problem._finish)
    return stated, problem


def _describe(request: Request, problem: Any, comm: MPI.Intracomm) -> dict[str, Any]:
    (n, m), built_in = problem._sizes(), problems.PROBLEMS.get(request.problem.upper())
    return {
        "problem": source.title(request.problem),
        "size": request.size or (built_in.default_size if built_in else None),
        "ranks": comm.size,
        "n": n,
        "m": m,
    }


def _solve(
    request: Request, problem: Any, first: PETSc.Vec | None, comm: MPI.Intracomm
) -> tuple[Any, float]:
    received = console.hold_signals()
    began = time.perf_counter()
    result = solve(
        problem,
        start=first,
        callback=lambda *_: bool(received),  # one that came before the solver listened
        monitor=not request.quiet,
        signals="yes",
        **request.solver_keywords(),
    )
    return result, time.perf_counter() - began
