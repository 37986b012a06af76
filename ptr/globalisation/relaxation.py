"""Constraint relaxation: aiming at the present c in place of zero.

Where no multipliers exist, their estimates blow up as c vanishes, and no point passes the stopping
test. The problem with a small c in place of zero does have multipliers. So once the violation is
within the tolerance and the estimates are blowing up, steps keep c as it is.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.runtime.archive import Archive

_FEASIBLE = 0.3  # of the violation allowed, which leaves room for later steps to drift
_GROWING = 1.1  # converging multipliers change by less than this in an iteration
_HUGE = 100  # times the gradient, which well-posed multipliers are about as large as


@dataclass
class _State:
    active: bool = False
    multipliers: float = math.inf


class ConstraintRelaxation:
    def __init__(self, *, enabled: bool) -> None:
        self._enabled, self._state = enabled, _State()

    @property
    def active(self) -> bool:
        return self._state.active

    def update(self, point: Point, y: PETSc.Vec, infeasibility: float) -> None:
        """Before each step. `infeasibility` is a multiple of what is allowed. Collective."""
        state, norm = self._state, PETSc.NormType.INFINITY
        before, state.multipliers = state.multipliers, y.norm(norm)
        growing = state.active or state.multipliers > _GROWING * before
        state.active = (
            self._enabled
            and growing
            and infeasibility < _FEASIBLE
            and state.multipliers > _HUGE * max(1.0, point.g.norm(norm))
            and y.dot(point.c) >= 0  # otherwise this c tightens the constraints
        )

    def persist(self, archive: Archive) -> None:
        archive.fields("relaxation", self._state)
