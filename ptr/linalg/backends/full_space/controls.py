"""Solves with the Hessian's block on the variables that no equation determines."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.krylov import Krylov, multigrid
from ptr.model.nlp import Nlp
from ptr.runtime.entries import Block, Entries
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import stored_values
from ptr.runtime.vectors import Array, sums

_CANCELLING = 0.5  # of the diagonal: rows that sum to less differentiate, as a Laplacian's do


class Controls(Owner):
    """By its diagonal, or by a multigrid cycle if it is an energy or a penalty on roughness."""

    def __init__(self, nlp: Nlp, controls: Array) -> None:
        self._run, self._controls = nlp.run, controls
        self._b, self._x = self.new_vector(nlp.variables), self.new_vector(nlp.variables)
        self._block: Block | None = None
        self.solver: Krylov | None = None

    def load(self, hessian: PETSc.Mat, diagonal: Array) -> None:
        """For a Hessian with entries beside its diagonal. Collective."""
        if self._block is None:
            self._b.array[:] = self._controls
            hessian.mult(self._b, self._x)
            parts = [part @ self._controls for part in (self._x.array_r, diagonal)]
            total, trace = sums(self._run.comm, parts)
            if abs(total) >= _CANCELLING * trace:
                return
            entries, every = Entries(hessian), np.arange(len(self._controls))
            rows = np.where(self._controls, every, -1)
            columns = np.where(entries.extended(self._controls), entries.names, -1)
            block = Block(entries, rows, columns, hessian.getSizes(), diagonal=True)
            settings = {"ksp_type": "preonly", **multigrid(self._run, "control_")}
            self._block = self.keep(block)
            self.solver = self.keep(Krylov(self._run, "control_", settings))
        self._block.load(stored_values(hessian, [0.0]))

    def set_diagonal(self, diagonal: Array) -> None:
        """Collective."""
        self.inverse = self._controls / diagonal
        if self._block is not None and self.solver is not None:
            self._block.values[self._block.diagonal] = diagonal
            self._block.matrix.assemble()
            self.solver.set_up(self._block.matrix)

    def solve(self, b: Array) -> Array:
        """Zero outside the controls. Collective."""
        if self.solver is None:
            return np.asarray(self.inverse * b)
        np.multiply(b, self._controls, out=self._b.array)
        self.solver.apply(self._b, self._x)
        return np.array(self._x.array_r)
