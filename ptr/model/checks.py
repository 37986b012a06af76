"""Checking a `Problem` before anything is solved. Call these inside `Team.together`."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box
from ptr.model.problem import Bound, Problem
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

_INFINITE = 1e20  # as in TAO and Ipopt
_MOST_FIELDS = 1_000_000  # every rank holds a number for each
_NEEDS = (
    ("objective", "gradient"),
    ("gradient", "objective"),
    ("constraints", "jacobian_matrix"),
    ("jacobian_matrix", "constraints"),
    ("jacobian", "jacobian_matrix"),
    ("hessian", "hessian_matrix"),
    ("constraint_lower", "constraints"),
    ("constraint_upper", "constraints"),
    ("states", "constraints"),
    ("state_rows", "constraints"),
)
_TYPES = {
    "start": (PETSc.Vec,),
    "constraint_vector": (PETSc.Vec,),
    "jacobian_matrix": (PETSc.Mat,),
    "hessian_matrix": (PETSc.Mat,),
    "inner_product": (PETSc.Mat,),
    "states": (PETSc.IS,),
    "state_rows": (PETSc.IS,),
    "state_preconditioner": (PETSc.PC, PETSc.KSP, PETSc.Mat),
}


def check_petsc() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType)}, and ptr needs real double"
            " precision: use one built with --with-scalar-type=real --with-precision=double"
        )


def check_parts(problem: Problem) -> None:
    """The parts that are given must belong together, and have matching shapes."""
    for name, kinds in _TYPES.items():
        part = getattr(problem, name)
        if part is not None and not (isinstance(part, kinds) and part):
            wanted = " or ".join(kind.__name__ for kind in kinds)
            raise InputError(f"`{name}` must be a PETSc {wanted} that has not been destroyed")
    for name in ("objective", "gradient", "constraints", "jacobian", "hessian", "hessian_product"):
        if getattr(problem, name) is not None and not callable(getattr(problem, name)):
            raise InputError(f"`{name}` must be a function")
    for name, other in _NEEDS:
        if getattr(problem, name) is not None and getattr(problem, other) is None:
            raise InputError(f"a problem with `{name}` also needs `{other}`")
    for name in ("hessian_matrix", "inner_product"):
        if getattr(problem, name) is not None:
            check_matrix(name, getattr(problem, name), problem.start, problem.start)
    if problem.jacobian_matrix is not None:
        matrix = problem.jacobian_matrix
        check_matrix("jacobian_matrix", matrix, problem.constraint_vector, problem.start)


def check_matrix(name: str, matrix: PETSc.Mat, left: PETSc.Vec | None, right: PETSc.Vec) -> None:
    for word, sizes, vector in zip(
        ("rows", "columns"), matrix.getSizes(), (left, right), strict=True
    ):
        if vector is not None:
            check_layout(_quoted(name), word, sizes, vector)


def _quoted(name: str) -> str:
    """Backquotes mark a keyword, and not a phrase."""
    return f"`{name}`" if name.isidentifier() else name


def check_layout(name: str, word: str, sizes: tuple[int, int], like: PETSc.Vec) -> None:
    local, whole = like.getSizes()
    if sizes[1] != whole:
        raise InputError(f"{name} has {sizes[1]} {word}, but should have {whole}")
    if sizes[0] != local:
        rank = like.getComm().getRank()
        raise InputError(f"{name} has {sizes[0]} {word} on rank {rank}, but should have {local}")


def read_box(lower: Bound, upper: Bound, like: PETSc.Vec, name: Callable[[int], str]) -> Box:
    """Limits of 1e20 or more in size count as infinite, as in TAO and Ipopt."""
    box = Box(
        _side("the lower bound", lower, -np.inf, like),
        _side("the upper bound", upper, np.inf, like),
    )
    wrong = ~(box.lower <= box.upper) | (box.lower == np.inf) | (box.upper == -np.inf)
    if wrong.any():
        at = int(np.argmax(wrong))
        raise InputError(
            f"{name(like.getOwnershipRange()[0] + at)} cannot lie between its lower bound"
            f" {box.lower[at]:g} and its upper bound {box.upper[at]:g}"
        )
    return box


def _side(what: str, bound: Bound, default: float, like: PETSc.Vec) -> Array:
    values = read_entries(what, default if bound is None else bound, like)
    values = np.where(np.abs(values) >= _INFINITE, np.copysign(np.inf, values), values)
    return np.broadcast_to(values, like.getLocalSize())


def read_entries(what: str, given: object, like: PETSc.Vec) -> Array:
    """One number, or one for each of this rank's entries."""
    if isinstance(given, PETSc.Vec):
        check_layout(what, "entries", given.getSizes(), like)
        given = given.array_r.copy()
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, an array or a Vec") from None
    if values.shape not in ((), (like.getLocalSize(),)):
        raise InputError(
            f"{what} has shape {values.shape} on rank {like.getComm().getRank()},"
            f" which owns {like.getLocalSize()} entries"
        )
    return values


def read_scales(what: str, given: Bound, like: PETSc.Vec, name: Callable[[int], str]) -> Array:
    """Zero stands for a size that ptr is to estimate."""
    values = read_entries(what, 0.0 if given is None else given, like)
    values = np.broadcast_to(values, like.getLocalSize())
    for at in np.flatnonzero(~(np.isfinite(values) & (values >= 0))):
        label = name(like.getOwnershipRange()[0] + int(at))
        raise InputError(f"{what} is {values[at]:g} for {label}, and must be positive, or else 0")
    return values


def read_fields(given: Array | None, like: PETSc.Vec) -> Array:
    values = read_entries("`fields`", -1 if given is None else given, like)
    if not ((values >= -1) & (values < _MOST_FIELDS) & (values == np.floor(values))).all():
        raise InputError("`fields` must hold whole numbers from -1 to a million")
    return np.broadcast_to(values, like.getLocalSize()).astype(np.int32)


def check_finite(what: str, vector: PETSc.Vec, name: Callable[[int], str]) -> None:
    wrong = ~np.isfinite(vector.array_r)
    if wrong.any():
        at = int(np.argmax(wrong))
        label = name(vector.getOwnershipRange()[0] + at)
        raise InputError(f"{what} is {vector.array_r[at]} in {label}")


def read_indices(name: str, given: PETSc.IS, like: PETSc.Vec, kind: str) -> Array:
    """The local numbers of some variables or constraints, which is their `kind`."""
    first, last = like.getOwnershipRange()
    local = np.array(given.getIndices()) - first
    if ((local < 0) | (local >= last - first)).any():
        raise InputError(
            f"{_quoted(name)} must list, on each rank, only {kind}s that the rank owns"
        )
    if len(local) and np.bincount(local).max() > 1:
        raise InputError(f"{_quoted(name)} lists a {kind} twice")
    return local
