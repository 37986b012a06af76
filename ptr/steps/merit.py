"""Penalty rules for the merit function f + penalty |c|, and the ratio of its reductions."""

import math
from dataclasses import dataclass

from ptr.steps.composite import Step


def reduction_ratio(actual: float, predicted: float, noise: float) -> float:
    """Near a solution both reductions sink into rounding error, and the ratio tends to one."""
    return (actual + noise) / (predicted + noise) if predicted + noise > 0 else -math.inf


def adaptive_penalty(old: float, step: Step, multipliers: float) -> float:
    """Makes the predicted reduction at least 0.3 of the penalty term's, as (3.12) of Waltz et al.

    It follows the multipliers' norm down as well as up, since a penalty left large by a poor start
    ties every later step to the constraints' curvature.
    """
    needed = step.change / (0.7 * step.progress) if step.progress > 0 else 0.0
    wanted = max(needed, 1.1 * multipliers)
    return max(wanted, math.sqrt(old * wanted), 1e-3 * old, 1e-100)


def least_penalty(step: Step) -> float:
    """The second term of Lalee, Nocedal and Plantenga's (4.14)."""
    return 0.1 + step.change / step.progress if step.progress > 0 else 0.0


@dataclass
class PenaltyHistory:
    """What Heuristic II remembers from the iterate before the last accepted step."""

    penalty: float = 1.0
    violation: float = math.inf
    steps_since_rejection: int = 2

    def raised(self, old: float, new: float, violation: float) -> float:
        """The first test of Algorithm 4.2."""
        rising = self.penalty < old < new < 5 * old
        if rising and violation > self.violation / 5 and self.steps_since_rejection < 2:
            return min(5 * old, new + 25 * (new - self.penalty))
        return new
