"""One step of the Byrd-Omojokun method: Lalee, Nocedal and Plantenga, Algorithm 2.1.

`sqp` takes such steps on the problem itself, and `interior` on the barrier problem.
"""

import math
from dataclasses import dataclass

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.nonmonotone import NonmonotoneTest
from ptr.globalisation.penalty import Penalty
from ptr.globalisation.radius import MOST_REJECTIONS, VERY_SUCCESSFUL, Radius
from ptr.globalisation.stagnation import LEAST_PROGRESS, is_unmeasurable
from ptr.methods.base import KktErrors
from ptr.runtime.archive import Archive
from ptr.steps.composite.step import ZETA, CompositeStep, LocalModel, Step

_INSIDE, _NEARLY_TANGENTIAL = 0.8, 0.1  # the signs of the Maratos effect in section 4.7
_LONGEST_CORRECTION = 0.5  # of the step: a longer one is no second-order term


@dataclass(frozen=True)
class TrustRegionSettings:
    """Attributes:
    acceptance: The least ratio of actual to predicted reduction.
    memory: The earlier points that the nonmonotone test compares a whole step with.
    cautious_growth: Whether a rejection limits how fast the radius grows back.
    eager_correction: Whether the second-order correction is tried on any step that the
        constraints' curvature spoilt, and not only under the conditions of section 4.7.
    """

    acceptance: float = 1e-2
    memory: int = 4
    cautious_growth: bool = True
    eager_correction: bool = True


@dataclass(frozen=True)
class Accepted:
    """An accepted step, with its predicted reduction and its ratio."""

    step: Step
    predicted: float
    ratio: float

    @property
    def whole(self) -> bool:
        """Whether it is the subproblem's own minimiser, and the model held."""
        return not self.step.limited and self.ratio > VERY_SUCCESSFUL

    def is_idle(self, errors: KktErrors, violation: float, objective: float) -> bool:
        blocked = errors.infeasibility > 1 and self.step.progress < LEAST_PROGRESS * violation
        return blocked or is_unmeasurable(self.predicted, objective)


class ByrdOmojokun:
    """Every call is collective."""

    def __init__(
        self, current: Iterate, steps: CompositeStep, radius: Radius, settings: TrustRegionSettings
    ) -> None:
        options = current.nlp.run.options
        self._current, self._steps, self._radius, self._settings = current, steps, radius, settings
        self.penalty = Penalty(options.penalty_rule, options.tol)
        self.nonmonotone = NonmonotoneTest(settings.memory)

    def step(self, model: LocalModel) -> Accepted | None:
        """Shrinks the radius until a step reduces the merit function (4.12), and takes it."""
        current, steps, radius = self._current, self._steps, self._radius
        eta, y_norm = self._settings.acceptance, current.y.norm()
        steps.prepare(model)
        for rejections in range(MOST_REJECTIONS):
            steady = radius.steady and not rejections
            step = steps.compute(radius.value, max(self.penalty.value, y_norm), steady=steady)
            if current.is_negligible(steps.displacement()):
                break
            penalty = self.penalty.for_composite_step(step, current.point, radius.value, y_norm)
            predicted = penalty * step.progress - step.change  # (4.13)
            ratio = self._try(step, predicted, penalty)
            if ratio < eta and self._suspects_maratos(step) and self._correct(step):
                ratio = self._try(step, predicted, penalty)  # (4.16)
            if ratio >= eta and current.accept(step.length):
                left = current.trial
                self.penalty.accept(penalty, left.violation)
                self.nonmonotone.remember(left.f, left.violation)
                radius.expand(step.length, ratio, rejected=rejections > 0)
                steps.accepted(freely=not step.limited and not rejections)
                return Accepted(step, predicted, ratio)
            self.penalty.reject()
            radius.contract(step.length, ratio, eta)
        return None

    def _try(self, step: Step, predicted: float, penalty: float) -> float:
        """Evaluates the trial point, and returns the ratio of (4.15) to (4.13)."""
        current, point = self._current, self._current.point
        solved = self._steps.newton_length <= ZETA * self._radius.value
        if not current.try_step(self._steps.displacement(), eliminate=solved):
            return -math.inf
        actual = point.f - current.trial.f + penalty * self._steps.progress_at(current.trial)
        if actual > VERY_SUCCESSFUL * predicted > 0:
            return actual / predicted
        leeway = 0.0 if step.limited else self.nonmonotone.leeway(point.f, point.violation, penalty)
        return self.nonmonotone.ratio(actual, predicted, current.noise(point.f, penalty), leeway)

    def _suspects_maratos(self, step: Step) -> bool:
        current = self._current
        if not current.finite:
            return False
        if self._settings.eager_correction:
            return current.nlp.m > 0 and self._steps.progress_at(current.trial) < step.progress
        inside = _INSIDE * ZETA * self._radius.value
        return step.normal <= min(inside, _NEARLY_TANGENTIAL * step.tangential)

    def _correct(self, step: Step) -> bool:
        """Adds the second-order correction, and tells whether the result is worth trying."""
        length = self._steps.correct(self._current.trial.c)
        return not self._settings.eager_correction or length <= _LONGEST_CORRECTION * step.length

    def persist(self, archive: Archive) -> None:
        for part in (self.penalty, self.nonmonotone, self._steps):
            part.persist(archive)
