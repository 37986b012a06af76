"""Trust-region SQP for equality constraints: Lalee, Nocedal and Plantenga, Algorithm ETR."""

from dataclasses import dataclass, field

from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.radius import Radius, first_radius
from ptr.globalisation.relaxation import ConstraintRelaxation
from ptr.globalisation.watchdog import Watch, Watchdog, WatchdogSettings
from ptr.hessians.base import Hessian
from ptr.methods.base import KktErrors, Method
from ptr.methods.byrd_omojokun import Accepted, ByrdOmojokun, TrustRegionSettings
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.steps.composite.accuracy import FIRST_MULTIPLIERS, Accuracy, ForcingTerms, as_published
from ptr.steps.composite.step import CompositeStep, LocalModel

_UNGUARDED_REACH = 10  # first radii: further out, a Newton step is a guess


@dataclass(frozen=True)
class SqpSettings:
    """Attributes:
    relaxation: Whether constraint relaxation is on.
    forcing_terms: Whether the linear solves follow forcing terms, or section 4.9's tolerances.
    step_multipliers: Whether a large problem takes a whole step's own multipliers. They are as
        good as those of least squares, and the last point then needs no factorisation.
    gauss_newton_start: Whether a PDE problem's multipliers start at zero. The adjoint of a state
        that is far from solving its equation gives the Hessian negative curvature that is not
        there. A step along it can make the operator singular, and the multipliers then run away.
    """

    trust_region: TrustRegionSettings = field(default_factory=TrustRegionSettings)
    watchdog: WatchdogSettings = field(default_factory=WatchdogSettings)
    relaxation: bool = True
    forcing_terms: bool = True
    step_multipliers: bool = True
    gauss_newton_start: bool = True


class Sqp(Method):
    eliminates = True

    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: SqpSettings
    ) -> None:
        cautious = settings.trust_region.cautious_growth
        radius = Radius(nlp.run.options.radius_growth, cautious=cautious)
        super().__init__(Iterate(nlp, point), hessian, radius)
        large = nlp.n > nlp.run.thresholds.least_squares_multipliers
        self._steps = self.keep(CompositeStep(nlp, multipliers=settings.step_multipliers and large))
        self._trust_region = ByrdOmojokun(self.current, self._steps, radius, settings.trust_region)
        self._watchdog = self.keep(Watchdog(nlp, settings.watchdog))
        self._relaxation = ConstraintRelaxation(enabled=settings.relaxation)
        self._forcing, self._settings = ForcingTerms(), settings
        self._residual, self._factored_at = self.new_vector(nlp.variables), -1

    def start(self, *, warm: bool) -> None:
        current = self.current
        pde = self._settings.gauss_newton_start and self.nlp.hints.states is not None
        if not (pde and current.point.violation):
            self._estimate_multipliers(FIRST_MULTIPLIERS)
        self._trust_region.penalty.start(current.y, current.point.g)
        self.radius.set(first_radius(self.nlp, current.point))
        self.hessian.anchor(current.point, current.y)

    def iterate(self, errors: KktErrors) -> Status | None:
        current, accuracy = self.current, self._accuracy(errors)
        model = self._local_model(errors, accuracy)  # (2.1)
        self._watchdog.begin_if_due(current.point)
        if self._watchdog.active:
            accepted, status = None, self._unguarded_step(model)
        else:
            accepted = self._trust_region.step(model)  # Algorithm 2.1
            status = self._record(accepted, model, errors)
        if accepted and accepted.whole and self._steps.has_multipliers:
            current.y.axpy(1.0, self._steps.dy)
        else:
            self._estimate_multipliers(accuracy.inner)  # (4.11)
        self.hessian.moved(current.point, current.y)  # section 4.4
        return status

    def _accuracy(self, errors: KktErrors) -> Accuracy:
        if self._settings.forcing_terms:
            return self._forcing.advance(self.nlp, errors.infeasibility, errors.stationarity)
        return as_published(self.current.point.violation)

    def _local_model(self, errors: KktErrors, accuracy: Accuracy) -> LocalModel:
        point, y, curvature = self.current.point, self.current.y, None
        self._factor()
        if self._has_objective():
            self.nlp.lagrangian_gradient(point, y, self._residual)
            curvature = self.hessian.at(point, y)
        else:
            y.zeroEntries()
        self._relaxation.update(point, y, errors.infeasibility)
        hessian = None if curvature is None else curvature.mult
        parts = (point.c, point.violation, point.g, self._residual, hessian, accuracy)
        return LocalModel(*parts, relaxed=self._relaxation.active, curvature=curvature)

    def _record(
        self, accepted: Accepted | None, model: LocalModel, errors: KktErrors
    ) -> Status | None:
        """Tells the watchdog and the stagnation count of a guarded step."""
        current = self.current
        remaining = current.point.violation / (model.violation or 1.0)
        newton = self._steps.newton_length
        self._watchdog.record(current.step, newton, remaining, errors.infeasibility)
        if accepted is None:
            return current.failure
        idle = accepted.is_idle(errors, model.violation, current.point.f)
        return self.stagnation.record(current, idle=idle)

    def _unguarded_step(self, model: LocalModel) -> Status | None:
        current, steps, penalty = self.current, self._steps, self._trust_region.penalty.value
        steps.prepare(model)
        reach = steps.radius_for_newton(_UNGUARDED_REACH * first_radius(self.nlp, current.point))
        step = steps.compute(max(reach, self.radius.value), penalty)
        self._trust_region.nonmonotone.forget()
        tried = not current.is_negligible(steps.d) and current.try_step(steps.d)
        reached = current.point if tried and current.accept(step.length) else None
        watch = self._watchdog.conclude(reached, max(penalty, current.y.norm()))
        if watch is Watch.SUCCEEDED:
            self.radius.set(max(step.length, self.radius.value))
            self.stagnation.reset()
        elif watch is Watch.FAILED:
            current.y.zeroEntries()
            if not current.return_to(self._watchdog.anchor):
                return Status.EVALUATION_ERROR
        return None

    def _estimate_multipliers(self, rtol: float) -> None:
        """By least squares, as a correction to the old ones."""
        point, y = self.current.point, self.current.y
        if not self._has_objective():
            y.zeroEntries()
            return
        self._factor()
        self.nlp.lagrangian_gradient(point, y, self._residual)
        self._steps.fit_multipliers(self._residual, y, rtol)

    def _factor(self) -> None:
        if self._factored_at != self.current.moves:
            self._steps.factor(self.nlp.jacobian)
            self._factored_at = self.current.moves

    def _has_objective(self) -> bool:
        """Without one there is only c(x) = 0 to solve, and no use for multipliers or Hessians."""
        nlp, point = self.nlp, self.current.point
        flat = nlp.n <= nlp.m and point.f == 0 and point.g.norm() == 0
        return not (nlp.constant_objective or flat)

    @property
    def backend(self) -> str:
        return self._steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        for part in (self._trust_region, self._watchdog, self._relaxation):
            part.persist(archive)
        archive.fields("forcing", self._forcing)
