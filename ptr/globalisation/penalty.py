"""Rules for the penalty of the merit function f + penalty |c|."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.runtime.archive import Archive
from ptr.steps.composite.step import ZETA, Step

# Lalee, Nocedal and Plantenga, (4.14) and Algorithm 4.2.
_MARGIN = 0.1
_JUMP, _EXTRAPOLATION, _RECENT_REJECTION = 5, 25, 2
_NEARLY_FEASIBLE, _SHORT_NORMAL_STEP = 1e4, 10  # a multiple of the tolerance, a divisor

_OBJECTIVE_SHARE = 0.7  # of the penalty term's predicted reduction, the most that f may use up
ABOVE = 1.1  # a penalty is exact only strictly above the multipliers' norm
_DEAD_BAND = 3  # smaller falls are ignored, since they could cycle
_FASTEST_FALL, _SMALLEST = 1e-3, 1e-100

_RHO = 0.1  # Waltz, Morales, Nocedal and Orban, (3.12)
_LINE_SEARCH_FALL, _LINE_SEARCH_FLOOR = 0.1, 1e-8


@dataclass
class _State:
    """Beside the value, what Heuristic II remembers from before the last accepted step."""

    value: float = 1.0
    previous: float = 1.0
    violation: float = math.inf
    steps_since_rejection: int = _RECENT_REJECTION


class Penalty:
    """A rule only proposes a penalty for a step. It is kept if the step is accepted.

    Settings:
        rule: For composite steps, a value of the option `penalty_rule`.
        tol: The stopping tolerance, by which Heuristic II tells near feasibility.
    """

    def __init__(self, rule: str, tol: float) -> None:
        self._rule, self._tol, self._state = rule, tol, _State()

    @property
    def value(self) -> float:
        return self._state.value

    def set(self, value: float) -> None:
        self._state.value = value

    def start(self, y: PETSc.Vec, gradient: PETSc.Vec) -> None:
        """The paper's rules start from 1. Collective."""
        if self._rule == "adaptive":
            self.set(y.norm() or gradient.norm() or 1.0)

    def accept(self, value: float, violation: float) -> None:
        """For a composite step that leaves a point with this violation."""
        state = self._state
        state.previous, state.value, state.violation = state.value, value, violation
        state.steps_since_rejection += 1

    def reject(self) -> None:
        self._state.steps_since_rejection = 0

    def for_composite_step(self, step: Step, point: Point, radius: float, y_norm: float) -> float:
        """Collective."""
        if self._rule == "adaptive":
            return self._adaptive(step, y_norm)
        least = _MARGIN + step.change / step.progress if step.progress > 0 else 0.0  # (4.14)
        if self._rule == "simple":
            return max(self.value, least)
        return self._heuristic(least, step.normal / radius, point, y_norm)

    def _adaptive(self, step: Step, y_norm: float) -> float:
        """Follows the multipliers' norm down as well as up, since a penalty left large by a poor
        start ties every later step to the constraints' curvature."""
        needed = step.change / (_OBJECTIVE_SHARE * step.progress) if step.progress > 0 else 0.0
        old, wanted = self.value, max(needed, ABOVE * y_norm)
        if wanted < old < _DEAD_BAND * wanted:
            return old
        return max(wanted, math.sqrt(old * wanted), _FASTEST_FALL * old, _SMALLEST)

    def _heuristic(self, least: float, normal_share: float, point: Point, y_norm: float) -> float:
        """Heuristic II, Algorithm 4.2."""
        state, old, new = self._state, self.value, max(self.value, least)
        rising = state.previous < old < new < _JUMP * old
        slow = point.violation > state.violation / _JUMP
        if rising and slow and state.steps_since_rejection < _RECENT_REJECTION:
            return min(_JUMP * old, new + _EXTRAPOLATION * (new - state.previous))
        near = point.c.norm(PETSc.NormType.INFINITY) < _NEARLY_FEASIBLE * self._tol
        if new == old and near and normal_share < ZETA / _SHORT_NORMAL_STEP:
            return max(1.0, least, y_norm)
        return new

    def for_line_search(self, change: float, progress: float, *, may_fall: bool) -> float:
        """Waltz, Morales, Nocedal and Orban, (3.13) and (3.14). Theirs never falls."""
        needed = change / ((1 - _RHO) * progress) if progress > 0 else 0.0
        if may_fall:
            return max(ABOVE * needed, _LINE_SEARCH_FALL * self.value, _LINE_SEARCH_FLOOR)
        return self.value if self.value >= needed else needed + 1

    def persist(self, archive: Archive) -> None:
        archive.fields("penalty", self._state)
