"""Vardi's Algorithm I, with the implementation of his section 5."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.merit import reduction_ratio
from ptr.hessians.base import Hessian
from ptr.hessians.secant import Secant
from ptr.methods.base import MOST_REJECTIONS, Method, Standing, State
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.runtime.vectors import sums
from ptr.steps.relaxed import RelaxedStep

_F_TOLERANCE, _X_TOLERANCE = 1e-8, 1e-10
_NEARLY_FEASIBLE = 1e-3


class Vardi(Method):
    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state = State()
        self._steps = self.keep(RelaxedStep(nlp))
        self._weights = self.new_vector(nlp.rows)

    def start(self, *, warm: bool) -> None:
        super().start(warm=warm)
        residual = self._steps.linearise(self.point, self.y)
        if isinstance(self.hessian, Secant):
            self.hessian.state.scale = 0.1 * residual / self.state.radius or 1.0

    def resume(self) -> None:
        super().resume()
        self._steps.linearise(self.point, self.y)

    def iterate(self, standing: Standing) -> Status | None:
        state, steps = self.state, self._steps
        lowest = self.point.original.f - self.options.least_objective < _F_TOLERANCE
        if lowest and standing.infeasibility <= 1:  # the f test. The solver has the gradient test.
            self.run.note("the objective has reached `least_objective`")
            return Status.STALLED
        steps.prepare(self.hessian.at(self.point, self.y))
        wanted, weights = 2 * np.abs(steps.descent_multipliers.array_r), self._weights.array
        weights[:] = np.maximum(wanted, 0.5 * (weights + wanted))  # (5.11)
        for _ in range(MOST_REJECTIONS):
            length = steps.compute(state.radius)  # step 3
            if not length > 0 or self._negligible(steps.d):
                break
            ratio = self._ratio() if self._try(steps.d) else -math.inf  # step 4
            if ratio > 1e-4 and self._accept(length):
                factor = 2.0 if ratio > 0.75 else 1.0 if ratio > 0.25 else 0.5  # step 6
                state.radius = max(factor * length, state.radius * (ratio > 0.75))
                steps.linearise(self.point, self.y)
                self.hessian.moved(self.point, self.y)  # step 7
                short = length < _X_TOLERANCE * (self.point.x.norm() + 1)  # the x test
                return self._count_idle(short or steps.relaxation < 1e-4)
            state.radius = 0.5 * min(length, state.radius)
        return self._stuck()

    def _ratio(self) -> float:
        """Of the penalty function (3.8), whose terms become the Lagrangian's near feasibility."""
        steps, point, trial = self._steps, self.point, self.trial
        v, old, new = steps.multipliers.array_r, point.c.array_r, trial.c.array_r
        weights = np.maximum(self._weights.array_r, 1.1 * np.abs(v))
        near = np.clip(1 - np.maximum(np.abs(old), np.abs(new)) / _NEARLY_FEASIBLE, 0, 1)
        near *= steps.shift == 0 and point.g.norm() > 0
        terms = [
            ((1 - near) * weights) @ np.abs(c) + (near * v) @ c
            for c in (old, new, steps.linear.array_r)
        ]
        before, after, modelled, square = sums(self.run.comm, [*terms, weights @ weights])
        actual, predicted = point.f - trial.f + before - after, before - modelled - steps.change
        return reduction_ratio(actual, predicted, self._noise(point.f, math.sqrt(square)))

    @property
    def backend(self) -> str:
        return f"KKT ({self._steps.kkt.describe()})"

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.kkt.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.vector("weights", self._weights)
