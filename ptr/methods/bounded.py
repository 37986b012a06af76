"""Trust-region descent on an augmented Lagrangian within bounds: Sartenaer's Algorithm TR."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation import radius
from ptr.globalisation.merit import reduction_ratio
from ptr.hessians.base import Hessian
from ptr.methods.base import MOST_REJECTIONS, Method, State
from ptr.model.nlp import Point
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.steps.bound_constrained.step import BoundedStep

LARGEST_PENALTY = 1e14
_ACCEPTANCE = 1e-2


@dataclass
class PenaltyState(State):
    penalty: float = 10.0


class BoundedDescent(Method):
    """`y` holds the first-order estimate of the multipliers, and `_function.y` the fixed ones."""

    sigma = 1.0
    state: PenaltyState

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self._function = self.keep(AugmentedLagrangian(nlp, self.sigma))
        self._steps = self.keep(BoundedStep(nlp, cube=self.options.region == "inf"))
        self._gradient = self.new_vector(nlp.variables)
        self._predicted = math.inf

    def _linearise(self) -> None:
        """Sets the slacks, `y` and the gradient for the current penalty and multipliers."""
        self._function.settle_slacks(self.point, self.state.penalty)
        self._function.estimate(self.point.c.array_r, self.state.penalty, self.y)
        self._function.gradient(self.point, self.y, self._gradient)

    def _prepare_model(self, multipliers: PETSc.Vec) -> None:
        penalty = self.state.penalty
        curvature = self.hessian.at(self.point, multipliers, self.sigma)
        active = self._function.working_set(self.point.c.array_r, penalty)
        self._steps.model.set(self._gradient, curvature, penalty, active)
        self._steps.prepare(self.point.x)

    def _compute(self, rtol: float) -> float:
        return self._steps.compute(self.state.radius, rtol)

    def _ratio(self, rtol: float) -> float | None:
        """Tries the step of the current radius. None if the model offers nothing."""
        penalty, function = self.state.penalty, self._function
        self._predicted = self._compute(rtol)
        if not self._predicted > 0 or self._negligible(self._steps.d):
            return None
        if not self._try(self._steps.d):
            return -math.inf
        function.settle_slacks(self.trial, penalty)
        value = function.value(self.point, penalty)
        actual = value - function.value(self.trial, penalty)
        return reduction_ratio(actual, self._predicted, self._noise(value, self.y.norm()))

    def _descend(self, rtol: float) -> bool:
        """Takes one step, and tells whether there was one to take."""
        state = self.state
        self._prepare_model(self.y)
        for rejections in range(MOST_REJECTIONS):
            ratio = self._ratio(rtol)
            if ratio is None:
                break
            length = self._steps.length(self._steps.d)
            if ratio >= _ACCEPTANCE and self._accept(length):
                most = self.options.radius_growth
                state.growth = radius.earned_growth(state.growth, most, rejected=rejections > 0)
                state.radius = radius.expand(state.radius, length, ratio, state.growth)
                self._linearise()
                self.hessian.moved(self.point, self.y)
                return True
            state.radius = radius.contract(min(length, state.radius), ratio, _ACCEPTANCE)
        return False

    @property
    def backend(self) -> str:
        return self._steps.free.name

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.free.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.vector("fixed_multipliers", self._function.y)
