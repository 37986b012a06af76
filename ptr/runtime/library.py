"""PETSc's public C functions, for the few that petsc4py does not wrap."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.runtime.errors import InputError

INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
REAL = ctypes.c_double
ENUM = ctypes.c_int
ADDRESS = ctypes.c_void_p
# PetscBool was an enum, and is one byte from PETSc 3.24. Four zeroed bytes receive either.
FLAG = ctypes.c_int
_LONGEST_STRUCT = 1024  # pointers; bounds the search through an object's C structure


@cache
def library() -> ctypes.PyDLL:
    """The PETSc that petsc4py is linked to. PyDLL passes on a nested callback's exception."""
    return ctypes.PyDLL(PETSc.__file__)


def call(function: Any, *arguments: Any) -> None:
    """Takes a C function or its name. A PETSc object is passed as its handle."""
    function = getattr(library(), function) if isinstance(function, str) else function
    handles = (ADDRESS(one.handle) if isinstance(one, PETSc.Object) else one for one in arguments)
    if code := function(*handles):
        raise PETSc.Error(code)


def get(function: str, *arguments: Any) -> list[Any]:
    """Calls a getter. Each argument that is a ctypes type is an output, whose value is returned."""
    outputs = {k: kind() for k, kind in enumerate(arguments) if isinstance(kind, type)}
    passed = (ctypes.byref(outputs[k]) if k in outputs else one for k, one in enumerate(arguments))
    call(function, *passed)
    return [output.value for output in outputs.values()]


def has_function(name: str) -> bool:
    return hasattr(library(), name)


def is_function(address: int | None, name: str) -> bool:
    """Whether a function pointer is PETSc's function of this name."""
    return has_function(name) and address == ctypes.cast(getattr(library(), name), ADDRESS).value


def reference(holder: PETSc.Object, address: int | None, kind: Any) -> Any:
    """A new reference to the object at this address, or an empty `kind` for NULL.

    petsc4py wraps no bare address, but it does wrap what is composed with an object.
    """
    if not address:
        return kind()
    call("PetscObjectCompose", holder, b"ptr_found", ADDRESS(address))
    found = holder.query("ptr_found")
    call("PetscObjectCompose", holder, b"ptr_found", None)
    return found


def words(thing: PETSc.Object) -> Any:
    """An object's C structure, as an array of pointers."""
    return ctypes.cast(thing.handle, ctypes.POINTER(ADDRESS))


def place_of(scratch: PETSc.Object, address: int | None) -> int:
    """Where a setter has stored this address. That shows the place of a field without a getter."""
    fields = words(scratch)
    for place in range(_LONGEST_STRUCT):
        if fields[place] == address:
            return place
    raise unknown_layout(scratch)


def unknown_layout(thing: PETSc.Object) -> InputError:
    return InputError(f"ptr cannot read the settings of a {thing.klass} in this version of PETSc")
