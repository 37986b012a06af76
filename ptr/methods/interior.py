"""The hybrid interior method: Waltz, Morales, Nocedal and Orban, Algorithm 2.1."""

import math

from petsc4py import PETSc

from ptr.globalisation.barrier_update import Errors
from ptr.hessians.base import Hessian
from ptr.linalg.curvature import Curvature
from ptr.methods.base import Standing
from ptr.methods.interior_cg import InteriorCg
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.matrices import is_assembled
from ptr.runtime.status import Status
from ptr.steps.primal_dual.step import PrimalDualStep

_ETA, _DELTA, _RHO, _BACKTRACKS = 1e-8, 1e-5, 0.1, 5
_MARGIN = 1e-5


class Interior(InteriorCg):
    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self._newton = self.keep(PrimalDualStep(nlp, self._barrier))
        self._direct = False

    def iterate(self, standing: Standing) -> Status | None:
        curvature, before = self.hessian.at(self.point, self.y), self.point.violation
        if not self._can_factor(curvature):
            return self._iterate_by_cg(curvature, standing)
        errors = self._update_barrier(standing)
        self._newton.holding = self._holds(standing)
        if not (self._primal_dual_step(curvature, errors) and self._line_search()):
            return self._barrier_step(curvature, standing)
        self.hessian.moved(self.point, self.y)
        blocked = standing.infeasibility > 1 and abs(self.point.violation - before) < 1e-4 * before
        return self._count_idle(blocked)

    def _can_factor(self, curvature: Curvature) -> bool:
        self._direct = False
        if not self._newton.kkt.has_inertia:
            self.run.note("this PETSc has no MUMPS, so `interior` takes trust-region steps")
        elif not (curvature.explicit and is_assembled(self.nlp.jacobian)):
            self.run.note("a derivative is not assembled, so `interior` takes trust-region steps")
        else:
            self._direct = True
        return self._direct

    def _primal_dual_step(self, curvature: Curvature, errors: Errors) -> bool:
        """Solves (2.4), in the free mode by Mehrotra's predictor and corrector."""
        newton, centring, state = self._newton, self._centring, self.state
        factored = newton.factor(self.point, self.y, self._z, curvature, state.shift)
        self.saw_saddle = not factored or newton.shift > 0
        if not factored:
            return False
        state.shift = newton.shift or state.shift
        if centring.free:
            if not newton.solve(0.0, 1.0):
                return False
            centring.choose(errors, min(newton.complementarity() / errors.mean, 1.0) ** 3)
            reach = newton.reach
            if newton.solve(centring.mu, self._tau, -newton.ds * newton.dz):
                slope, _, progress = newton.model()
                if slope < state.penalty * progress and newton.reach >= 0.9 * reach:
                    return True
        # Trust-region steps that have just taken over are not given up for a step that jams.
        least = 100 * _DELTA if state.trusting else _DELTA
        return newton.solve(centring.mu, self._tau) and newton.reach > least

    def _line_search(self) -> bool:
        """Section 3.2."""
        state, newton, point = self.state, self._newton, self.point
        slope, curvature, progress = newton.model()
        if newton.holding:
            progress = 0.0
        elif progress < 0.5 * point.violation - self._noise(0.0, 1e3):
            return False  # the linearised constraints have no solution
        needed = (slope + 0.5 * max(curvature, 0)) / ((1 - _RHO) * progress) if progress > 0 else 0
        penalty = max(1.1 * needed, 0.1 * state.penalty, 1e-8)  # (3.13)
        objective = self._objective(point)
        merit = objective + penalty * point.violation + self._noise(objective, penalty)
        rate = _ETA * newton.primal * min(slope - penalty * progress, 0.0)  # (3.15)
        alpha = 1.0
        for backtracks in range(1 + _BACKTRACKS):
            value = self._trial_objective(alpha)
            armijo = value + penalty * self.trial.violation <= merit + alpha * rate  # (3.17)
            if armijo or self._dominates(value, objective):
                return self._take(alpha, penalty)
            if not backtracks and self._finite and self.trial.violation > point.violation:
                corrected = newton.correct(self.trial.c)  # (3.18)
                if (
                    corrected
                    and self._trial_objective(1.0) + penalty * self.trial.violation < merit
                ):
                    return self._take(1.0, penalty)
                newton.undo_correction()
            first = state.trusting and not backtracks
            alpha *= min(0.5, state.radius / newton.d.norm()) if first else 0.5
        return False

    def _trial_objective(self, alpha: float) -> float:
        reached = self._try(self._newton.d, alpha * self._newton.primal)
        return self._objective(self.trial) if reached else math.inf

    def _dominates(self, value: float, objective: float) -> bool:
        """A filter's test against the present point, which no penalty can make too strict."""
        old, new = self.point.violation, self.trial.violation
        lower = value < objective - _MARGIN * old and new < max(1.0, old)
        return self._finite and (lower or new < (1 - _MARGIN) * old)

    def _take(self, alpha: float, penalty: float) -> bool:
        state, newton = self.state, self._newton
        if not self._accept(alpha * newton.primal * newton.d.norm()):
            return False
        self.y.axpy(alpha * newton.primal, newton.dy)  # (2.7)
        self._set_bound_multipliers(self._z + newton.dual * newton.dz)
        state.radius = max(2 * state.step, min(state.radius, 10.0))  # (3.34)
        state.penalty, state.trusting, self._factored = penalty, False, False
        return True

    @property
    def backend(self) -> str:
        return f"primal-dual ({self._newton.kkt.describe()})" if self._direct else super().backend

    def solvers(self) -> list[PETSc.KSP]:
        return self._newton.kkt.solvers() if self._direct else super().solvers()
