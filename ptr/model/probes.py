"""How the derivatives change over a step from the point last differentiated, beyond their noise.

Results are this rank's entries. Every call is collective, and leaves `user.jacobian` as it was.
"""

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.runtime.matrices import has_entries
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


def gradient_change(user: Evaluator, point: Point, x: Array) -> Array:
    """|g(x) - g|, for an x that is first moved inside the bounds."""
    with Owner() as owner:
        g = owner.new_vector(point.g)
        user.gradient(_confined(user, x, owner), g)
        error = 0.0 if (noise := user.noise()) is None else 2 * noise.gradient
        return np.asarray(np.maximum(np.abs(g.array_r - point.g.array_r) - error, 0.0))


def row_change(user: Evaluator, point: Point, x: Array, y: PETSc.Vec) -> Array:
    """|J(x)'y - J'y|, to first order where the Hessian gives that."""
    if not user.m or user.problem.jacobian is None:
        return np.zeros(len(x))
    with Owner() as owner:
        moved, change = _confined(user, x, owner), owner.new_vector(point.g)
        if not user.keeps_jacobian:
            moved.axpy(-1.0, point.x)
            user.exact_hessian(point, 0.0, y).mult(moved, change)
            return np.abs(change.array_r)
        before, g = owner.new_vector(point.g), owner.new_vector(point.g)
        user.jacobian.multTranspose(y, before)
        user.first_derivatives(moved, g).multTranspose(y, change)
        if not has_entries(user.jacobian):  # a shell is the user's own, and has followed
            user.first_derivatives(point.x, g)
        error = 0.0 if (noise := user.noise()) is None else 2 * noise.rows(y)
        return np.asarray(np.maximum(np.abs(change.array_r - before.array_r) - error, 0.0))


def _confined(user: Evaluator, x: Array, owner: Owner) -> PETSc.Vec:
    moved = owner.new_vector(user.variables)
    moved.array[:] = x
    user.confine(moved)
    return moved
