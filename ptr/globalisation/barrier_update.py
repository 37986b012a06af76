"""Choosing the barrier parameter mu.

The monotone rule is section 3.5 of Waltz, Morales, Nocedal and Orban. The adaptive one chooses mu
anew at every iteration for as long as the KKT error keeps falling, which is its free mode, and
otherwise returns to the monotone rule until it does (Nocedal, Waechter and Waltz, 2009).
"""

import math
from dataclasses import dataclass, field

from ptr.runtime.archive import Archive

FIRST_MU = 0.1
_FAST_FALL, _SLOW_FALL, _QUICKLY = 100, 5, 3  # section 3.5: divisors, and a number of iterations
_MEMORY, _PROGRESS, _RESTART = 4, 0.9999, 0.8  # the safeguard of Nocedal, Waechter and Waltz
_GUARD = 1e-3  # of the other errors: a smaller mu sends the iterates into the bounds too early
_LEAST_CENTRING = 0.05  # a trust-region step cannot follow a faster fall
_FLOOR_FALL = 0.1  # the floor only slows mu down, as the stopping test may need more than it gives
_SHIFTED_CENTRING = 0.5  # a shifted Hessian shortens the predictor, which then shows nothing
# With no violation to remove, it is curvature that blocks the predictor. Were mu to follow the mean
# upward, the barrier would outweigh the objective and carry the point away from the solution.
_FEASIBLE_FALL = 0.5
_JAMMED, _LONGEST_JAM = 0.1, 3  # a fraction to the boundary, and so many steps in a row below it
_RISE, _MOST_RISES = 10, 6  # of mu after a jam; a limit on their number rules out cycles
_NEAR_FLOOR, _SMALLEST = 3, 1e-30


@dataclass(frozen=True)
class BarrierErrors:
    """Max norms of the residuals in (3.25) to (3.27), and the mean of s z."""

    dual: float
    primal: float
    centrality: float
    mean: float

    @property
    def total(self) -> float:
        return math.hypot(self.dual, self.primal, self.mean)


@dataclass
class _State:
    """`iterations` were spent on this mu. `references` are the free mode's latest errors.

    `jammed` counts the short steps in a row, and `rises` how often such a jam has raised mu.
    """

    mu: float = FIRST_MU
    floor: float = 0.0
    free: bool = False
    iterations: int = 0
    jammed: int = 0
    rises: int = 0
    references: list[float] = field(default_factory=list)


class BarrierUpdate:
    """Settings:
    adaptive: Whether there is a free mode.
    theta: A barrier problem counts as solved once its errors are below theta mu (3.31).
    """

    def __init__(self, *, adaptive: bool, theta: float) -> None:
        self._adaptive, self._theta, self._state = adaptive, theta, _State()

    @property
    def mu(self) -> float:
        return self._state.mu

    @property
    def free(self) -> bool:
        """Whether this iteration should `predict` or `extrapolate` its mu."""
        return self._state.free

    def is_finished(self, errors: BarrierErrors) -> bool:
        """Whether these errors are about as low as the floor of mu lets them be."""
        return errors.mean <= _NEAR_FLOOR * self._state.floor

    def start(self, mu: float) -> None:
        self._state.mu = mu

    def update(self, errors: BarrierErrors, floor: float) -> None:
        """At the start of each iteration."""
        state = self._state
        state.floor = max(min(floor, _FLOOR_FALL * errors.mean), _SMALLEST)
        references = state.references
        progress = len(references) < _MEMORY or errors.total < _PROGRESS * max(references)
        solved = max(errors.dual, errors.primal, errors.centrality) <= self._theta * state.mu
        jammed = state.jammed >= _LONGEST_JAM and state.rises < _MOST_RISES
        ceiling = min(_GUARD * max(errors.dual, errors.primal), FIRST_MU)
        if self._adaptive and jammed and state.mu < ceiling:
            # It fell too early, so the point crawls along its bounds and meets them one at a time.
            state.mu = min(_RISE * max(state.mu, errors.mean), _RISE * ceiling, FIRST_MU)
            state.free, state.iterations, state.jammed, state.rises = False, 0, 0, state.rises + 1
        elif self._adaptive and progress and (state.free or solved or not references):
            state.free, state.references = True, [*references, errors.total][-_MEMORY:]
        elif state.free:
            state.free, state.iterations = False, 0
            state.mu = max(_RESTART * errors.mean, state.floor)
        elif solved:
            self.decrease()
        state.iterations += 1

    def hold(self, errors: BarrierErrors) -> None:
        """Instead of `update`: the next step only centres the point."""
        self._state.mu, self._state.free = errors.mean, False

    def record(self, reach: float) -> None:
        """Takes the fraction of a primal-dual step that the bounds allowed."""
        self._state.jammed = self._state.jammed + 1 if reach < _JAMMED else 0

    def decrease(self) -> None:
        """The monotone rule, which also ends the free mode if mu can still fall."""
        state, before = self._state, self.mu
        divisor = _FAST_FALL if state.iterations < _QUICKLY else _SLOW_FALL
        state.mu, state.iterations = min(before, max(before / divisor, state.floor)), 0
        state.free = state.free and state.mu == before

    def predict(self, errors: BarrierErrors, affine: float, *, shifted: bool = False) -> None:
        """Mehrotra's rule, from the mean of s z after a step that aims at mu = 0."""
        self._choose(errors, max(min(affine / errors.mean, 1.0) ** 3, _SHIFTED_CENTRING * shifted))

    def extrapolate(self, errors: BarrierErrors, reach: float) -> None:
        """Without such a step: from the fraction of the last one that the bounds allowed."""
        self._choose(errors, max((1 - reach) ** 2, _LEAST_CENTRING))

    def _choose(self, errors: BarrierErrors, factor: float) -> None:
        guard = min(errors.mean, _GUARD * max(errors.dual, errors.primal))
        wanted = min(factor * errors.mean, math.inf if errors.primal else _FEASIBLE_FALL * self.mu)
        self._state.mu = max(wanted, guard, self._state.floor)

    def persist(self, archive: Archive) -> None:
        archive.fields("barrier_update", self._state)
