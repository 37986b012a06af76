"""Noticing from its iterates that a solve has come to a standstill."""

import math

import numpy as np

from ptr.runtime.options import Options
from ptr.runtime.progress import Progress
from ptr.runtime.vectors import Array

_PATIENCE = 20  # iterations: a trust region that is far too large shrinks to its size in fewer
_MOST_LEARNING = 50  # a quasi-Newton Hessian gets one more for each variable, up to this many
_LEAST_GAIN = 1e-4  # of the objective, or of its fall if that is less: a smaller gain is a crawl
_INFEASIBLE_GAIN = 1e-2  # the same at an infeasible point, which buys some gain by its violation
_NEARER = 0.5  # the share of a violation to get below, for that to count as progress
_MORE_OPTIMAL = 0.5  # the same for the optimality error
_LEAST_REACH = 1e-3  # of a variable's size: differences blur a kink, and stop this far from it
_MOST_REACH = 0.1  # of a variable's size: what is further away is not what holds the solve
_NEARLY_FEASIBLE = 1e-3  # a violation that steps along curved constraints may leave


class Standstill:
    """An iterate makes progress if it beats each earlier one, in the objective or the violation.

    Attributes:
        best: The last iterate that no earlier one was as good as in both.
    """

    def __init__(self, width: int) -> None:
        self._wait = _PATIENCE + min(width, _MOST_LEARNING)
        self._marks, self._front = np.zeros((2, 0, 2))
        self._highest, self._optimality, self._since = -math.inf, math.inf, 0
        self.best, self._last, self._step, self._sizes = np.zeros((4, width))

    def record(self, progress: Progress, x: Array) -> bool:
        """Whether to look for a cause now. Each look doubles the wait for the next."""
        pair = np.array([progress.objective, max(progress.constraint_violation, Options.tol)])
        if not (self._front <= pair).all(axis=1).any():
            self._front = _including(self._front, pair)
            self.best, self._step = x, np.abs(x - self._last)
            self._sizes = np.maximum(self._sizes, np.abs(x))
        self._last = x
        if self._advances(pair, progress.optimality):
            self._since = progress.iteration
        if progress.iteration - self._since < self._wait:
            return False
        self._since, self._wait = progress.iteration, 2 * self._wait
        return True

    def reach(self) -> Array:
        """How far from the best point to look, in each variable: as far as the step to it went."""
        return np.clip(self._step, _LEAST_REACH * self._sizes, _MOST_REACH * self._sizes)

    @property
    def was_feasible(self) -> bool:
        """Whether some iterate nearly was. Until then, the objective holds nothing up."""
        return bool((self._front[:, 1] <= _NEARLY_FEASIBLE).any())

    def _advances(self, pair: Array, optimality: float) -> bool:
        objective, violation = pair
        self._highest = max(self._highest, objective)
        if optimality < _MORE_OPTIMAL * self._optimality:
            self._optimality = optimality
            return True
        if (self._marks <= pair).all(axis=1).any():
            return False
        share = _INFEASIBLE_GAIN if violation > Options.tol else _LEAST_GAIN
        gain = share * min(abs(objective), self._highest - objective)
        self._marks = _including(self._marks, np.array([objective - gain, _NEARER * violation]))
        return True


def _including(front: Array, pair: Array) -> Array:
    """The pairs that this one does not beat in both entries, and itself."""
    return np.vstack([front[(front < pair).any(axis=1)], pair])
