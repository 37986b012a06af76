"""What a program has given TAO through its C interface, which petsc4py cannot see.

PETSc has no getter for most of it, and the layout of TAO's structure changes with the version and
the size of an index. So no layout is assumed: a scratch TAO is given known values through PETSc's
public setters, and shows where they are stored.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from petsc4py import PETSc

from ptr.runtime.library import (
    ADDRESS,
    INTEGER,
    call,
    get,
    is_function,
    place_of,
    reference,
    unknown_layout,
    words,
)
from ptr.runtime.resources import Owner

_VEC, _MATS = (PETSc.Vec,), (PETSc.Mat, PETSc.Mat)
# The arguments of each setter between the TAO and the function. None is one that may be NULL.
_SETTERS: dict[str, tuple[Any, ...]] = {
    "TaoSetEqualityConstraintsRoutine": _VEC,
    "TaoSetInequalityConstraintsRoutine": _VEC,
    "TaoSetJacobianEqualityRoutine": _MATS,
    "TaoSetJacobianInequalityRoutine": _MATS,
    "TaoSetConstraintsRoutine": _VEC,
    "TaoSetJacobianRoutine": (None, None),
    "TaoSetJacobianStateRoutine": (*_MATS, PETSc.Mat),
    "TaoSetJacobianDesignRoutine": (PETSc.Mat,),
    "TaoSetResidualRoutine": _VEC,
    "TaoSetJacobianResidualRoutine": (None, None),
    "TaoSetConvergenceTest": (),
    "TaoSetUpdate": (),
}


class _Places(NamedTuple):
    """Where a setter stores its arguments, counted in pointers from the start of a TAO."""

    function: int
    context: int
    objects: list[int]


def routine(tao: PETSc.TAO, setter: str) -> Callable[..., None] | None:
    """The function given to `setter`, which takes its arguments between the TAO and the context."""
    places, fields = _places(setter), words(tao)
    address, context = fields[places.function], fields[places.context]
    if not address or is_function(address, "TaoDefaultConvergenceTest"):
        return None
    function = ctypes.PYFUNCTYPE(ctypes.c_int)(address)

    def callback(*arguments: Any) -> None:
        converted = (INTEGER(one) if isinstance(one, int) else one for one in arguments)
        call(function, tao, *converted, ADDRESS(context))

    return callback


def objects(tao: PETSc.TAO, setter: str) -> list[Any]:
    """New references to the Vec or the Mats given to `setter`. An empty object stands for NULL."""
    pairs = zip(_places(setter).objects, _SETTERS[setter], strict=True)
    return [reference(tao, words(tao)[place], kind) for place, kind in pairs]


def inequality_bounds(tao: PETSc.TAO) -> list[PETSc.Vec]:
    """New references to the lower and upper Vec of `TaoSetInequalityBounds`, which may be empty."""
    found = get("TaoGetInequalityBounds", tao, ADDRESS, ADDRESS)
    return [reference(tao, address, PETSc.Vec) for address in found]


def state_design_sets(tao: PETSc.TAO) -> list[PETSc.IS]:
    """New references to the two IS of `TaoSetStateDesignIS`, which may be empty."""
    return [reference(tao, words(tao)[place], PETSc.IS) for place in _set_places()]


def set_dual_variables(tao: PETSc.TAO, equality: PETSc.Vec, inequality: PETSc.Vec) -> None:
    """Gives TAO its own references to what `TaoGetDualVariables` returns. Collective."""
    for place, vector in zip(_dual_places(), (equality, inequality), strict=True):
        call("VecDestroy", ADDRESS(tao.handle + place * ctypes.sizeof(ADDRESS)))
        if vector:
            call("PetscObjectReference", vector)
            words(tao)[place] = vector.handle


@cache
def _places(setter: str) -> _Places:
    function, context = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0), ctypes.pointer(ctypes.c_int())
    with Owner() as owner:
        marks = [kind and owner.keep(kind().create(PETSc.COMM_SELF)) for kind in _SETTERS[setter]]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call(setter, scratch, *marks, function, context)
        return _Places(
            place_of(scratch, ctypes.cast(function, ADDRESS).value),
            place_of(scratch, ctypes.cast(context, ADDRESS).value),
            [place_of(scratch, mark.handle) for mark in marks if mark is not None],
        )


@cache
def _set_places() -> list[int]:
    with Owner() as owner:
        marks = [owner.keep(PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)) for _ in range(2)]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call("TaoSetStateDesignIS", scratch, *marks)
        return [place_of(scratch, mark.handle) for mark in marks]


@cache
def _dual_places() -> list[int]:
    """These have no setter. They follow the inequality bounds, and their getter confirms that."""
    with Owner() as owner:
        marks = [owner.keep(PETSc.Vec().create(PETSc.COMM_SELF)) for _ in range(2)]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call("TaoSetInequalityBounds", scratch, *marks)
        fields, upper = words(scratch), place_of(scratch, marks[1].handle)
        before = {place: fields[place] for place in (upper + 1, upper + 2)}
        for place in before:
            fields[place] = place
        found = get("TaoGetDualVariables", scratch, ADDRESS, ADDRESS)
        for place, word in before.items():
            fields[place] = word
        if set(found) != before.keys():
            raise unknown_layout(scratch)
    return [place for place in found if place is not None]
