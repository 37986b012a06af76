"""When a leg ends, though its method could go on."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.runtime.status import Status
from ptr.solver.best import Best
from ptr.solver.phase import Leg
from ptr.solver.stopping import Verdict

_POLISHING = 3


@dataclass
class Endings:
    """The state of one leg's tests.

    Attributes:
        polishing: Iterations since the stopping test first passed.
        mark, waited: The violation to beat, and the iterations spent on that.
    """

    polishing: int = 0
    mark: float = math.inf
    waited: int = 0

    def check(self, leg: Leg, verdict: Verdict, best: Best) -> Status | None:
        """Called once before each iteration."""
        options = leg.nlp.run.options
        if verdict.converged or self.polishing:
            # A few more steps are worth it while the violation still shows in the objective.
            finished = verdict.converged and verdict.effect <= verdict.gap
            self.polishing += 1
            return Status.CONVERGED if finished or self.polishing > _POLISHING else None
        if verdict.objective < options.objective_limit:
            # So far out, rounding alone violates constraints that were once satisfied.
            size = 0.0 if best.misfit else leg.point.x.norm(PETSc.NormType.INFINITY)
            if verdict.violation <= max(1e-12 * size, options.feasibility_tol or options.tol):
                return Status.UNBOUNDED
            if not leg.restoring:
                return Status.STALLED
        self.waited += 1
        if verdict.feasible or verdict.misfit < 0.95 * self.mark:
            self.mark, self.waited = math.inf if verdict.feasible else verdict.misfit, 0
        return Status.STALLED if self.waited > leg.method.patience else None
