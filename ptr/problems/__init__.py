"""The built-in problems, by name. Their sizes are CUTEst's size parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

from mpi4py import MPI

from ptr.model.arrays import Model
from ptr.problems.bratu import bratu3d
from ptr.problems.control import control3d, control3db
from ptr.problems.dtoc import dtoc4, dtoc5
from ptr.problems.minsurf import minsurf
from ptr.runtime.errors import InputError, nearest


@dataclass(frozen=True)
class BuiltIn:
    build: Callable[[int, MPI.Intracomm | None], Model]
    default_size: int
    smallest_size: int
    summary: str


PROBLEMS: dict[str, BuiltIn] = {
    "BRATU3D": BuiltIn(bratu3d, 30, 3, "Bratu's equation on a cubic grid, with no objective"),
    "CONTROL3D": BuiltIn(control3d, 22, 3, "Control of a semilinear elliptic PDE on a cubic grid"),
    "CONTROL3DB": BuiltIn(control3db, 18, 3, "CONTROL3D with bounds on the control"),
    "DTOC4": BuiltIn(dtoc4, 5000, 2, "Discrete-time control of an oscillator with two states"),
    "DTOC5": BuiltIn(dtoc5, 5000, 2, "Discrete-time control with one state"),
    "MINSURF": BuiltIn(minsurf, 32, 3, "Minimum surface over a square grid, with no constraints"),
}


def build(name: str, size: int | None = None, comm: MPI.Intracomm | None = None) -> Model:
    """The problem of this name, in any letter case."""
    problem = PROBLEMS.get(name.upper())
    if problem is None:
        raise InputError(f"unknown problem {name!r}. The nearest is {nearest(name, PROBLEMS)}")
    size = problem.default_size if size is None else size
    if not isinstance(size, Integral) or size < problem.smallest_size:
        raise InputError(
            f"the size of {name.upper()} must be a positive integer, at least"
            f" {problem.smallest_size}: got {size!r}"
        )
    return problem.build(int(size), comm)
