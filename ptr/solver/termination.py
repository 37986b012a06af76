"""When a phase ends, though its method could go on."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.runtime.archive import Archive
from ptr.runtime.options import Options
from ptr.solver.stopping import Verdict
from ptr.solver.transitions import Event

_POLISHING = 3  # Newton steps after the test has passed: more would add no digit
_NEARER = 0.95  # the share of the violation to get below, for that to count as progress
_MORE_OPTIMAL = 0.5  # the same for the optimality error, which may lead while the violation waits
_FAR_OUT = 1e-12  # of |x|: the violation that rounding alone gives constraints that once held
_RESOLVED = 1e3  # times the error allowed in f: a smaller |f| may be its terms' rounding error


@dataclass
class _State:
    """Attributes:
    polishing: Iterations since the stopping test first passed.
    mark, optimality, waited: The violation and the optimality error to beat, and the iterations
        spent on that.
    """

    polishing: int = 0
    mark: float = math.inf
    optimality: float = math.inf
    waited: int = 0


class Termination:
    """`patience` is the iterations that a phase may take without getting nearer to a solution."""

    def __init__(self, options: Options, patience: float, *, restoring: bool) -> None:
        self._options, self._patience, self._restoring = options, patience, restoring
        self._state = _State()

    @property
    def polishing(self) -> bool:
        """Whether the stopping test has passed, so that further steps only improve on that."""
        return self._state.polishing > 0

    @property
    def stagnant(self) -> bool:
        """Whether more iterations have got no nearer than Newton's method needs to finish."""
        return self._state.waited > _POLISHING

    def record(self, verdict: Verdict) -> None:
        """Once before each iteration."""
        state = self._state
        state.polishing += verdict.converged or self.polishing
        state.waited += 1
        if verdict.feasible or verdict.violation < _NEARER * state.mark:
            state.mark, state.waited = math.inf if verdict.feasible else verdict.violation, 0
            state.optimality = verdict.optimality
        elif not self._restoring and verdict.optimality < _MORE_OPTIMAL * state.optimality:
            state.optimality, state.waited = verdict.optimality, 0

    def event(self, verdict: Verdict, x: PETSc.Vec, *, was_feasible: bool) -> Event | None:
        """`was_feasible` tells whether any point so far was. Collective."""
        options = self._options
        if self.polishing:
            # A few more steps are worth it while the violation still shows in the objective.
            finished = verdict.converged and verdict.effect <= verdict.gap
            return Event.CONVERGED if finished or self._state.polishing > _POLISHING else None
        if verdict.objective < options.objective_limit:
            rounding = _FAR_OUT * x.norm(PETSc.NormType.INFINITY) if was_feasible else 0.0
            holds = verdict.max_violation <= max(rounding, options.feasibility_tol or options.tol)
            if holds and max(abs(verdict.objective), 1.0) > _RESOLVED * verdict.gap:
                return Event.UNBOUNDED
            if not self._restoring:
                return Event.STALLED
        return Event.STALLED if self._state.waited > self._patience else None

    def forget_convergence(self) -> None:
        self._state.polishing = 0

    def persist(self, archive: Archive) -> None:
        archive.fields("termination", self._state)
