"""Vardi's step (3.2), in which the linearised constraints are relaxed to alpha(lambda) c."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from ptr.model.nlp import Nlp, Point
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, TINY, dots, scramble
from ptr.steps.more_sorensen import hebden, safeguard

_REGULARISATION = 1e-10  # of J inv(B) J', for dependent rows: it damps singular values below 1e-5
_ACCURACY = 1e-8  # of the solves with J, which stand in for an exact factorisation
_POWER_ITERATIONS = 3  # only the order of |B| matters
_SLACK = 0.125  # section 5: the share by which a step may miss the radius
_MOST_SHIFTS, _NO_SHIFT, _CLOSED = 50, 1e-12, 1e-3  # the last two relative to a guess, a bracket


class RelaxedStep(Owner):
    """KKT solves stand in for the paper's QR factors.

    Where it drops dependent rows, c is replaced by its part in the range of J.

    Attributes:
        descent_multipliers: v-tilde of Theorem 3.2.
        multipliers: v + dv, for the last step.
        linear: c + J d.
        change: g'd + d'Bd/2.
        shift, relaxation: lambda and alpha.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self._backend, self._kkt = (
            self.keep(Fallbacks(nlp)),
            self.keep(KktSolver(nlp, essential=True)),
        )
        self.d, self._residual, self._work, self._rate = (
            self.new_vector(nlp.variables) for _ in range(4)
        )
        self.descent_multipliers, self.multipliers, self.linear, self._reachable, self._unused = (
            self.new_vector(nlp.rows) for _ in range(5)
        )
        self.shift, self.relaxation, self.change = 0.0, 1.0, 0.0

    def linearise(self, point: Point, y: PETSc.Vec) -> float:
        """Improves y to the least-squares multipliers, and returns the Lagrangian's gradient."""
        self._point, self._y = point, y
        self._backend.prepare(self._nlp.jacobian)
        self._nlp.lagrangian_gradient(point, y, self._residual)
        self._backend.multipliers(self._residual, y, _ACCURACY)
        return float(self._residual.norm())

    def prepare(self, curvature: Curvature) -> None:
        """The per-point part."""
        jacobian, work = self._nlp.jacobian, self._work
        self._curvature = curvature
        self._kkt.load(curvature, jacobian)
        self._backend.newton(self._point.c, work, _ACCURACY)
        self._distance = work.norm()
        jacobian.mult(work, self._reachable)
        self._y.copy(self.descent_multipliers)
        self._backend.multipliers(work, self.descent_multipliers, _ACCURACY)
        scramble(work)
        for _ in range(_POWER_ITERATIONS):  # |B| by the power method
            work.normalize()
            curvature.mult(work, self._rate)
            work.swap(self._rate)
        self._size = work.norm()
        self._bend = self._size * self._residual.norm() / max(self._distance, TINY)
        self._squares = jacobian.norm(PETSc.NormType.FROBENIUS) ** 2 / max(self._nlp.m, 1) or 1.0

    def compute(self, radius: float) -> float:
        """Hebden and Moré's search for lambda, to within radius / 8. Returns the step's length."""
        low, high = (1.0 if radius <= self._distance else 0.0), math.inf  # (5.7b)
        shift, guess = low, (self._residual.norm() + self._distance) / radius
        length = math.nan
        for _ in range(_MOST_SHIFTS):
            proposal = math.nan
            if self._solve(shift):
                length = self.d.norm()
                if abs(length - radius) < _SLACK * radius or (
                    length < radius and shift <= _NO_SHIFT * guess
                ):
                    break
                low, high = (shift, high) if length > radius else (low, shift)
                proposal = hebden(shift, length, self._slope() / max(length, TINY), radius)
            else:
                low = shift
            if length < radius and high - low <= _CLOSED * high:
                break
            shift = safeguard(proposal, low, high, guess)
        self._curvature.mult(self.d, self._work)
        slope, curvature = dots((self.d, self._point.g), (self.d, self._work))
        self.change = slope + 0.5 * curvature
        self._nlp.jacobian.multAdd(self.d, self._point.c, self.linear)
        return length

    def _solve(self, shift: float) -> bool:
        kkt = self._kkt
        inertia = Inertia.SINGULAR
        if kkt.has_inertia and self._nlp.m <= self._nlp.n and self._nlp.jacobian_error <= EPSILON:
            inertia = kkt.factor(shift, 0.0)
        if inertia is Inertia.SINGULAR:
            inertia = kkt.factor(
                shift, _REGULARISATION * self._squares / (self._size + shift or 1.0)
            )
        if inertia is not Inertia.RIGHT:
            return False
        self.shift = shift
        self.relaxation = min(1.0, max(1 / shift, self._bend / shift**2)) if shift else 1.0
        self._work.axpby(-1.0, 0.0, self._residual)
        self.linear.axpby(self.relaxation, 0.0, self._reachable)
        kkt.solve(self._work, self.linear, self.d, self.multipliers)
        self.multipliers.axpy(1.0, self._y)
        return math.isfinite(self.d.norm())

    def _slope(self) -> float:
        """The derivative of |d|^2 / 2 with respect to lambda, from (3.3) and (3.4)."""
        power = 0.0 if self.relaxation == 1 else 2.0 if self._bend > self.shift else 1.0
        self.linear.axpby(power * self.relaxation / (self.shift or 1.0), 0.0, self._reachable)
        self._kkt.solve(self.d, self.linear, self._rate, self._unused)
        return -float(self.d.dot(self._rate))

    def describe(self) -> str:
        return f"KKT ({self._kkt.describe()})"

    def solvers(self) -> list[PETSc.KSP]:
        return self._kkt.solvers()
