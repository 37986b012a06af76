"""The course of a solve: legs of methods and of restoration, until one ends it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import anywhere
from ptr.solver.best import Best
from ptr.solver.ending import Endings
from ptr.solver.phase import Leg, UnusableStart
from ptr.solver.plan import RESTORATION, Attempt, plan
from ptr.solver.saddle import leave_saddle
from ptr.solver.stopping import StoppingTest

_RESTORATIONS, _SADDLES, _LARGEST_CHECKED, _LEAST_SHARE = 6, 5, 5000, 300
_COLD, _NEAR, _WARM = 1e-2, 1e-3, 1e-6


@dataclass
class CourseState:
    """Attributes:
    attempt, began: The place in the plan, and the iteration at which that attempt began.
    method, hessian, push: This leg's, with how far inside its bounds it began.
    entry_misfit: The violation at which restoration began.
    least_misfit: The least violation that restoration has shown to be a local minimum.
    """

    iteration: int = 0
    attempt: int = 0
    began: int = 0
    method: str = ""
    hessian: str = ""
    push: float = _COLD
    restorations: int = 0
    saddles: int = 0
    entry_misfit: float = 0.0
    least_misfit: float = math.inf


class Course(Owner):
    """`verdict` is on the point of the current `leg`. Every call is collective."""

    leg: Leg

    def __init__(self, user: Evaluator) -> None:
        self.user, self.run, self._plan = user, user.run, plan(user)
        self.state, self.endings = CourseState(), Endings()
        self.test, self.best = self.keep(StoppingTest(user)), self.keep(Best(user))
        self._start, self._origin = self.new_vector(user.variables), self.new_vector(user.variables)

    def begin(self, start: PETSc.Vec, multipliers: PETSc.Vec | None) -> None:
        start.copy(self._start)
        if self.run.options.method == "auto":
            self.run.note(f"auto chose {self._plan[0].method}")
        self._open(self._plan[0], start, _COLD if multipliers is None else _WARM, multipliers)

    def follow(self, observe: Callable[["Course"], Status | None]) -> Status:
        """`observe` sees every iteration, and may end the solve."""
        status = self._limit(observe(self))
        while status is None:
            ending = self.endings.check(self.leg, self.verdict, self.best) or self._handover()
            if ending is not None:
                status = self._go_on(ending)
                continue
            ending = self.leg.iterate(self.verdict)
            self.state.iteration += 1
            self._judge()
            if ending is not None:
                solved = self.verdict.converged or self.endings.polishing
                status = self._go_on(Status.CONVERGED if solved else ending)
            stop = observe(self)
            status = status or self._limit(stop)
        return status

    def _limit(self, stop: Status | None) -> Status | None:
        exhausted = self.state.iteration >= self.run.options.max_it
        return stop or (Status.ITERATION_LIMIT if exhausted else None)

    def _handover(self) -> Status | None:
        """Whether the plan has a better use for the next iterations."""
        state = self.state
        spent = state.iteration - state.began
        if self.leg.restoring and self._restored():
            return Status.STALLED
        if state.saddles and spent >= _LEAST_SHARE:
            return Status.ITERATION_LIMIT
        last = state.attempt + 1 == len(self._plan)
        share = max(self.run.options.max_it / 6, _LEAST_SHARE)
        return Status.ITERATION_LIMIT if spent >= share and not last else None

    def _go_on(self, ending: Status) -> Status | None:
        """Opens the next leg, or returns the status of the whole solve."""
        try:
            if ending is Status.CONVERGED:
                return None if self._leave_saddle() else ending
            if ending is Status.UNBOUNDED or self.best.converged or not self.leg.nlp.n:
                return ending
            if ending is not Status.ITERATION_LIMIT:
                carry_on = self._after_restoration if self.leg.restoring else self._after_method
                if carry_on(ending):
                    return None
            return None if self._next_attempt(ending) else self._failure(ending)
        except UnusableStart:
            self.best.is_current = False  # the Jacobian is no longer that of the leg's point
            return Status.EVALUATION_ERROR

    def _leave_saddle(self) -> bool:
        state, wanted = self.state, self.run.options.second_order
        cheap = self.user.n <= _LARGEST_CHECKED or self.leg.method.saw_saddle
        if wanted == "no" or (wanted == "auto" and not cheap) or self.user.constant_objective:
            return False
        if state.saddles >= _SADDLES or not self.best.is_current:
            return False
        with Owner() as owner:
            lower = owner.new_vector(self._origin)
            if not leave_saddle(self.user, self.leg.point, self.test.y, lower):
                return False
            state.saddles, state.began = state.saddles + 1, state.iteration
            self.run.note("a saddle point was left along negative curvature")
            return self._open(self._plan[state.attempt], lower, _NEAR)

    def _after_method(self, ending: Status) -> bool:
        state = self.state
        state.restorations += 1
        if self.verdict.feasible:  # a fresh start forgets a collapsed radius or a spoilt Hessian
            return state.restorations == 1 and self._open(self.leg.attempt, self.leg.point.x, _NEAR)
        return state.restorations <= _RESTORATIONS and self._restore(self.leg.point.x)

    def _after_restoration(self, ending: Status) -> bool:
        state = self.state
        if ending is Status.INFEASIBLE:
            state.least_misfit = min(state.least_misfit, self.verdict.misfit)
        if self._restored():
            return self._open(self._plan[state.attempt], self.leg.point.x, _NEAR)
        # `infeasible` must describe the point returned, which is the least violated one.
        elsewhere = 0 < self.best.misfit < 0.999 * state.least_misfit and not self.best.is_current
        if not elsewhere or state.restorations > _RESTORATIONS:
            return False
        state.restorations = _RESTORATIONS + 1
        return self._restore(self.best.x)

    def _restore(self, x: PETSc.Vec) -> bool:
        self._open(Attempt(RESTORATION, "exact" if self.user.exact else "differences"), x, _COLD)
        self.state.entry_misfit = self.verdict.misfit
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
        return self._open(following, self._start, _COLD)

    def _failure(self, ending: Status) -> Status:
        """`infeasible` needs the best point to be one from which restoration found no way down."""
        if self.best.misfit and self.state.least_misfit <= self.best.misfit * (1 + 1e-6):
            return Status.INFEASIBLE
        return Status.STALLED if ending is Status.INFEASIBLE else ending

    def _open(
        self, attempt: Attempt, x: PETSc.Vec, push: float, y: PETSc.Vec | None = None
    ) -> bool:
        previous = getattr(self, "leg", None)
        self.leg = self.keep(Leg(self.user, attempt, x, push))
        x.copy(self._origin)
        self.release(previous)
        self.state.method, self.state.hessian = attempt.method, attempt.hessian
        self.state.push, self.endings = push, Endings()
        self.leg.start(y)
        self._judge()
        return True

    def _judge(self) -> None:
        leg, method = self.leg, self._plan[self.state.attempt].method
        self.verdict = leg.judge(self.test)
        self.best.offer(self.verdict, leg.point.x, self.test.y, method, leg.method.backend)

    def persist(self, archive: Archive) -> None:
        """A leg is built again from its origin, which fixes its scaling, before it is loaded."""
        state = self.state
        for name, part in (
            ("course", state),
            ("endings", self.endings),
            ("scales", self.test.scales),
        ):
            archive.fields(name, part)
        archive.vector("start", self._start)
        archive.vector("origin", self._origin)
        self.best.persist(archive)
        if archive.loading:
            attempt = Attempt(state.method, state.hessian)
            self.leg = self.keep(Leg(self.user, attempt, self._origin, state.push))
        self.leg.method.persist(archive)

    def resume(self) -> bool:
        """After loading. Tells whether the point can be evaluated."""
        nlp, method = self.leg.nlp, self.leg.method
        x = method.point.x.array_r
        if anywhere(self.run.comm, nlp.bounds is not None and nlp.bounds.clip(x) != x):
            return False
        if not (nlp.evaluate(method.point) and nlp.differentiate(method.point)):
            return False
        method.resume()
        self._judge()
        return True
