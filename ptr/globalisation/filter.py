"""The filter of Niu and Yuan, section 2.4."""

import math
from dataclasses import dataclass, field

from ptr.runtime.archive import Archive

_MARGIN = 1e-4  # their gamma
_WORST = 10  # times the first violation, beyond which nothing passes


@dataclass
class _State:
    entries: list[list[float]] = field(default_factory=list)


class Filter:
    """Pairs of violation and objective. A point passes if it beats each pair in one of them."""

    def __init__(self) -> None:
        self._state = _State()

    def start(self, violation: float, objective: float) -> None:
        self._state.entries = [[violation, objective], [_WORST * violation, -math.inf]]

    def clear(self) -> None:
        self._state.entries = []

    def accepts(self, violation: float, objective: float) -> bool:
        """(2.18)."""
        return all(
            violation < (1 - _MARGIN) * h or objective < f - _MARGIN * violation
            for h, f in self._state.entries
        )

    def add(self, violation: float, objective: float) -> None:
        """Adds a pair, and drops those that it dominates."""
        kept = [[h, f] for h, f in self._state.entries if h < violation or f < objective]
        self._state.entries = [*kept, [violation, objective]]

    def persist(self, archive: Archive) -> None:
        archive.fields("filter", self._state)
