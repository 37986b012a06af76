"""The limit of PETSc's index type. A count beyond it would wrap around without an error."""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.errors import InputError

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)


def check_count(count: int, what: str, advice: str = "Use") -> None:
    if count > LARGEST_INDEX:
        raise InputError(
            f"{count:,} {what} overflow PETSc's index type, whose limit is {LARGEST_INDEX:,}."
            f" {advice} a smaller size, or a PETSc built with 64-bit indices"
        )
