"""Products with the absolute values of a matrix's entries, which no cancellation can shrink."""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import transformed
from ptr.runtime.vectors import Array, scramble

_PROBES = 4  # of a shell: that all of them cancel to a hundredth is a chance of 1e-8


class Magnitudes(Owner):
    """Exact for an assembled matrix. A shell's are estimated from products with scrambled vectors.

    Arguments and results are this rank's entries. Every call is collective.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._exact = matrix, is_assembled(matrix)
        self._right, self._left = (self.keep(vector) for vector in matrix.createVecs())
        if self._exact:
            self._matrix = transformed(self.keep(matrix.duplicate(copy=True)), np.abs)

    def rows(self, weights: Array) -> Array:
        """|A| weights."""
        return self._product(self._matrix.mult, weights, self._right, self._left)

    def columns(self, weights: Array) -> Array:
        """|A|' weights."""
        return self._product(self._matrix.multTranspose, weights, self._left, self._right)

    def leading(self, weights: Array) -> Array:
        """About the largest entry in each column of diag(weights) |A|.

        It is their mean with themselves as weights, which repeating the rows does not change.
        """
        total = self.columns(weights)
        if not self._exact:
            return total
        squares, self._left.array[:] = self.keep(self._matrix.duplicate(copy=True)), weights
        squares.diagonalScale(self._left)
        transformed(squares, np.square)
        summed = self._product(squares.multTranspose, 1.0, self._left, self._right)
        self.release(squares)
        return np.divide(summed, total, out=np.zeros_like(total), where=total > 0)

    def _product(
        self, multiply: object, weights: Array | float, source: PETSc.Vec, image: PETSc.Vec
    ) -> Array:
        assert callable(multiply)
        result = np.zeros(image.getLocalSize())
        for seed in range(1 if self._exact else _PROBES):
            source.set(1.0) if self._exact else scramble(source, seed)
            source.array[:] *= weights
            multiply(source, image)
            np.maximum(result, np.abs(image.array_r), out=result)
        return result
