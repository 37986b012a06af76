"""The ratio of a merit function's actual reduction to the predicted one."""

import math

from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.model.reformulations.augmented_lagrangian import AugmentedLagrangian


def reduction_ratio(actual: float, predicted: float, noise: float) -> float:
    """Near a solution both reductions sink into rounding error, and the ratio tends to one."""
    return (actual + noise) / (predicted + noise) if predicted + noise > 0 else -math.inf


def try_on_lagrangian(
    current: Iterate, function: AugmentedLagrangian, step: PETSc.Vec, predicted: float
) -> float:
    """Evaluates the trial point, and returns the augmented Lagrangian's ratio. Collective."""
    if not current.try_step(step):
        return -math.inf
    function.settle_slacks(current.trial)
    value = function.value(current.point)
    actual = value - function.value(current.trial)
    return reduction_ratio(actual, predicted, current.noise(value, current.y.norm()))
