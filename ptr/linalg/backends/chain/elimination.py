"""Eliminating the leading unknowns of a sparse symmetric matrix on one rank, without pivoting.

PETSc factors the whole matrix as U'DU. The Schur complement on the trailing unknowns is then the
product of the factors' last block. Their diagonal gets a boost first, which keeps those last
pivots away from zero, and which is taken off again. PETSc solves with one triangle only if D is
positive, so D is taken out of its factors and applied here.
"""

from functools import cache

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.krylov import ZERO_PIVOT, Krylov
from ptr.runtime.indices import check_count
from ptr.runtime.matrices import distinct
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.sparsity import cholesky_factor
from ptr.runtime.vectors import Array

_SETTINGS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "natural",
    # A zero pivot is replaced and then found in D, where PETSc would stop at it.
    "pc_factor_zeropivot": ZERO_PIVOT,
    "pc_factor_shift_type": "inblocks",
    "pc_factor_shift_amount": "1e-30",
}
_BOOST = 2  # times the last diagonal entry, so that it outweighs that if its sign is wrong


class Elimination(Owner):
    """Unknowns are numbered by their places in the order of elimination.

    Attributes:
        slots: For each group of entries, their places in `values`. `diagonal` has the diagonal's.
        values: The upper triangle, for the caller to fill before `factor`.
        pivots, schur: After `factor`, D for the leading unknowns and the Schur complement.
    """

    def __init__(
        self, run: Run, size: int, signs: Array, groups: list[tuple[Array, Array]]
    ) -> None:
        """`signs` are those that the trailing unknowns' pivots should have."""
        self.leading, self._signs, self._boost = size - len(signs), signs, signs.astype(float)
        rows, columns = (part + self.leading for part in np.triu_indices(len(signs)))
        every = np.arange(size, dtype=PETSc.IntType)
        starts, columns, slots = _triangle(size, [(every, every), (rows, columns), *groups])
        self.diagonal, _, *self.slots = slots
        self.values = np.zeros(len(columns))
        self._b, self._x = np.zeros((2, size))
        self._solver: Krylov | None = None
        self._factors: PETSc.Mat | None = None
        if size:
            alone, csr = PETSc.COMM_SELF, (starts, columns, self.values)
            self._matrix = self.keep(PETSc.Mat().createAIJWithArrays((size, size), csr, comm=alone))
            self._solver = self.keep(Krylov(run, "kkt_sub_", _SETTINGS, comm=alone))
            self._vectors = [
                self.keep(PETSc.Vec().createWithArray(a, comm=alone)) for a in (self._b, self._x)
            ]

    def factor(self) -> None:
        self._last, inverses = np.zeros((0, 0)), np.zeros(0)
        if self._solver is not None:
            self.values[self.diagonal[self.leading :]] += self._boost
            self._matrix.assemble()
            self._solver.set_up(self._matrix)
            self._factors = self._factors or self.keep(self._solver.pc.getFactorMatrix())
            inverses, self._last = _take_apart(self._factors, len(self._signs))
        self._inverses, last = inverses[: self.leading], self._last
        self.pivots = 1 / self._inverses
        self.schur = last.T @ (last / inverses[self.leading :, None]) - np.diag(self._boost)
        sizes = np.nan_to_num(np.abs(np.diag(self.schur)), posinf=0.0)
        self._boost = self._signs * np.maximum(_BOOST * sizes, 1.0)

    @property
    def right_side(self) -> Array:
        """For the caller to fill before `condense`."""
        return self._b

    def condense(self) -> Array:
        """The right-hand side that goes with the Schur complement."""
        if self._factors is not None:
            self._factors.solveForward(*self._vectors)
        return np.asarray(self._x[self.leading :] @ self._last)

    def complete(self, trailing: Array) -> Array:
        """The whole solution, given its trailing part. It takes the right-hand side's place."""
        if self._factors is not None:
            self._x[: self.leading] *= self._inverses
            self._x[self.leading :] = self._last @ trailing
            self._factors.solveBackward(*self._vectors[::-1])
            self._b[self.leading :] = trailing
        return self._b

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self._solver is None else [self._solver.ksp]


def _triangle(size: int, groups: list[tuple[Array, Array]]) -> tuple[Array, Array, list[Array]]:
    """Row starts and columns of the upper triangle, and the slots of each group's entries."""
    keys = np.concatenate(
        [np.minimum(*pair).astype(np.int64) * size + np.maximum(*pair) for pair in groups]
    )
    keys, slots = distinct(keys)
    check_count(len(keys), "nonzeros on one rank", "Use more ranks,")
    firsts = np.arange(size + 1, dtype=np.int64) * size
    starts = np.searchsorted(keys, firsts).astype(PETSc.IntType)
    columns = (keys - np.repeat(firsts[:-1], np.diff(starts))).astype(PETSc.IntType)
    return starts, columns, np.split(slots, np.cumsum([len(pair[0]) for pair in groups])[:-1])


def _take_apart(factors: PETSc.Mat, order: int) -> tuple[Array, Array]:
    """1/D, which is replaced by 1, and U's last rows, which are full.

    PETSc stores each row as -U beside the diagonal, and then 1/D.
    """
    rows, columns = np.triu_indices(order, 1)
    upper = np.eye(order)
    with cholesky_factor(factors) as (starts, values):
        ends = starts[1:] - 1
        inverses, values[ends] = values[ends], 1.0
        upper[rows, columns] = -values[starts[rows + len(ends) - order] + columns - rows - 1]
    return inverses, upper


@cache
def is_readable() -> bool:
    """Whether this PETSc lays its factors out as `_take_apart` expects."""
    matrix, alone = np.array([[2.0, 1, 3], [1, -2, 2], [3, 2, 1]]), PETSc.COMM_SELF
    with Owner() as owner:
        dense = owner.keep(PETSc.Mat().createDense(matrix.shape, array=matrix, comm=alone))
        pc = owner.keep(PETSc.PC().create(alone))
        pc.setType("cholesky")
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("natural")
        pc.setOperators(owner.keep(dense.convert("aij", PETSc.Mat())))
        pc.setUp()
        factors, (b, x) = owner.keep(pc.getFactorMatrix()), map(owner.keep, dense.createVecs())
        b.set(1.0)
        try:
            inverses, upper = _take_apart(factors, len(matrix))
            factors.solveForward(b, x)
            factors.solveBackward(x, b)
        except (PETSc.Error, AttributeError, IndexError):
            return False
        product = upper.T @ (upper / inverses[:, None])
        return bool(np.allclose(product, matrix) and np.allclose(upper.T @ upper @ b.array_r, 1))
