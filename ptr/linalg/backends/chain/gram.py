"""The products of pairs of entries in each row of J, which make up J'J on one rank."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.chain.structure import Stages
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import split_pattern, stored_values
from ptr.runtime.vectors import Array


class Gram(Owner):
    """K'J, where K is J without its dense rows and columns, which would fill the product in.

    Attributes:
        short: Which of the stages' entries of J are in K.
        entries: The two unknowns of each entry on one side of the diagonal.
        weights: 1 where only one factor can be from K, and 2 where both are.
    """

    def __init__(self, stages: Stages, variables: Array | None) -> None:
        """A mask of `variables` keeps only the rows that are on one of them."""
        rows, columns = stages.jacobian
        rows, ordinary = rows - stages.width, ~stages.long[rows]
        if variables is not None:
            on = np.pad(variables, (0, stages.width - stages.n))[columns]
            ordinary &= np.bincount(rows[on], minlength=stages.m)[rows] > 0
        self.short = ordinary & ~stages.long[columns]
        self._shape = (stages.m, stages.width)
        self._factors = [
            self._make(np.flatnonzero(self.short), columns, rows, self._shape[::-1]),
            self._make(np.flatnonzero(ordinary), rows, columns, self._shape),
        ]
        self._product = self.keep(self._factors[0][0].matMult(self._factors[1][0]))
        left, right, _ = split_pattern(self._product)
        self._upper = np.flatnonzero((right >= left) | stages.long[right])
        self.entries = (left[self._upper], right[self._upper])
        self.weights = np.where(stages.long[self.entries[1]], 1.0, 2.0)

    def _make(
        self, chosen: Array, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> tuple[PETSc.Mat, Array, Array]:
        """A matrix, its values, and which entries of J those are."""
        rows, columns = rows[chosen], columns[chosen]
        order = np.argsort(rows.astype(np.int64) * shape[1] + columns, kind="stable")
        starts = np.zeros(shape[0] + 1, dtype=PETSc.IntType)
        np.cumsum(np.bincount(rows, minlength=shape[0]), out=starts[1:])
        csr = (starts, columns[order].astype(PETSc.IntType), np.zeros(len(order)))
        matrix = PETSc.Mat().createAIJWithArrays(shape, csr, comm=PETSc.COMM_SELF)
        return self.keep(matrix), csr[2], chosen[order]

    def load(self, jacobian: Array) -> Array:
        """Takes the values of J, and returns those of `entries`."""
        for matrix, values, sources in self._factors:
            np.take(jacobian, sources, out=values, mode="clip")
            matrix.assemble()
        self._factors[0][0].matMult(self._factors[1][0], self._product)
        return np.asarray(stored_values(self._product)[self._upper])

    def transposed_product(self, y: Array) -> Array:
        """K'y."""
        return self._apply(self._factors[0][0].mult, y, self._shape[1])

    def product(self, x: Array) -> Array:
        """K x."""
        return self._apply(self._factors[0][0].multTranspose, x, self._shape[0])

    def _apply(self, multiply: Product, values: Array, size: int) -> Array:
        result = np.empty(size)
        with Owner() as owner:
            arrays = (values, result)
            multiply(
                *(owner.keep(PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF)) for a in arrays)
            )
        return result
