"""The course of a solve: legs of methods and of restoration, until one ends it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.solver.leg import Leg, UnusableStart
from ptr.solver.plan import RESTORATION, Attempt, plan
from ptr.solver.saddle import leave_saddle
from ptr.solver.stopping import StoppingTest

_RESTORATIONS, _SADDLES, _POLISHING, _LARGEST_CHECKED = 6, 5, 3, 5000
_LEAST_SHARE = 300
_COLD, _NEAR, _WARM = 1e-2, 1e-3, 1e-6
_FAILURES = (Status.STALLED, Status.INFEASIBLE, Status.EVALUATION_ERROR)


@dataclass
class CourseState:
    """Attributes:
    attempt: The place in the plan.
    began: The iteration at which this attempt began.
    push: How far inside its bounds this leg began.
    mark, marked: The violation to beat, and the iteration that set it.
    best_rank: Orders the points seen: converged, then feasible, then by violation.
    least_misfit: The least violation that restoration has shown to be a local minimum.
    """

    iteration: int = 0
    attempt: int = 0
    began: int = 0
    method: str = ""
    hessian: str = ""
    push: float = _COLD
    mark: float = math.inf
    marked: int = 0
    restorations: int = 0
    saddles: int = 0
    polishing: int = 0
    entry_misfit: float = 0.0
    best_rank: list[float] = field(default_factory=lambda: [math.inf, math.inf])
    best_by: list[str] = field(default_factory=lambda: ["", ""])
    least_misfit: float = math.inf


class Course(Owner):
    """Attributes:
    best_x, best_y: The best point so far.
    verdict: On the current leg's point.
    """

    def __init__(self, user: Evaluator) -> None:
        self.user, self.run = user, user.run
        self.state, self.test = CourseState(), self.keep(StoppingTest(user))
        self._start, self._origin, self.best_x = (self.like(user.variables) for _ in range(3))
        self.best_y = self.like(user.rows)
        self._leg: Leg | None = None
        self._plan = plan(user)
        self.at_best = False

    @property
    def leg(self) -> Leg:
        assert self._leg is not None
        return self._leg

    def begin(self, start: PETSc.Vec, multipliers: PETSc.Vec | None) -> None:
        start.copy(self._start)
        if self.run.options.method == "auto":
            self.run.note(f"auto chose {self._plan[0].method}")
        self._open(self._plan[0], start, multipliers)

    def follow(self, observe: Callable[["Course"], Status | None]) -> Status:
        """`observe` sees every iteration, and may end the solve."""
        status = self._limit(observe(self))
        while status is None:
            ending = self._ending()
            if ending is None:
                ending = self.leg.iterate(self.verdict)
                self.state.iteration += 1
                self._judge()
                if ending is not None and (self.verdict.converged or self.state.polishing):
                    ending = Status.CONVERGED
                if ending is not None:
                    status = self._go_on(ending)
                stop = observe(self)
                status = status or self._limit(stop)
            else:
                status = self._go_on(ending)
        return status

    def _limit(self, stop: Status | None) -> Status | None:
        if stop is None and self.state.iteration >= self.run.options.max_it:
            stop = Status.ITERATION_LIMIT
        return Status.CONVERGED if stop and self.verdict.converged else stop

    def _ending(self) -> Status | None:
        """Whether the current point ends its leg."""
        verdict, state, options = self.verdict, self.state, self.run.options
        if verdict.converged or state.polishing:
            # A few more steps are worth it while the violation still shows in the objective.
            finished = verdict.converged and verdict.effect <= verdict.gap
            state.polishing += 1
            return Status.CONVERGED if finished or state.polishing > _POLISHING else None
        if verdict.objective < options.objective_limit:
            # So far out, rounding alone violates the constraints.
            size = self.leg.point.x.norm(PETSc.NormType.INFINITY)
            rounding = 1e-12 * size if state.best_rank[0] < 2 else 0.0
            feasible = verdict.violation <= max(rounding, options.feasibility_tol or options.tol)
            if feasible or state.method != RESTORATION:
                return Status.UNBOUNDED if feasible else Status.STALLED
        if state.method == RESTORATION and self._restored():
            return Status.STALLED
        if verdict.feasible or verdict.misfit < 0.95 * state.mark:
            state.mark = math.inf if verdict.feasible else verdict.misfit
            state.marked = state.iteration
        if (
            state.method != RESTORATION
            and state.iteration - state.marked > self.leg.method.patience
        ):
            return Status.STALLED
        if state.saddles and state.iteration - state.began >= _LEAST_SHARE:
            return Status.CONVERGED  # at the saddle, as nothing better has come of leaving it
        later = len(self._plan) - 1 - state.attempt
        if later and state.iteration - state.began >= max(options.max_it / 6, _LEAST_SHARE):
            return Status.ITERATION_LIMIT
        return None

    def _go_on(self, ending: Status) -> Status | None:
        """Opens the next leg, or returns the status of the whole solve."""
        try:
            if ending is Status.CONVERGED:
                return None if self._leave_saddle() else ending
            if ending is Status.UNBOUNDED or self.state.best_rank[0] == 0 or not self.leg.nlp.n:
                return ending
            if ending in _FAILURES and self._restore(ending):
                return None
            return None if self._next_attempt(ending) else self._failure(ending)
        except UnusableStart:
            self.at_best = False
            return Status.EVALUATION_ERROR

    def _leave_saddle(self) -> bool:
        state, wanted = self.state, self.run.options.second_order
        cheap = self.user.n <= _LARGEST_CHECKED or self.leg.method.saw_saddle
        if wanted == "no" or (wanted == "auto" and not cheap) or self.user.constant_objective:
            return False
        if state.saddles >= _SADDLES or not self.at_best:
            return False
        if not leave_saddle(self.user, self.leg.point, self.test.y, self._origin):
            return False
        state.saddles, state.began = state.saddles + 1, state.iteration
        self.run.note("a saddle point was left along negative curvature")
        self._open(self._plan[state.attempt], self._origin, None, near=True)
        return True

    def _restore(self, ending: Status) -> bool:
        """Hands a stuck method's point to restoration, or a restored point back to the method."""
        state, verdict = self.state, self.verdict
        if state.method == RESTORATION:
            if ending is Status.INFEASIBLE:
                state.least_misfit = min(state.least_misfit, verdict.misfit)
            restored = self._restored()
            if restored:
                self._open(self._plan[state.attempt], self.leg.point.x, None, near=True)
            # `infeasible` must describe the point returned, which is the least violated one.
            elsewhere = state.best_rank[0] == 2 and state.best_rank[1] < 0.999 * state.least_misfit
            if (
                not restored
                and elsewhere
                and not self.at_best
                and state.restorations < _RESTORATIONS
            ):
                state.restorations = _RESTORATIONS
                self._open(Attempt(state.method, state.hessian), self.best_x, None)
                return True
            return restored
        if state.restorations >= _RESTORATIONS:
            return False
        state.restorations += 1
        if verdict.feasible:  # a fresh start forgets a collapsed radius or a spoilt Hessian
            if state.restorations > 1:
                return False
            self._open(self._plan[state.attempt], self.leg.point.x, None, near=True)
            return True
        attempt = Attempt(RESTORATION, "exact" if self.user.exact else "differences")
        self._open(attempt, self.leg.point.x, None)
        state.entry_misfit = self.verdict.misfit
        return True

    def _restored(self) -> bool:
        """The method's own steps are the faster ones, once they have been got going again."""
        verdict, state = self.verdict, self.state
        early = state.restorations <= 2 and verdict.misfit < 0.1 * state.entry_misfit
        return verdict.feasible or early

    def _next_attempt(self, ending: Status) -> bool:
        state = self.state
        if state.attempt + 1 == len(self._plan):
            return False
        last, following = self._plan[state.attempt : state.attempt + 2]
        hessian = f" with {following.hessian}" * (following.hessian != last.hessian)
        self.run.note(
            f"{last.method} ended with {ending} at iteration {state.iteration},"
            f" so auto tried {following.method}{hessian} from the start"
        )
        state.attempt, state.began, state.restorations = state.attempt + 1, state.iteration, 0
        self._open(following, self._start, None)
        return True

    def _failure(self, ending: Status) -> Status:
        """`infeasible` needs the best point to be one from which restoration found no way down."""
        kind, misfit = self.state.best_rank
        if kind == 2 and self.state.least_misfit <= misfit * (1 + 1e-6):
            return Status.INFEASIBLE
        return Status.STALLED if ending is Status.INFEASIBLE else ending

    def _open(
        self, attempt: Attempt, x: PETSc.Vec, y: PETSc.Vec | None, *, near: bool = False
    ) -> None:
        state = self.state
        if x is not self._origin:
            x.copy(self._origin)
        state.method, state.hessian = attempt.method, attempt.hessian
        state.polishing, state.mark = 0, math.inf
        state.push = _WARM if y is not None else _NEAR if near else _COLD
        self._build()
        self.leg.start(y)
        self._judge()

    def _build(self) -> None:
        self.release(self._leg)
        self._leg = self.keep(Leg(self.user, Attempt(self.state.method, self.state.hessian)))
        self._leg.open(self._origin, self.state.push)

    def _judge(self) -> None:
        state = self.state
        verdict = self.verdict = self.leg.judge(self.test)
        kind = 0 if verdict.converged else 1 if verdict.feasible else 2
        rank = [kind, verdict.misfit if kind == 2 else verdict.objective + 2 * verdict.effect]
        self.at_best = rank <= state.best_rank
        if self.at_best:
            state.best_rank = rank
            state.best_by = [self._plan[state.attempt].method, self.leg.method.backend]
            self.leg.point.x.copy(self.best_x)
            self.test.y.copy(self.best_y)

    def persist(self, archive: Archive) -> None:
        """All that is needed to build the leg. The leg's own state goes by `Method.persist`."""
        archive.fields("course", self.state)
        archive.fields("scales", self.test.scales)
        for name in ("_start", "_origin", "best_x", "best_y"):
            archive.vector(name.lstrip("_"), getattr(self, name))
        if archive.loading:
            self._build()

    def resume(self) -> bool:
        """After the method's state is loaded. Tells whether its point can be evaluated."""
        nlp, method = self.leg.nlp, self.leg.method
        if not (nlp.evaluate(method.point) and nlp.differentiate(method.point)):
            return False
        method.resume()
        self._judge()
        return True
