"""The barrier problem's local model, in variables that make every bound equally far."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Box, Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.matrices import Scaled
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, sums
from ptr.steps.composite.accuracy import Accuracy
from ptr.steps.composite.step import LocalModel

_NO_CURVATURE = 1e-8  # of the mean diagonal entry, which stands in for a smaller one


class AffineScaling(Owner):
    """Steps are d = D d~, where D is the distance to the nearer bound, up to one."""

    def __init__(self, barrier: BarrierProblem) -> None:
        self._barrier, self._scaled = barrier, self.keep(Scaled(barrier.rows, barrier.variables))
        self._scale, self._gradient, self._residual, self._work, self._diagonal = (
            self.new_vector(barrier.variables) for _ in range(5)
        )

    def move_to(self, point: Point) -> PETSc.Mat:
        """Sets D at the point last differentiated, and returns J D."""
        barrier, scale = self._barrier, self._scale.array
        scale[:] = barrier.room(point.x)
        if barrier.states is not None:
            scale[barrier.states] = 1.0  # keeps the state block as its preconditioner knows it
        del scale
        return self._scaled.of(barrier.jacobian, None, self._scale)

    def scale(self, gradient: PETSc.Vec) -> None:
        gradient.pointwiseMult(self._scale, gradient)

    def local_model(
        self,
        point: Point,
        y: PETSc.Vec,
        z: Array,
        curvature: Curvature,
        accuracy: Accuracy,
        *,
        tau: float,
        relaxed: bool,
    ) -> LocalModel:
        """`tau` is the fraction to the boundary. Collective."""
        barrier, scale, work = self._barrier, self._scale, self._work
        sigma = barrier.spread(z / barrier.distances(point.x))

        def product(v: PETSc.Vec, out: PETSc.Vec) -> None:
            """D (W + Sigma) D, from Waltz, Morales, Nocedal and Orban's (2.6)."""
            work.pointwiseMult(scale, v)
            curvature.mult(work, out)
            work.array[:] *= sigma
            out.axpy(1.0, work)
            self.scale(out)

        self._set_diagonal(curvature, sigma)
        barrier.jacobian.multTransposeAdd(y, point.g, self._residual)
        self.scale(self._residual)
        self._gradient.pointwiseMult(scale, point.g)
        sides = (barrier.box.lower, barrier.box.upper)
        box = Box(*(tau * (side - point.x.array_r) / scale.array_r for side in sides))
        parts = (point.c, point.violation, self._gradient, self._residual, product, accuracy)
        whole = sigma if curvature.diagonal is None else sigma + curvature.diagonal
        return LocalModel(
            *parts, box, relaxed, scale, self._diagonal, replace(curvature, diagonal=whole)
        )

    def _set_diagonal(self, curvature: Curvature, sigma: Array) -> None:
        curvature.diagonal_into(self._diagonal)
        sizes = np.abs(self._diagonal.array_r)
        typical = sums(self._barrier.run.comm, [sizes.sum()])[0] / self._barrier.n or 1.0
        sizes = np.where(sizes > _NO_CURVATURE * typical, sizes, typical)
        self._diagonal.array[:] = (sizes + sigma) * self._scale.array_r**2
