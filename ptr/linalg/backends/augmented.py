"""The back end on the augmented system, for dense columns and for Jacobians of any rank."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.backends.projection import Projection
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import RANK_MARGIN, Nlp
from ptr.runtime.vectors import EPSILON

_REGULARISATION = 1e-10  # of a row's squared length: far above the pivots' rounding error
_ABSURD = 1e26  # of |c|: multipliers that only a singular value below 1e-13 of a row can give


class Augmented(Projection):
    """Factors [M J'; J -delta I], where M is the metric.

    delta is zero while J has full row rank. Otherwise it damps the singular values below 1e-5 of
    a typical row's length, and refinement removes its effect on the others.
    """

    name = "augmented"
    full_rank = False

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._kkt = self.keep(KktSolver(nlp, definite=True, essential=True))
        self._unused_x, self._unused_y = self.new_vector(nlp.variables), self.new_vector(nlp.rows)
        self._typical_mass = 1.0
        if nlp.metric is not None:
            nlp.metric.getDiagonal(self._unused_x)
            self._typical_mass = self._unused_x.sum() / nlp.n

    def _factor(self) -> None:
        self._kkt.load(Curvature(self.nlp.metric), self.jacobian)
        self._shift = 1.0 if self.nlp.metric is None else 0.0
        self._soft = False
        exact = self._kkt.has_inertia and self.nlp.m <= self.nlp.n
        exact &= self.nlp.jacobian_error <= EPSILON  # no pivot tells a nearly dependent row
        if not exact or self._kkt.factor(self._shift, 0.0) is not Inertia.RIGHT:
            self._soften()
        self.name = f"augmented ({self._kkt.describe()})"

    def _soften(self) -> None:
        squares = self.jacobian.norm(PETSc.NormType.FROBENIUS) ** 2 / self.nlp.m
        relative = max(_REGULARISATION, (RANK_MARGIN * self.nlp.jacobian_error) ** 2)
        self._kkt.factor(self._shift, relative * (squares or 1.0) / self._typical_mass)
        self._soft = True

    def _solve(self, *vectors: PETSc.Vec | None) -> None:
        if not self._kkt.solve(*vectors) and not self._soft:
            self._soften()
            self._kkt.solve(*vectors)

    def _shortest(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        self._solve(None, c, step, self._unused_y)
        if not self._soft and self._is_absurd(c, self._unused_y):
            self._soften()
            self._solve(None, c, step, self._unused_y)

    def _is_absurd(self, c: PETSc.Vec, y: PETSc.Vec) -> bool:
        """A pivot of pure rounding error passes for full rank, but blows the multipliers up."""
        squares = self.jacobian.norm(PETSc.NormType.FROBENIUS) ** 2 / self.nlp.m
        size = y.norm() * squares / self._typical_mass
        return not math.isfinite(size) or size > _ABSURD * c.norm()

    def _fit(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        self._solve(residual, None, self._unused_x, y)

    def solvers(self) -> list[PETSc.KSP]:
        return self._kkt.solvers()
