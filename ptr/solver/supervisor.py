"""The supervisor: it runs phases, and carries out the transitions between them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace

from petsc4py import PETSc

from ptr.linalg.backends.mumps import MumpsFailure
from ptr.linalg.structure import is_small
from ptr.methods.presets import RESTORATION
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.sizes import TypicalSizes
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.solver.best import Best
from ptr.solver.kinks import KinkCheck
from ptr.solver.phase import Phase
from ptr.solver.plan import Attempt, plan, suits_full_space
from ptr.solver.saddle import SaddleCheck
from ptr.solver.start import UnusableStart, fit_multipliers, locate
from ptr.solver.stopping import StoppingTest
from ptr.solver.transitions import (
    MOST_RESTORATIONS,
    STUCK,
    Event,
    Situation,
    State,
    Transition,
    choose,
)

# How far inside its bounds a phase starts: from a guess, from a point of ours, from a solution.
_COLD, _NEAR, _WARM = 1e-2, 1e-3, 1e-6
_NEARLY_SOLVED = 1e3  # times the errors allowed: a step or two end that, and a new phase would not
_MOST_RESCALINGS = 8  # upwards, in one attempt: enough to follow a variable from 1 to 1e24
_SHARES, _LEAST_SHARE = 6, 300  # an attempt's part of `max_it` leaves most for the last one
# The method's own steps are the faster ones, so the first restorations hand back early.
_EARLY_RESTORATIONS, _EARLY_REDUCTION = 2, 0.1
_LOWER, _SAME = 0.999, 1 + 1e-6  # violations closer than these belong to one local minimum


@dataclass
class _State:
    """Attributes:
    full_space: Whether the plan is that for a large PDE problem.
    attempt, began: The place in the plan, and the iteration at which that attempt began.
    method, hessian, push: This phase's, with how far inside its bounds it began.
    sized: Whether this phase is scaled by typical sizes. None from format version 1 is.
    perturbed, was_perturbed: Whether this phase has an offset, and whether this attempt had one.
    started: Whether this phase's method has begun. A limit may cut that short.
    solved_at_start: Whether the user's start passed the stopping test.
    setbacks: How often this attempt's method has been stuck.
    entry_violation: The violation at which restoration began.
    least_violation: The least violation that restoration has shown to be a local minimum.
    """

    iteration: int = 0
    full_space: bool = False
    attempt: int = 0
    began: int = 0
    method: str = ""
    hessian: str = ""
    push: float = _COLD
    started: bool = True
    solved_at_start: bool = False
    setbacks: int = 0
    saddles: int = 0
    rescalings: int = 0
    sized: bool = True
    perturbed: bool = False
    was_perturbed: bool = False
    entry_violation: float = 0.0
    least_violation: float = math.inf


class Supervisor(Owner):
    """`verdict` is on the point of the current `phase`. Every call is collective.

    `failure` says why the linear algebra cannot go on, if it cannot, and `resumable` whether the
    phase had got far enough by then to be saved.
    """

    phase: Phase
    failure = ""
    resumable = True

    def __init__(self, user: Evaluator) -> None:
        self.user, self.run, self._plan, self._state = user, user.run, plan(user), _State()
        # The stopping test may enlarge its sizes at any point. A phase keeps those it began with.
        self._sizes, self._phase_sizes = (self.keep(TypicalSizes(user)) for _ in range(2))
        self.test, self.best = self.keep(StoppingTest(user, self._sizes)), self.keep(Best(user))
        self._start, self._origin = self.new_vector(user.variables), self.new_vector(user.variables)
        self._saddles = SaddleCheck(user, self._sizes, self.best, self._start)
        self.kinks = self.keep(KinkCheck(user, self._sizes, self._start))

    @property
    def iteration(self) -> int:
        return self._state.iteration

    def begin(self, start: PETSc.Vec, multipliers: PETSc.Vec | None) -> None:
        state = self._state
        start.copy(self._start)
        self._sizes.guess(start)
        start.copy(self._origin)
        located = self._locate()
        state.full_space = suits_full_space(self.user, located[1])
        self._plan = plan(self.user, full_space=state.full_space)
        if self.run.options.method == "auto":
            self.run.note(f"auto chose {self._plan[0].method}")
        self._offer_start(located[1], multipliers)
        self._enter(self._plan[0], located, _COLD if multipliers is None else _WARM, multipliers)
        state.solved_at_start = self.best.converged

    def _offer_start(self, point: Point, multipliers: PETSc.Vec | None) -> None:
        """A phase may move the start inside the bounds, so it is judged before that."""
        user, test, method = self.user, self.test, self._plan[0].method
        if multipliers is not None:
            multipliers.copy(test.y)
        verdict = test.judge_afresh(point)
        self.best.offer(verdict, point.x, test.y, method, "none")
        small = user.assembled and user.m > 0 and is_small(user)
        if small and multipliers is None and verdict.feasible and not verdict.converged:
            fit_multipliers(user, self._sizes, point, test.y)
            if (verdict := test.judge(point)).converged:
                self.best.offer(verdict, point.x, test.y, method, "none")

    def supervise(self, observe: Callable[["Supervisor"], Status | None]) -> Status:
        """Runs the solve to its end. `observe` sees every iteration, and may end it."""
        status = self._limit(observe(self))
        while not (status or self.failure or self.run.limits.reached):
            before = self.iteration
            self.phase.termination.record(self.verdict)
            if event := self._event_before_iteration():
                status = self._handle(event)
                continue
            if stuck := self._iterate():
                status = self._handle(self._event_when_stuck(stuck))
            stop = observe(self) if self.iteration > before else None
            status = status or self._limit(stop)
        if self.failure and status is not Status.CONVERGED:
            status = Status.STALLED
        return self._conclude(status or self.run.limits.reached or Status.STALLED)

    def _conclude(self, status: Status) -> Status:
        """Whatever ended the solve, a point that passes both tests is a solution."""
        if status in (Status.CONVERGED, Status.UNBOUNDED) or not self.best.converged:
            return status
        if self.best.rank.saddle or (self._saddles.cut_short and self.run.limits.reached):
            return status
        with Owner() as owner:
            passed = not self._saddles.applies or self._is_minimum(owner.new_vector(self._origin))
        return Status.CONVERGED if passed else status

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """A limit ends the block and the solve. So does a failure that no fallback has caught."""
        try:
            with self.run.limits.interruptible():
                yield
        except MumpsFailure as failure:
            self.failure = str(failure)
            self.run.note(self.failure)

    def _iterate(self) -> Status | None:
        state, current, stuck = self._state, self.phase.method.current, None
        moves = current.moves
        with self._guarded():
            stuck = self.phase.iterate(self.verdict)
        if self.run.limits.reached and (current.moves == moves or not current.refresh()):
            return None
        state.iteration += 1
        # A method that is stuck at a feasible point may be held to scales that no longer fit.
        self._judge(afresh=stuck is not None and self.verdict.feasible)
        if stuck is Status.INFEASIBLE:
            state.least_violation = min(state.least_violation, self.verdict.violation)
        return stuck

    def _limit(self, stop: Status | None) -> Status | None:
        exhausted = self.iteration >= self.run.options.max_it
        return stop or (Status.ITERATION_LIMIT if exhausted else None)

    def _event_before_iteration(self) -> Event | None:
        state, phase, spent = self._state, self.phase, self.iteration - self._state.began
        was_feasible = not self.best.violation
        if event := phase.termination.event(self.verdict, phase.point.x, was_feasible=was_feasible):
            return event
        if state.solved_at_start and not (state.saddles or phase.termination.polishing):
            return Event.CONVERGED
        if self._is_restored():
            return Event.RESTORED
        if self.verdict.hidden:
            return Event.HIDDEN
        if self._is_outgrown():
            return Event.OUTGROWN
        if self._may_perturb() and phase.method.lacks_interior(stagnant=phase.termination.stagnant):
            return Event.NO_INTERIOR
        share = max(self.run.options.max_it / _SHARES, _LEAST_SHARE)
        # Below a saddle there is a first-order point to fall back on, so the search is short.
        share = _LEAST_SHARE if self.best.rank.saddle else share
        if (self.best.rank.saddle or self._attempts_left) and spent >= share:
            return Event.ITERATION_LIMIT
        return None

    def _event_when_stuck(self, status: Status) -> Event:
        if self.verdict.converged or self.phase.termination.polishing:
            return Event.CONVERGED
        return Event.RESTORED if self._is_restored() else Event.of(status)

    def _may_perturb(self) -> bool:
        options, verdict = self.run.options, self.verdict
        fresh = not (self._state.was_perturbed or self.phase.termination.polishing)
        violated = not verdict.feasible and verdict.max_violation > options.tol
        return fresh and violated and options.preset == "default"

    def _is_outgrown(self) -> bool:
        """Whether the sizes that scale this phase have proved far too small, or far too large."""
        state, sizes, phase = self._state, self._phase_sizes, self.phase
        if phase.termination.polishing or not (self.run.options.scaling and state.sized):
            return False
        if self.verdict.excess <= _NEARLY_SOLVED:
            return False
        if state.rescalings < _MOST_RESCALINGS and sizes.outgrown_by(self._sizes, phase.point.x):
            return True
        return self.verdict.far and sizes.dwarfs(self._sizes)

    def _is_restored(self) -> bool:
        verdict, state = self.verdict, self._state
        early = verdict.violation < _EARLY_REDUCTION * state.entry_violation
        enough = verdict.feasible or (early and state.setbacks <= _EARLY_RESTORATIONS)
        return self.phase.state is State.RESTORATION and enough

    @property
    def _attempts_left(self) -> bool:
        return self._state.attempt + 1 < len(self._plan)

    def _handle(self, event: Event) -> Status | None:
        """Opens the next phase, or returns the status of the whole solve."""
        self._state.setbacks += self.phase.state is State.OPTIMALITY and event in STUCK
        try:
            if event is Event.CONVERGED and self.kinks.applies and self._leave_kink():
                return None
            return self._apply(choose(self.phase.state, event, self._situation()), event)
        except UnusableStart:
            self.best.leave()  # the Jacobian is no longer that of the phase's point
            return Status.EVALUATION_ERROR

    def _situation(self) -> Situation:
        state, best = self._state, self.best
        lower = 0 < best.violation < _LOWER * state.least_violation
        return Situation(
            feasible=self.verdict.feasible,
            solved=best.converged,
            movable=self.phase.nlp.n > 0,
            may_be_saddle=self._saddles.applies and (best.is_current or not best.rank.saddle),
            setbacks=state.setbacks,
            better_start=lower and not best.is_current,
            attempts_left=self._attempts_left,
        )

    def _apply(self, transition: Transition, event: Event) -> Status | None:
        state = self._state
        match transition:
            case Transition.FINISH:
                return event.status
            case Transition.RETURN_SOLUTION:
                return Status.CONVERGED
            case Transition.GIVE_UP:
                if self.best.violation and state.least_violation <= _SAME * self.best.violation:
                    return Status.INFEASIBLE
                return Status.STALLED if event is Event.INFEASIBLE else event.status
            case Transition.CHECK_CURVATURE:
                return self._check_curvature()
            case Transition.RESTART_METHOD:
                self._open(self._plan[state.attempt], self.phase.point.x, _NEAR, resize=False)
            case Transition.RESCALE:
                state.rescalings += not self._phase_sizes.dwarfs(self._sizes)
                self._sizes.enlarge(self._sizes.at(self.phase.point.x))
                self._open(self.phase.attempt, self.phase.point.x, _NEAR, resize=False)
            case Transition.PERTURB:
                state.was_perturbed = True
                self.run.note(
                    "the constraints leave no room inside the bounds, so they were perturbed"
                )
                self._open(replace(self._plan[state.attempt], perturbed=True), self._start, _COLD)
            case Transition.RESTORE:
                self._restore(self.phase.point.x)
            case Transition.RESTORE_FROM_BEST:
                state.setbacks = MOST_RESTORATIONS + 1  # it is this attempt's last
                self._restore(self.best.x)
            case Transition.NEXT_ATTEMPT:
                self._next_attempt(event)
        return None

    def _check_curvature(self) -> Status | None:
        state = self._state
        with Owner() as owner:
            lower = owner.new_vector(self._origin)
            if self._is_minimum(lower):
                return Status.CONVERGED
            if not self._saddles.cut_short:
                state.saddles, state.began = state.saddles + 1, state.iteration
                self.best.doubt()
                self.run.note("a saddle point was left along negative curvature")
                self._open(self._plan[state.attempt], lower, _NEAR, resize=False)
        return None

    def _leave_kink(self) -> bool:
        """Starts the method again beyond a kink at the best point, if the objective falls there."""
        state, best = self._state, self.best
        with Owner() as owner:
            lower = owner.new_vector(self._origin)
            if not self.kinks.leave(best.differentiated(owner), best.y, lower):
                self.user.differentiate(self.phase.point)
                return False
            state.solved_at_start, state.began = False, state.iteration
            best.doubt()
            self.run.note(
                "the method started again beyond a kink or jump, to look for a lower point"
            )
            self._open(self._plan[state.attempt], lower, _NEAR, resize=False)
        return True

    def _is_minimum(self, lower: PETSc.Vec) -> bool:
        """Whether the best point passes the second-order check. Below a saddle it sets `lower`."""
        state, method = self._state, self.phase.method
        likely = state.solved_at_start or state.saddles > 0
        suspected = likely or method.saw_saddle
        steps = state.iteration if suspected and not likely else None
        if method.knows_inertia and not (suspected or self._saddles.is_cheap):
            return True
        with self._guarded():
            point = self.phase.point if self.best.is_current else None
            return self._saddles.passes(
                point, lower, left=state.saddles, suspected=suspected, steps=steps
            )
        if self.failure:  # the solve has its first-order point, and no means to check it
            self._saddles.excuse("its linear algebra failed")
            return True
        self._saddles.excuse("the solve was stopped")
        return False

    def _restore(self, x: PETSc.Vec) -> None:
        self._open(
            Attempt(RESTORATION, "exact" if self.user.exact else "differences", self._state.sized),
            x,
            _COLD,
            resize=False,
        )
        self._state.entry_violation = self.verdict.violation

    def _next_attempt(self, event: Event) -> None:
        state = self._state
        last, following = self._plan[state.attempt : state.attempt + 2]
        hessian = f" with {following.hessian}" * (following.hessian != last.hessian)
        hessian += " in the problem's own units" * (not following.sized)
        self.run.note(
            f"{last.method} ended with {event.status} at iteration {state.iteration},"
            f" so auto tried {following.method}{hessian} from the start"
        )
        state.attempt, state.began = state.attempt + 1, state.iteration
        state.setbacks, state.rescalings, state.was_perturbed = 0, 0, False
        self._open(following, self._start, _COLD)

    def _open(self, attempt: Attempt, x: PETSc.Vec, push: float, *, resize: bool = True) -> None:
        """`resize` says whether to estimate the typical sizes anew."""
        x.copy(self._origin)
        located = self._locate()
        if resize:
            self.test.y.zeroEntries()
            self.test.judge_afresh(located[1])
        self._enter(attempt, located, push, None)

    def _enter(
        self, attempt: Attempt, located: tuple[Owner, Point], push: float, y: PETSc.Vec | None
    ) -> None:
        state = self._state
        located[1].x.copy(self._origin)
        self._phase_sizes.assign(self._sizes)
        state.method, state.hessian, state.sized, state.perturbed = astuple(attempt)
        state.push = push
        self._build(located)
        if y is not None:
            self.phase.import_multipliers(y)
        self._start_phase()
        self._judge()

    def _start_phase(self) -> None:
        state = self._state
        state.started = False
        with self._guarded():
            self.phase.start(warm=state.push == _WARM)
            state.started = True
        self.resumable = not self.failure

    def _locate(self) -> tuple[Owner, Point]:
        """A usable point at or near the origin, and the owner of its vectors."""
        vectors = self.keep(Owner())
        first = self.user.new_point(vectors)
        locate(self.user, self._origin, self._sizes.variables.array_r, first)
        return vectors, first

    def _build(self, located: tuple[Owner, Point]) -> None:
        state, previous = self._state, getattr(self, "_parts", None)
        self._parts, first = located
        attempt = Attempt(state.method, state.hessian, state.sized, state.perturbed)
        sizes = self._phase_sizes
        phase = Phase(self.user, attempt, first, state.push, sizes if state.sized else None)
        self.phase = self._parts.keep(phase)
        self.release(previous)

    def _judge(self, *, afresh: bool = False) -> None:
        phase, method = self.phase, self._plan[self._state.attempt].method
        phase.export_multipliers(self.test.y)
        self.verdict = (self.test.judge_afresh if afresh else self.test.judge)(phase.point)
        self.best.offer(self.verdict, phase.point.x, self.test.y, method, phase.method.backend)

    def persist(self, archive: Archive) -> None:
        """A phase is built again from its origin, which fixes its scaling, before it is loaded."""
        state = self._state
        archive.fields("supervisor", state)
        archive.vector("start", self._start)
        archive.vector("origin", self._origin)
        self._sizes.persist(archive, "sizes")
        self._phase_sizes.persist(archive, "phase_sizes")
        self.test.persist(archive)
        self.best.persist(archive)
        if archive.loading:
            self._plan = plan(self.user, full_space=state.full_space)
            self._build(self._locate())
        self.phase.persist(archive)

    def resume(self, *, same_test: bool) -> bool:
        """After loading. Tells whether the point can be evaluated."""
        if not same_test:  # what passed the old stopping test may fail this one
            self.best.forget()
            self._state.solved_at_start = False
            self.phase.termination.forget_convergence()
        resumed = True  # MUMPS is called only once the point has been evaluated
        with self._guarded():
            resumed = self.phase.resume()
        if resumed and not self._state.started:
            self._start_phase()
        if resumed:
            self._judge()
        return resumed
