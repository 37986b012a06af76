"""Perturbations with which a KKT matrix can be factored in any order, without pivoting.

A row with a zero diagonal must otherwise wait for its variables. On a grid, and most of all in a
flow problem, such delays can cost many times what the ordering had promised.
"""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import transformed
from ptr.runtime.vectors import Array, comm_of, sums

# Of a typical curvature, and of a row's pivot. Refinement removes them in a step or two.
_ON_VARIABLES, _ON_ROWS = 1e-8, 1e-11


def perturbations(
    hessian: PETSc.Mat | None, jacobian: PETSc.Mat, shift: Array | float
) -> tuple[Array, Array]:
    """What to add to the diagonals of this rank's variables and rows. Collective."""
    with Owner() as owner:
        x, y = map(owner.keep, jacobian.createVecs())
        x.zeroEntries()
        if hessian is not None:
            hessian.getDiagonal(x)
        total = sums(comm_of(x), [np.abs(x.array_r).sum()])[0]
        typical, diagonal = total / x.getSize() or 1.0, np.abs(x.array_r + shift)
        x.array[:] = 1 / np.maximum(diagonal, typical)
        transformed(owner.keep(jacobian.duplicate(copy=True)), np.square).mult(x, y)
        return _ON_VARIABLES * typical * (diagonal == 0), -_ON_ROWS * y.array_r
