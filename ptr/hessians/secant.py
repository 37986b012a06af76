"""What quasi-Newton Hessians share: the correction pair of each step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.hessians.base import Hessian
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.matrices import Copy, has_entries
from ptr.runtime.vectors import Array, dots

LEAST_COSINE = 1e-8  # between a pair's vectors: below it, the update is rounding error
_LEAST_CURVATURE = 0.2  # Powell's share of the curvature that W had along the step


@dataclass
class SecantState:
    scale: float = 1.0
    pairs: int = 0


class Secant(Hessian, ABC):
    """Pairs (s, change in the Lagrangian's gradient), without the slacks, in which L is linear.

    Both gradients take the new multipliers. A shell Jacobian cannot be kept from the old point,
    so then both take the old ones.

    Settings:
        damped: Whether BFGS damps a pair of too little curvature, and takes its scale from the
            first pair. Otherwise it skips a pair whose curvature is not positive.
    """

    def __init__(self, nlp: StandardForm, *, damped: bool) -> None:
        self.nlp, self._damped, self.state = nlp, damped, SecantState()
        self._x, self._g, self._s, self._change = (self.new_vector(nlp.variables) for _ in range(4))
        self._y = self.new_vector(nlp.rows)
        self._copy = self.keep(Copy())
        self._jacobian: PETSc.Mat | None = None

    def guess(self, scale: float) -> None:
        self.state.scale = scale

    def anchor(self, point: Point, y: PETSc.Vec) -> None:
        point.x.copy(self._x)
        if has_entries(self.nlp.jacobian):
            self._jacobian = self._copy.of(self.nlp.jacobian)
            point.g.copy(self._g)
        else:
            y.copy(self._y)
            self.nlp.lagrangian_gradient(point, y, self._g)

    def moved(self, point: Point, y: PETSc.Vec) -> None:
        s, change = self._s, self._change
        if self._jacobian is not None:
            self._jacobian.multTransposeAdd(y, self._g, self._g)
        self.nlp.lagrangian_gradient(point, self._y if self._jacobian is None else y, change)
        change.axpy(-1.0, self._g)
        s.waxpy(-1.0, self._x, point.x)
        s.array[self.nlp.slacks] = change.array[self.nlp.slacks] = 0.0
        length, size = np.sqrt(dots((s, s), (change, change)))
        if length > 0 and np.isfinite(size / length):
            s.scale(1 / length)
            change.scale(1 / length)
            self._update(s, change)
        self.anchor(point, y)

    @abstractmethod
    def _update(self, s: PETSc.Vec, change: PETSc.Vec) -> None:
        """Takes a pair with |s| = 1."""

    def _damp(self, change: Array, image: Array, slope: float, curvature: float) -> Array:
        """Powell's damping (Lalee, Nocedal and Plantenga, 4.4): image = W s, slope = s'change."""
        if slope >= _LEAST_CURVATURE * curvature or not self._damped:
            return change
        theta = (1 - _LEAST_CURVATURE) * curvature / (curvature - slope)
        return theta * change + (1 - theta) * image
