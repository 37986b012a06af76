"""The point that a method moves, and the trial point that may replace it."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import EPSILON, ROUNDING, anywhere, scramble


@dataclass
class _State:
    step: float = 0.0


class Iterate(Owner):
    """Every call is collective.

    Attributes:
        point, y: The current point, which is the last differentiated, and its multipliers.
        trial: The point last tried. After `accept` it is the point that was left.
        finite: Whether all that was last computed at the trial point was finite.
        moves: How often the point has changed, by which work done for one point is told apart.
    """

    def __init__(self, nlp: Nlp, point: Point) -> None:
        self.nlp, self.point, self.trial = nlp, point, nlp.new_point(self)
        self.y = self.new_vector(nlp.rows)
        self.finite, self.moves, self._state = True, 0, _State()
        self._roughness: float | None = None

    @property
    def step(self) -> float:
        """The length of the last accepted step."""
        return self._state.step

    @property
    def failure(self) -> Status:
        """Why no step was found."""
        return Status.STALLED if self.finite else Status.EVALUATION_ERROR

    def try_step(self, step: PETSc.Vec, fraction: float = 1.0, *, eliminate: bool = False) -> bool:
        """Evaluates `trial` at the end of a step, and tells whether its values are finite.

        A step that solves the linearised constraints can `eliminate` the long sums' variables,
        since that changes it only to second order.
        """
        self.nlp.run.limits.check()
        self.trial.x.waxpy(fraction, step, self.point.x)
        self.nlp.confine(self.trial.x)
        if eliminate:
            self.nlp.eliminate(self.trial)
        self.finite = math.isfinite(self.trial.x.norm()) and self.nlp.evaluate(self.trial)
        return self.finite

    def accept(self, length: float) -> bool:
        """Makes the trial point current, unless its derivatives are not finite."""
        self.finite = self.nlp.differentiate(self.trial)
        if self.finite:
            self.point, self.trial = self.trial, self.point
            self._state.step, self._roughness, self.moves = length, None, self.moves + 1
        else:
            self.nlp.differentiate(self.point)
        return self.finite

    def return_to(self, x: PETSc.Vec) -> bool:
        """Goes back to an earlier point, and tells whether it can still be evaluated."""
        x.copy(self.point.x)
        return self.refresh()

    def refresh(self) -> bool:
        """Evaluates and differentiates the point, whose x was set. Tells whether all is finite."""
        self._roughness, self.moves = None, self.moves + 1
        return self.nlp.evaluate(self.point) and self.nlp.differentiate(self.point)

    def is_negligible(self, step: PETSc.Vec) -> bool:
        """Whether a step would leave x as it is."""
        if step.norm() > EPSILON * self.point.x.norm():
            return False
        moves = np.abs(step.array_r) > EPSILON * np.abs(self.point.x.array_r)
        return not anywhere(self.nlp.run.comm, moves)

    def noise(self, objective: float, weight: float) -> float:
        """The error of objective + weight |c|. Rounding gives c one of about eps |J| |x|."""
        if self._roughness is None:
            with Owner() as owner:
                probe, image = owner.new_vector(self.point.x), owner.new_vector(self.point.c)
                scramble(probe)
                probe.pointwiseMult(probe, self.point.x)
                self.nlp.jacobian.mult(probe, image)
                self._roughness = image.norm() + self.point.violation
        in_f, in_c = self.nlp.value_noise()
        # A reduction is the difference of two values, and each has its own noise.
        return ROUNDING * (abs(objective) + weight * self._roughness) + 2 * (in_f + weight * in_c)

    def persist(self, archive: Archive) -> None:
        archive.fields("iterate", self._state)
        archive.variables("x", self.point.x.array)
        archive.vector("y", self.y)
