"""PETSc's public C functions, for the few that petsc4py does not wrap."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)


@cache
def library() -> ctypes.PyDLL:
    """The PETSc that petsc4py is linked to. PyDLL passes on a nested callback's exception."""
    return ctypes.PyDLL(PETSc.__file__)


def call(function: Any, *arguments: Any) -> None:
    """Takes a C function or its name. A PETSc object is passed as its handle."""
    function = getattr(library(), function) if isinstance(function, str) else function
    handles = (
        ctypes.c_void_p(one.handle) if isinstance(one, PETSc.Object) else one for one in arguments
    )
    if code := function(*handles):
        raise PETSc.Error(code)
