"""The primal-dual step (2.4) of Waltz, Morales, Nocedal and Orban."""

from petsc4py import PETSc

from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, dots, sums
from ptr.steps.primal_dual.inertia_correction import InertiaCorrection


class PrimalDualStep(Owner):
    """The bound multipliers z are eliminated, which adds diag(z / s) to W.

    Attributes:
        d, dy, dz: The step in the variables and in both kinds of multiplier.
        primal, dual: Its fractions to the boundary (2.8).
        shift: What was added to W's diagonal to make the inertia right.
    """

    def __init__(self, barrier: BarrierProblem) -> None:
        nlp = self._nlp = self._barrier = barrier
        self._kkt, enabled = self.keep(KktSolver(nlp)), nlp.run.options.inertia == "shift"
        self._correction = InertiaCorrection(nlp.n, nlp.m, enabled=enabled)
        self.d, self._gradient, self._top = (self.new_vector(nlp.variables) for _ in range(3))
        self.dy, self._bottom, self._uncorrected, self._linear = (
            self.new_vector(nlp.rows) for _ in range(4)
        )
        self.shift = 0.0

    def obstacle(self, curvature: Curvature) -> str | None:
        """Why there is no such step with this Hessian, if there is none."""
        return self._kkt.obstacle(curvature, self._nlp.jacobian)

    def factor(
        self, point: Point, y: PETSc.Vec, z: Array, curvature: Curvature, relaxed: bool
    ) -> bool:
        """Tells whether the inertia is right, or was made so.

        The point is without the logarithms. If `relaxed`, steps aim at its c instead of zero.
        """
        self._point, self._z, self._curvature, self._relaxed = point, z, curvature, relaxed
        self._s = self._barrier.distances(point.x)
        sigma = self._sigma = self._barrier.spread(z / self._s)
        self._nlp.lagrangian_gradient(point, y, self._gradient)
        self._kkt.load(curvature, self._nlp.jacobian)
        shift = self._correction.search(lambda w, c: self._kkt.factor(sigma + w, c))
        self.shift = shift or 0.0
        return shift is not None

    def solve(self, mu: float, tau: float, extra: Array | float = 0.0) -> bool:
        """Aims at s z = mu + extra. Tells whether the solve was accurate."""
        self._target, self._mu, self._tau = mu + extra, mu, tau
        self._bottom.axpby(0.0 if self._relaxed else -1.0, 0.0, self._point.c)
        return self._solve()

    def correct(self, c: PETSc.Vec) -> bool:
        """Turns the step into (3.19), given c at the end of its part inside the bounds."""
        self._bottom.copy(self._uncorrected)
        self._bottom.axpby(-1.0, self.primal, c)
        if self._relaxed:
            self._bottom.axpy(1.0, self._point.c)
        return self._solve()

    def undo_correction(self) -> None:
        self._uncorrected.copy(self._bottom)
        self._solve()

    @property
    def reach(self) -> float:
        return min(self.primal, self.dual)

    def _solve(self) -> bool:
        barrier, s, z = self._barrier, self._s, self._z
        self._gradient.copy(self._top)
        barrier.add_forces(self._target / s, self._mu, self._top)
        self._top.scale(-1.0)
        if not self._kkt.solve(self._top, self._bottom, self.d, self.dy):
            return False
        self.ds = barrier.changes(self.d)
        self.dz = (self._target - z * self.ds) / s - z
        self.primal, self.dual = barrier.longest_steps(self._tau, (s, self.ds), (z, self.dz))
        return True

    def complementarity(self) -> float:
        """The mean of s z after the step."""
        after = (self._s + self.primal * self.ds) @ (self._z + self.dual * self.dz)
        return float(sums(self._nlp.run.comm, [after])[0]) / self._barrier.count

    def model(self, gradient: PETSc.Vec) -> tuple[float, float, float]:
        """The barrier function's slope along d, d'Wd, and |c| - |c + J d|: the parts of (3.10)."""
        point, work = self._point, self._top
        slope = gradient.dot(self.d)
        self._curvature.mult(self.d, work)
        work.array[:] += (self._sigma + self.shift) * self.d.array_r
        self._nlp.jacobian.multAdd(self.d, point.c, self._linear)
        curvature, square = dots((self.d, work), (self._linear, self._linear))
        return slope, curvature, point.violation - square**0.5

    def describe(self) -> str:
        return f"primal-dual ({self._kkt.describe()})"

    def solvers(self) -> list[PETSc.KSP]:
        return self._kkt.solvers()

    def persist(self, archive: Archive) -> None:
        self._correction.persist(archive)
