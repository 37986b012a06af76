"""Presolve: a linear row on one variable becomes a bound on that variable.

An interior method needs room inside the bounds. A row such as v == 0 beside the bound v >= 0 leaves
none, whereas a variable with equal bounds is simply fixed.
"""

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Box, Point, Reformulation
from ptr.runtime.matrices import Pattern, has_entries, local_entries
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import is_shared
from ptr.runtime.vectors import ROUNDING, Array, anywhere, fetch, gather_maxima


class Presolve(Reformulation):
    """The rows stay, without limits, so that every layout is the parent's."""

    def __init__(self, parent: Evaluator, point: Point, *, enabled: bool) -> None:
        """`point` was the last differentiated. Collective."""
        super().__init__(parent)
        self._sides: list[PETSc.Mat] = []
        if enabled and parent.linear is not None and has_entries(parent.jacobian):
            rows, columns, slopes = _singletons(parent.jacobian, parent.linear)
            if anywhere(self.run.comm, len(rows) > 0):
                self._tighten(point, rows, columns, slopes)

    def _tighten(self, point: Point, rows: Array, columns: Array, slopes: Array) -> None:
        height, width = self.rows.getLocalSize(), self.variables.getLocalSize()
        limits = self.limits or Box(np.zeros(height), np.zeros(height))
        old = self.bounds or Box(np.full(width, -np.inf), np.full(width, np.inf))
        x, c = fetch(point.x, columns), point.c.array_r[rows]
        ends = np.sort([x + (side[rows] - c) / slopes for side in (limits.lower, limits.upper)], 0)
        self._work = work = self.new_vector(self.variables)
        lower = np.maximum(old.lower, gather_maxima(work, columns, ends[0]))
        upper = np.minimum(old.upper, -gather_maxima(work, columns, -ends[1]))
        rounding = gather_maxima(work, columns, ROUNDING * (np.abs(x) + np.abs(c / slopes)))
        # Rows that contradict each other stay rows, so that the result can name them.
        consistent = upper - lower >= -np.maximum(rounding, 0)
        pinned = consistent & (upper - lower <= rounding)
        lower = np.where(pinned, np.where(upper == old.upper, upper, old.clip(lower)), lower)
        upper = np.where(pinned, lower, upper)
        self.bounds = Box(
            np.where(consistent, lower, old.lower), np.where(consistent, upper, old.upper)
        )
        work.array[:] = consistent
        used = fetch(work, columns) > 0
        self.limits = Box(limits.lower.copy(), limits.upper.copy())
        self.limits.lower[rows[used]], self.limits.upper[rows[used]] = -np.inf, np.inf
        for end, bound in zip(ends, (self.bounds.lower, self.bounds.upper), strict=True):
            work.array[:] = bound
            distance = np.abs(fetch(work, columns) - end)
            binding = used & (
                distance
                <= 2
                * ROUNDING
                * (np.abs(x) + np.abs(c / slopes) + np.abs(np.where(np.isfinite(end), end, 0)))
            )
            self._sides.append(self._shares(rows[binding], columns[binding], slopes[binding]))

    def _shares(self, rows: Array, columns: Array, slopes: Array) -> PETSc.Mat:
        """The matrix that takes bounds' multipliers to the rows that give those bounds."""
        sizes = (self.rows.getSizes(), self.variables.getSizes())
        pattern = self.keep(Pattern(self.run.comm, sizes, rows, columns))
        with Owner() as owner:
            ones = owner.new_vector(self.rows)
            ones.set(1.0)
            pattern.fill(np.ones(len(rows))).multTranspose(ones, self._work)
        return pattern.fill(1 / (slopes * fetch(self._work, columns)))

    def complete_multipliers(self, point: Point, y: PETSc.Vec) -> None:
        """Gives the rows that became bounds their multipliers, at the parent's point."""
        if self._sides:
            self.parent.lagrangian_gradient(point, y, self._work)
            pull = -self._work.array_r
            for side, part in zip(self._sides, (pull < 0, pull > 0), strict=True):
                self._work.array[:] = pull * part
                side.multAdd(self._work, y, y)

    def drop_multipliers(self, y: PETSc.Vec) -> None:
        """Zeroes those of the rows that became bounds."""
        if self._sides and self.limits is not None:
            y.array[np.isinf(self.limits.lower) & np.isinf(self.limits.upper)] = 0.0

    def _around(self, inner: Point, owner: Owner) -> Point:
        return Point(inner.x, inner.c, inner.g, inner)

    def _pull_values(self, point: Point, inner: Point) -> None:
        point.f, point.violation = inner.f, inner.violation

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        self.jacobian = self.parent.jacobian


def _singletons(jacobian: PETSc.Mat, linear: Array) -> tuple[Array, Array, Array]:
    """The local row, global column and value of each linear row with one nonzero."""
    rows, columns, values = local_entries(sparse_part(jacobian))
    nonzero = values != 0
    alone = linear & ~is_shared(jacobian) & (np.bincount(rows[nonzero], minlength=len(linear)) == 1)
    chosen = nonzero & alone[rows]
    return rows[chosen], columns[chosen], values[chosen]
