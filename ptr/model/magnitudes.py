"""Products with the absolute values of a matrix's entries, which no cancellation can shrink."""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import Product, has_entries
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import briefly_transformed, is_private
from ptr.runtime.vectors import Array, comm_of, plain, scramble

_PROBES = 4  # of a shell: that all of them cancel to a hundredth is a chance of 1e-8


class Magnitudes(Owner):
    """Exact for an assembled matrix. A shell's are estimated from products with scrambled vectors.

    Arguments and results are this rank's entries. Every call is collective.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._exact = matrix, has_entries(matrix)
        self._right, self._left = map(
            self.keep,
            (
                [plain(sizes, comm_of(matrix)) for sizes in matrix.getSizes()[::-1]]
                if self._exact
                else matrix.createVecs()
            ),
        )
        if self._exact and not is_private(matrix):
            self._matrix = self.keep(matrix.duplicate(copy=True))

    def rows(self, weights: Array) -> Array:
        """|A| weights."""
        return self._product(self._matrix.mult, weights, self._right, self._left)

    def columns(self, weights: Array, function: np.ufunc = np.abs) -> Array:
        """|A|' weights."""
        return self._product(self._matrix.multTranspose, weights, self._left, self._right, function)

    def leading(self, weights: Array) -> Array:
        """About the largest entry in each column of diag(weights) |A|.

        It is their mean with themselves as weights, which repeating the rows does not change.
        """
        total = self.columns(weights)
        if not self._exact:
            return total
        summed = self.columns(weights**2, np.square)
        return np.divide(summed, total, out=np.zeros_like(total), where=total > 0)

    def _product(
        self,
        multiply: Product,
        weights: Array,
        source: PETSc.Vec,
        image: PETSc.Vec,
        function: np.ufunc = np.abs,
    ) -> Array:
        if self._exact:
            source.array[:] = weights
            with briefly_transformed(self._matrix, function):
                multiply(source, image)
            return np.array(image.array_r)
        result = np.zeros(image.getLocalSize())
        for seed in range(_PROBES):
            scramble(source, seed)
            source.array[:] *= weights
            multiply(source, image)
            np.maximum(result, np.abs(image.array_r), out=result)
        return result
