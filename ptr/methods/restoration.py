"""Minimising the violation |c|^2 / 2 within the bounds, for a method that can get no further."""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.radius import Radius, first_radius
from ptr.hessians.base import Hessian
from ptr.methods.base import KktErrors, Method
from ptr.methods.bounded import BoundedDescent
from ptr.model.nlp import Point
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.runtime.vectors import scramble
from ptr.steps.negative_curvature import Coordinates, negative_curvature

_CG_TOLERANCE = 1e-6  # a verdict of `infeasible` rests on these steps, so they are accurate
_EXHAUSTED = 1e-13  # of |c|^2: a smaller predicted decrease is rounding error
_FLAT = 1e-3  # of |c|^2: the most that a step as long as x may promise at a stationary point
_CURVATURE_NOISE = 1e-8  # that of a Hessian by differences
_PROBES, _PROBE_CUT = 4, 0.1  # lengths, from the first radius down
_LOWER = 1 - 1e-9  # a probe must gain more than rounding error


@dataclass(frozen=True)
class RestorationSettings:
    """It crawls if `window` iterations leave more than the share `remaining` of the violation."""

    window: int = 25
    remaining: float = 0.999


@dataclass
class _State:
    """`mark` is the violation `age` iterations ago."""

    mark: float = math.inf
    age: int = 0


class Restoration(Method):
    """It alone may report `infeasible`, at a point from which it finds no way down."""

    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: RestorationSettings
    ) -> None:
        super().__init__(Iterate(nlp, point), hessian, Radius(nlp.run.options.radius_growth))
        self._settings, self._state = settings, _State()
        self._function = self.keep(AugmentedLagrangian(nlp, 1.0, sigma=0.0))
        self._descent = self.keep(
            BoundedDescent(self.current, self._function, hessian, self.radius)
        )

    def start(self, *, warm: bool) -> None:
        self.radius.set(first_radius(self.nlp, self.current.point))
        self.hessian.anchor(self.current.point, self.current.y)

    def iterate(self, errors: KktErrors) -> Status | None:
        descent, state = self._descent, self._state
        descent.linearise()
        before = self.current.point.violation
        if descent.step(_CG_TOLERANCE) and not self._is_exhausted(before):
            state.age += 1
            if state.age < self._settings.window:
                return None
            before, state.mark, state.age = state.mark, self.current.point.violation, 0
            if state.mark <= self._settings.remaining * before:
                return None
        descent.linearise()
        if self._escape():
            return None
        return Status.INFEASIBLE if self._is_stationary() else Status.STALLED

    def _is_exhausted(self, violation: float) -> bool:
        descent = self._descent
        return descent.steps.finished and descent.predicted <= _EXHAUSTED * violation**2

    def _is_stationary(self) -> bool:
        """Whether a step as long as x would reduce the violation little, even to first order."""
        point, descent = self.current.point, self._descent
        promise = descent.projected_gradient()[1] * max(point.x.norm(), 1.0)
        flat = descent.steps.finished and promise <= _FLAT * point.violation**2
        return flat or self._is_exhausted(point.violation)

    def _escape(self) -> bool:
        """Tries negative curvature, then a scrambled direction for a saddle of higher order."""
        bounds, descent, point = self.nlp.bounds, self._descent, self.current.point
        descent.prepare()
        x, pull = point.x.array_r, descent.gradient.array_r
        free = np.ones(len(x), dtype=bool)
        if bounds is not None:
            free = ~(((x <= bounds.lower) & (pull > 0)) | ((x >= bounds.upper) & (pull < 0)))
        d, product = self.new_vector(point.x), descent.steps.model.product
        bend = negative_curvature(self.nlp, product, Coordinates(free), _CURVATURE_NOISE, d)
        escaped = bend < 0 and self._probe(d)
        if not escaped:
            scramble(d, seed=2)
            d.array[:] *= free
            escaped = d.normalize() > 0 and self._probe(d)
        self.release(d)
        return escaped

    def _probe(self, direction: PETSc.Vec) -> bool:
        """Moves along the direction, either way, if that lowers the violation."""
        current = self.current
        reach = first_radius(self.nlp, current.point)
        for length in (reach * sign * _PROBE_CUT**k for k in range(_PROBES) for sign in (1, -1)):
            if current.try_step(direction, length):
                self._function.settle_slacks(current.trial)
                lower = current.trial.violation < _LOWER * current.point.violation
                if lower and current.accept(abs(length)):
                    self.radius.set(abs(length))
                    return True
        return False

    @property
    def backend(self) -> str:
        return self._descent.steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._descent.steps.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("restoration", self._state)
