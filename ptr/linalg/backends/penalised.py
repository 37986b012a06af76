"""A PETSc preconditioner for W + penalty J'J on the free variables."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.krylov import Krylov, overridden
from ptr.linalg.curvature import Curvature
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Nlp
from ptr.runtime.conversion import WholeRows
from ptr.runtime.matrices import Pattern, has_entries
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, maxima

_FLOOR = 1e-8  # of the largest diagonal entry: a variable without curvature still needs a scale


class PenaltyPreconditioner(Owner):
    """Jacobi by default, which needs the diagonal alone, and nothing for a shell Jacobian.

    When the user names a PC, the whole matrix is assembled for it.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._run = nlp, nlp.run
        self._diagonal, self._mask, self._out = (self.new_vector(nlp.variables) for _ in range(3))
        self._weights = self.new_vector(nlp.rows)
        self._parts = self.keep(Owner())
        self._solver: Krylov | None = None

    @property
    def name(self) -> str:
        return "none" if self._solver is None else self._solver.describe()

    def load(
        self, curvature: Curvature, jacobian: PETSc.Mat, penalty: float, active: Array | None
    ) -> None:
        self._parts.destroy()
        self._solver = self._whole = None
        keep, diagonal = self._parts.keep, self._diagonal
        if not has_entries(jacobian) or not (curvature.explicit or self._nlp.m):
            return
        self._weights.array[:] = penalty * (1.0 if active is None else active)
        curvature.diagonal_into(diagonal)
        with Magnitudes(jacobian) as magnitudes:
            sizes = np.abs(diagonal.array_r) + magnitudes.columns(self._weights.array_r, np.square)
        floor = _FLOOR * maxima(self._run.comm, [sizes.max(initial=0.0)])[0] or 1.0
        diagonal.array[:] = np.maximum(sizes, floor)
        first, last = diagonal.getOwnershipRange()
        layout, rows = (diagonal.getSizes(),) * 2, np.arange(last - first)
        whole = keep(Pattern(self._run.comm, layout, rows, rows + first)).fill(diagonal.array_r)
        if overridden(self._run, "box_"):
            whole.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            jacobian = keep(WholeRows()).of(jacobian)
            weighted = keep(jacobian.duplicate(copy=True))
            weighted.diagonalScale(self._weights, None)
            whole.axpy(1.0, keep(jacobian.transposeMatMult(weighted)))
            if curvature.matrix is not None and curvature.explicit:
                whole.axpy(1.0, curvature.matrix)
            whole.setDiagonal(diagonal)
        self._whole, self._matrix = whole, keep(whole.duplicate(copy=True))
        self._solver = keep(Krylov(self._run, "box_", {"ksp_type": "preonly", "pc_type": "jacobi"}))

    def restrict(self, free: Array) -> None:
        self._mask.array[:] = free
        if self._solver is not None and self._whole is not None:
            self._whole.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._matrix.diagonalScale(self._mask, self._mask)
            self._matrix.setDiagonal(self._diagonal)
            self._solver.set_up(self._matrix)

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
        residual.pointwiseMult(residual, self._mask)
        if self._solver is None or not self._solver.solve(residual, self._out, rtol):
            return residual
        self._out.pointwiseMult(self._out, self._mask)
        return self._out if residual.dot(self._out) > 0 else residual

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        """The fixed variables stay at zero."""

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self._solver is None else [self._solver.ksp]
