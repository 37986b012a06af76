"""The primal-dual step (2.4) of Waltz, Morales, Nocedal and Orban."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, dots, maxima, sums
from ptr.steps.primal_dual.inertia_correction import InertiaCorrection


@dataclass
class Linearisation:
    """The optimality conditions' parts, at a point or where its quadratic model leads.

    Attributes:
        gradient: g + J'y, without the bounds' terms.
        c: What the step is to remove from the constraints.
        s, z: The distances to the bounds, and their multipliers.
    """

    gradient: PETSc.Vec
    c: PETSc.Vec
    s: Array
    z: Array


class PrimalDualStep(Owner):
    """The bound multipliers z are eliminated, which adds diag(z / s) to W.

    Attributes:
        d, dy, dz, ds: The step in the variables, in both kinds of multiplier and in the distances.
        primal, dual: Its fractions to the boundary (2.8).
        shift: What was added to W's diagonal to make the inertia right.
    """

    def __init__(self, barrier: BarrierProblem) -> None:
        self._barrier = nlp = barrier
        self._kkt, enabled = (
            self.keep(KktSolver(nlp, inexact=True)),
            nlp.run.options.inertia == "shift",
        )
        self._correction = InertiaCorrection(nlp.n, nlp.m, enabled=enabled)
        self.d, self._top, self._work = (self.new_vector(nlp.variables) for _ in range(3))
        self.dy, self._bottom, self._linear = (self.new_vector(nlp.rows) for _ in range(3))
        self._uncorrected = self.new_vector(self.d), self.new_vector(self.dy)
        self.shift = 0.0

    def obstacle(self, curvature: Curvature) -> str | None:
        """Why there is no such step with this Hessian, if there is none."""
        return self._kkt.obstacle(curvature, self._barrier.jacobian)

    @property
    def is_cheap(self) -> bool:
        """After `obstacle`: whether a factorisation costs only as much as a few products."""
        return self._kkt.is_cheap

    @property
    def is_inexact(self) -> bool:
        """After `obstacle`: whether steps solve their equations to a few digits only."""
        return self._kkt.is_inexact

    @property
    def on_grid(self) -> bool:
        """After `obstacle`: whether this is a large problem in two dimensions or more."""
        return self._kkt.on_grid

    def fit_multipliers(self, residual: PETSc.Vec, weights: Array, y: PETSc.Vec) -> bool:
        """Changes y by what minimises |residual + J'dy| / sqrt(weights), if J's rank lets it."""
        self._kkt.load(Curvature(None), self._barrier.jacobian)
        found = self._kkt.factor(weights, 0.0) is Inertia.RIGHT
        if found := found and self._kkt.solve(residual, None, self._work, self.dy, rough=True):
            y.axpy(-1.0, self.dy)
        return found

    def load(self, point: Point, curvature: Curvature, *, relaxed: bool) -> None:
        """The per-point part. If `relaxed`, steps aim at the point's c instead of zero."""
        self._point, self._curvature, self._relaxed = point, curvature, relaxed
        self._kkt.load(curvature, self._barrier.jacobian)

    def factor(self, at: Linearisation) -> bool:
        """Tells whether the inertia is right, or was made so."""
        self._at = at
        self._sigma = self._barrier.spread(at.z / at.s)
        return self._search_shift()

    def _search_shift(self, refuted: float | None = None) -> bool:
        shift = self._correction.search(
            lambda w, c: self._kkt.factor(self._sigma + w, c), self._barrier.jacobian_error, refuted
        )
        self.shift = shift or 0.0
        return shift is not None

    def solve(self, mu: float, tau: float, extra: Array | float = 0.0) -> bool:
        """Aims at s z = mu + extra. Tells whether the solve was accurate.

        A step that aims at zero is only a predictor, so it is not refined.
        """
        self._target, self._mu, self._tau = mu + extra, mu, tau
        self._bottom.axpby(-1.0, 0.0, self._at.c)
        while not self._solve():
            if not (self._kkt.refuted and self._search_shift(self.shift)):
                return False
        return True

    def correct(self, c: PETSc.Vec) -> bool:
        """Turns the step into (3.19), given c at the end of its part inside the bounds."""
        self.d.copy(self._uncorrected[0])
        self.dy.copy(self._uncorrected[1])
        self._bottom.axpby(-1.0, self.primal, c)
        if self._relaxed:
            self._bottom.axpy(1.0, self._point.c)
        return self._solve()

    def undo_correction(self) -> None:
        self._uncorrected[0].copy(self.d)
        self._uncorrected[1].copy(self.dy)
        self._complete()

    def tangential_multipliers(self, out: PETSc.Vec) -> bool:
        """The change in y for the last step's objective alone, with c left as it is.

        A shift adds about shift inv(J J') c to a step's own dy. That enters the next Hessian, which
        then needs a larger shift, and so both run away. Tells whether the solve was accurate.
        """
        return self._kkt.solve(self._top, None, self._work, out)

    @property
    def reach(self) -> float:
        return min(self.primal, self.dual)

    def _solve(self) -> bool:
        self._at.gradient.copy(self._top)
        self._barrier.add_forces(self._target / self._at.s, self._mu, self._top)
        self._top.scale(-1.0)
        if not self._kkt.solve(self._top, self._bottom, self.d, self.dy, rough=self._mu == 0):
            return False
        self._complete()
        return True

    def _complete(self) -> None:
        barrier, s, z = self._barrier, self._at.s, self._at.z
        self.ds = barrier.changes(self.d)
        self.dz = (self._target - z * self.ds) / s - z
        self.primal, self.dual = barrier.longest_steps(self._tau, (s, self.ds), (z, self.dz))

    def searched(self, alpha: float, curvature: float) -> None:
        """Tells how far the line search went along this step, whose d'Wd is `curvature`."""
        quotient = abs(curvature) / (self.d.dot(self.d) or 1.0)
        self._correction.follow(alpha, quotient, self._point.violation)
        if self.shift and alpha * self.reach == 1 and self.is_cheap:
            self._correction.fade()

    def complementarity(self) -> float:
        """The mean of s z after the step."""
        after = (self._at.s + self.primal * self.ds) @ (self._at.z + self.dual * self.dz)
        return float(sums(self._barrier.run.comm, [after])[0]) / self._barrier.count

    def predict(self, out: Linearisation) -> tuple[float, float, float, float]:
        """Where the model says that the step leads, and the errors there, as `BarrierErrors`."""
        at, barrier, work, comm = self._at, self._barrier, self._work, self._barrier.run.comm
        # W d + J'dy is what the first block row of (2.4) leaves without its diagonal.
        work.array[:] = self._top.array_r - (self._sigma + self.shift) * self.d.array_r
        out.gradient.waxpy(self.primal, work, at.gradient)
        barrier.jacobian.mult(self.d, self._linear)
        out.c.waxpy(self.primal, self._linear, at.c)
        s, z = at.s + self.primal * self.ds, at.z + self.dual * self.dz
        out.s, out.z = s, z
        out.gradient.copy(work)
        barrier.add_forces(z, self._mu, work)
        parts = (work.array_r, out.c.array_r, self._point.g.array_r)
        dual, primal, size = maxima(comm, [np.abs(part).max(initial=0.0) for part in parts])
        return dual / max(1.0, size), primal, 0.0, sums(comm, [s @ z])[0] / barrier.count

    def model(self, gradient: PETSc.Vec, d: PETSc.Vec | None = None) -> tuple[float, float, float]:
        """The barrier function's slope along d, d'Wd, and |c| - |c + J d|: the parts of (3.10).

        For another `d` than this step, W leaves out the barrier's diagonal.
        """
        point, work, step = self._point, self._work, self.d if d is None else d
        self._curvature.mult(step, work)
        if d is None:
            work.array[:] += (self._sigma + self.shift) * step.array_r
        self._barrier.jacobian.multAdd(step, point.c, self._linear)
        slope, curvature, square = dots(
            (gradient, step), (step, work), (self._linear, self._linear)
        )
        return slope, curvature, point.violation - square**0.5

    def describe(self) -> str:
        return f"primal-dual ({self._kkt.describe()})"

    def solvers(self) -> list[PETSc.KSP]:
        return self._kkt.solvers()

    def persist(self, archive: Archive) -> None:
        self._correction.persist(archive)
