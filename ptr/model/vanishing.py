"""Telling a variable that is nearly zero from one that is measured in a tiny unit.

At x = 1e-9, the functions x^2 and (x - 3e-9)^2 both suggest a size of about 1e-9. For the first
that is no size at all: it would shrink with x, and no point would ever pass a test relative to it.
They differ at x = 0, where only the second still has something to say.
"""

from dataclasses import dataclass

import numpy as np

from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Point
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, Array, anywhere, maxima

VANISHING = 1e-2  # of a quantity's typical size: below that, it is taken to vanish
TRACE = 1e-6  # of a function's size: a smaller constant is within the default tolerance


@dataclass(frozen=True)
class Estimate:
    """This rank's part of the sizes that a point suggests.

    Attributes:
        variables, rows, objective: As in `TypicalSizes`.
        bend: The size of the objective's second derivative in each variable, where it is known.
    """

    variables: Array
    rows: Array
    objective: float
    bend: Array


def stand_ins(
    user: Evaluator, point: Point, jacobian: Magnitudes, estimate: Estimate, ordinary: Array
) -> Array | None:
    """The size of each vanishing variable and zero for the others, or None if none vanishes.

    `ordinary` is the size that each would have if no function were tiny. Collective.
    """
    comm = user.run.comm
    tiny = estimate.variables < VANISHING * ordinary
    if user.x_scale is not None:
        tiny &= user.x_scale == 0
    if not anywhere(comm, tiny & (point.x.array_r != 0)):
        return None
    real = tiny & _meets_constant(user, point, jacobian, estimate, tiny)
    # Rows without a constant may link the others to these, so none is taken to be larger.
    largest = maxima(comm, [estimate.variables[real].max(initial=0.0)])[0] or np.inf
    sizes = np.where(tiny & ~real, np.minimum(ordinary, largest), 0.0)
    return sizes if anywhere(comm, sizes > estimate.variables) else None


def _meets_constant(
    user: Evaluator, point: Point, jacobian: Magnitudes, estimate: Estimate, tiny: Array
) -> Array:
    """Whether a bound, a row or the objective has a constant on the scale of each variable."""
    sizes, rows = estimate.variables, estimate.rows
    with Owner() as owner:
        origin = user.new_point(owner)
        # Zero itself may lie outside a function's domain.
        origin.x.array[:] = np.where(tiny, EPSILON, 1.0) * point.x.array_r
        user.confine(origin.x)
        if not user.evaluate(origin):
            return tiny
        user.gradient(origin.x, origin.g)
        origin.x.array[:] *= tiny  # where a bound keeps them from zero, the rows go on linearly
        user.jacobian.mult(origin.x, beyond := owner.new_vector(origin.c))
        origin.c.axpy(-1.0, beyond)
        distance, left = user.distances(origin)[1], np.array(origin.g.array_r)
    constants = (distance > TRACE * rows) & (rows < VANISHING)
    by_rows = jacobian.columns(constants / rows) * sizes > VANISHING
    error = 0.0 if (noise := user.noise()) is None else noise.gradient
    change = np.maximum(np.abs(point.g.array_r - left), estimate.bend * sizes)
    slope = np.abs(left) - error
    # The slope at zero, over the curvature, is the distance from zero to the minimiser.
    by_objective = (slope * sizes > TRACE * estimate.objective) & (change > VANISHING * slope)
    found = by_rows | by_objective | ~np.isfinite(left)
    # Beside an objective of ordinary size, a tiny bound only keeps its variable off zero.
    if user.bounds is not None and estimate.objective < VANISHING:
        for bound in (user.bounds.lower, user.bounds.upper):
            found |= (np.abs(bound) > TRACE * sizes) & (VANISHING * np.abs(bound) < sizes)
    return np.asarray(found)
