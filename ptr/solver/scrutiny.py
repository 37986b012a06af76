"""A closer look at a point that has passed the stopping test, for two ways in which scales lie."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.mumps import MumpsFailure
from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Point
from ptr.model.probes import gradient_change, row_change
from ptr.model.sizes import TypicalSizes
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, scramble, sums
from ptr.solver.tangent import TangentModel

_STEP = 1e-2  # of a size: the gradient's change over it stands clear of its error
_CARRIED = 100  # rows that grow this much with one variable were too small for the others as well
_MOST_GROWTH = 1e12  # of a size, where the gradient's change is too small to measure
_LEADING = 1e-3  # of |f|: a residual above it could still change the leading digits of f


def enlarge_sizes(
    user: Evaluator, sizes: TypicalSizes, point: Point, y: PETSc.Vec, residual: Array
) -> bool:
    """Enlarges sizes that the point shows to be too small, and tells whether there were any.

    An entry of the residual may pass only because its variable's size was underestimated. If so,
    the gradient hardly changes over that size. Entries that are beyond suspicion are zero.
    """
    comm, now = user.run.comm, sizes.at(point.x)
    if not anywhere(comm, residual):
        return False
    with Owner() as owner:  # equal steps would cancel in a difference operator
        scramble(uneven := owner.new_vector(point.x))
        step = _STEP * sizes.nearby(point.x) * (1 + uneven.array_r / 2)
    x = point.x.array_r - step * np.sign(residual)
    change, by_rows = gradient_change(user, point, x), _reach_in_rows(user, sizes)
    reach = step * np.abs(residual) / (change + row_change(user, point, x, y))
    reach = np.minimum(reach, np.where(change > 0, np.inf, by_rows))
    reach = np.minimum(reach, _MOST_GROWTH * now)
    if user.bounds is not None:
        reach = np.minimum(reach, user.bounds.room(point.x.array_r, -residual))
    larger = (residual != 0) & (reach > 2 * now)
    if not anywhere(comm, larger):
        return False
    sizes.enlarge(np.where(larger, reach, 0.0))
    sizes.include_rows(point)
    carried = _reach_in_rows(user, sizes)
    sizes.enlarge(np.where(carried > _CARRIED * by_rows, carried, 0.0))
    return True


def _reach_in_rows(user: Evaluator, sizes: TypicalSizes) -> Array:
    """The change in each variable that alters one of its rows by that row's size."""
    with Magnitudes(user.jacobian) as jacobian:
        return 1 / jacobian.leading(1 / sizes.rows.array_r)


def gain_along_valleys(
    user: Evaluator, sizes: TypicalSizes, point: Point, y: PETSc.Vec, residual: Array, least: float
) -> float:
    """What a Newton step would take off f, or zero where that is clearly little or below `least`.

    The floor of a narrow valley may slope, though its walls make the residual look negligible.
    """
    residual = residual * sizes.variables.array_r
    total = sums(user.run.comm, [np.abs(residual).sum()])[0]
    if abs(point.f) <= least or total <= max(_LEADING * abs(point.f), least):
        return 0.0
    try:
        with TangentModel(user, sizes, point, y) as model:
            return model.newton_gain(residual) if model.movable else 0.0
    except MumpsFailure:
        return math.inf
