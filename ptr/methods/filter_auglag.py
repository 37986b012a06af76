"""Niu and Yuan's Algorithm B, which is their Algorithm A when there are no inequalities.

The penalty here is twice their sigma.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation.filter import Filter
from ptr.globalisation.iterate import Iterate
from ptr.globalisation.merit import try_on_lagrangian
from ptr.globalisation.radius import MOST_REJECTIONS, Radius, first_radius
from ptr.globalisation.stagnation import is_unmeasurable
from ptr.hessians.base import Hessian
from ptr.methods.base import KktErrors, Method
from ptr.model.nlp import Point
from ptr.model.reformulations.augmented_lagrangian import LARGEST_PENALTY, AugmentedLagrangian
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.runtime.vectors import sums
from ptr.steps.bound_constrained.working_set import WorkingSetStep

# The paper's constants: section 4, step 2 and (3.15).
_FIRST_PENALTY, _ETA_1, _ETA_2, _NEARLY_FEASIBLE = 2.0, 0.1, 0.9, 0.1
_PENALTY_JUMP, _PENALTY_PER_MULTIPLIER = 10, 4

_CG_TOLERANCE = 1e-4  # the paper solves its subproblems accurately
_INSIDE = 0.85  # of the radius: a step on the boundary may miss it by a tenth
_EXHAUSTED = 1e-2  # of the penalty term: a model that promises less has little left to give
_RUNNING_AWAY = 1.2  # a violation that grows by this much needs a larger penalty at once


@dataclass(frozen=True)
class FilterAuglagSettings:
    """Attributes:
    passes: How often a step may be computed, each time on the working set that it reached.
    guarded_updates: Whether the multipliers and the penalty wait for a step that solved its
        subproblem. A step that the radius cut short says little about either.
    """

    passes: int = 8
    guarded_updates: bool = True


class FilterAuglag(Method):
    slacks = False

    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: FilterAuglagSettings
    ) -> None:
        super().__init__(Iterate(nlp, point), hessian, Radius(2.0))
        self._settings, self._filter = settings, Filter()
        self._function = self.keep(AugmentedLagrangian(nlp, _FIRST_PENALTY))
        self._steps = self.keep(WorkingSetStep(nlp, self._function, settings.passes))

    def start(self, *, warm: bool) -> None:
        point, y = self.current.point, self.current.y  # step 0
        self._function.set_multipliers(y)
        self._filter.start(self._violation(point), point.f)
        self.radius.set(first_radius(self.nlp, point))
        self.hessian.anchor(point, y)

    def iterate(self, errors: KktErrors) -> Status | None:
        current, function, steps, radius = self.current, self._function, self._steps, self.radius
        violation = self._violation(current.point)
        function.estimate(current.point.c.array_r, current.y)
        augmented = self.options.filter_hessian == "augmented"  # (2.6), or else (2.5)
        curvature = self.hessian.at(current.point, current.y if augmented else function.y)
        for _ in range(MOST_REJECTIONS):
            if function.penalty > LARGEST_PENALTY:
                break
            predicted = steps.compute(current.point, curvature, radius.value, _CG_TOLERANCE)
            if not predicted > 0 or current.is_negligible(steps.d):  # step 2
                if errors.infeasibility <= 1:
                    break
                function.set_penalty(_PENALTY_JUMP * function.penalty)
                continue
            ratio, length = try_on_lagrangian(current, function, steps.d, predicted), steps.length()
            exhausted = predicted < _EXHAUSTED * function.penalty * violation**2
            solved = exhausted or length < _INSIDE * radius.value
            radius.set(_next_radius(radius.value, length, ratio))  # step 4.5
            if (ratio > 0 or self._enter_filter()) and current.accept(length):  # step 3
                self._update(violation, errors, solved=solved)  # step 4
                idle = is_unmeasurable(predicted, current.point.f)
                return self.stagnation.record(current, idle=idle)
            radius.set(min(radius.value, 0.5 * length))
        return current.failure

    def _enter_filter(self) -> bool:
        """Step 3.3: adds the trial point to the filter, if that accepts it."""
        pair = (self._violation(self.current.trial), self.current.trial.f)
        accepted = self.current.finite and self._filter.accepts(*pair)
        if accepted:
            self._filter.add(*pair)
        return accepted

    def _update(self, before: float, errors: KktErrors, *, solved: bool) -> None:
        current, function = self.current, self._function
        violation, guarded = self._violation(current.point), self._settings.guarded_updates
        function.estimate(self._steps.linear.array_r, current.y)  # (3.12)
        if violation < _NEARLY_FEASIBLE or (solved if guarded else function.y.norm() > 0):
            function.set_multipliers(current.y)
        trusted = solved or not guarded
        slow = violation >= 0.5 * before and errors.infeasibility > 1
        if (slow and trusted) or violation > max(1.0, _RUNNING_AWAY * before):
            function.set_penalty(2 * function.penalty)  # (3.15)
        if trusted:
            function.set_penalty(max(function.penalty, _PENALTY_PER_MULTIPLIER * function.y.norm()))
        self.hessian.moved(current.point, current.y)

    def _violation(self, point: Point) -> float:
        """(3.13)."""
        limits, c = self.nlp.limits, point.c.array_r
        excess = c if limits is None else c - limits.clip(c)
        return math.sqrt(sums(self.run.comm, [excess @ excess])[0])

    @property
    def backend(self) -> str:
        return self._steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        self._filter.persist(archive)
        self._function.persist(archive)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """(2.19)."""
    if ratio >= _ETA_2:
        return 2 * max(radius, length)
    return radius if ratio >= _ETA_1 else 0.5 * min(radius, length)
