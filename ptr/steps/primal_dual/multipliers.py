"""The multipliers z of the bounds, which an interior method carries beside x and y."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, maxima, sums

_LARGEST_FIRST_PRODUCT = 100  # z starts at 1, but a far bound must not dominate the mean of s z
_BESIDE = 1e-2  # the distance from its bounds at which a variable starts
_SPREAD = 1e10  # how far below mu / s it may fall and still grow again (Waechter and Biegler, 16)


class BoundMultipliers(Owner):
    """`values` has one for each of the barrier problem's distances s."""

    def __init__(self, barrier: BarrierProblem) -> None:
        self._barrier, self._residual = barrier, self.new_vector(barrier.variables)
        self.values: Array = np.zeros(len(barrier.places))

    def start(self, point: Point) -> None:
        self.values = np.minimum(1, _LARGEST_FIRST_PRODUCT / self._barrier.distances(point.x))

    def start_warm(self, forces: Array, point: Point, mu: float) -> None:
        """From what held an earlier solution at its bounds, but not below the central path."""
        self.values = np.maximum(forces, mu / self._barrier.distances(point.x))

    def advance(self, length: float, dz: Array, point: Point, mu: float) -> None:
        """Takes a step, after x has moved to the point."""
        central = mu / self._barrier.distances(point.x)
        self.values = np.maximum(self.values + length * dz, central / _SPREAD)

    def follow(self, left: Point, point: Point, mu: float, tau: float) -> float:
        """Moves as the primal-dual equations would for a step in x. Returns the fraction taken."""
        z, old, new = self.values, *(self._barrier.distances(p.x) for p in (left, point))
        dz = (mu - z * (new - old)) / old - z
        (length,) = self._barrier.longest_steps(tau, (z, dz))
        self.advance(length, dz, point, mu)
        return length

    def lagrangian_gradient(self, point: Point, y: PETSc.Vec, mu: float, out: PETSc.Vec) -> None:
        """With the bounds' terms, at a point of the problem underneath. Collective."""
        self._barrier.lagrangian_gradient(point, y, out)
        self._barrier.add_forces(self.values, mu, out)

    def errors(
        self, point: Point, y: PETSc.Vec, mu: float, *, inexact: bool = False
    ) -> tuple[float, float, float, float]:
        """The dual, primal and centrality errors (3.25) to (3.27), and the mean of s z.

        An `inexact` step leaves errors beside the bounds that are small against z, and harmless.
        """
        barrier, comm = self._barrier, self._barrier.run.comm
        self.lagrangian_gradient(point, y, mu, self._residual)
        if inexact:
            self._residual.array[:] *= np.minimum(barrier.room(point.x) / _BESIDE, 1.0)
        products = barrier.distances(point.x) * self.values
        parts = (self._residual.array_r, point.c.array_r, products - mu, point.g.array_r)
        dual, primal, centrality, size = maxima(comm, [np.abs(p).max(initial=0.0) for p in parts])
        mean = sums(comm, [products.sum()])[0] / max(barrier.count, 1)
        return dual / max(1.0, size), primal, centrality / max(1.0, size), mean

    def persist(self, archive: Archive) -> None:
        barrier = self._barrier
        lower, upper = slice(barrier.lower_count), slice(barrier.lower_count, None)
        for name, side in (("z_lower", lower), ("z_upper", upper)):
            places, values = barrier.places[side], np.zeros(barrier.variables.getLocalSize())
            values[places] = self.values[side]
            archive.variables(name, values)
            self.values[side] = values[places]
