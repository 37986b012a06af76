"""Niu and Yuan's subproblem (3.7), on a working set that follows the step."""

import math

from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Nlp, Point
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere, dots
from ptr.steps.bound_constrained.step import BoundedStep

_PASSES = 8


class WorkingSetStep(Owner):
    """The paper's model ignores the rows outside the working set, so its steps run into them.

    Here the step is computed again on the working set of c + J d until the two agree. That
    minimises the piecewise quadratic model, and costs no evaluation.

    Attributes:
        linear: c + J d.
    """

    def __init__(self, nlp: Nlp, function: AugmentedLagrangian, steps: BoundedStep) -> None:
        self._nlp, self._function, self._steps = nlp, function, steps
        self.linear, self._pull = self.new_vector(nlp.rows), self.new_vector(nlp.rows)
        self._gradient, self._first, self._best, self._image = (
            self.new_vector(nlp.variables) for _ in range(4)
        )

    def compute(
        self, point: Point, curvature: Curvature, penalty: float, radius: float, rtol: float
    ) -> float:
        """Leaves the step in the `BoundedStep`, and returns the model's decrease."""
        self._point, self._curvature, self._penalty = point, curvature, penalty
        steps, function, best = self._steps, self._function, 0.0
        point.c.copy(self.linear)
        active = function.working_set(self.linear.array_r, penalty)
        for number in range(_PASSES):
            # The gradient at d = 0 of the quadratic piece that holds at `linear`.
            function.estimate(self.linear.array_r, penalty, self._pull)
            if active is not None:
                self._pull.array[:] += penalty * active * (point.c.array_r - self.linear.array_r)
            function.gradient(point, self._pull, self._gradient)
            steps.model.set(self._gradient, curvature, penalty, active)
            steps.prepare(point.x)
            decrease = steps.compute(radius, rtol)
            self._nlp.jacobian.multAdd(steps.d, point.c, self.linear)
            before, active = active, function.working_set(self.linear.array_r, penalty)
            settled = active is None or not anywhere(self._nlp.run.comm, active != before)
            if number == 0:
                if settled:
                    return decrease
                steps.d.copy(self._first)
            if (decrease := self._decrease(steps.d)) > best:
                best = decrease
                steps.d.copy(self._best)
            if settled:
                break
        if best == 0:
            return self._shorten()
        self._best.copy(steps.d)
        return self._decrease(steps.d)

    def _shorten(self) -> float:
        """The paper's step does descend, up to the first row that it meets."""
        d, decrease = self._steps.d, -math.inf
        self._first.copy(d)
        for _ in range(30):
            d.scale(0.25)
            if (decrease := self._decrease(d)) > 0:
                break
        return decrease

    def _decrease(self, d: PETSc.Vec) -> float:
        point, image = self._point, self._image
        self._nlp.jacobian.multAdd(d, point.c, self.linear)
        self._curvature.mult(d, image)
        slope, curvature = dots((d, point.g), (d, image))
        before, after = (
            self._function.penalty_terms(c.array_r, self._penalty) for c in (point.c, self.linear)
        )
        return float(before - after - slope - 0.5 * curvature)
