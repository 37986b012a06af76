"""Niu and Yuan's Algorithm B, which is their Algorithm A when there are no inequalities."""

import math
from dataclasses import dataclass, field

from ptr.globalisation import filter
from ptr.hessians.base import Hessian
from ptr.methods.base import MOST_REJECTIONS, Standing
from ptr.methods.bounded import LARGEST_PENALTY, BoundedDescent, PenaltyState
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.status import Status
from ptr.runtime.vectors import sums
from ptr.steps.bound_constrained.working_set import WorkingSetStep

_NEARLY_FEASIBLE = 0.1  # section 4


@dataclass
class FilterState(PenaltyState):
    """`penalty` is twice the paper's sigma."""

    entries: filter.Filter = field(default_factory=list)


class FilterAuglag(BoundedDescent):
    slacks = False
    patience = 100

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: FilterState = FilterState(penalty=2.0)
        self._subproblem = self.keep(WorkingSetStep(nlp, self._function, self._steps))

    def start(self, *, warm: bool) -> None:
        self.y.copy(self._function.y)
        violation = self._violation(self.point)
        self.state.entries = [[violation, self.point.f], [10 * violation, -math.inf]]
        super().start(warm=warm)

    def iterate(self, standing: Standing) -> Status | None:
        state, violation = self.state, self._violation(self.point)
        self._linearise()
        augmented = self.options.filter_hessian == "augmented"  # (2.6), or else (2.5)
        self._curvature = self.hessian.at(self.point, self.y if augmented else self._function.y)
        for _ in range(MOST_REJECTIONS):
            if state.penalty > LARGEST_PENALTY:
                break
            ratio = self._ratio(rtol=1e-4)  # steps 1, 3.1 and 3.2
            if ratio is None:  # step 2
                if standing.infeasibility <= 1:
                    break
                state.penalty *= 10
                continue
            length = self._steps.length(self._steps.d)
            solved = length < 0.85 * state.radius
            solved |= self._predicted < 1e-2 * state.penalty * violation**2
            state.radius = _next_radius(state.radius, length, ratio)
            if (ratio > 0 or self._filter_accepts()) and self._accept(length):
                self._update(violation, standing, solved=solved)
                return self._count_idle(self._predicted <= 1e-15 * abs(self.point.f))
            state.radius = min(state.radius, 0.5 * length)
        return self._stuck()

    def _compute(self, rtol: float) -> float:
        penalty, radius = self.state.penalty, self.state.radius
        return self._subproblem.compute(self.point, self._curvature, penalty, radius, rtol)

    def _filter_accepts(self) -> bool:
        """Step 3.3."""
        pair = (self._violation(self.trial), self.trial.f)
        accepted = self._finite and filter.acceptable(self.state.entries, *pair)
        if accepted:
            filter.add(self.state.entries, *pair)
        return accepted

    def _update(self, before: float, standing: Standing, *, solved: bool) -> None:
        """Step 4. A step that the radius cut short says little of the multipliers or penalty."""
        state, function, violation = self.state, self._function, self._violation(self.point)
        function.estimate(self._subproblem.linear.array_r, state.penalty, self.y)  # (3.12)
        if solved or violation < _NEARLY_FEASIBLE:
            self.y.copy(function.y)
        slow = violation >= 0.5 * before and standing.infeasibility > 1
        if (slow and solved) or violation > max(1.0, 1.2 * before):
            state.penalty *= 2
        if solved:
            state.penalty = max(state.penalty, 4 * function.y.norm())  # (3.15)
        self.hessian.moved(self.point, self.y)

    def _violation(self, point: Point) -> float:
        """(3.13)."""
        limits, c = self.nlp.limits, point.c.array_r
        excess = c if limits is None else c - limits.clip(c)
        return math.sqrt(sums(self.run.comm, [excess @ excess])[0])


def _next_radius(radius: float, length: float, ratio: float) -> float:
    """(2.19)."""
    if ratio >= 0.9:
        return min(2 * max(radius, length), 1e50)
    return radius if ratio >= 0.1 else 0.5 * min(radius, length)
