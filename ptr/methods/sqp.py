"""The Byrd-Omojokun method: Lalee, Nocedal and Plantenga, Algorithm ETR (section 4.9)."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.hessians.base import Hessian
from ptr.methods.base import MOST_REJECTIONS, Method, Standing, State
from ptr.model.nlp import Point
from ptr.model.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.steps import merit, radius
from ptr.steps.composite import ZETA, Accuracy, CompositeStep, LocalModel, Step

_SMALL = 1000


@dataclass
class SqpState(State):
    """Attributes:
    steady: Whether the last step was accepted at once, and the radius stayed.
    errors: The last iteration's infeasibility and stationarity, for the forcing terms.
    """

    penalty: float = 1.0
    steady: bool = False
    errors: tuple[float, float] = (0.0, 0.0)


class ByrdOmojokun(Method):
    acceptance = 1e-2

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: SqpState = SqpState()
        self._history = merit.PenaltyHistory()
        self._steps = self.keep(CompositeStep(nlp))
        self._residual = self.like(nlp.variables)
        self._factored = False

    def start(self, *, warm: bool) -> None:
        self._estimate_multipliers(1e-4)
        if self.options.penalty_rule == "adaptive":
            self.state.penalty = self.y.norm() or self.point.g.norm() or 1.0
        super().start(warm=warm)

    def iterate(self, standing: Standing) -> Status | None:
        point, accuracy = self.point, self._accuracy(standing)
        self._factor()
        self.nlp.lagrangian_gradient(point, self.y, self._residual)
        hessian = self.hessian.at(point, self.y).mult if self._has_objective() else None
        model = LocalModel(point.c, point.violation, point.g, self._residual, hessian, accuracy)
        status = self._trust_region_step(model, standing)
        self._estimate_multipliers(accuracy.inner)
        self.hessian.moved(self.point, self.y)
        return status

    def _trust_region_step(self, model: LocalModel, standing: Standing) -> Status | None:
        """Shrinks the radius until a step reduces the merit function (4.12)."""
        state, steps = self.state, self._steps
        steps.prepare(model)
        multipliers = self.y.norm()
        for rejections in range(MOST_REJECTIONS):
            steps.tangential.steady = state.steady and not rejections
            step = steps.compute(state.radius, max(state.penalty, multipliers))
            if self._negligible(self._unscaled(steps.d)):
                break
            penalty = self._penalty(step, multipliers)
            predicted = penalty * step.progress - step.change  # (4.13)
            ratio = self._ratio(predicted, penalty)
            if ratio < self.acceptance and self._finite and self._correct(step):
                ratio = self._ratio(predicted, penalty)
            if ratio >= self.acceptance and self._accept(step.length):
                self._after_acceptance(step, ratio, penalty, rejections)
                blocked = standing.infeasibility > 1 and step.progress < 1e-4 * model.violation
                return self._count_idle(blocked or predicted < 1e-15 * abs(self.point.f))
            self._history.steps_since_rejection = 0
            state.radius = radius.contract(min(step.length, state.radius), ratio, self.acceptance)
        return self._stuck()

    def _ratio(self, predicted: float, penalty: float) -> float:
        if not self._try(self._unscaled(self._steps.d)):
            return -math.inf
        point, trial = self.point, self.trial
        objective = self._objective(point)
        actual = objective - self._objective(trial) + penalty * (point.violation - trial.violation)
        if actual > 0.9 * predicted > 0:
            return actual / predicted
        return merit.reduction_ratio(actual, predicted, self._noise(objective, penalty))

    def _correct(self, step: Step) -> bool:
        """Corrects a step that the constraints' curvature spoilt, if the correction is small."""
        expected = self.point.violation - step.progress
        if self.trial.violation <= expected or not self.nlp.m:
            return False
        return self._steps.correct(self.trial.c) <= 0.5 * step.length

    def _penalty(self, step: Step, multipliers: float) -> float:
        old, rule, point = self.state.penalty, self.options.penalty_rule, self.point
        if rule == "adaptive":
            return merit.adaptive_penalty(old, step, multipliers)
        least = merit.least_penalty(step)
        if rule == "simple":
            return max(old, least)  # (4.14)
        new = self._history.raised(old, max(old, least), point.violation)  # Algorithm 4.2
        near = point.c.norm(PETSc.NormType.INFINITY) < 1e4 * self.options.tol
        if new == old and near and step.normal < ZETA * self.state.radius / 10:
            return max(1.0, least, multipliers)
        return new

    def _after_acceptance(self, step: Step, ratio: float, penalty: float, rejections: int) -> None:
        state, history, basis = self.state, self._history, self._steps.tangential.basis
        history.penalty, history.violation = state.penalty, self.trial.violation
        history.steps_since_rejection += 1
        old, state.penalty, self._factored = state.radius, penalty, False
        state.radius = radius.expand(old, step.length, ratio, self.options.radius_growth)
        state.steady = state.radius == old
        if basis is not None:
            basis.may_change = step.limited or rejections > 0

    def _accuracy(self, standing: Standing) -> Accuracy:
        """Forcing terms after Eisenstat and Walker. A small problem is simply solved exactly."""
        if self.nlp.n <= _SMALL:
            return Accuracy(1e-10, 1e-9, 1e-10)
        errors = (standing.infeasibility, standing.stationarity)
        normal, tangential = map(_forcing, errors, self.state.errors)
        self.state.errors = errors
        return Accuracy(normal, tangential, tangential)

    def _estimate_multipliers(self, rtol: float) -> None:
        """(4.11), as a correction to the old ones."""
        if self._has_objective():
            self._factor()
            self.nlp.lagrangian_gradient(self.point, self.y, self._residual)
            self._steps.backend.multipliers(self._residual, self.y, rtol)

    def _factor(self) -> None:
        if not self._factored:
            self._steps.factor(self.nlp.jacobian)
            self._factored = True

    def _has_objective(self) -> bool:
        """With neither f nor g there is only c(x) = 0 to solve, and no use for a Hessian."""
        if self.nlp.constant_objective:
            return False
        if self.point.f == 0 and self.point.g.norm() == 0 and self.nlp.n <= self.nlp.m:
            self.y.zeroEntries()
            return False
        return True

    def _objective(self, point: Point) -> float:
        return point.f

    def _unscaled(self, step: PETSc.Vec) -> PETSc.Vec:
        return step

    @property
    def backend(self) -> str:
        basis = self._steps.tangential.basis
        return self._steps.backend.name + (f", null space by {basis.name}" if basis else "")

    def solvers(self) -> list[PETSc.KSP]:
        basis = self._steps.tangential.basis
        return self._steps.backend.solvers() + (basis.solvers() if basis else [])

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("penalty_history", self._history)
        self._steps.backend.persist(archive)
        if self._steps.tangential.basis is not None:
            self._steps.tangential.basis.persist(archive)


def _forcing(error: float, previous: float) -> float:
    """`error` is a multiple of what the stopping test allows, so 1 / error is enough."""
    fitted = (error / previous) ** 2 if 0 < previous < math.inf else 1e-2
    return min(max(fitted, 1e-4, 0.1 / max(error, 1.0)), 1e-2)


class Etr(ByrdOmojokun):
    """The same iteration with the constants of section 4.9."""

    acceptance = 0.1

    def _correct(self, step: Step) -> bool:
        """Section 4.7."""
        maratos = step.normal <= min(0.8 * ZETA * self.state.radius, 0.1 * step.tangential)
        if maratos:
            self._steps.correct(self.trial.c)
        return maratos

    def _accuracy(self, standing: Standing) -> Accuracy:
        violation = max(self.point.violation, 1e-8)
        return Accuracy(min(0.5, max(1e-8, 1e-2 * min(1, violation)) / violation), 1e-2, 1e-6)
