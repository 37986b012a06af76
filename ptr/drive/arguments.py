"""Sorting the command line into the problem, ptr's flags (two dashes) and PETSc's (one)."""

import math
import re
from collections import deque
from dataclasses import dataclass, field, fields
from typing import Any

from ptr.runtime.errors import InputError, nearest
from ptr.runtime.options import Options

DEFAULT_PROBLEM, DEFAULT_SIZE = "BRATU3D", 30  # small enough for a quick check of an installation
_SOLVER_FLAGS = ("method", "checkpoint", "restart", "time_limit")
TRUTH = ("0", "1", "true", "false", "yes", "no", "on", "off")
_SWITCHES = {f"-ptr_{option.name}" for option in fields(Options) if option.type is bool}
_VIEWS = re.compile(r".*(_view|_monitor|_reason|_left|_debug|_dump)(_\w+)?|-help|-info")
_VIEWER = re.compile(r":.*|(ascii|binary|draw|hdf5|socket|vtk|stdout|stderr)(:.*)?")


def _flag(value: str, text: str, **default: Any) -> Any:
    default = default or {"default": None if value else False}
    return field(**default, metadata={"value": value, "help": text})


@dataclass
class Request:
    """A field with help text is the flag `--name`."""

    problem: str = ""
    size: int | None = _flag("N", "The problem's size parameter, or the argument of its function.")
    method: str | None = _flag("M", "The algorithm: see -ptr_method below.")
    objective: str | None = _flag("N", "Which of an .nl file's objectives, from 1. 0 uses none.")
    start: str | None = _flag("FILE", "The starting point: .npy, PETSc binary or text.")
    time_limit: str | None = _flag("SECONDS", "Stop after this much solving.")
    checkpoint: str | None = _flag("DIR", "Write checkpoints into this folder.")
    restart: str | None = _flag("DIR", "Continue from this folder's checkpoint, on any ranks.")
    output: list[str] = _flag(  # noqa: RUF009
        "FILE",
        "Write the solution: .npy, PETSc binary (.bin, .petsc, .dat), VTK (.vti, .vtk) for a"
        " grid problem, or AMPL's .sol for an .nl file. May be repeated.",
        default_factory=list,
    )
    json: str | None = _flag("FILE", "Write the summary as one JSON object.")
    history: str | None = _flag("FILE", "Write a CSV row for each iteration.")
    plot: str | None = _flag("FILE", "Draw convergence and the solution: .png, .pdf or .svg.")
    check_derivatives: bool = _flag("", "Compare derivatives with differences, and do not solve.")
    quiet: bool = _flag("", "Print only errors.")
    list_problems: bool = _flag("", "List the built-in problems.")
    version: bool = _flag("", "Print the version.")
    help: bool = _flag("", "Print this help.")
    petsc: list[str] = field(default_factory=list)
    solutions: list[str] = field(default_factory=list)  # the outputs in AMPL's format
    coded: bool = False  # whether those need a result code, whatever the .nl file says

    @property
    def is_nl(self) -> bool:
        return self.problem.lower().endswith(".nl")

    def solver_keywords(self) -> dict[str, str]:
        given = {name: getattr(self, name) for name in _SOLVER_FLAGS}
        return {name: value for name, value in given.items() if value is not None}


FLAGS = {
    "--" + declared.name.removesuffix("_problems").replace("_", "-"): declared
    for declared in fields(Request)
    if declared.metadata
}


def is_option(word: str) -> bool:
    """As in PETSc, a negative number is a value."""
    return bool(re.match(r"--?[A-Za-z_]", word)) and word.lower() not in ("-inf", "-infinity")


def parse(words: list[str]) -> Request:
    request, queue = Request(), deque("--help" if word == "-h" else word for word in words)
    while queue:
        word = queue.popleft()
        if word.startswith("--"):
            _take_flag(request, word, queue)
        elif is_option(word):
            check_petsc_name(word)
            request.petsc.append(word)
            if queue and _is_value(queue[0], word):
                request.petsc.append(queue.popleft())
        elif request.problem or not word:
            raise InputError(f"unexpected argument {word!r}. Give one problem, and see --help.")
        else:
            request.problem = word
    if not request.problem:
        request.problem, request.size = DEFAULT_PROBLEM, request.size or DEFAULT_SIZE
    if request.start and request.restart:
        raise InputError("--start and --restart both give the first point. Use one of them.")
    if request.is_nl and request.size:
        raise InputError("--size does not apply to an .nl file")
    if not request.is_nl and (request.solutions or request.objective):
        raise InputError("--objective and a .sol file need a problem from an .nl file")
    return request


def _take_flag(request: Request, word: str, queue: deque[str]) -> None:
    flag, equals, value = word.partition("=")
    if flag not in FLAGS:
        valid = [*FLAGS, *(f"-ptr_{option.name}" for option in fields(Options))]
        if flag.startswith(("--log_", "--options_")):
            valid.append(flag[1:])
        raise InputError(f"unknown option {flag}. Did you mean {nearest(flag, valid)}?")
    name, placeholder = FLAGS[flag].name, FLAGS[flag].metadata["value"]
    if not placeholder:
        if equals:
            raise InputError(f"{flag} takes no value")
        setattr(request, name, True)
        return
    if not equals and queue and not is_option(queue[0]):
        value = queue.popleft()
    if not value:
        raise InputError(f"{flag} needs a value: {flag} {placeholder}")
    if name == "output":
        (request.solutions if value.lower().endswith(".sol") else request.output).append(value)
    else:
        setattr(request, name, _size(value) if name == "size" else value)


def _size(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not (number >= 1 and number.is_integer()):
        raise InputError(f"--size must be a positive whole number, not {text!r}")
    return int(number)


def check_petsc_name(word: str) -> None:
    """PETSc ignores options that nobody reads, so catch those that were meant for ptr."""
    if f"-{word.replace('_', '-')}" in FLAGS and word not in ("-help", "-version"):
        raise InputError(f"unknown option {word}. Did you mean -{word.replace('_', '-')}?")
    if re.match(r"-(ptr(?!_)|prt_|tpr_)", word.lower()):
        valid = [f"-ptr_{option.name}" for option in fields(Options)]
        raise InputError(f"unknown option {word}. Did you mean {nearest(word, valid)}?")


def _is_value(word: str, option: str) -> bool:
    """In `-log_view DTOC4` the second word is the problem."""
    if is_option(word):
        return False
    if option.lower() in _SWITCHES:
        return word.lower() in TRUTH
    if _VIEWS.fullmatch(option):
        return word.lower() in TRUTH or word.isdigit() or bool(_VIEWER.fullmatch(word))
    return True
