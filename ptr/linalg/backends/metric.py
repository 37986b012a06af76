"""The inner product of the variables."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.krylov import Krylov
from ptr.model.nlp import Nlp
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner

_ACCURACY = 1e-10  # CG takes this solve for a fixed linear operator, and digits are cheap here


class Metric(Owner):
    """A mass matrix M, or the identity at no cost. Results are valid until the next call."""

    def __init__(self, nlp: Nlp) -> None:
        self.matrix = nlp.metric
        if self.matrix is not None:
            self._image, self._representative = (
                self.new_vector(nlp.variables),
                self.new_vector(nlp.variables),
            )
            self._solver = self.keep(mass_solver(nlp, self.matrix))

    def apply(self, v: PETSc.Vec) -> PETSc.Vec:
        if self.matrix is None:
            return v
        self.matrix.mult(v, self._image)
        return self._image

    def solve(self, gradient: PETSc.Vec) -> PETSc.Vec:
        """The Riesz representative."""
        if self.matrix is None:
            return gradient
        self._solver.solve(gradient, self._representative, _ACCURACY)
        return self._representative

    def norm(self, v: PETSc.Vec) -> float:
        return math.sqrt(max(0.0, v.dot(self.apply(v))))


def mass_solver(nlp: Nlp, matrix: PETSc.Mat) -> Krylov:
    """Jacobi makes a mass matrix well conditioned on any mesh."""
    settings = {"ksp_type": "cg", "pc_type": "jacobi" if is_assembled(matrix) else "none"}
    solver = Krylov(nlp.run, "metric_", settings)
    solver.set_up(matrix)
    return solver
