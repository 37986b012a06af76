"""Minimising the violation |c|^2 / 2 within the bounds, for a method that can get no further."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.radius import first_radius
from ptr.hessians.base import Hessian
from ptr.methods.base import Standing
from ptr.methods.bounded import BoundedDescent, PenaltyState
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.status import Status
from ptr.runtime.vectors import Array, scramble
from ptr.steps.bound_constrained.step import projected_gradient
from ptr.steps.negative_curvature import negative_curvature

_WINDOW = 25


@dataclass
class RestorationState(PenaltyState):
    """`mark` is the violation `age` iterations ago."""

    mark: float = math.inf
    age: int = 0


@dataclass(frozen=True)
class _Free:
    mask: Array

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
        residual.array[:] *= self.mask
        return residual

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        """The other variables stay at zero."""


class Restoration(BoundedDescent):
    """It alone may report `infeasible`, at a point from which it finds no way down."""

    sigma = 0.0
    patience = math.inf

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: RestorationState = RestorationState(penalty=1.0)

    def iterate(self, standing: Standing) -> Status | None:
        self._linearise()
        before = self.point.violation
        moved = self._descend(rtol=1e-6)
        exhausted = self._predicted <= 1e-13 * before**2 and self._steps.finished
        if moved and not exhausted and not self._crawling():
            return None
        if self._escape():
            return None
        return Status.INFEASIBLE if self._stationary() else self._stuck()

    def _crawling(self) -> bool:
        state = self.state
        state.age += 1
        if state.age < _WINDOW:
            return False
        before, state.mark, state.age = state.mark, self.point.violation, 0
        return self.point.violation > 0.999 * before

    def _stationary(self) -> bool:
        """Whether a step as long as x would reduce the violation little, even to first order."""
        self._linearise()
        gradient = projected_gradient(self.nlp, self.point.x, self._gradient)[1]
        reach = max(self.point.x.norm(), 1.0)
        small = gradient * reach <= 1e-3 * self.point.violation**2
        return self._steps.finished and (
            small or self._predicted <= 1e-13 * self.point.violation**2
        )

    def _escape(self) -> bool:
        """Tries negative curvature, then a scrambled direction for a saddle of higher order."""
        nlp, d = self.nlp, self._steps.d
        self._linearise()
        self._prepare_model(self.y)
        x, pull = self.point.x.array_r, self._gradient.array_r
        free = np.ones(len(x), dtype=bool)
        if nlp.bounds is not None:
            free = ~(
                ((x <= nlp.bounds.lower) & (pull > 0)) | ((x >= nlp.bounds.upper) & (pull < 0))
            )
        bend = negative_curvature(nlp, self._steps.model.product, _Free(free), 1e-8, d)
        if bend < 0 and self._probe(d):
            return True
        scramble(d, seed=2)
        d.array[:] *= free
        return d.normalize() > 0 and self._probe(d)

    def _probe(self, direction: PETSc.Vec) -> bool:
        reach = first_radius(self.nlp, self.point)
        for length in (reach * sign * 0.1**k for k in range(4) for sign in (1, -1)):
            if self._try(direction, length):
                self._function.settle_slacks(self.trial, 1.0)
                lower = self.trial.violation < (1 - 1e-9) * self.point.violation
                if lower and self._accept(abs(length)):
                    self.state.radius = abs(length)
                    return True
        self._finite = True  # a probe may well land where the functions are undefined
        return False
