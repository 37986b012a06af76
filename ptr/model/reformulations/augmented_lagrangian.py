"""The augmented Lagrangian: Sartenaer's (1.5), and Niu and Yuan's (3.2) with its slacks solved."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, sums


class AugmentedLagrangian(Owner):
    """sigma f + y'r + penalty/2 |r|^2, where r = c - s for the best s within the limits.

    An inactive inequality then adds -y^2 / (2 penalty), the term that (3.5) drops.
    """

    def __init__(self, nlp: StandardForm, sigma: float = 1.0) -> None:
        self._nlp, self.sigma = nlp, sigma
        self.y = self.new_vector(nlp.rows)

    def residual(self, c: Array, penalty: float) -> Array:
        limits = self._nlp.limits
        return c if limits is None else c - limits.clip(c + self.y.array_r / penalty)

    def value(self, point: Point, penalty: float) -> float:
        return self.sigma * point.f + self.penalty_terms(point.c.array_r, penalty)

    def penalty_terms(self, c: Array, penalty: float) -> float:
        r = self.residual(c, penalty)
        return float(sums(self._nlp.run.comm, [r @ (self.y.array_r + 0.5 * penalty * r)])[0])

    def estimate(self, c: Array, penalty: float, out: PETSc.Vec) -> None:
        """The first-order multipliers y + penalty r, which are zero on inactive rows."""
        out.array[:] = self.y.array_r + penalty * self.residual(c, penalty)
        if self._nlp.limits is not None:
            out.array[:] *= self.working_set(c, penalty)

    def working_set(self, c: Array, penalty: float) -> Array | None:
        """Niu and Yuan's (3.6). None if every row is an equation."""
        limits = self._nlp.limits
        if limits is None:
            return None
        shifted = c + self.y.array_r / penalty
        return np.asarray((shifted <= limits.lower) | (shifted >= limits.upper))

    def gradient(self, point: Point, estimate: PETSc.Vec, out: PETSc.Vec) -> None:
        self._nlp.jacobian.multTranspose(estimate, out)
        out.axpy(self.sigma, point.g)

    def settle_slacks(self, point: Point, penalty: float) -> None:
        """Minimises over the slacks, if the problem has them as variables."""
        nlp = self._nlp
        if nlp.bounds is not None:
            best = nlp.inequality_values(point) + self.y.array_r[nlp.slack_rows] / penalty
            lower, upper = nlp.bounds.lower[nlp.slacks], nlp.bounds.upper[nlp.slacks]
            nlp.move_slacks(point, np.clip(best, lower, upper))
