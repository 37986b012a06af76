"""Trust-region descent on an augmented Lagrangian within bounds: Sartenaer's Algorithm TR."""

import math

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.merit import try_on_lagrangian
from ptr.globalisation.radius import MOST_REJECTIONS, Radius
from ptr.hessians.base import Hessian
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian
from ptr.runtime.resources import Owner
from ptr.steps.bound_constrained.step import BoundedStep, projected_gradient

_ACCEPTANCE = 1e-2  # LANCELOT's least ratio


class BoundedDescent(Owner):
    """`current.y` holds the first-order estimate of the multipliers. Every call is collective.

    Attributes:
        gradient: The function's, as of the last `linearise`.
        predicted: The decrease that the model expected of the last step computed.
    """

    def __init__(
        self, current: Iterate, function: AugmentedLagrangian, hessian: Hessian, radius: Radius
    ) -> None:
        self._current, self._function, self._hessian = current, function, hessian
        self._radius, self.predicted = radius, math.inf
        self.steps = self.keep(BoundedStep(current.nlp))
        self.gradient = self.new_vector(current.nlp.variables)

    def linearise(self) -> None:
        """Sets the slacks, `y` and the gradient for the function's penalty and multipliers."""
        point, y = self._current.point, self._current.y
        self._function.settle_slacks(point)
        self._function.estimate(point.c.array_r, y)
        self._function.gradient(point, y, self.gradient)

    def projected_gradient(self) -> tuple[float, float]:
        """Its max norm and its 2-norm."""
        return projected_gradient(self._current.nlp, self._current.point.x, self.gradient)

    def prepare(self) -> None:
        """Builds the quadratic model."""
        point, function = self._current.point, self._function
        curvature = self._hessian.at(point, self._current.y, function.sigma)
        active = function.working_set(point.c.array_r)
        self.steps.prepare(point.x, self.gradient, curvature, function.penalty, active)

    def step(self, rtol: float) -> bool:
        """Takes one step, and tells whether there was one to take."""
        current, steps, radius = self._current, self.steps, self._radius
        self.prepare()
        for rejections in range(MOST_REJECTIONS):
            self.predicted = steps.compute(radius.value, rtol)
            if not self.predicted > 0 or current.is_negligible(steps.d):
                break
            ratio = try_on_lagrangian(current, self._function, steps.d, self.predicted)
            length = steps.length(steps.d)
            if ratio >= _ACCEPTANCE and current.accept(length):
                radius.expand(length, ratio, rejected=rejections > 0)
                self.linearise()
                self._hessian.moved(current.point, current.y)
                return True
            radius.contract(length, ratio, _ACCEPTANCE)
        return False
