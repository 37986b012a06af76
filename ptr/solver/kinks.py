"""Whether the solve of a piecewise problem has ended at a kink or a jump, and what follows.

There the derivatives are those of one piece, and say nothing of the others. So a point can pass the
stopping test though the objective falls right beside it, and a minimum can fail the test.
"""

import math

from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.sizes import TypicalSizes
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.solver.surroundings import Place, Surroundings

_LINEAR = 0.4  # of a fall, at half the distance: a kink keeps a half, and curvature a quarter
_ADVICE = "ptr needs smooth functions. Replace each abs, min or max by a variable and constraints"


class KinkCheck(Owner):
    """It does nothing for a smooth problem. Every call is collective, and overwrites the Jacobian.

    Attributes:
        applies: Whether a solution has to be checked.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes, start: PETSc.Vec) -> None:
        self._user, self._sizes, self._start = user, sizes, start
        self.applies = user.problem._piecewise and not user.constant_objective
        self._to_beat = math.inf  # just below the objective at the last kink that was left
        self._searched: PETSc.Vec | None = None
        self._refuted = False  # whether a point beside that one is lower, and as feasible

    def leave(self, point: Point, y: PETSc.Vec, out: PETSc.Vec) -> bool:
        """Whether to go on from `out`, since the Lagrangian falls beyond a kink at this solution.

        The constraints may forbid that way. Then the solve comes back, and is not sent again.
        """
        with Owner() as owner:
            near = Surroundings(self._user, self._sizes, self._start, point, y, owner)
            if not self._search(near, out) or point.f >= self._to_beat:
                return False
        self._to_beat = point.f - near.least_fall
        return True

    def review(self, point: Point, y: PETSc.Vec, status: Status) -> Status:
        """The status of the point last differentiated. A note names any kink that explains it."""
        converged = status is Status.CONVERGED
        wanted = self.applies if converged else self._user.problem._piecewise
        if not wanted or status is Status.UNBOUNDED:
            return status
        with Owner() as owner:
            near = Surroundings(self._user, self._sizes, self._start, point, y, owner)
            if converged and (self._searched is None or not self._searched.equal(point.x)):
                self._search(near, owner.new_vector(point.x))
            if converged and not self._refuted:
                return status
            status = Status.STALLED if converged else status
            if (place := near.find_kink()) or status is Status.STALLED:
                self._note(place)
        return status

    def _search(self, near: Surroundings, out: PETSc.Vec) -> bool:
        if self._searched is None:
            self._searched = self.new_vector(out)
        near.point.x.copy(self._searched)
        found = self._refuted = False
        for direction in near.descents():
            if (fall := near.fall()) <= near.least_fall:
                continue
            self._refuted = near.is_better()
            if self._refuted or (not found and near.fall(direction / 2) >= _LINEAR * fall):
                near.follow(direction, out)
                found = True
            if self._refuted:
                break
        return found

    def _note(self, place: Place | None) -> None:
        (row, variable), name = place or (None, None), self._user.problem._name_kink
        what, advice = name(row, variable) if name else ("", _ADVICE)
        kink = "a kink or jump" + f" of {what}" * bool(what)
        if place is None:
            self._user.run.note(f"{kink} may have stopped the solve. {advice}")
            return
        function = f"constraint {row}" if row else "the objective"
        at = f", at {variable}" * bool(variable)
        self._user.run.note(f"the solve ended at {kink} in {function}{at}. {advice}")
