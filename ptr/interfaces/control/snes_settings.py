"""The settings of a SNES that would make ptr solve another equation than the SNES does."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
from petsc4py import PETSc

from ptr.runtime.errors import InputError
from ptr.runtime.library import ADDRESS, INTEGER, call, get, is_function, place_of, reference, words
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere, comm_of

_OTHER_EQUATIONS = {
    "ksptransposeonly": "solves with the transposed Jacobian",
    "newtonal": "adds a load to its residual",
}
_PICARD = "SNESPicardComputeJacobian"
_LAGS = ("Jacobian", "Preconditioner")


def refuse_other_equations(snes: PETSc.SNES) -> None:
    """Raises unless the SNES solves F(y) = b, with F's own Jacobian. Collective."""
    if what := _OTHER_EQUATIONS.get(snes.getType()):
        raise InputError(f"ptr cannot take a SNES of type {snes.getType()}, which {what}")
    if is_function(get("SNESGetJacobian", snes, None, None, ADDRESS, None)[0], _PICARD):
        raise InputError(
            "the matrix of SNESSetPicard is not the residual's Jacobian, which the adjoint needs:"
            " give that to setJacobian"
        )
    if get("SNESGetGridSequence", snes, INTEGER)[0]:
        raise InputError(
            "with -snes_grid_sequence (SNESSetGridSequence) the SNES solves on a finer grid than"
            " that of `state`: set it to 0, and give the vectors of the grid that you mean"
        )
    if _has_routine(snes, "SNESSetUpdate"):
        raise InputError(
            "ptr takes no SNES steps, so it cannot call the function of setUpdate (SNESSetUpdate),"
            " which may change the equation: move its work into the residual, and unset it"
        )


def refuse_bounds(snes: PETSc.SNES) -> None:
    """After `setUp`, which calls any routine for them if the SNES's type has bounds. Collective."""
    with Owner() as owner:
        sides = [owner.keep(reference(snes, words(snes)[k], PETSc.Vec)) for k in _bound_places()]
        finite = [np.any(np.abs(side.array_r) < PETSc.INFINITY) for side in sides if side]
    uncalled = not finite and _has_routine(snes, "SNESVISetComputeVariableBounds")
    if anywhere(comm_of(snes), uncalled or any(finite)):
        raise InputError(
            "the SNES's variable bounds (SNESVISetVariableBounds) make it a variational inequality,"
            " which is not smooth. If they only keep y in range, leave them out of the SNES and"
            " give them as `state_lower` and `state_upper`"
        )


@contextmanager
def without_shortcuts(snes: PETSc.SNES) -> Iterator[None]:
    """Suspends the lags and Eisenstat–Walker's tolerances, which count the SNES's own steps."""
    lags, forcing = [get(f"SNESGetLag{name}", snes, INTEGER)[0] for name in _LAGS], snes.getUseEW()
    for name in _LAGS:
        call(f"SNESSetLag{name}", snes, INTEGER(1))
    snes.setUseEW(False)
    try:
        yield
    finally:
        for name, lag in zip(_LAGS, lags, strict=True):
            call(f"SNESSetLag{name}", snes, INTEGER(lag))
        snes.setUseEW(forcing)


def _has_routine(snes: PETSc.SNES, setter: str) -> bool:
    return bool(words(snes)[_routine_place(setter)])


@cache
def _routine_place(setter: str) -> int:
    function = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0)
    with Owner() as owner:
        scratch = owner.keep(PETSc.SNES().create(PETSc.COMM_SELF))
        call(setter, scratch, function)
        return place_of(scratch, ctypes.cast(function, ADDRESS).value)


@cache
def _bound_places() -> list[int]:
    with Owner() as owner:
        rows, *marks = (owner.keep(PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)) for _ in "flu")
        scratch = owner.keep(PETSc.SNES().create(PETSc.COMM_SELF))
        call("SNESSetFunction", scratch, rows, None, None)
        scratch.setVariableBounds(*marks)
        return [place_of(scratch, mark.handle) for mark in marks]
