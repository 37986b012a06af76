"""From PROBLEM on the command line to a Model or a Problem."""

import inspect
import os
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import ptr
from ptr import problems
from ptr.runtime.errors import InputError, nearest
from ptr.runtime.indices import LARGEST_INDEX

_DEFAULT_NAMES = ("model", "problem", "build")
_CUTEST = "cutest:"
_MODULE = "__ptr_problem__"  # not "__main__", so a file's own call of ptr.solve can be guarded


def split(spec: str) -> tuple[str, str]:
    """The file and the name in `file.py[:name]`. The file is empty for any other problem."""
    if spec.lower().endswith(".py"):
        return spec, ""
    path, _, name = spec.rpartition(":")
    return (path, name) if path.lower().endswith(".py") else ("", "")


def title(spec: str) -> str:
    if split(spec)[0] or spec.lower().endswith(".nl"):
        return spec
    return _CUTEST + spec[len(_CUTEST) :].upper() if _is_cutest(spec) else spec.upper()


def _is_cutest(spec: str) -> bool:
    return spec.lower().startswith(_CUTEST)


def nl_reader(path: str, objective: str | None, comm: MPI.Intracomm) -> Callable[[], Any]:
    """As `builder`. The objectives are counted from 1, as in AMPL."""
    read = ptr.read_nl
    if objective is None:
        return lambda: read(path, comm)
    if not objective.isdecimal():
        raise InputError(f"the objective's number must be 0, 1, 2 and so on, not {objective!r}")
    number = int(objective)

    def read_chosen() -> Any:
        try:
            return read(path, comm, objective=number - 1 if number else None)
        except InputError:  # its message would count from 0
            if (
                number > 1
                and (count := read(path, comm, objective=None).header.objectives) < number
            ):
                raise InputError(f"{path} has no objective {number}, only {count}") from None
            raise

    return read_chosen


def builder(spec: str, size: int | None, comm: MPI.Intracomm) -> Callable[[], Any]:
    """Does ptr's imports, which are not timed. Calling the result is collective."""
    if size is not None and size > LARGEST_INDEX:
        raise InputError(
            f"--size {size:.6g} overflows this PETSc's indices, which end at {LARGEST_INDEX}"
        )
    if _is_cutest(spec):
        cutest = import_module("ptr.problems.cutest")
        return lambda: cutest.load(spec[len(_CUTEST) :], size, comm)
    path, name = split(spec)
    if path:
        return lambda: _from_file(path, name, size)
    if os.sep in spec or "." in spec:
        raise InputError(f"{spec} is neither a built-in problem nor FILE.py[:NAME] nor FILE.nl")
    return lambda: problems.build(spec, size, comm)


def _from_file(path: str, name: str, size: int | None) -> Any:
    try:
        names = vars(_run(path))
        name = name or _default_name(path, names, size)
        if name not in names:
            public = [known for known in names if not known.startswith("_")]
            guess = f". Did you mean {nearest(name, public)!r}?" if public else ""
            raise InputError(f"{path} does not define {name!r}{guess}")
        return _evaluate(names[name], f"{path}:{name}", size)
    except SystemExit as stop:
        raise InputError(
            f"{path} called sys.exit({stop.code!r}) instead of giving a problem"
        ) from None


def _run(path: str) -> ModuleType:
    try:
        code = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if code.startswith((b"\xff\xfe", b"\xfe\xff")):
        code = code.decode("utf-16", "replace").encode()
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__, sys.argv = path, [path]
    sys.path.insert(0, str(Path(path).resolve().parent))
    exec(compile(code, path, "exec"), vars(module))
    return module


def _is_problem(thing: Any) -> bool:
    kinds = ptr.Problem, ptr.Model, ptr.SnesProblem, ptr.UflProblem, ptr.NlModel
    return isinstance(thing, kinds)


def _default_name(path: str, names: dict[str, Any], size: int | None) -> str:
    """One of the usual names, else the file's only problem, else its only function."""
    objects = {id(thing): name for name, thing in names.items() if _is_problem(thing)}
    functions = [
        name
        for name, thing in names.items()
        if inspect.isfunction(thing) and thing.__module__ == _MODULE and name[0] != "_"
    ]
    functions = [name for name in functions if name != "main"]
    usual = [n for n in _DEFAULT_NAMES if _is_problem(names.get(n)) or callable(names.get(n))]
    if size is not None:
        usual.sort(key=lambda name: not callable(names[name]))
    candidates = usual[:1] or list(objects.values()) or functions
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise InputError(f"say which of {', '.join(candidates)} to solve, as in {path}:NAME")
    raise InputError(f"{path} defines no ptr.Model, ptr.Problem or function that returns one")


def _evaluate(thing: Any, label: str, size: int | None) -> Any:
    if _is_problem(thing):
        if size is not None:
            raise InputError(f"--size needs a function that takes it, but {label} is already built")
        return thing
    if not callable(thing):
        raise InputError(f"{label} is of type {type(thing).__name__}, not a Model or a Problem")
    arguments = () if size is None else (size,)
    try:
        inspect.signature(thing).bind(*arguments)
    except TypeError as error:
        use = "without --size" if size is None else "with --size as its one argument"
        raise InputError(f"{label} cannot be called {use}: {error}") from None
    built = thing(*arguments)
    if not _is_problem(built):
        raise InputError(f"{label} returned {type(built).__name__}, not a Model or a Problem")
    return built
