"""Niu and Yuan's subproblem (3.7), on a working set that follows the step."""

import math

from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Nlp, Point
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere, dots
from ptr.steps.bound_constrained.step import BoundedStep

_CUTS, _CUT = 30, 0.25  # these take any step down to rounding error


class WorkingSetStep(Owner):
    """The paper's model ignores the rows outside the working set, so its steps run into them.

    Here the step is computed again on the working set of c + J d until the two agree. That
    minimises the piecewise quadratic model, and costs no evaluation.

    Attributes:
        d, linear: The step, and c + J d.
    """

    def __init__(self, nlp: Nlp, function: AugmentedLagrangian, passes: int) -> None:
        """With one pass, the step is the paper's."""
        self._nlp, self._function, self._passes = nlp, function, passes
        self._steps = self.keep(BoundedStep(nlp))
        self.linear, self._pull = self.new_vector(nlp.rows), self.new_vector(nlp.rows)
        self.d, self._gradient, self._first, self._image = (
            self.new_vector(nlp.variables) for _ in range(4)
        )

    def compute(self, point: Point, curvature: Curvature, radius: float, rtol: float) -> float:
        """Returns the model's decrease."""
        self._point, self._curvature = point, curvature
        steps, function, penalty, best = self._steps, self._function, self._function.penalty, 0.0
        point.c.copy(self.linear)
        active = function.working_set(self.linear.array_r)
        for number in range(self._passes):
            # The gradient at d = 0 of the quadratic piece that holds at `linear`.
            function.estimate(self.linear.array_r, self._pull)
            if active is not None:
                self._pull.array[:] += penalty * active * (point.c.array_r - self.linear.array_r)
            function.gradient(point, self._pull, self._gradient)
            steps.prepare(point.x, self._gradient, curvature, penalty, active)
            decrease = steps.compute(radius, rtol)
            self._nlp.jacobian.multAdd(steps.d, point.c, self.linear)
            before, active = active, function.working_set(self.linear.array_r)
            settled = active is None or not anywhere(self._nlp.run.comm, active != before)
            if number == 0:
                if settled or self._passes == 1:
                    steps.d.copy(self.d)
                    return decrease
                steps.d.copy(self._first)
            if (decrease := self._decrease(steps.d)) > best:
                best = decrease
                steps.d.copy(self.d)
            if settled:
                break
        return self._decrease(self.d) if best else self._shorten()

    def _shorten(self) -> float:
        """The paper's step does descend, up to the first row that it meets."""
        decrease = -math.inf
        self._first.copy(self.d)
        for _ in range(_CUTS):
            self.d.scale(_CUT)
            if (decrease := self._decrease(self.d)) > 0:
                break
        return decrease

    def _decrease(self, d: PETSc.Vec) -> float:
        point, image = self._point, self._image
        self._nlp.jacobian.multAdd(d, point.c, self.linear)
        self._curvature.mult(d, image)
        slope, curvature = dots((d, point.g), (d, image))
        before, after = (self._function.penalty_terms(c.array_r) for c in (point.c, self.linear))
        return float(before - after - slope - 0.5 * curvature)

    def length(self) -> float:
        return self._steps.length(self.d)

    def describe(self) -> str:
        return self._steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.solvers()
