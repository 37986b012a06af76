"""What a program has given TAO through its C interface, which petsc4py cannot see.

PETSc has no getter for most of it, and the layout of TAO's structure changes with the version and
the size of an index. So no layout is assumed: a scratch TAO is given known values through PETSc's
public setters, and shows where they are stored. All of ptr's use of ctypes on a TAO is here.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from petsc4py import PETSc

from ptr.runtime.errors import InputError
from ptr.runtime.library import INTEGER, call, library
from ptr.runtime.resources import Owner

_Address = ctypes.c_void_p
_LONGEST_STRUCT = 1024  # pointers; bounds the search through TAO's C structure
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
_UNKNOWN_LAYOUT = "ptr.Tao cannot find the constraints in this version of PETSc's TAO"


class _Places(NamedTuple):
    """Where a setter stores its arguments, counted in pointers from the start of a TAO."""

    function: int
    context: int
    objects: list[int]


def routine(tao: PETSc.TAO, setter: str) -> Callable[..., None] | None:
    """The function given to `setter`, which takes its arguments between the TAO and the context."""
    places, words = _places(setter), _words(tao)
    address, context = words[places.function], words[places.context]
    if not address or address == ctypes.cast(library().TaoDefaultConvergenceTest, _Address).value:
        return None
    function = ctypes.PYFUNCTYPE(ctypes.c_int)(address)

    def callback(*arguments: Any) -> None:
        converted = (INTEGER(one) if isinstance(one, int) else one for one in arguments)
        call(function, tao, *converted, _Address(context))

    return callback


def objects(tao: PETSc.TAO, setter: str) -> list[Any]:
    """New references to the Vec or the Mats given to `setter`. An empty object stands for NULL."""
    pairs = zip(_places(setter).objects, _SETTERS[setter], strict=True)
    return [_reference(tao, _words(tao)[place], kind) for place, kind in pairs]


def inequality_bounds(tao: PETSc.TAO) -> list[PETSc.Vec]:
    """New references to the lower and upper Vec of `TaoSetInequalityBounds`, which may be empty."""
    return [_reference(tao, found, PETSc.Vec) for found in _pair("TaoGetInequalityBounds", tao)]


def state_design_sets(tao: PETSc.TAO) -> list[PETSc.IS]:
    """New references to the two IS of `TaoSetStateDesignIS`, which may be empty."""
    return [_reference(tao, _words(tao)[place], PETSc.IS) for place in _set_places()]


def set_dual_variables(tao: PETSc.TAO, equality: PETSc.Vec, inequality: PETSc.Vec) -> None:
    """Gives TAO its own references to what `TaoGetDualVariables` returns. Collective."""
    for place, vector in zip(_dual_places(), (equality, inequality), strict=True):
        call("VecDestroy", _Address(tao.handle + place * ctypes.sizeof(_Address)))
        if vector:
            call("PetscObjectReference", vector)
            _words(tao)[place] = vector.handle


def _words(tao: PETSc.TAO) -> Any:
    return ctypes.cast(tao.handle, ctypes.POINTER(_Address))


def _find(tao: PETSc.TAO, address: int | None) -> int:
    words = _words(tao)
    for place in range(_LONGEST_STRUCT):
        if words[place] == address:
            return place
    raise InputError(_UNKNOWN_LAYOUT)


def _pair(getter: str, tao: PETSc.TAO) -> list[int | None]:
    found = _Address(), _Address()
    call(getter, tao, *map(ctypes.byref, found))
    return [one.value for one in found]


def _reference(tao: PETSc.TAO, address: int | None, kind: Any) -> Any:
    """petsc4py wraps no bare address, but it does wrap what is composed with an object."""
    if not address:
        return kind()
    call("PetscObjectCompose", tao, b"ptr_found", _Address(address))
    found = tao.query("ptr_found")
    call("PetscObjectCompose", tao, b"ptr_found", None)
    return found


@cache
def _places(setter: str) -> _Places:
    function, context = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0), ctypes.pointer(ctypes.c_int())
    with Owner() as owner:
        marks = [kind and owner.keep(kind().create(PETSc.COMM_SELF)) for kind in _SETTERS[setter]]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call(setter, scratch, *marks, function, context)
        return _Places(
            _find(scratch, ctypes.cast(function, _Address).value),
            _find(scratch, ctypes.cast(context, _Address).value),
            [_find(scratch, mark.handle) for mark in marks if mark is not None],
        )


@cache
def _set_places() -> list[int]:
    with Owner() as owner:
        marks = [owner.keep(PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)) for _ in range(2)]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call("TaoSetStateDesignIS", scratch, *marks)
        return [_find(scratch, mark.handle) for mark in marks]


@cache
def _dual_places() -> list[int]:
    """These have no setter. They follow the inequality bounds, and their getter confirms that."""
    with Owner() as owner:
        marks = [owner.keep(PETSc.Vec().create(PETSc.COMM_SELF)) for _ in range(2)]
        scratch = owner.keep(PETSc.TAO().create(PETSc.COMM_SELF))
        call("TaoSetInequalityBounds", scratch, *marks)
        words, upper = _words(scratch), _find(scratch, marks[1].handle)
        before = {place: words[place] for place in (upper + 1, upper + 2)}
        for place in before:
            words[place] = place
        found = _pair("TaoGetDualVariables", scratch)
        for place, word in before.items():
            words[place] = word
    if set(found) != before.keys():
        raise InputError(_UNKNOWN_LAYOUT)
    return [place for place in found if place is not None]
