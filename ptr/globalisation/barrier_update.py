"""Choosing the barrier parameter.

The monotone rule is section 3.5 of Waltz, Morales, Nocedal and Orban. The adaptive one chooses mu
anew at every iteration for as long as the KKT error keeps falling, and otherwise returns to the
monotone rule until it does (Nocedal, Waechter and Waltz, 2009).
"""

import math
from dataclasses import dataclass, field

_MEMORY = 4


@dataclass(frozen=True)
class Errors:
    """Max norms of the residuals in (3.25) to (3.27), and the mean of s z."""

    dual: float
    primal: float
    centrality: float
    mean: float

    @property
    def total(self) -> float:
        return math.hypot(self.dual, self.primal, self.mean)


@dataclass
class Centring:
    """Attributes:
    free: Whether mu is being chosen at every iteration.
    iterations: Those spent on the current mu.
    references: The latest KKT errors of the free mode.
    """

    mu: float = 0.1
    floor: float = 0.0
    free: bool = False
    iterations: int = 0
    references: list[float] = field(default_factory=list)

    def update(self, errors: Errors, floor: float, *, adaptive: bool) -> None:
        """Called at the start of each iteration."""
        # The floor only slows mu down: the stopping test may need more than the gap suggests.
        floor = self.floor = max(min(floor, 0.1 * errors.mean), 1e-30)
        progress = len(self.references) < _MEMORY or errors.total < 0.9999 * max(self.references)
        solved = max(errors.dual, errors.primal, errors.centrality) <= 10 * self.mu
        if adaptive and progress and (self.free or solved or not self.references):
            self.free = True
            self.references = [*self.references, errors.total][-_MEMORY:]
        elif self.free:
            self.free, self.iterations = False, 0
            self.mu = max(0.8 * errors.mean, floor)
        elif solved:
            self.decrease()
        self.iterations += 1

    def decrease(self) -> bool:
        """Tells whether mu could still fall."""
        before = self.mu
        self.mu = min(before, max(before / (100 if self.iterations < 3 else 5), self.floor))
        self.iterations = 0
        return self.mu < before

    def choose(self, errors: Errors, factor: float) -> None:
        """In the free mode: a factor of the mean complementarity, but not far below the errors."""
        guard = min(errors.mean, 1e-3 * max(errors.dual, errors.primal))
        self.mu = max(factor * errors.mean, guard, self.floor)
