"""The watchdog of Chamberlain, Powell, Lemarechal and Pedersen (1982).

In a curved valley, or near a minimum of the violation, the merit function allows only tiny steps,
while a few whole Newton steps often land somewhere better. If they do not, the method goes back.
"""

from dataclasses import dataclass
from enum import Enum, auto

from ptr.model.nlp import Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner

_CUT_SHORT = 0.5  # of the Newton step: the radius, and not the model, set this length
_SLOW = 0.8  # the share of the violation that a slow step leaves
_INFEASIBLE = 0.05  # of the violation allowed; below it there is nothing to gain
_BETTER = 0.9  # the share of the violation that a successful watch leaves


@dataclass(frozen=True)
class WatchdogSettings:
    """Attributes:
    wait: Slow iterations in a row before the first watch. Each failure doubles it.
    steps: The most unguarded steps of one watch. With none, the watchdog is off.
    """

    wait: int = 8
    steps: int = 10


class Watch(Enum):
    SUCCEEDED = auto()
    GOES_ON = auto()
    FAILED = auto()


@dataclass
class _State:
    """`left` counts this watch's steps down. The objective and violation are the anchor's."""

    slow: int = 0
    failures: int = 0
    left: int = 0
    objective: float = 0.0
    violation: float = 0.0


class Watchdog(Owner):
    """`anchor` is the point to go back to."""

    def __init__(self, nlp: Nlp, settings: WatchdogSettings) -> None:
        self._settings, self._state = settings, _State()
        self.anchor = self.new_vector(nlp.variables)

    @property
    def active(self) -> bool:
        """Whether the next step is unguarded."""
        return self._state.left > 0

    def record(self, step: float, newton: float, remaining: float, infeasibility: float) -> None:
        """Of a guarded step: its length, the Newton step's, and the share of |c| that remains."""
        slow = step < _CUT_SHORT * newton and remaining > _SLOW and infeasibility > _INFEASIBLE
        self._state.slow = self._state.slow + 1 if slow else 0

    def begin_if_due(self, point: Point) -> None:
        state, settings = self._state, self._settings
        if settings.steps and not self.active and state.slow >= settings.wait * 2**state.failures:
            point.x.copy(self.anchor)
            state.objective, state.violation = point.f, point.violation
            state.slow, state.left = 0, settings.steps

    def conclude(self, reached: Point | None, penalty: float) -> Watch:
        """Ends an unguarded step, which reached a point unless it could not be taken."""
        state = self._state
        state.left -= 1
        if reached is not None:
            gain = penalty * (state.violation - reached.violation)
            if reached.violation < _BETTER * state.violation and reached.f - state.objective < gain:
                state.left = 0
                return Watch.SUCCEEDED
            if state.left:
                return Watch.GOES_ON
        state.left, state.failures = 0, state.failures + 1
        return Watch.FAILED

    def persist(self, archive: Archive) -> None:
        archive.fields("watchdog", self._state)
        if self.active:
            archive.variables("anchor", self.anchor.array)
