"""The barrier problem of Waltz, Morales, Nocedal and Orban, (2.1), with a term for each bound."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box, Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.vectors import Array, maxima, sums

# A slight pull towards a lone bound, without which the logarithm pushes a variable that nothing
# else holds to infinity (Waechter and Biegler, section 3.7).
_DAMPING = 1e-4


class Barrier:
    """f(x) - mu sum(ln s), where s lists this rank's distances to its finite bounds."""

    def __init__(self, nlp: StandardForm) -> None:
        self._nlp, self._comm = nlp, nlp.run.comm
        self._size = nlp.variables.getLocalSize()
        box = nlp.bounds or Box(np.full(self._size, -np.inf), np.full(self._size, np.inf))
        self.box = box
        self._open = Box(np.nextafter(box.lower, np.inf), np.nextafter(box.upper, -np.inf))
        below, above = np.isfinite(box.lower), np.isfinite(box.upper)
        self.lower_count = int(below.sum())
        self.places = np.concatenate([np.flatnonzero(below), np.flatnonzero(above)])
        self._signs = np.where(np.arange(len(self.places)) < self.lower_count, 1.0, -1.0)
        self._limits = np.concatenate([box.lower[below], box.upper[above]])
        self._damping = _DAMPING * (below != above)[self.places]
        self.count = int(sums(self._comm, [len(self.places)])[0])

    def distances(self, x: PETSc.Vec) -> Array:
        return np.maximum(self._signs * (x.array_r[self.places] - self._limits), 1e-100)

    def changes(self, step: PETSc.Vec) -> Array:
        """What a step does to the distances."""
        return np.asarray(self._signs * step.array_r[self.places])

    def spread(self, values: Array) -> Array:
        """For each variable, the sum of the values that belong to its bounds."""
        return np.bincount(self.places, values, self._size).astype(float, copy=False)

    def value(self, point: Point, mu: float) -> float:
        s = self.distances(point.x)
        return point.f + mu * float(sums(self._comm, [self._damping @ s - np.log(s).sum()])[0])

    def add_forces(self, z: Array, mu: float, gradient: PETSc.Vec) -> None:
        """Adds the bounds' part of the Lagrangian's gradient. z = mu / s gives the barrier's."""
        gradient.array[:] += self.spread(self._signs * (mu * self._damping - z))

    def longest_steps(self, tau: float, *pairs: tuple[Array, Array]) -> list[float]:
        """For each (values, changes), the fraction to the boundary (2.8), at most 1."""
        worst = maxima(self._comm, [np.max(-dv / v, initial=0.0) for v, dv in pairs])
        return [tau / max(tau, w) for w in worst.tolist()]

    def keep_inside(self, x: PETSc.Vec) -> None:
        """Rounding may put a point on a bound that the step only meant to approach."""
        x.array[:] = self._open.clip(x.array_r)

    def reset_slacks(self, point: Point) -> None:
        """(3.21): a slack takes its constraint's value, where that lies further inside."""
        nlp = self._nlp
        lower, upper = self.box.lower[nlp.slacks], self.box.upper[nlp.slacks]
        old, new = point.x.array_r[nlp.slacks], nlp.inequality_values(point)
        better = np.minimum(new - lower, upper - new) >= np.minimum(old - lower, upper - old)
        nlp.move_slacks(point, np.where(better, new, old))
