"""Eliminating the leading unknowns of a sparse symmetric matrix on one rank, without pivoting.

PETSc's LDL' factors the whole matrix. The Schur complement on the trailing unknowns is then the
product of the factors' last block. Their diagonal gets a boost first, which keeps those last
pivots away from zero, and which is taken off again.
"""

from functools import cache

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.krylov import ZERO_PIVOT, Krylov
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.sparsity import factor_tail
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
        corner = [part + self.leading for part in np.triu_indices(len(signs))]
        every = np.arange(size, dtype=PETSc.IntType)
        starts, columns, slots = _triangle(size, [(every, every), tuple(corner), *groups])
        self.diagonal, _, *self.slots = slots
        self.values = np.zeros(len(columns))
        self._b, self._x = np.zeros((2, size))
        self._solver: Krylov | None = None
        if size:
            alone, csr = PETSc.COMM_SELF, (starts, columns, self.values)
            self._matrix = self.keep(PETSc.Mat().createAIJWithArrays((size, size), csr, comm=alone))
            self._solver = self.keep(Krylov(run, "kkt_sub_", _SETTINGS, comm=alone))
            self._vectors = [
                self.keep(PETSc.Vec().createWithArray(a, comm=alone)) for a in (self._b, self._x)
            ]

    def factor(self) -> None:
        self.pivots, self._boosted = np.zeros(0), np.zeros((0, 0))
        if self._solver is not None:
            self.values[self.diagonal[self.leading :]] += self._boost
            self._matrix.assemble()
            self._solver.set_up(self._matrix)
            with Owner() as owner:
                factors = owner.keep(self._solver.pc.getFactorMatrix())
                self.pivots = np.array(owner.keep(factors.getDiagonal()).array_r[: self.leading])
                self._boosted = _last_block(factors, len(self._signs))
        self.schur = self._boosted - np.diag(self._boost)
        sizes = np.nan_to_num(np.abs(np.diag(self.schur)), posinf=0.0)
        self._boost = self._signs * np.maximum(_BOOST * sizes, 1.0)

    @property
    def right_side(self) -> Array:
        """For the caller to fill before `condense`."""
        return self._b

    def condense(self) -> Array:
        """The right-hand side that goes with the Schur complement."""
        self._solve()
        return np.asarray(self._boosted @ self._x[self.leading :])

    def complete(self, trailing: Array) -> Array:
        """The whole solution, given its trailing part. It is valid until the next call."""
        if len(trailing):
            self._b[self.leading :] += self._boosted @ (trailing - self._x[self.leading :])
            self._solve()
            self._x[self.leading :] = trailing
        return self._x

    def _solve(self) -> None:
        if self._solver is not None:
            self._solver.pc.apply(*self._vectors)

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self._solver is None else [self._solver.ksp]


def _triangle(size: int, groups: list[tuple[Array, Array]]) -> tuple[Array, Array, list[Array]]:
    """Row starts and columns of the upper triangle, and the slots of each group's entries."""
    keys = np.concatenate(
        [np.minimum(*pair).astype(np.int64) * size + np.maximum(*pair) for pair in groups]
    )
    order = np.argsort(keys, kind="stable")  # it gains from the long runs that are in order
    keys = keys[order]
    fresh = np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=fresh[1:])
    slots = np.empty(len(keys), dtype=np.intp)
    slots[order] = np.cumsum(fresh) - 1
    keys = keys[fresh]
    firsts = np.arange(size + 1, dtype=np.int64) * size
    starts = np.searchsorted(keys, firsts).astype(PETSc.IntType)
    columns = (keys - np.repeat(firsts[:-1], np.diff(starts))).astype(PETSc.IntType)
    return starts, columns, np.split(slots, np.cumsum([len(pair[0]) for pair in groups])[:-1])


def _last_block(factors: PETSc.Mat, order: int) -> Array:
    """U'DU for the last rows, which are full. PETSc stores each as -U beside the diagonal, then 1/D."""
    rows, columns = np.triu_indices(order)
    stored = np.zeros((order, order))
    stored[rows, np.where(columns == order - 1, rows, columns + 1)] = factor_tail(
        factors, len(rows)
    )
    upper = np.eye(order) - np.triu(stored, 1)
    return np.asarray(upper.T @ (upper / np.diag(stored)[:, None]))


@cache
def is_readable() -> bool:
    """Whether this PETSc lays its factors out as `_last_block` expects."""
    matrix = np.array([[2.0, 1, 3], [1, -2, 2], [3, 2, 1]])
    with Owner() as owner:
        dense = owner.keep(
            PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
        )
        pc = owner.keep(PETSc.PC().create(PETSc.COMM_SELF))
        pc.setType("cholesky")
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("natural")
        pc.setOperators(owner.keep(dense.convert("aij", PETSc.Mat())))
        pc.setUp()
        try:
            return bool(np.allclose(_last_block(owner.keep(pc.getFactorMatrix()), 3), matrix))
        except (PETSc.Error, AttributeError):
            return False
