"""Scaling the objective and the constraints by their gradients at one point."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box, HessianSource, Nlp, Point, Reformulation
from ptr.runtime.matrices import Scaled, is_assembled, local_entries
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array

_STEEPEST, _SMALLEST_FACTOR = 100.0, 1e-8  # Waechter and Biegler, section 3.8


class Scaling(Reformulation):
    """Gradients steeper than 100 are brought down to it, as Waechter and Biegler do.

    The factors are powers of two, so scaling rounds nothing and is the same on any number of
    ranks. Without a point, nothing is scaled.
    """

    def __init__(self, parent: Nlp, point: Point | None) -> None:
        super().__init__(parent)
        self.objective_factor = 1.0 if point is None else self._objective_factor(point)
        self._factors = None if point is None else self._row_factors()
        self._scaled = self.keep(Scaled(self.rows, self.variables))
        self._y: PETSc.Vec | None = None
        if self._factors is not None and self.limits is not None:
            factors = self._factors.array_r
            self.limits = Box(self.limits.lower * factors, self.limits.upper * factors)

    def _objective_factor(self, point: Point) -> float:
        steepness = point.g.norm(PETSc.NormType.INFINITY)
        if steepness >= 1 or self.n <= self.run.thresholds.discrete_problem:
            return float(_shrinking(np.array(steepness)))
        # A discretised integral carries the cell volume, about 1/n, which no method should see.
        return float(2.0 ** np.floor(-np.log2(max(steepness, 1 / self.n))))

    def _row_factors(self) -> PETSc.Vec | None:
        jacobian = self.parent.jacobian
        # Row factors would spoil the symmetry and the preconditioner of a PDE's operator.
        operator = self.states is not None or self.preconditioner is not None
        operator |= self.n == self.m > self.run.thresholds.discrete_problem
        if operator or not self.m or not is_assembled(jacobian):
            return None
        if jacobian.norm(PETSc.NormType.INFINITY) <= _STEEPEST:
            return None
        rows, _, values = local_entries(jacobian)
        factors = self.new_vector(self.rows)
        steepness = np.zeros(factors.getLocalSize())
        np.maximum.at(steepness, rows, np.abs(values))
        factors.array[:] = _shrinking(steepness)
        return factors

    def _around(self, inner: Point, owner: Owner) -> Point:
        c = inner.c if self._factors is None else owner.new_vector(inner.c)
        g = inner.g if self.objective_factor == 1 else owner.new_vector(inner.g)
        return Point(inner.x, c, g, inner)

    def _pull_values(self, point: Point, inner: Point) -> None:
        point.f, point.violation = self.objective_factor * inner.f, inner.violation
        if self._factors is not None:
            point.c.pointwiseMult(self._factors, inner.c)
            point.violation = point.c.norm()

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        if self.objective_factor != 1:
            np.multiply(inner.g.array_r, self.objective_factor, out=point.g.array)
        self.jacobian = self.parent.jacobian
        if self._factors is not None:
            self.jacobian = self._scaled.of(self.jacobian, self._factors, None)

    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        if self._factors is not None:
            self._y = self._y or self.new_vector(self.rows)
            self._y.pointwiseMult(self._factors, y)
            y = self._y
        return self.parent.hessian(point.inner, sigma * self.objective_factor, y, source)

    def export_multipliers(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """The parent's multipliers for ours."""
        np.multiply(y.array_r, 1 / self.objective_factor, out=out.array)
        if self._factors is not None:
            out.pointwiseMult(self._factors, out)

    def import_multipliers(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """Our multipliers for the parent's."""
        np.multiply(y.array_r, self.objective_factor, out=out.array)
        if self._factors is not None:
            out.pointwiseDivide(out, self._factors)


def _shrinking(steepness: Array) -> Array:
    factor = np.maximum(_STEEPEST / np.maximum(steepness, _STEEPEST), _SMALLEST_FACTOR)
    return np.asarray(2.0 ** np.ceil(np.log2(factor)))
