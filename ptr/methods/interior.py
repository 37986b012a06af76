"""The hybrid interior method: Waltz, Morales, Nocedal and Orban, Algorithm 2.1."""

import math

from petsc4py import PETSc

from ptr.hessians.base import Hessian
from ptr.linalg.curvature import Curvature
from ptr.methods.base import Standing
from ptr.methods.interior_cg import InteriorCg
from ptr.model.nlp import Point
from ptr.model.standard import StandardForm
from ptr.runtime.matrices import is_assembled
from ptr.runtime.status import Status
from ptr.steps.centring import Errors
from ptr.steps.primal_dual import PrimalDualStep

_ETA, _DELTA, _RHO, _BACKTRACKS = 1e-8, 1e-5, 0.1, 3


class Interior(InteriorCg):
    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self._newton = self.keep(PrimalDualStep(nlp, self._barrier))
        self._saved = self.like(nlp.variables)
        self._direct = False

    def iterate(self, standing: Standing) -> Status | None:
        curvature = self.hessian.at(self.point, self.y)
        if not self._can_factor(curvature):
            return super().iterate(standing)
        errors, before = self._update_barrier(standing), self.point.violation
        if self._primal_dual_step(curvature, errors) and self._line_search():
            self.hessian.moved(self.point, self.y)
            blocked = standing.infeasibility > 1 and abs(self.point.violation / before - 1) < 1e-4
            return self._count_idle(blocked or self.state.step <= 1e-13 * self.point.x.norm())
        return self._barrier_step(curvature, standing)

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
        newton, centring = self._newton, self._centring
        factored = newton.factor(self.point, self.y, self._z, curvature, self.state.shift)
        self.saw_saddle = not factored or newton.shift > 0
        if not factored:
            return False
        self.state.shift = newton.shift or self.state.shift
        if centring.free:
            if not newton.solve(0.0, 1.0):
                return False
            centring.choose(errors, min((newton.complementarity() / errors.mean) ** 3, 1.0))
            reach, second_order = min(newton.primal, newton.dual), -newton.ds * newton.dz
            if newton.solve(centring.mu, self._tau, second_order):
                slope, _, progress = newton.model()
                descent = slope < self.state.penalty * progress
                if descent and min(newton.primal, newton.dual) >= 0.9 * reach:
                    return True
        return newton.solve(centring.mu, self._tau) and min(newton.primal, newton.dual) > _DELTA

    def _line_search(self) -> bool:
        """Section 3.2."""
        state, newton, point = self.state, self._newton, self.point
        slope, curvature, progress = newton.model()
        objective = self._objective(point)
        if progress < 0.5 * point.violation - self._noise(0.0, 1e3):
            return False  # the linearised constraints have no solution
        needed = (slope + 0.5 * max(curvature, 0)) / ((1 - _RHO) * progress) if progress > 0 else 0
        penalty = max(1.1 * needed, 0.1 * state.penalty, 1e-8)  # (3.13)
        merit = objective + penalty * point.violation + self._noise(objective, penalty)
        rate = _ETA * newton.primal * min(slope - penalty * progress, 0.0)  # (3.15)
        alpha, length = 1.0, newton.d.norm()
        self._saved.axpby(newton.primal, 0.0, newton.d)
        step = (newton.primal, newton.dual, newton.dz, newton.dy.array_r.copy())
        for backtracks in range(1 + _BACKTRACKS):
            if self._merit(self._saved, alpha, penalty) <= merit + alpha * rate:  # (3.17)
                return self._take(alpha, alpha * step[0] * length, penalty, *step)
            if not backtracks and self._finite and self._second_order(merit, penalty):
                step = (newton.primal, newton.dual, newton.dz, newton.dy.array_r)
                return self._take(1.0, newton.primal * newton.d.norm(), penalty, *step)
            alpha *= min(0.5, state.radius / length) if state.trusting and not backtracks else 0.5
        return False

    def _second_order(self, merit: float, penalty: float) -> bool:
        """(3.18) to (3.20), where the constraints alone spoilt the step."""
        newton = self._newton
        if self.trial.violation < self.point.violation or not self.nlp.m:
            return False
        return (
            newton.correct(self.trial.c) and self._merit(newton.d, newton.primal, penalty) < merit
        )

    def _merit(self, step: PETSc.Vec, fraction: float, penalty: float) -> float:
        """(3.9)."""
        if not self._try(step, fraction):
            return math.inf
        return self._objective(self.trial) + penalty * self.trial.violation

    def _take(self, alpha, length, penalty, primal, dual, dz, dy) -> bool:
        if not self._accept(length):
            return False
        state = self.state
        self.y.array[:] += alpha * primal * dy  # (2.7)
        self._set_bound_multipliers(self._z + dual * dz)
        state.penalty, state.radius = penalty, max(2 * length, 1e-8)  # (3.34)
        state.trusting = self._factored = False
        return True

    @property
    def backend(self) -> str:
        return f"primal-dual ({self._newton.kkt.describe()})" if self._direct else super().backend

    def solvers(self) -> list[PETSc.KSP]:
        return self._newton.kkt.solvers() if self._direct else super().solvers()
