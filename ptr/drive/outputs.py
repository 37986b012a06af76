"""The files that a run was asked for."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ptr.drive import failure, files, formats, plot, report, source
from ptr.drive.arguments import Request
from ptr.drive.layout import Layout, grid_fields
from ptr.runtime.errors import InputError
from ptr.runtime.team import together
from ptr.solver.result import Result


def _suffix(name: str) -> str:
    return Path(name).suffix.lower()


def check_paths(request: Request, comm: MPI.Intracomm) -> None:
    """Collective."""
    for name in request.output:
        _check_suffix("--output", name, (*formats.WRITERS, *[".sol"] * request.is_nl))
    if request.plot:
        _check_suffix("--plot", request.plot, plot.SUFFIXES)
        plot.check_available()
    small = [name for name in (request.json, request.history, request.plot) if name]
    small += request.solutions
    _check_distinct(request, small)
    for name in (*request.output, *small):
        files.check(name, comm, shared=name in request.output)


def _check_suffix(flag: str, name: str, known: tuple[str, ...]) -> None:
    if _suffix(name) not in known:
        raise InputError(f"{flag} {name}: the name must end in one of {', '.join(known)}")


def _check_distinct(request: Request, small: list[str]) -> None:
    """--output may replace the start, as a better one. Nothing else may replace an input."""
    pairs = zip(request.petsc, request.petsc[1:], strict=False)
    inputs = [source.split(request.problem)[0], request.checkpoint, request.restart]
    inputs += [request.problem] * request.is_nl
    inputs += [value for option, value in pairs if option.startswith("-options_file")]
    taken = {os.path.realpath(name) for name in inputs if name}
    for name in (*request.output, None, *small):
        if name is None:
            taken |= {os.path.realpath(request.start)} if request.start else set()
        elif os.path.realpath(name) in taken and not files.is_stream(name):
            raise InputError(f"cannot write {name}: the command already uses it for something else")
        else:
            taken.add(os.path.realpath(name))


def check_layout(request: Request, layout: Layout) -> None:
    for name in request.output:
        if _suffix(name) in formats.NEED_A_GRID and not grid_fields(layout.fields):
            raise InputError(
                f"--output {name}: VTK needs a DMDA or variables with two or three axes,"
                " and this problem has none. Use .npy."
            )


def write_all(
    request: Request,
    record: dict[str, Any],
    result: Result,
    layout: Layout,
    stated: Any,
    comm: MPI.Intracomm,
) -> bool:
    """Tries every file, whatever happens to the others. True if all were written. Collective."""

    def small(name: str, content: Callable[[], bytes]) -> None:
        if comm.rank == 0:
            files.write_small(name, content())

    def solution(name: str) -> None:
        with layout.in_file_order(result.x) as x, files.replacing(name, comm) as draft:
            formats.WRITERS[_suffix(name)](draft, x, layout.fields)

    def answer(name: str) -> None:
        from ptr.interfaces.ampl.solution import solution_text

        text = solution_text(stated, result, coded=request.coded)
        small(name, lambda: text)

    def picture(name: str) -> None:
        with layout.in_file_order(result.x) as x:
            samples = plot.sample(x, layout.fields)
        title = f"{report.name_and_size(record)}: {result.status}, by {result.method}"
        small(name, lambda: plot.draw(title, result.history, samples, _suffix(name)))

    # The most valuable first, in case a scheduler's patience runs out.
    jobs: list[tuple[str | None, Callable[[str], None]]] = [
        *((name, answer) for name in request.solutions),
        *((name, solution) for name in request.output),
        (request.json, partial(small, content=lambda: report.as_json(record))),
        (request.history, partial(small, content=lambda: report.as_csv(result.history))),
        (request.plot, picture),
    ]
    written = [_attempt(name, job, comm) for name, job in jobs if name]
    return all(written)


def _attempt(name: str, job: Callable[[str], None], comm: MPI.Intracomm) -> bool:
    try:
        with together(comm):
            job(name)
    except Exception as error:
        failure.complain(comm, files.describe(name, error))
        return False
    return True
