"""What every method has: a point, multipliers, a state, and one iteration."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.radius import first_radius
from ptr.hessians.base import Hessian
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import EPSILON, anywhere, scramble

MOST_REJECTIONS = 60
_MOST_IDLE = 12


@dataclass(frozen=True)
class Standing:
    """How the current point stands in the stopping test, so that no solve is over-solved.

    Attributes:
        infeasibility, stationarity: Multiples of what the test allows.
        gap: The sum of complementarity products that it allows, in the method's scaling.
    """

    infeasibility: float
    stationarity: float
    gap: float


@dataclass
class State:
    """What a checkpoint holds of a method, beside its vectors.

    Attributes:
        step: The length of the last accepted step.
        growth: The most that the next step may multiply the radius by.
        idle: Iterations in a row that achieved next to nothing.
    """

    radius: float = 1.0
    step: float = 0.0
    growth: float = math.inf
    idle: int = 0


class Method(Owner, ABC):
    """Every call is collective.

    Attributes:
        slacks: Whether it wants inequalities turned into equations with slacks.
        interior: Whether its points must lie strictly inside the bounds.
        saw_saddle: Whether its last model had negative curvature.
        patience: Iterations that it may take without getting nearer to feasibility.
    """

    slacks = True
    interior = False
    saw_saddle = False
    patience: float = 40
    state: State

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        self.nlp, self.run, self.options, self.hessian = nlp, nlp.run, nlp.run.options, hessian
        self.point, self.trial = point, nlp.new_point(self)
        self.y = self.new_vector(nlp.rows)
        self._finite = True
        self._roughness: float | None = None

    def start(self, *, warm: bool) -> None:
        """Begins at `point`. In a warm start, `y` holds the multipliers."""
        self.state.radius = first_radius(self.nlp, self.point)
        self.hessian.anchor(self.point, self.y)

    def resume(self) -> None:
        """Goes on from a state that was loaded."""
        self.hessian.anchor(self.point, self.y)

    @abstractmethod
    def iterate(self, standing: Standing) -> Status | None:
        """Moves to a better point, or says why it cannot."""

    @property
    @abstractmethod
    def backend(self) -> str: ...

    @abstractmethod
    def solvers(self) -> list[PETSc.KSP]: ...

    def persist(self, archive: Archive) -> None:
        archive.fields("method", self.state)
        archive.variables("x", self.point.x.array)
        archive.vector("y", self.y)
        self.hessian.persist(archive)

    def _try(self, step: PETSc.Vec, fraction: float = 1.0) -> bool:
        """Evaluates `trial` at the end of a step, and tells whether its values are finite."""
        self.trial.x.waxpy(fraction, step, self.point.x)
        self._confine(self.trial.x)
        self._finite = math.isfinite(self.trial.x.norm()) and self.nlp.evaluate(self.trial)
        return self._finite

    def _confine(self, x: PETSc.Vec) -> None:
        if self.nlp.bounds is not None:
            x.array[:] = self.nlp.bounds.clip(x.array_r)

    def _accept(self, length: float) -> bool:
        """Makes the trial point current, unless its derivatives are not finite."""
        self._finite = self.nlp.differentiate(self.trial)
        if self._finite:
            self.point, self.trial = self.trial, self.point
            self.state.step, self._roughness = length, None
        else:
            self.nlp.differentiate(self.point)
        return self._finite

    def _negligible(self, step: PETSc.Vec) -> bool:
        """Whether a step would leave x as it is."""
        if step.norm() > EPSILON * self.point.x.norm():
            return False
        moves = np.abs(step.array_r) > EPSILON * np.abs(self.point.x.array_r)
        return not anywhere(self.run.comm, moves)

    def _stuck(self) -> Status:
        return Status.STALLED if self._finite else Status.EVALUATION_ERROR

    def _count_idle(self, idle: bool) -> Status | None:
        idle |= self.state.step <= 1e-13 * self.point.x.norm()
        self.state.idle = self.state.idle + 1 if idle else 0
        return Status.STALLED if self.state.idle >= _MOST_IDLE else None

    def _noise(self, objective: float, weight: float) -> float:
        """The rounding error of objective + weight |c|. That of c is about eps |J| |x|."""
        if self._roughness is None:
            with Owner() as owner:
                probe, image = owner.new_vector(self.point.x), owner.new_vector(self.point.c)
                scramble(probe)
                probe.pointwiseMult(probe, self.point.x)
                self.nlp.jacobian.mult(probe, image)
                self._roughness = image.norm() + self.point.violation
        return 10 * EPSILON * (abs(objective) + weight * self._roughness)
