"""The augmented Lagrangian: Sartenaer's (1.5), and Niu and Yuan's (3.2) with its slacks solved."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, sums

LARGEST_PENALTY = 1e14  # beyond it, the objective is lost in the penalty term's rounding error


@dataclass
class _State:
    penalty: float


class AugmentedLagrangian(Owner):
    """sigma f + y'r + penalty/2 |r|^2, where r = c - s for the best s within the limits.

    An inactive inequality then adds -y^2 / (2 penalty), the term that (3.5) drops.
    """

    def __init__(
        self, nlp: StandardForm, penalty: float, *, sigma: float = 1.0, slack_reset: bool = True
    ) -> None:
        self._nlp, self.sigma, self._slack_reset = nlp, sigma, slack_reset
        self.y, self._state = self.new_vector(nlp.rows), _State(penalty)

    @property
    def penalty(self) -> float:
        return self._state.penalty

    def set_penalty(self, penalty: float) -> None:
        self._state.penalty = penalty

    def set_multipliers(self, y: PETSc.Vec) -> None:
        y.copy(self.y)

    def residual(self, c: Array) -> Array:
        limits = self._nlp.limits
        return c if limits is None else c - limits.clip(c + self.y.array_r / self.penalty)

    def value(self, point: Point) -> float:
        return self.sigma * point.f + self.penalty_terms(point.c.array_r)

    def penalty_terms(self, c: Array) -> float:
        r = self.residual(c)
        return float(sums(self._nlp.run.comm, [r @ (self.y.array_r + 0.5 * self.penalty * r)])[0])

    def estimate(self, c: Array, out: PETSc.Vec) -> None:
        """The first-order multipliers y + penalty r, which are zero on inactive rows."""
        out.array[:] = self.y.array_r + self.penalty * self.residual(c)
        if self._nlp.limits is not None:
            out.array[:] *= self.working_set(c)

    def working_set(self, c: Array) -> Array | None:
        """Niu and Yuan's (3.6). None if every row is an equation."""
        limits = self._nlp.limits
        if limits is None:
            return None
        shifted = c + self.y.array_r / self.penalty
        return np.asarray((shifted <= limits.lower) | (shifted >= limits.upper))

    def gradient(self, point: Point, estimate: PETSc.Vec, out: PETSc.Vec) -> None:
        self._nlp.jacobian.multTranspose(estimate, out)
        out.axpy(self.sigma, point.g)

    def settle_slacks(self, point: Point) -> None:
        """Minimises over the slacks, if the problem has them as variables."""
        nlp = self._nlp
        if nlp.bounds is not None and self._slack_reset:
            best = nlp.inequality_values(point) + self.y.array_r[nlp.slack_rows] / self.penalty
            lower, upper = nlp.bounds.lower[nlp.slacks], nlp.bounds.upper[nlp.slacks]
            nlp.move_slacks(point, np.clip(best, lower, upper))

    def persist(self, archive: Archive) -> None:
        archive.fields("augmented_lagrangian", self._state)
        archive.vector("fixed_multipliers", self.y)
