"""The line search of Waltz, Morales, Nocedal and Orban, section 3.2."""

import math
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from ptr.globalisation.filter import Filter
from ptr.globalisation.iterate import Iterate
from ptr.runtime.vectors import dots

_ETA, _CUT = 1e-8, 0.5  # the paper's Armijo constant and backtracking factor
_MARGIN = 1e-5  # the filter margin of Waechter and Biegler
_STEEPEST_RISE = 100  # of |f|: no gain in feasibility is worth more, as Newton returns so slowly
# A step that promises this many times the violation's worth is one for the objective, which must
# then fall. Otherwise Newton's overshoots on a flat function pass as gains in feasibility.
_SWITCH = 10
_FAIR_GAIN = 0.4  # of the slope's promise: a parabola gains 0.5 at its minimiser, and less beyond


@dataclass(frozen=True)
class LineSearchSettings:
    """Attributes:
    backtracks: The most shorter steps to try.
    dominance: Whether a step also passes by lowering the violation or the objective alone. No
        penalty can then make the test too strict. A filter of the points so left stops cycles.
    eager_correction: Whether any rise in the violation calls for the second-order correction.
        The paper's trigger is that the objective did not rise. A correction that reverses the
        step is then dropped.
    refinement: Whether a step for the objective, once cut, is cut on while that pays.
    """

    backtracks: int = 10
    dominance: bool = True
    eager_correction: bool = True
    refinement: bool = True


class Direction(Protocol):
    """A step `d`, of which the bounds allow the fraction `primal`."""

    d: PETSc.Vec
    primal: float

    def correct(self, c: PETSc.Vec) -> bool: ...

    def undo_correction(self) -> None: ...


class LineSearch:
    """Backtracks on objective + penalty |c|. Every call is collective."""

    def __init__(self, current: Iterate, settings: LineSearchSettings) -> None:
        self._current, self._settings = current, settings
        self.filter = Filter()

    def search(
        self,
        step: Direction,
        slope: float,
        penalty: float,
        reach: float,
        *,
        whole: bool = False,
        error: float = 0.0,
    ) -> float | None:
        """The step length, with the trial point evaluated there, or None if there is none.

        `slope` is the merit function's (3.15). The first backtrack goes no further than `reach`.
        With `whole`, there is none. `error` is what an inexact step may add to the merit.
        """
        current, point = self._current, self._current.point
        merit = point.f + penalty * point.violation + current.noise(point.f, penalty) + error
        rate, alpha = _ETA * step.primal * min(slope, 0.0), 1.0
        worth = max(penalty, current.y.norm()) * point.violation
        may_rise = -slope <= _SWITCH * worth
        for backtracks in range(1 if whole else 1 + self._settings.backtracks):
            if (value := self._try(step, alpha, penalty)) <= merit + alpha * rate:  # (3.17)
                if (
                    (backtracks or step.primal < 1)
                    and self._settings.refinement
                    and not whole
                    and not may_rise
                ):
                    return self._refine(step, alpha, penalty, value, merit, slope)
                return alpha
            if self._dominates(may_rise=may_rise):
                self.filter.add(point.violation, point.f)
                return alpha
            if not backtracks and self._calls_for_correction():
                corrected = step.correct(current.trial.c) and not self._reverses(step)
                if corrected and self._try(step, 1.0, penalty) < merit:
                    return 1.0  # (3.18)
                step.undo_correction()
            alpha *= _CUT if backtracks else min(_CUT, reach / (step.d.norm() or 1.0))
        return None

    def _refine(
        self, step: Direction, alpha: float, penalty: float, value: float, old: float, slope: float
    ) -> float:
        """Goes on halving a length that gains too little, while the merit falls from `value`.

        The first length that passes may land as far beyond the minimiser as it began before it.
        On a function like sqrt(1 + x^2), the next Newton step is then no better.
        """
        while old - value < -_FAIR_GAIN * alpha * step.primal * slope:
            if not (shorter := self._try(step, _CUT * alpha, penalty)) < value:
                self._try(step, alpha, penalty)
                break
            alpha, value = _CUT * alpha, shorter
        return alpha

    def _try(self, step: Direction, alpha: float, penalty: float) -> float:
        """The merit function at the trial point."""
        if not self._current.try_step(step.d, alpha * step.primal, eliminate=True):
            return math.inf
        return self._current.trial.f + penalty * self._current.trial.violation

    def _reverses(self, step: Direction) -> bool:
        """Whether the corrected step points away from the trial point.

        It is then no second-order term, and may land near another, worse solution.
        """
        if not self._settings.eager_correction:
            return False
        ahead, here = dots((step.d, self._current.trial.x), (step.d, self._current.point.x))
        return bool(ahead < here)

    def _dominates(self, *, may_rise: bool) -> bool:
        point, trial = self._current.point, self._current.trial
        old, new = point.violation, trial.violation
        lower = trial.f < point.f - _MARGIN * old and new < max(1.0, old)
        tame = trial.f < point.f + may_rise * _STEEPEST_RISE * max(1.0, abs(point.f))
        better = lower or (new < (1 - _MARGIN) * old and tame)
        fresh = self.filter.accepts(new, trial.f)
        return self._settings.dominance and self._current.finite and better and fresh

    def _calls_for_correction(self) -> bool:
        point, trial = self._current.point, self._current.trial
        if self._settings.eager_correction:
            return self._current.finite and trial.violation > point.violation
        return self._current.finite and trial.f <= point.f
