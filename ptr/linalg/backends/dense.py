"""The back end for small problems: every rank holds the whole Jacobian and its SVD."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.projection import Projection
from ptr.model.nlp import RANK_MARGIN
from ptr.runtime.matrices import local_entries
from ptr.runtime.vectors import EPSILON, Array, gather, scatter

_PROJECTIONS = 2  # the second removes what cancellation left of the first
_MOST_SHIFTS = 100  # Hebden's iteration converges from below, nearly always in a few
_NEAR_RADIUS = 1.001  # of the radius: a step this long is as good as one on the boundary


class Dense(Projection):
    """Exact for any rank and shape. One SVD gives the Levenberg-Marquardt step of any radius."""

    name = "dense (SVD)"
    full_rank = False

    def _factor(self) -> None:
        rows, columns, values = local_entries(self.jacobian)
        mine = np.zeros((self.nlp.rows.getLocalSize(), self.nlp.n))
        mine[rows, columns] = values
        whole = np.vstack(self.run.comm.allgather(mine))
        with self.run.timing("factorisation"):
            left, values, right = _svd(whole)
        tolerance = RANK_MARGIN * max(self.nlp.jacobian_error, EPSILON)
        rank = int((values > tolerance * values.max(initial=0.0)).sum())
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank]

    def _shortest(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        scatter((gather(c) @ self._left / self._values) @ self._right, step)

    def _fit(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        scatter(self._left @ (self._right @ gather(residual) / self._values), y)

    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        whole = gather(residual)
        if y is not None:
            self._fit(residual, self._change, rtol)
            y.axpy(-1.0, self._change)
        for _ in range(_PROJECTIONS):
            whole -= (self._right @ whole) @ self._right
        scatter(whole * (len(self._values) < self.nlp.n), residual)
        return residual

    def damped(self, c: PETSc.Vec, step: PETSc.Vec, radius: float) -> bool:
        """Lalee, Nocedal and Plantenga's (4.3), with rho from Hebden's iteration."""
        gradient, rho = self._values * (gather(c) @ self._left), 0.0
        for _ in range(_MOST_SHIFTS):
            curvatures = self._values**2 + rho
            coefficients = gradient / curvatures
            length = math.sqrt(coefficients @ coefficients)
            if not length > _NEAR_RADIUS * radius:
                break
            rho += (length / radius - 1) / ((coefficients / length) ** 2 @ (1 / curvatures))
        scatter(-coefficients @ self._right, step)
        return True


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK's iteration now and then fails on a matrix whose transpose it can take."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = np.linalg.svd(matrix.T, full_matrices=False)
        left, right = right.T, left.T
    return left, values, right
