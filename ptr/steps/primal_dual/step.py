"""The primal-dual step (2.4) of Waltz, Morales, Nocedal and Orban."""

from petsc4py import PETSc

from ptr.linalg.backends.kkt import Inertia, KktSolver
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Nlp, Point
from ptr.model.reformulations.barrier import Barrier
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, dots, sums

_REGULARISATION, _FIRST_SHIFT, _LARGEST_SHIFT = 1e-9, 1e-4, 1e20


class PrimalDualStep(Owner):
    """The bound multipliers z are eliminated, which adds diag(z / s) to W.

    Attributes:
        d, dy, dz: The step in the variables and in both kinds of multiplier.
        primal, dual: Its fractions to the boundary (2.8).
        shift: What was added to W's diagonal to make the inertia right.
        holding: Whether to aim at the present c instead of zero.
    """

    def __init__(self, nlp: Nlp, barrier: Barrier) -> None:
        self._nlp, self._barrier = nlp, barrier
        self.kkt = self.keep(KktSolver(nlp))
        self.d, self._gradient, self._top = (self.new_vector(nlp.variables) for _ in range(3))
        self.dy, self._bottom, self._uncorrected, self._linear = (
            self.new_vector(nlp.rows) for _ in range(4)
        )
        self.shift, self.holding = 0.0, False

    def factor(
        self, point: Point, y: PETSc.Vec, z: Array, curvature: Curvature, hint: float
    ) -> bool:
        """Tells whether the inertia is right, or was made so starting from the last shift, `hint`.

        The shifts are those of Waechter and Biegler's Algorithm IC.
        """
        nlp = self._nlp
        self._point, self._z, self._curvature = point, z, curvature
        self._s = self._barrier.distances(point.x)
        self._sigma = self._barrier.spread(z / self._s)
        nlp.lagrangian_gradient(point, y, self._gradient)
        self.kkt.load(curvature, nlp.jacobian)
        self.shift, regularisation = 0.0, _REGULARISATION * (nlp.m > nlp.n)
        while self.shift <= _LARGEST_SHIFT:
            inertia = self.kkt.factor(self._sigma + self.shift, regularisation)
            if inertia is Inertia.RIGHT:
                return True
            if inertia is Inertia.SINGULAR and not regularisation and nlp.m:
                regularisation = _REGULARISATION
            elif nlp.run.options.inertia != "shift":
                break
            elif self.shift == 0:
                self.shift = max(hint / 3, 1e-20) if hint else _FIRST_SHIFT
            else:
                self.shift *= 8 if hint else 100
        return False

    def solve(self, mu: float, tau: float, extra: Array | float = 0.0) -> bool:
        """Aims at s z = mu + extra. Tells whether the solve was accurate."""
        self._target, self._mu, self._tau = mu + extra, mu, tau
        self._bottom.axpby(0.0 if self.holding else -1.0, 0.0, self._point.c)
        return self._solve()

    def correct(self, c: PETSc.Vec) -> bool:
        """Turns the step into (3.19), given c at the end of its part inside the bounds."""
        self._bottom.copy(self._uncorrected)
        self._bottom.axpby(-1.0, self.primal, c)
        if self.holding:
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
        if not self.kkt.solve(self._top, self._bottom, self.d, self.dy):
            return False
        self.ds = barrier.changes(self.d)
        self.dz = (self._target - z * self.ds) / s - z
        self.primal, self.dual = barrier.longest_steps(self._tau, (s, self.ds), (z, self.dz))
        return True

    def complementarity(self) -> float:
        """The mean of s z after the step."""
        after = (self._s + self.primal * self.ds) @ (self._z + self.dual * self.dz)
        return float(sums(self._nlp.run.comm, [after])[0]) / self._barrier.count

    def model(self) -> tuple[float, float, float]:
        """The barrier function's slope along d, d'Wd, and |c| - |c + J d|: the parts of (3.10)."""
        point, work = self._point, self._top
        point.g.copy(work)
        self._barrier.add_forces(self._mu / self._s, self._mu, work)
        slope = work.dot(self.d)
        self._curvature.mult(self.d, work)
        work.array[:] += (self._sigma + self.shift) * self.d.array_r
        self._nlp.jacobian.multAdd(self.d, point.c, self._linear)
        curvature, square = dots((self.d, work), (self._linear, self._linear))
        return slope, curvature, point.violation - square**0.5
