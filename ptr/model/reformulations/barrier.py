"""The barrier problem of Waltz, Morales, Nocedal and Orban, (2.1), with a term for each bound."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box, Point, Reformulation
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import TINY, Array, maxima, sums

# A slight pull towards a lone bound, without which the logarithm pushes a variable that nothing
# else holds to infinity (Waechter and Biegler, section 3.7). It stops at 100 times its size.
_DAMPING = 1e-2


class BarrierProblem(Reformulation):
    """min f(x) - mu sum(ln s) subject to c(x) = 0, where s lists the distances to finite bounds.

    Some problems have no feasible point strictly inside their bounds, so that multipliers blow up.
    With an offset, the constraints are c(x) = mu offset instead. If that is a multiple of c at an
    inner point, there is room for every positive mu, as in an infeasible path-following method.

    `hessian` leaves out the logarithms' diagonal, for which primal-dual methods use z / s.

    Attributes:
        box: The bounds, which are this problem's domain.
        places: The local variable of each of this rank's bounds, the lower ones first.
        count: The number of bounds on all ranks.
    """

    def __init__(self, parent: StandardForm, offset: PETSc.Vec | None = None) -> None:
        super().__init__(parent)
        self._offset = offset
        self._standard, self._size = parent, parent.variables.getLocalSize()
        box = parent.bounds or Box(np.full(self._size, -np.inf), np.full(self._size, np.inf))
        self.box, self.bounds, self._mu = box, None, 0.0
        self._open = Box(np.nextafter(box.lower, np.inf), np.nextafter(box.upper, -np.inf))
        below, above = np.isfinite(box.lower), np.isfinite(box.upper)
        self.lower_count = int(below.sum())
        self.places = np.concatenate([np.flatnonzero(below), np.flatnonzero(above)])
        self._signs = np.where(np.arange(len(self.places)) < self.lower_count, 1.0, -1.0)
        self._limits = np.concatenate([box.lower[below], box.upper[above]])
        self._damping = _DAMPING * (below != above)[self.places]
        self.count = int(sums(self.run.comm, [len(self.places)])[0])

    def set_parameter(self, mu: float, point: Point) -> None:
        """Changes mu, and brings the point last differentiated up to date. Collective."""
        if mu != self._mu:
            self._mu = mu
            self._pull_values(point, point.inner)
            self._pull_derivatives(point, point.inner)

    def confine(self, x: PETSc.Vec) -> None:
        """Rounding may put a point on a bound that the step only meant to approach."""
        x.array[:] = self._open.clip(x.array_r)

    def evaluate(self, point: Point) -> bool:
        """Also resets the slacks, since that can only lower the merit function."""
        if not self.parent.evaluate(point.inner):
            return False
        if self._offset is None:
            self._reset_slacks(point.inner)
        self._pull_values(point, point.inner)
        return True

    def _reset_slacks(self, point: Point) -> None:
        """(3.21): a slack takes its constraint's value, where that lies further inside."""
        nlp = self._standard
        lower, upper = self.box.lower[nlp.slacks], self.box.upper[nlp.slacks]
        old, new = point.x.array_r[nlp.slacks], nlp.inequality_values(point)
        better = np.minimum(new - lower, upper - new) >= np.minimum(old - lower, upper - old)
        nlp.move_slacks(point, np.where(better, new, old))

    def _around(self, inner: Point, owner: Owner) -> Point:
        c = inner.c if self._offset is None else owner.new_vector(inner.c)
        return Point(inner.x, c, owner.new_vector(inner.g), inner)

    def _pull_values(self, point: Point, inner: Point) -> None:
        s = self.distances(inner.x)
        logs = float(sums(self.run.comm, [self._damping @ s - np.log(s).sum()])[0])
        point.f, point.violation = inner.f + self._mu * logs, inner.violation
        if self._offset is not None:
            point.c.waxpy(-self._mu, self._offset, inner.c)
            point.violation = point.c.norm()

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        self.jacobian = self.parent.jacobian
        inner.g.copy(point.g)
        self.add_forces(self._mu / self.distances(inner.x), self._mu, point.g)

    def distances(self, x: PETSc.Vec) -> Array:
        """s."""
        return np.maximum(self._signs * (x.array_r[self.places] - self._limits), TINY)

    def room(self, x: PETSc.Vec) -> Array:
        """Each variable's distance to its nearer bound, up to one."""
        values, box = x.array_r, self.box
        return np.asarray(np.clip(np.minimum(values - box.lower, box.upper - values), TINY, 1.0))

    def changes(self, step: PETSc.Vec) -> Array:
        """What a step does to the distances."""
        return np.asarray(self._signs * step.array_r[self.places])

    def spread(self, values: Array) -> Array:
        """For each variable, the sum of the values that belong to its bounds."""
        return np.bincount(self.places, values, self._size).astype(float, copy=False)

    def add_forces(self, z: Array, mu: float, gradient: PETSc.Vec) -> None:
        """Adds the bounds' part of the Lagrangian's gradient. z = mu / s gives the barrier's."""
        gradient.array[:] += self.spread(self._signs * (mu * self._damping - z))

    def longest_steps(self, tau: float, *pairs: tuple[Array, Array]) -> list[float]:
        """For each (values, changes), the fraction to the boundary (2.8), at most 1. Collective."""
        worst = maxima(self.run.comm, [np.max(-dv / v, initial=0.0) for v, dv in pairs])
        return [tau / max(tau, w) for w in worst.tolist()]
