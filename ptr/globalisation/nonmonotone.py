"""The nonmonotone test of Toint (1997).

A whole step along a curved valley often raises the merit function for an iteration or two. So it
is compared with the highest of the last few values, and not with the current one alone.
"""

from dataclasses import dataclass, field

from ptr.globalisation.merit import reduction_ratio
from ptr.runtime.archive import Archive

_BEST_LENIENT_RATIO = 0.25  # a step that passes only in this way earns no larger radius


@dataclass
class _State:
    """`recent` has each point's objective and violation, as the penalty may yet change."""

    recent: list[list[float]] = field(default_factory=list)


class NonmonotoneTest:
    """`memory` is the number of earlier points. With none, the test is monotone."""

    def __init__(self, memory: int) -> None:
        self._memory, self._state = memory, _State()

    def leeway(self, objective: float, violation: float, penalty: float) -> float:
        """How far objective + penalty violation lies below its highest recent value."""
        recent = self._state.recent
        return max([0.0, *(f - objective + penalty * (h - violation) for f, h in recent)])

    @staticmethod
    def ratio(actual: float, predicted: float, noise: float, leeway: float) -> float:
        """The better of the usual ratio and that with the leeway added to both reductions."""
        lenient = min(reduction_ratio(actual, predicted, noise + leeway), _BEST_LENIENT_RATIO)
        return max(reduction_ratio(actual, predicted, noise), lenient)

    def remember(self, objective: float, violation: float) -> None:
        """Of the point that an accepted step leaves."""
        if self._memory:
            self._state.recent = [*self._state.recent, [objective, violation]][-self._memory :]

    def forget(self) -> None:
        """For when the merit function has changed."""
        self._state.recent = []

    def persist(self, archive: Archive) -> None:
        archive.fields("nonmonotone", self._state)
