"""The best point that a solve has seen."""

import math
from dataclasses import dataclass, replace

from petsc4py import PETSc

from ptr.model.nlp import Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.solver.stopping import Verdict

_CONVERGED, _FEASIBLE, _INFEASIBLE, _NOTHING = range(4)


@dataclass
class _Rank:
    kind: int = _NOTHING
    value: float = math.inf
    method: str = ""
    backend: str = ""
    saddle: bool = False


class Best(Owner):
    """Converged points come first, then feasible ones by objective, then the rest by violation.

    A saddle loses its place to the first feasible point that is measurably lower.

    Attributes:
        is_current: Whether the point last offered is the best.
    """

    def __init__(self, user: Nlp) -> None:
        self.x, self.y, self.rank = (
            self.new_vector(user.variables),
            self.new_vector(user.rows),
            _Rank(),
        )
        self._user, self.is_current = user, False

    def offer(
        self, verdict: Verdict, x: PETSc.Vec, y: PETSc.Vec, method: str, backend: str
    ) -> None:
        kind = _CONVERGED if verdict.converged else _FEASIBLE if verdict.feasible else _INFEASIBLE
        # An objective that is low only through the violation does not count as lower.
        value = verdict.objective + 2 * verdict.effect if verdict.feasible else verdict.violation
        below = self.rank.saddle and verdict.feasible and value < self.rank.value - verdict.gap
        self.is_current = below or (kind, value) <= (self.rank.kind, self.rank.value)
        if self.is_current:
            self.rank = _Rank(kind, value, method, backend)
            x.copy(self.x)
            y.copy(self.y)

    def differentiated(self, owner: Owner) -> Point:
        """The best point with its values and derivatives, which replace the current point's."""
        point = self._user.new_point(owner)
        self.x.copy(point.x)
        self._user.evaluate(point)
        self._user.differentiate(point)
        return point

    def leave(self) -> None:
        """Says that the derivatives are no longer those of the point last offered."""
        self.is_current = False

    def doubt(self) -> None:
        """Says that the objective curves down from it."""
        self.rank = replace(self.rank, saddle=True)

    def forget(self) -> None:
        self.rank = _Rank()

    @property
    def converged(self) -> bool:
        return self.rank.kind == _CONVERGED

    @property
    def violation(self) -> float:
        """The 2-norm of its violation, or zero if it is feasible."""
        return self.rank.value if self.rank.kind >= _INFEASIBLE else 0.0

    def persist(self, archive: Archive) -> None:
        archive.fields("best", self.rank)
        archive.vector("best.x", self.x)
        archive.vector("best.y", self.y)
