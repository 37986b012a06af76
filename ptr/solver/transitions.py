"""The supervisor's state machine: what follows when a phase ends. It decides, and does nothing.

docs/architecture.md draws it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from ptr.runtime.status import Status

MOST_RESTORATIONS = 6  # in one attempt; after these, another method is the better hope


class State(Enum):
    """What the running phase minimises."""

    OPTIMALITY = auto()
    RESTORATION = auto()


class Event(Enum):
    """Why a phase ended."""

    CONVERGED = auto()
    UNBOUNDED = auto()
    STALLED = auto()
    EVALUATION_ERROR = auto()
    INFEASIBLE = auto()
    """The violation is at a local minimum that is not zero."""
    RESTORED = auto()
    """Restoration has brought the point near enough to feasibility."""
    OUTGROWN = auto()
    """A size by which the phase is scaled has proved far too small, or far too large."""
    NO_INTERIOR = auto()
    """The bounds' multipliers blow up at an infeasible point."""
    HIDDEN = auto()
    """The point is as stationary as the noise lets one tell, and that is not enough."""
    ITERATION_LIMIT = auto()
    """The attempt has had its share of the iterations."""

    @classmethod
    def of(cls, status: Status) -> "Event":
        return cls[status.name]

    @property
    def status(self) -> Status:
        """For an event that can end the solve, which one with a remedy cannot."""
        return Status.STALLED if self is Event.HIDDEN else Status[self.name]


class Transition(Enum):
    FINISH = auto()
    """End with the event as the status."""
    RETURN_SOLUTION = auto()
    """End at a solution that an earlier phase found."""
    CHECK_CURVATURE = auto()
    """Start the method again below a saddle, or finish if the point is none."""
    RESTART_METHOD = auto()
    """Start the attempt's method afresh here, which forgets a collapsed radius or a bad Hessian."""
    RESCALE = auto()
    """Start this phase's method again here, with new sizes."""
    PERTURB = auto()
    """Start the attempt again from the user's start, with an offset in the constraints."""
    RESTORE = auto()
    RESTORE_FROM_BEST = auto()
    """`infeasible` must describe the point returned, which is the least violated one."""
    NEXT_ATTEMPT = auto()
    GIVE_UP = auto()
    """End as `infeasible` if restoration has shown that of the best point, else as the event."""


@dataclass(frozen=True)
class Situation:
    """Attributes:
    feasible: Whether the current point is.
    solved: Whether any point so far has passed the stopping test.
    movable: Whether the problem has a free variable.
    may_be_saddle: Whether the second-order check applies to the current point.
    setbacks: How often this attempt's method has been stuck, this time included.
    better_start: Whether a point was seen with less violation than any local minimum of it.
    attempts_left: Whether the plan has another attempt.
    """

    feasible: bool = False
    solved: bool = False
    movable: bool = True
    may_be_saddle: bool = False
    setbacks: int = 1
    better_start: bool = False
    attempts_left: bool = False

    @property
    def may_restore(self) -> bool:
        return not self.feasible and self.setbacks <= MOST_RESTORATIONS


STUCK = {Event.STALLED, Event.EVALUATION_ERROR, Event.INFEASIBLE}
_BOTH, _ANY = set(State), set(Event)
_METHOD, _RESTORING = {State.OPTIMALITY}, {State.RESTORATION}

# The first row that fits is taken.
_RULES: list[tuple[set[State], set[Event], Callable[[Situation], bool], Transition]] = [
    (_BOTH, {Event.CONVERGED}, lambda s: s.may_be_saddle, Transition.CHECK_CURVATURE),
    (_BOTH, {Event.CONVERGED, Event.UNBOUNDED}, lambda s: True, Transition.FINISH),
    (_BOTH, _ANY, lambda s: s.solved, Transition.RETURN_SOLUTION),
    (_BOTH, {Event.OUTGROWN}, lambda s: True, Transition.RESCALE),
    (_METHOD, {Event.NO_INTERIOR}, lambda s: True, Transition.PERTURB),
    (_BOTH, {Event.HIDDEN}, lambda s: True, Transition.FINISH),
    (_BOTH, STUCK, lambda s: not s.movable, Transition.FINISH),
    (_METHOD, STUCK, lambda s: s.feasible and s.setbacks == 1, Transition.RESTART_METHOD),
    (_METHOD, STUCK, lambda s: s.may_restore, Transition.RESTORE),
    (_RESTORING, {Event.RESTORED}, lambda s: True, Transition.RESTART_METHOD),
    (_RESTORING, STUCK, lambda s: s.may_restore and s.better_start, Transition.RESTORE_FROM_BEST),
    (_BOTH, _ANY, lambda s: s.attempts_left, Transition.NEXT_ATTEMPT),
]


def choose(state: State, event: Event, situation: Situation) -> Transition:
    for states, events, holds, transition in _RULES:
        if state in states and event in events and holds(situation):
            return transition
    return Transition.GIVE_UP
