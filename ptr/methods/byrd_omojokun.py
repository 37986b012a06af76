"""The Byrd-Omojokun iteration: Lalee, Nocedal and Plantenga, Algorithm 2.1."""

import math
from dataclasses import dataclass, field

from petsc4py import PETSc

from ptr.globalisation import merit, radius
from ptr.hessians.base import Hessian
from ptr.methods.base import MOST_REJECTIONS, Method, Standing, State
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.steps.composite.accuracy import Accuracy, Forcing
from ptr.steps.composite.step import CompositeStep, LocalModel, Step


@dataclass
class CompositeState(State):
    """Attributes:
    steady: Whether the last accepted step left the radius as it was.
    holding, multipliers: Whether c is being held, and the multipliers' last max norm.
    recent: The objective and violation at the last few points.
    """

    penalty: float = 1.0
    steady: bool = False
    holding: bool = False
    multipliers: float = math.inf
    recent: list[list[float]] = field(default_factory=list)


class ByrdOmojokun(Method):
    """Attributes:
    acceptance: The least ratio of actual to predicted reduction.
    memory: How many earlier points a whole step may be compared with.
    """

    acceptance = 1e-2
    memory = 4

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: CompositeState = CompositeState()
        self._penalties, self._forcing = merit.PenaltyRule(), Forcing()
        self._steps = self.keep(CompositeStep(nlp))
        self._residual = self.new_vector(nlp.variables)
        self._factored = self._whole = False

    def start(self, *, warm: bool) -> None:
        self._estimate_multipliers(1e-4)
        if self.options.penalty_rule == "adaptive":
            self.state.penalty = self.y.norm() or self.point.g.norm() or 1.0
        super().start(warm=warm)

    def iterate(self, standing: Standing) -> Status | None:
        point, accuracy = self.point, self._accuracy(standing)
        self._factor()
        hessian = None
        if self._has_objective():
            self.nlp.lagrangian_gradient(point, self.y, self._residual)
            hessian = self.hessian.at(point, self.y).mult
        model = LocalModel(
            point.c,
            point.violation,
            point.g,
            self._residual,
            hessian,
            accuracy,
            None,
            self._holds(standing),
        )
        self._whole = False
        status = self._step(model, standing)
        tally = self._steps.backend.tally
        if self._whole and tally is not None and hessian is not None:
            # The subproblem's own multipliers are as good, and the last point needs no factors.
            self.y.axpy(1.0, tally)
        else:
            self._estimate_multipliers(accuracy.inner)
        self.hessian.moved(self.point, self.y)
        return status

    def _step(self, model: LocalModel, standing: Standing) -> Status | None:
        """Shrinks the radius until a step reduces the merit function (4.12)."""
        state, steps, multipliers = self.state, self._steps, self.y.norm()
        steps.prepare(model)
        for rejections in range(MOST_REJECTIONS):
            steps.tangential.steady = state.steady and not rejections
            step = steps.compute(state.radius, max(state.penalty, multipliers))
            if self._negligible(self._unscaled(steps.d)):
                break
            penalty = self._penalties.choose(self.options, state, self.point, step, multipliers)
            predicted = penalty * step.progress - step.change  # (4.13)
            ratio = self._ratio(step, predicted, penalty)
            if ratio < self.acceptance and self._finite and self._correct(step):
                ratio = self._ratio(step, predicted, penalty)
            if ratio >= self.acceptance and self._accept(step.length):
                self._after_acceptance(step, ratio, penalty, rejected=rejections > 0)
                blocked = standing.infeasibility > 1 and step.progress < 1e-4 * model.violation
                return self._count_idle(blocked or predicted < 1e-15 * abs(self.point.f))
            self._penalties.steps_since_rejection = 0
            state.radius = radius.contract(min(step.length, state.radius), ratio, self.acceptance)
        return self._stuck()

    def _ratio(self, step: Step, predicted: float, penalty: float) -> float:
        if not self._try(self._unscaled(self._steps.d)):
            return -math.inf
        point, trial = self.point, self.trial
        objective = self._objective(point)
        actual = objective - self._objective(trial) + penalty * self._progress()
        if actual > 0.9 * predicted > 0:
            return actual / predicted
        noise = self._noise(objective, penalty)
        recent = [] if step.limited else self.state.recent
        leeway = merit.leeway(recent, objective, point.violation, penalty)
        # A step that only the leeway lets pass earns no larger radius.
        lenient = min(merit.reduction_ratio(actual, predicted, noise + leeway), 0.25)
        return max(merit.reduction_ratio(actual, predicted, noise), lenient)

    def _progress(self) -> float:
        if self.state.holding:
            return -self._steps.departure(self.trial.c)
        return self.point.violation - self.trial.violation

    def _holds(self, standing: Standing) -> bool:
        """Where no multipliers exist, their estimates blow up as c vanishes. The problem with the
        present c in place of zero does have them, so c is held once it is small enough."""
        state, norm = self.state, PETSc.NormType.INFINITY
        before, state.multipliers = state.multipliers, self.y.norm(norm)
        growing = state.holding or state.multipliers > 1.1 * before
        near = self.memory > 0 and growing and standing.infeasibility < 0.3
        state.holding = near and state.multipliers > 100 * max(1.0, self.point.g.norm(norm))
        state.holding = state.holding and self.y.dot(self.point.c) >= 0  # it must be a relaxation
        return state.holding

    def _correct(self, step: Step) -> bool:
        """Corrects a step that the constraints' curvature spoilt, if the correction is small."""
        if self._progress() >= step.progress or not self.nlp.m:
            return False
        return self._steps.correct(self.trial.c) <= 0.5 * step.length

    def _after_acceptance(
        self, step: Step, ratio: float, penalty: float, *, rejected: bool
    ) -> None:
        state, left, growth = self.state, self.trial, self.options.radius_growth
        self._penalties.remember(state.penalty, left.violation)
        if self.memory:
            state.recent = [*state.recent, [self._objective(left), left.violation]][-self.memory :]
            growth = state.growth = radius.earned_growth(state.growth, growth, rejected=rejected)
        old, state.penalty, self._factored = state.radius, penalty, False
        state.radius = radius.expand(old, step.length, ratio, growth)
        state.steady, self._whole = state.radius == old, not step.limited and ratio > 0.9
        if self._steps.tangential.basis is not None:
            self._steps.tangential.basis.may_change = step.limited or rejected

    def _accuracy(self, standing: Standing) -> Accuracy:
        return self._forcing.next(self.nlp, standing.infeasibility, standing.stationarity)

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
        """Without one there is only c(x) = 0 to solve, and no use for multipliers or Hessians."""
        nlp, point = self.nlp, self.point
        none = nlp.constant_objective or (nlp.n <= nlp.m and point.f == 0 and point.g.norm() == 0)
        if none:
            self.y.zeroEntries()
        return not none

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
        archive.fields("penalty_rule", self._penalties)
        archive.fields("forcing", self._forcing)
        self._steps.backend.persist(archive)
        if self._steps.tangential.basis is not None:
            self._steps.tangential.basis.persist(archive)
