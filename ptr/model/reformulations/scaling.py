"""The problem in units in which its variables, objective and constraints are of ordinary size."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box, HessianSource, Nlp, Point, Reformulation
from ptr.model.sizes import FLAT, TypicalSizes
from ptr.runtime.matrices import Scaled, has_entries
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import aij_parts
from ptr.runtime.sparsity import row_maxima
from ptr.runtime.vectors import Array, anywhere, maxima

_STEEPEST, _SMALLEST_FACTOR = 100.0, 1e-8  # Waechter and Biegler, section 3.8
# Scaled copies of a large problem's matrices cost time and memory, which sizes this near to 1 do
# not repay: Newton's method hardly notices them.
_ORDINARY = 2.0**10
# The objective's least variation. It is the first barrier parameter, so that the barrier terms of a
# fine grid do not drown an objective that has few terms, such as a final time.
_PER_VARIABLE = 0.1


class Scaling(Reformulation):
    """Divides each variable by its typical size, and then brings the functions' gradients in range.

    The factors are powers of two, so scaling rounds nothing and no bound moves.
    """

    def __init__(
        self, parent: Nlp, point: Point, sizes: TypicalSizes | None, *, functions: bool = True
    ) -> None:
        """`point` was the last differentiated. Without sizes, only steep functions are scaled."""
        super().__init__(parent)
        self._columns = None if sizes is None else self._column_factors(sizes)
        self._jacobian = self.keep(Scaled(self.rows, self.variables))
        self._hessian = self.keep(Scaled(self.variables, self.variables))
        self._y: PETSc.Vec | None = None
        self.objective_factor = self._objective_factor(point, sizes) if functions else 1.0
        self._factors = self._row_factors(sizes) if functions else None
        if self._factors is not None and self.limits is not None:
            factors = self._factors.array_r
            self.limits = Box(self.limits.lower * factors, self.limits.upper * factors)
        if self._columns is not None:
            columns = self._columns.array_r
            if self.bounds is not None:
                self.bounds = Box(self.bounds.lower / columns, self.bounds.upper / columns)
            if self.metric is not None:  # the user's norm stays what it is
                scaled = self.keep(Scaled(self.variables, self.variables))
                self.metric = scaled.of(self.metric, self._columns, self._columns)

    @property
    def _large(self) -> bool:
        return self.n > self.run.thresholds.discrete_problem

    def _column_factors(self, sizes: TypicalSizes) -> PETSc.Vec | None:
        values, band = sizes.variables.array_r, _ORDINARY if self._large else 1.0
        if not anywhere(self.run.comm, (values > band) | (values < 1 / band)):
            return None
        columns = self.new_vector(self.variables)
        columns.array[:] = 2.0 ** np.round(np.log2(values))
        return columns

    def _objective_factor(self, point: Point, sizes: TypicalSizes | None) -> float:
        slopes = point.g.array_r * (1.0 if self._columns is None else self._columns.array_r)
        steepness = maxima(self.run.comm, [np.abs(slopes).max(initial=0.0)])[0]
        if steepness >= 1:
            factor = float(_shrinking(np.array(steepness), limited=sizes is None))
        else:
            # A discretised integral carries the cell volume, about 1/n, which no method should see.
            factor = 1 / max(steepness, 1 / self.n) if self._large else 1.0
        if sizes is not None and sizes.objective:
            if steepness < 1:
                factor = max(factor, FLAT / sizes.objective)
            if self._large and (self.bounds is not None or self.limits is not None):
                factor = max(factor, min(_PER_VARIABLE / sizes.objective, 1.0) * self.n)
        return float(2.0 ** np.floor(np.log2(factor)))

    def _row_factors(self, sizes: TypicalSizes | None) -> PETSc.Vec | None:
        if not self.m:
            return None
        jacobian = self._scaled_jacobian(None)
        pde = self.states is not None or self.preconditioner is not None
        if pde or (self.n == self.m and self._large):
            values = np.full(self.rows.getLocalSize(), self._operator_factor())
        else:
            values = np.ones(self.rows.getLocalSize())
            parts = aij_parts(jacobian) if has_entries(jacobian) else []
            if any(part.norm(PETSc.NormType.INFINITY) > _STEEPEST for part in parts):
                values = _shrinking(row_maxima(jacobian), limited=sizes is None)
            if sizes is not None:
                flat = np.floor(np.log2(FLAT / sizes.rows.array_r))
                values = np.where(flat > 0, 2.0**flat, values)
        if not anywhere(self.run.comm, values != 1):
            return None
        factors = self.new_vector(self.rows)
        factors.array[:] = values
        return factors

    def _operator_factor(self) -> float:
        """Rows undo the states' scale, so that a PDE's operator stays as its solvers know it."""
        if self._columns is None:
            return 1.0
        columns = self._columns.array_r[slice(None) if self.states is None else self.states]
        return 1 / float(maxima(self.run.comm, [columns.max(initial=0.0)])[0])

    def _scaled_jacobian(self, rows: PETSc.Vec | None) -> PETSc.Mat:
        if rows is None and self._columns is None:
            return self.parent.jacobian
        return self._jacobian.of(self.parent.jacobian, rows, self._columns)

    def _around(self, inner: Point, owner: Owner) -> Point:
        same = self._columns is None
        x = inner.x if same else owner.new_vector(inner.x)
        c = inner.c if self._factors is None else owner.new_vector(inner.c)
        g = inner.g if same and self.objective_factor == 1 else owner.new_vector(inner.g)
        return Point(x, c, g, inner)

    def _push_variables(self, point: Point, inner: Point) -> None:
        if self._columns is not None:
            inner.x.pointwiseMult(point.x, self._columns)

    def _pull_variables(self, point: Point, inner: Point) -> None:
        if self._columns is not None:
            point.x.pointwiseDivide(inner.x, self._columns)

    def _pull_values(self, point: Point, inner: Point) -> None:
        point.f, point.violation = self.objective_factor * inner.f, inner.violation
        if self._factors is not None:
            point.c.pointwiseMult(self._factors, inner.c)
            point.violation = point.c.norm()

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        if point.g is not inner.g:
            np.multiply(inner.g.array_r, self.objective_factor, out=point.g.array)
        if self._columns is not None:
            point.g.pointwiseMult(point.g, self._columns)
        self.jacobian = self._scaled_jacobian(self._factors)

    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        if self._factors is not None:
            self._y = self._y or self.new_vector(self.rows)
            self._y.pointwiseMult(self._factors, y)
            y = self._y
        matrix = self.parent.hessian(point.inner, sigma * self.objective_factor, y, source)
        if matrix is None or self._columns is None:
            return matrix
        return self._hessian.of(matrix, self._columns, self._columns)

    def longest_unit(self) -> float:
        if self._columns is None or self.metric is not None:
            return 1.0
        return float(self._columns.max()[1])

    def value_noise(self) -> tuple[float, float]:
        objective, constraints = self.parent.value_noise()
        if constraints and self._factors is not None:
            constraints *= self._factors.max()[1]
        return self.objective_factor * objective, constraints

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


def _shrinking(steepness: Array, *, limited: bool) -> Array:
    factor = np.maximum(_STEEPEST / np.maximum(steepness, _STEEPEST), _SMALLEST_FACTOR * limited)
    return np.asarray(2.0 ** np.ceil(np.log2(factor)))
