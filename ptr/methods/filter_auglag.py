"""Niu and Yuan's Algorithm B, which is their Algorithm A when there are no inequalities."""

import math
from dataclasses import dataclass, field

from ptr.hessians.base import Hessian
from ptr.methods.base import MOST_REJECTIONS, Standing
from ptr.methods.bounded import BoundedDescent, PenaltyState
from ptr.model.nlp import Point
from ptr.model.standard import StandardForm
from ptr.runtime.status import Status
from ptr.runtime.vectors import sums
from ptr.steps import filter

_LARGEST_PENALTY = 1e14


@dataclass
class FilterState(PenaltyState):
    """`penalty` is twice the paper's sigma."""

    entries: filter.Filter = field(default_factory=list)


class FilterAuglag(BoundedDescent):
    slacks = False

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: FilterState = FilterState(penalty=2.0)
        self._linear = self.like(nlp.rows)

    def start(self, *, warm: bool) -> None:
        self.y.copy(self._function.y)
        violation = self._violation(self.point)
        self.state.entries = [[violation, self.point.f], [10 * violation, -math.inf]]
        super().start(warm=warm)

    def iterate(self, standing: Standing) -> Status | None:
        state, steps = self.state, self._steps
        violation = self._violation(self.point)
        self._build_model()
        for _ in range(MOST_REJECTIONS):
            ratio = self._ratio(rtol=1e-4)  # steps 1, 3.1 and 3.2
            if ratio is None:  # step 2
                if standing.infeasibility <= 1 or state.penalty > _LARGEST_PENALTY:
                    break
                state.penalty *= 10
                self._build_model()
                continue
            length, limited = steps.length(steps.d), state.radius
            state.radius = _next_radius(state.radius, length, ratio)
            self.nlp.jacobian.multAdd(steps.d, self.point.c, self._linear)
            if (ratio > 0 or self._filter_accepts()) and self._accept(length):
                self._update(violation, standing, inside=length < 0.85 * limited)
                if state.penalty > _LARGEST_PENALTY:
                    break
                return self._count_idle(self._predicted <= 1e-15 * abs(self.point.f))
            state.radius = min(state.radius, 0.5 * length)
        return self._stuck()

    def _build_model(self) -> None:
        """(3.8), with the Hessian (2.5) or (2.6)."""
        self._linearise()
        augmented = self.options.filter_hessian == "augmented"
        self._prepare_model(self.y if augmented else self._function.y)

    def _filter_accepts(self) -> bool:
        """Step 3.3."""
        pair = (self._violation(self.trial), self.trial.f)
        accepted = self._finite and filter.acceptable(self.state.entries, *pair)
        if accepted:
            filter.add(self.state.entries, *pair)
        return accepted

    def _update(self, before: float, standing: Standing, *, inside: bool) -> None:
        """Step 4."""
        state, function, active = self.state, self._function, self._steps.model.active
        slow = self._violation(self.point) >= 0.5 * before and standing.infeasibility > 1
        function.estimate(self._linear.array_r, state.penalty, self.y)  # (3.12)
        if active is not None:
            self.y.array[:] *= active
        if inside:
            self.y.copy(function.y)
        if slow and inside:
            state.penalty *= 2  # (3.15)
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
