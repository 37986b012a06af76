"""Second derivatives by differences of the Lagrangian's gradient."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.sizes import TypicalSizes
from ptr.runtime.matrices import Pattern, has_entries, shell
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import TINY, anywhere, maxima, smallest


class Differences(Owner):
    """A `HessianSource`. No difference leaves the bounds.

    A small problem gets a matrix, at one gradient a column, so that it can be factored. A large
    one gets products, at one gradient each, or two where a bound is in the way.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes | None) -> None:
        self._user, self._sizes = user, sizes
        self._x, self._g, self._base, self._other, self._unit, self._column = (
            self.new_vector(user.variables) for _ in range(6)
        )
        self._pattern: Pattern | None = None
        self._shell = self.keep(shell(self._x, self._x, self._product))

    def __call__(self, point: Point, sigma: float, y: PETSc.Vec) -> PETSc.Mat:
        self._point, self._sigma, self._y = point, sigma, y
        self._user.jacobian.multTranspose(y, self._base)
        self._base.axpy(sigma, point.g)
        small = self._user.n <= self._user.run.thresholds.assembled_differences
        return self._assemble() if small else self._shell

    def _assemble(self) -> PETSc.Mat:
        user, (first, last) = self._user, self._x.getOwnershipRange()
        mine = np.zeros((last - first, user.n))
        for j in range(user.n):
            user.run.limits.check()
            self._unit.array[:] = np.arange(first, last) == j
            self._difference(self._unit, self._column)
            mine[:, j] = self._column.array_r
        self._restore()
        whole = np.vstack(user.run.comm.allgather(mine))
        if self._pattern is None:
            rows, columns = np.indices(mine.shape).reshape(2, -1)
            self._pattern = self.keep(Pattern(user.run.comm, self._shell.getSizes(), rows, columns))
        return self._pattern.fill((0.5 * (whole + whole.T))[first:last].ravel())

    def _product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._user.run.limits.shielded():
            self._difference(v, out)
            self._restore()

    def _restore(self) -> None:
        """The methods multiply by a shell Jacobian itself, so it must return to their point."""
        if not has_entries(self._user.jacobian):
            self._user.first_derivatives(self._point.x, self._g)

    def _difference(self, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        """Entries that have more room behind them than ahead are differenced backwards."""
        user, x, v = self._user, self._point.x.array_r, direction.array_r
        comm, bounds = user.run.comm, user.bounds
        typical = np.ones(()) if self._sizes is None else self._sizes.variables.array_r
        if bounds is not None:
            v = np.where(bounds.pinned, 0.0, v)
            typical = np.clip(bounds.upper - bounds.lower, TINY, typical)
        size = maxima(comm, [np.max(np.abs(v) / np.maximum(np.abs(x), typical), initial=0.0)])[0]
        if not 0 < size < math.inf:
            out.zeroEntries()
            return
        h, backward = math.sqrt(user.problem.derivative_error) / size, np.zeros(len(v), dtype=bool)
        if bounds is not None:
            up, down = bounds.upper - x, x - bounds.lower
            ahead, behind = np.where(v > 0, up, down), np.where(v > 0, down, up)
            backward = (ahead < 2 * h * np.abs(v)) & (behind > ahead)
            room = np.where(backward, behind, ahead)[v != 0] / np.abs(v[v != 0])
            h = min(h, 0.5 * smallest(comm, room))
        for side, part, target in ((h, ~backward, out), (-h, backward, self._other)):
            if anywhere(comm, part & (v != 0)):
                self._x.array[:] = x + side * v * part
                user.first_derivatives(self._x, self._g).multTranspose(self._y, target)
                target.axpy(self._sigma, self._g)
            else:
                self._base.copy(target)
        out.axpy(-1.0, self._other)
        out.scale(1 / h)
