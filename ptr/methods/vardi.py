"""Vardi's Algorithm I, with the implementation of his section 5."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.merit import reduction_ratio
from ptr.globalisation.penalty import ABOVE
from ptr.globalisation.radius import MOST_REJECTIONS, Radius, first_radius
from ptr.globalisation.stagnation import LEAST_PROGRESS
from ptr.hessians.base import Hessian
from ptr.methods.base import KktErrors, Method
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.runtime.vectors import sums
from ptr.steps.relaxed import RelaxedStep

_F_TOLERANCE, _X_TOLERANCE, _FIRST_CURVATURE = 1e-8, 1e-10, 0.1  # section 5
# The paper leaves these to a thesis, so they are the customary ones.
_GOOD_FIT, _FAIR_FIT = 0.75, 0.25
_NEARLY_FEASIBLE = 1e-3


@dataclass(frozen=True)
class VardiSettings:
    """Attributes:
    acceptance: The least ratio of reductions. The paper takes any decrease.
    least_squares: Whether the new multipliers are those of least squares, or step 8's. Step
        8's carry the shift lambda, so they are poor after a step that the radius cut short.
    patient_x_test: Whether a short step only counts as idle. In the paper it ends the run.
    """

    acceptance: float = 1e-4
    least_squares: bool = True
    patient_x_test: bool = True


class Vardi(Method):
    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: VardiSettings
    ) -> None:
        super().__init__(Iterate(nlp, point), hessian, Radius(2.0))
        self._settings, self._steps = settings, self.keep(RelaxedStep(nlp))
        self._weights = self.new_vector(nlp.rows)

    def start(self, *, warm: bool) -> None:
        point, y = self.current.point, self.current.y  # step 1
        self.radius.set(first_radius(self.nlp, point))
        self.hessian.anchor(point, y)
        residual = self._steps.linearise(point, y)
        self.hessian.guess(_FIRST_CURVATURE * residual / self.radius.value or 1.0)

    def resume(self) -> None:
        super().resume()
        self._steps.linearise(self.current.point, self.current.y)

    def iterate(self, errors: KktErrors) -> Status | None:
        current, steps, radius = self.current, self._steps, self.radius
        lowest = current.point.original.f - self.options.least_objective < _F_TOLERANCE
        if lowest and errors.infeasibility <= 1:  # the f test. The solver has the gradient test.
            self.run.note("the objective has reached `least_objective`")
            return Status.STALLED
        steps.prepare(self.hessian.at(current.point, current.y))
        wanted, weights = 2 * np.abs(steps.descent_multipliers.array_r), self._weights.array
        weights[:] = np.maximum(wanted, 0.5 * (weights + wanted))  # (5.11)
        for _ in range(MOST_REJECTIONS):
            length = steps.compute(radius.value)  # step 3
            if not length > 0 or current.is_negligible(steps.d):
                break
            ratio = self._ratio() if current.try_step(steps.d) else -math.inf  # step 4
            if ratio > self._settings.acceptance and current.accept(length):
                radius.set(_next_radius(radius.value, length, ratio))  # step 6
                self._update_multipliers_and_hessian()  # steps 7 and 8
                short = length < _X_TOLERANCE * (current.point.x.norm() + 1)  # the x test
                if short and not self._settings.patient_x_test:
                    return Status.STALLED
                idle = short or steps.relaxation < LEAST_PROGRESS
                return self.stagnation.record(current, idle=idle)
            radius.set(0.5 * min(length, radius.value))
        return current.failure

    def _update_multipliers_and_hessian(self) -> None:
        """Least squares follow in any case, since the stopping test needs the best multipliers."""
        point, y, steps = self.current.point, self.current.y, self._steps
        steps.linearise(point, y)
        self.hessian.moved(point, y if self._settings.least_squares else steps.multipliers)

    def _ratio(self) -> float:
        """Of the penalty function (3.8), whose terms become the Lagrangian's near feasibility."""
        steps, point, trial = self._steps, self.current.point, self.current.trial
        v, old, new = steps.multipliers.array_r, point.c.array_r, trial.c.array_r
        weights = np.maximum(self._weights.array_r, ABOVE * np.abs(v))
        near = np.clip(1 - np.maximum(np.abs(old), np.abs(new)) / _NEARLY_FEASIBLE, 0, 1)
        near *= steps.shift == 0 and point.g.norm() > 0
        terms = [
            ((1 - near) * weights) @ np.abs(c) + (near * v) @ c
            for c in (old, new, steps.linear.array_r)
        ]
        before, after, modelled, square = sums(self.run.comm, [*terms, weights @ weights])
        actual, predicted = point.f - trial.f + before - after, before - modelled - steps.change
        return reduction_ratio(actual, predicted, self.current.noise(point.f, math.sqrt(square)))

    @property
    def backend(self) -> str:
        return self._steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.vector("weights", self._weights)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio > _GOOD_FIT:
        return max(2 * length, radius)
    return length if ratio > _FAIR_FIT else 0.5 * length
