"""The merit function f + penalty |c|: rules for its penalty, and the ratio of its reductions."""

import math
from dataclasses import dataclass
from typing import Protocol

from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.runtime.options import Options
from ptr.steps.composite.step import ZETA, Step


def reduction_ratio(actual: float, predicted: float, noise: float) -> float:
    """Near a solution both reductions sink into rounding error, and the ratio tends to one."""
    return (actual + noise) / (predicted + noise) if predicted + noise > 0 else -math.inf


def leeway(recent: list[list[float]], objective: float, violation: float, penalty: float) -> float:
    """How far the merit function lies below its highest value at the recent points.

    Added to both reductions, it gives the non-monotone ratio of Toint (1997).
    """
    return max([0.0, *(f - objective + penalty * (h - violation) for f, h in recent)])


class _Current(Protocol):
    penalty: float
    radius: float


@dataclass
class PenaltyRule:
    """The fields are what Heuristic II remembers from before the last accepted step."""

    penalty: float = 1.0
    violation: float = math.inf
    steps_since_rejection: int = 2

    def remember(self, penalty: float, violation: float) -> None:
        self.penalty, self.violation = penalty, violation
        self.steps_since_rejection += 1

    def choose(
        self, options: Options, current: _Current, point: Point, step: Step, multipliers: float
    ) -> float:
        """Equation numbers are those of Lalee, Nocedal and Plantenga."""
        old = current.penalty
        if options.penalty_rule == "adaptive":
            return _adaptive(old, step, multipliers)
        least = 0.1 + step.change / step.progress if step.progress > 0 else 0.0
        new = max(old, least)  # (4.14)
        if options.penalty_rule == "simple":
            return new
        rising = self.penalty < old < new < 5 * old  # Algorithm 4.2
        if rising and point.violation > self.violation / 5 and self.steps_since_rejection < 2:
            return min(5 * old, new + 25 * (new - self.penalty))
        near = point.c.norm(PETSc.NormType.INFINITY) < 1e4 * options.tol
        if new == old and near and step.normal < ZETA * current.radius / 10:
            return max(1.0, least, multipliers)
        return new


def _adaptive(old: float, step: Step, multipliers: float) -> float:
    """Makes the predicted reduction at least 0.3 of the penalty term's, as (3.12) of Waltz et al.

    It follows the multipliers' norm down as well as up, since a penalty left large by a poor start
    ties every later step to the constraints' curvature. It ignores small falls, which could cycle.
    """
    needed = step.change / (0.7 * step.progress) if step.progress > 0 else 0.0
    wanted = max(needed, 1.1 * multipliers)
    if wanted < old < 3 * wanted:
        return old
    return max(wanted, math.sqrt(old * wanted), 1e-3 * old, 1e-100)
