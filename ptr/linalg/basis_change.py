"""When to choose a new basis: Lalee, Nocedal and Plantenga's Heuristic I, section 4.3."""

import math
from dataclasses import dataclass

from ptr.runtime.archive import Archive

_WORST_CONDITION = 100.0  # the paper's


@dataclass
class _State:
    """The least and the largest |b| / |inv(B) b| seen, which lie among B's singular values."""

    ratios: tuple[float, float] = (math.inf, 0.0)
    may_change: bool = True


class BasisChange:
    """`rule` is a value of the option `basis_change`."""

    def __init__(self, rule: str) -> None:
        self._rule, self._state = rule, _State()

    @property
    def due(self) -> bool:
        least, most = self._state.ratios
        suspect = self._state.may_change and most > _WORST_CONDITION * least
        return self._rule == "always" or (self._rule == "heuristic" and suspect)

    def record_solve(self, ratio: float) -> None:
        least, most = self._state.ratios
        self._state.ratios = (min(least, ratio), max(most, ratio))

    def record_step(self, *, freely: bool) -> None:
        """A step that was accepted at once, inside the trust region, overrules the estimate."""
        self._state.may_change = not freely

    def reset(self) -> None:
        """For a new basis."""
        self._state.ratios = (math.inf, 0.0)

    def persist(self, archive: Archive) -> None:
        archive.fields("basis_change", self._state)
