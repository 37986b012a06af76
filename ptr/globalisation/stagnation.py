"""Noticing that a method accepts steps which achieve nothing."""

from dataclasses import dataclass

from ptr.globalisation.iterate import Iterate
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status

_MOST_IDLE = 12  # enough for a radius to grow back from rounding level
_TINY_STEP = 1e-13  # of |x|: only the last three digits move
_TINY_DECREASE = 1e-15  # of |f|: a few units in the last place
LEAST_PROGRESS = 1e-4  # of the violation: at this rate, 10,000 steps would not remove it


def is_unmeasurable(decrease: float, objective: float) -> bool:
    """Whether a predicted decrease is lost in the objective's rounding error."""
    return decrease <= _TINY_DECREASE * abs(objective)


@dataclass
class _State:
    idle: int = 0


class Stagnation:
    """Counts idle iterations in a row, so that the supervisor can try something else."""

    def __init__(self) -> None:
        self._state = _State()

    def record(self, current: Iterate, *, idle: bool) -> Status | None:
        """After each accepted step. Returns `stalled` once too many were idle. Collective."""
        idle |= current.step <= _TINY_STEP * current.point.x.norm()
        self._state.idle = self._state.idle + 1 if idle else 0
        return Status.STALLED if self._state.idle >= _MOST_IDLE else None

    def reset(self) -> None:
        self._state.idle = 0

    def persist(self, archive: Archive) -> None:
        archive.fields("stagnation", self._state)
