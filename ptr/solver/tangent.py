"""The Lagrangian's quadratic model along the active constraints, at a first-order point."""

import math
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ptr.hessians.choice import make_hessian
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.reformulations.frozen import Frozen
from ptr.model.reformulations.scaling import Scaling
from ptr.model.reformulations.standard import StandardForm
from ptr.model.sizes import TypicalSizes
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere
from ptr.steps.negative_curvature import ITERATIONS, Coordinates, negative_curvature
from ptr.steps.steihaug import Steihaug, Subproblem

_CUSP = 1e3  # times the gradient: such multipliers mark a cusp, which may open on its other side
_EXACT_NOISE = 1e-6  # of a product with the Hessian: less negative curvature is not worth a phase
_DIFFERENCE_NOISE = 100  # times the error that a product by differences has at best
_NO_FORCE = 1e-4  # of the gradient: a bound with a smaller multiplier holds nothing
_INACTIVE = 1e-3  # of a variable's size: nor does a bound that is further away
_NEWTON_ACCURACY = 1e-8  # a valley's slope may be this small beside the residual across it


class TangentModel(Owner):
    """In typical sizes, and with slacks. Every call is collective.

    Attributes:
        nlp, here: That problem, and the point in it.
        movable: Whether any variable is not held by a bound.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes, point: Point, y: PETSc.Vec) -> None:
        """`point` was the last to be differentiated."""
        self._user, self._sizes, self._y = user, sizes, y
        scaling = self.keep(Scaling(user, point, sizes, functions=False))
        self.nlp = nlp = self.keep(StandardForm(scaling))
        self.here = here = nlp.adopt(scaling.adopt(point, self), self)
        self._mask, self._work = (self.new_vector(nlp.variables) for _ in range(2))
        nlp.lagrangian_gradient(here, y, self._work)
        size = here.g.norm(PETSc.NormType.INFINITY)
        cusp = self._work.norm(PETSc.NormType.INFINITY) > _CUSP * size
        self._mask.array[:] = 1.0 if cusp else _free(nlp, here, self._work, size)
        self.movable = anywhere(user.run.comm, self._mask.array_r)

    def curves_down(self, suspects: Array, direction: PETSc.Vec) -> bool:
        """Whether the Hessian does on these of the user's variables. It takes no linear solve."""
        among = Coordinates(self._placed(suspects).array_r * self._mask.array_r)
        return negative_curvature(self.nlp, self._product, among, self._noise, direction) < 0

    def negative_curvature(self, direction: PETSc.Vec, most: int) -> float:
        """Sets a unit direction that does not climb, and returns its curvature, or else zero."""
        bend = negative_curvature(
            self.nlp, self._product, self._space, self._noise, direction, most
        )
        direction.pointwiseMult(self._mask, direction)
        direction.scale(-1.0 if direction.dot(self.here.g) > 0 else 1.0)
        return bend

    def newton_gain(self, residual: Array) -> float:
        """What a Newton step of at most one size takes off f, if its gradient is `residual`.

        That is in the user's variables, times their sizes.
        """
        nlp, gradient = self.nlp, self._placed(residual)
        gradient.pointwiseMult(self._mask, gradient)
        step, cg = self.new_vector(gradient), self.keep(Steihaug(nlp, "curvature cg"))
        limit = min(2 * nlp.n, ITERATIONS)
        model = Subproblem(self._product, self._space, _NEWTON_ACCURACY, limit)
        cg.solve(model, gradient.copy(self.new_vector(gradient)), 1.0, step)
        return -0.5 * float(gradient.dot(step))

    def _placed(self, values: Array) -> PETSc.Vec:
        given, placed = self.new_vector(self._user.variables), self.new_vector(self._work)
        given.array[:] = values
        self.nlp.join(given, self.new_vector(self._user.rows), placed)
        return placed

    def _product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self._work.pointwiseMult(self._mask, v)
        self._hessian.mult(self._work, out)
        out.pointwiseMult(self._mask, out)

    @property
    def _noise(self) -> float:
        error = self._user.problem.derivative_error
        return _EXACT_NOISE if self._user.exact else _DIFFERENCE_NOISE * math.sqrt(error)

    @cached_property
    def _hessian(self) -> Curvature:
        kind = "exact" if self._user.exact else "differences"
        source = self.keep(make_hessian(kind, self.nlp, self._user, self._sizes))
        return source.at(self.here, self._y)

    @cached_property
    def _space(self) -> Fallbacks:
        held = anywhere(self.nlp.run.comm, self._mask.array_r == 0)
        problem = self.keep(Frozen(self.nlp, self._mask)) if held else self.nlp
        space = self.keep(Fallbacks(problem, automatic=True))
        space.prepare(problem.jacobian)
        return space


def _free(nlp: StandardForm, point: Point, gradient: PETSc.Vec, size: float) -> Array:
    """All but the variables that a bound multiplier holds."""
    if nlp.bounds is None:
        return np.ones(point.x.getLocalSize())
    x, pull = point.x.array_r, gradient.array_r
    distance = np.where(pull > 0, x - nlp.bounds.lower, nlp.bounds.upper - x)
    return np.asarray((np.abs(pull) <= _NO_FORCE * size) | (distance > _INACTIVE))
