"""Eliminating the rows that are not the PDE, such as budgets and pointwise constraints."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.entries import Block, Entries
from ptr.runtime.matrices import Copy
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import Reassembly, aij_parts
from ptr.runtime.sparsity import column_lengths, dense_rows, transformed
from ptr.runtime.vectors import Array

_PENALTY = 1e-8  # of a'inv(G)a: an equation is kept this nearly, which costs half of the digits


class SideRows(Owner):
    """Their leaves, such as slacks, go first. That leaves A x - E y = s, with a diagonal E.

    A short row then adds a a'/E to the Hessian. A dense one would add rank one alone, which is left
    to the Krylov method. Arrays hold this rank's entries, and every call is collective.

    Attributes:
        leaves: Which variables are in one side row, and in no other row.
        sizes: After `condense`, a'inv(G)a for each row.
    """

    def __init__(self, nlp: Nlp, entries: Entries, side: Array, states: Array) -> None:
        rows, sizes = np.where(side, np.arange(len(side)), -1), entries.matrix.getSizes()
        self._blocks = [self.keep(Block(entries, rows, entries.names, sizes)) for _ in range(2)]
        self._sums = [self.keep(Reassembly()), self.keep(Reassembly())]
        self._copy, shares = self.keep(Copy()), aij_parts(entries.matrix)[1:]
        self._rows = self._sums[0].of(entries.matrix, self._blocks[0].matrix, *shares)
        heights = [column_lengths(matrix) for matrix in (self._rows, entries.matrix)]
        self._aside = (heights[0] == heights[1]) & ~states
        self.leaves = self._aside & (heights[0] == 1)
        self._side = side
        self._short = side & ~dense_rows(entries.matrix)
        self._x, self._y = self.new_vector(nlp.variables), self.new_vector(nlp.rows)

    def load(self, jacobian: PETSc.Mat, values: Array) -> None:
        """`values` are those of J's sparse part, with a zero after them."""
        (block, squares), shares = self._blocks, aij_parts(jacobian)[1:]
        self._rows = self._sums[0].of(jacobian, block.load(values), *shares)
        squares.values[:] = block.values**2
        squares.matrix.assemble()
        shares = [transformed(self._copy.of(part), np.square) for part in shares]
        self._squares = self._sums[1].of(jacobian, squares.matrix, *shares)

    def _times(self, matrix: PETSc.Mat, x: Array) -> Array:
        self._x.array[:] = x
        matrix.mult(self._x, self._y)
        return np.array(self._y.array_r)

    def _transposed(self, matrix: PETSc.Mat, y: Array) -> Array:
        self._y.array[:] = y
        matrix.multTranspose(self._y, self._x)
        return np.array(self._x.array_r)

    def stiffness(self, diagonal: Array) -> Array:
        """The curvature that dense rows lend to variables outside the PDE, such as a sum's value.

        Such a variable may have none of its own, yet it can move only as its row's others do.
        """
        give = self._times(self._squares, ~self._aside / diagonal)
        dense = self._side & ~self._short & (give > 0)
        lent = self._transposed(self._squares, np.divide(1, give, out=0 * give, where=dense))
        return np.asarray(lent * (self._aside & ~self.leaves))

    def condense(self, diagonal: Array, regularisation: float) -> Array:
        """Takes G, which is positive. Returns the diagonal of what is added to the Hessian."""
        self._inverse, squares = self.leaves / diagonal, self._squares
        own = self._times(squares, self._inverse) + regularisation
        self.sizes = self._times(squares, 1 / diagonal) + regularisation
        rest = _PENALTY * (self.sizes - own) * (own == regularisation)
        pivots = np.where(self._short, own + rest, self.sizes)
        self._pivots = (
            np.divide(1, pivots, out=np.zeros_like(pivots), where=pivots > 0) * self._side
        )
        self._weights = self._pivots * self._short
        return np.asarray(self._transposed(squares, self._weights) * ~self.leaves)

    def product(self, x: Array) -> Array:
        """With what is added to the Hessian, for an x without leaves."""
        rows = self._rows
        return np.asarray(
            self._transposed(rows, self._weights * self._times(rows, x)) * ~self.leaves
        )

    def forward(self, top: Array, bottom: Array) -> Array:
        """The right-hand side for the other variables."""
        rows = self._rows
        self._s = bottom - self._times(rows, self._inverse * top)
        return np.asarray((top + self._transposed(rows, self._weights * self._s)) * ~self.leaves)

    def backward(self, top: Array, x: Array, y: Array) -> None:
        """Adds the leaves to x, and the side rows' multipliers to y."""
        multipliers = self._pivots * (self._times(self._rows, x) - self._s)
        x += self._inverse * (top - self._transposed(self._rows, multipliers))
        y += multipliers
