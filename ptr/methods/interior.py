"""The hybrid interior method: Waltz, Morales, Nocedal and Orban, Algorithm 2.1."""

import math
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

from ptr.globalisation.barrier_update import FIRST_MU, BarrierErrors, BarrierUpdate
from ptr.globalisation.iterate import Iterate
from ptr.globalisation.line_search import LineSearch, LineSearchSettings
from ptr.globalisation.lookahead import Lookahead
from ptr.globalisation.radius import Radius, first_radius
from ptr.globalisation.relaxation import ConstraintRelaxation
from ptr.globalisation.stagnation import LEAST_PROGRESS, is_unmeasurable
from ptr.globalisation.warm_start import recentre
from ptr.hessians.base import Hessian
from ptr.linalg.backends.chain.selection import may_be_chain
from ptr.linalg.backends.full_space.selection import may_iterate
from ptr.linalg.curvature import Curvature
from ptr.methods.barrier_trust_region import BarrierTrustRegion
from ptr.methods.base import KktErrors, Method
from ptr.methods.byrd_omojokun import TrustRegionSettings
from ptr.model.nlp import Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.model.reformulations.standard import StandardForm
from ptr.model.vanishing import VANISHING
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import maxima
from ptr.steps.primal_dual.multipliers import BoundMultipliers
from ptr.steps.primal_dual.path import Path
from ptr.steps.primal_dual.step import PrimalDualStep

_DELTA, _BOUNDARY_GAP = 1e-5, 0.005  # the paper's least step length, and its 1 - tau
_LEAST_BOUNDARY_GAP = 1e-8  # nearer to a bound than this, the distance has lost half its digits
_DELTA_AFTER_TRUST_REGION = 100 * _DELTA  # steps that took over do not yield to one that jams
_CORRECTOR_REACH = 0.9  # of the predictor's: a corrector that the bounds cut shorter is dropped
_SOLVED_LINEARISATION, _NOISE_WEIGHT = 0.5, 1e3  # the share of |c| that a Newton step must remove
_GAP_SHARE, _TOLERANCE_SHARE = 0.1, 1e-2  # mu's floor: of the gap allowed, and (3.33)
_JAMMED = 0.01  # a step that the bounds cut this short is no place to look ahead from
_NO_ROOM = 1e-10  # the distance mu / z from a bound, when mu is not yet small
_BLOWN_UP = 1e6  # times the gradient: no bound has such a multiplier unless others cancel it
_NEGLIGIBLE_GAP = 1e-3  # of the gap allowed: a lower mu cannot help the stopping test


@dataclass(frozen=True)
class InteriorSettings:
    """Attributes:
    line_search: None for trust-region steps alone.
    relaxation: Whether constraint relaxation is on.
    theta: A barrier problem counts as solved once its errors are below theta mu (3.31).
    falling_penalty: Whether the line search's penalty may fall, which (3.14) never lets it.
    separate_dual_steps: Whether y moves as far as x, and z as far as its bounds allow. In
        the paper, both move by that second length times the line search's.
    adaptive_boundary: Whether the fraction to the boundary nears 1 as the KKT error vanishes.
    lookahead: The most further steps on one quadratic model.
    gauss_newton_start: As in `SqpSettings`.
    perturbed: Whether the barrier problem's constraints have an offset, for a problem without
        an interior. mu then follows the monotone rule.
    kept_radius: A short line-search step does not shrink the radius below this, or the two
        kinds of step would take turns at being tiny.
    """

    line_search: LineSearchSettings | None = field(default_factory=LineSearchSettings)
    trust_region: TrustRegionSettings = field(default_factory=TrustRegionSettings)
    relaxation: bool = True
    theta: float = 10.0
    falling_penalty: bool = True
    separate_dual_steps: bool = True
    adaptive_boundary: bool = True
    kept_radius: float = 10.0
    lookahead: int = 10
    gauss_newton_start: bool = True
    perturbed: bool = False


@dataclass
class _State:
    """Whether the last step was a trust-region step, and the mu that the filter is for."""

    safeguarded: bool = False
    filtered_mu: float = 0.0


class Interior(Method):
    """`current` lives in the barrier problem, and `_smooth` is the same point without its logs."""

    interior = eliminates = True

    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: InteriorSettings
    ) -> None:
        options, self._settings, self._state = nlp.run.options, settings, _State()
        offset = None
        if settings.perturbed:  # it starts as large as the violation, or else at 1
            offset = self.new_vector(nlp.rows)
            offset.axpy(1 / (FIRST_MU * max(1.0, point.c.norm(PETSc.NormType.INFINITY))), point.c)
        self._barrier = barrier = self.keep(BarrierProblem(nlp, offset))
        radius = Radius(options.radius_growth, cautious=settings.trust_region.cautious_growth)
        super().__init__(Iterate(barrier, barrier.adopt(point, self)), hessian, radius)
        adaptive = options.barrier_update == "adaptive" and not settings.perturbed
        self._update = BarrierUpdate(adaptive=adaptive, theta=settings.theta)
        self._relaxation = ConstraintRelaxation(enabled=settings.relaxation)
        self._z = self.keep(BoundMultipliers(barrier))
        self._safeguard = self.keep(
            BarrierTrustRegion(self.current, barrier, self._z, radius, settings.trust_region)
        )
        self._newton = self.keep(PrimalDualStep(barrier))
        self._path = self.keep(Path(barrier, self._newton))
        large = nlp.n > nlp.run.thresholds.discrete_problem
        self._may_search_curvature = nlp.n + nlp.m <= nlp.run.thresholds.retries
        self._lookahead = Lookahead(settings.lookahead, large=large)
        search = settings.line_search
        self._search = None if search is None else LineSearch(self.current, search)
        self._direct, self._dy = False, self.new_vector(nlp.rows)

    def start(self, *, warm: bool) -> None:
        current, mu = self.current, self.options.barrier or FIRST_MU
        self._z.start(current.point)
        if warm and self._barrier.count:
            mu = recentre(current, self._barrier, self._z)
            self._lookahead.start_warm()
        self._update.start(mu)
        self._safeguard.start(mu, fitted=self._first_multipliers(mu))
        self.radius.set(first_radius(self.nlp, current.point))
        self.hessian.anchor(self._smooth, current.y)

    def _first_multipliers(self, mu: float) -> bool:
        """Tells whether the trust-region step's back end can be spared.

        A chain's come from the factors that its steps will use anyway. A PDE's stay at zero.
        """
        nlp, point, y = self._barrier, self._smooth, self.current.y
        pde = self._settings.gauss_newton_start
        if pde and nlp.hints.states is not None:
            return True
        special = may_be_chain(self.run, nlp.n, nlp.m) or may_iterate(self.run, nlp.n, nlp.m)
        if self._search is None or not nlp.m or not special:
            return False
        if self._newton.obstacle(self.hessian.at(point, y)) or not self._newton.is_cheap:
            return pde and self._newton.on_grid
        with Owner() as owner:
            residual = owner.new_vector(nlp.variables)
            self._z.lagrangian_gradient(point, y, mu, residual)
            return self._newton.fit_multipliers(residual, nlp.room(point.x) ** -2, y)

    def resume(self) -> None:
        self.hessian.anchor(self._smooth, self.current.y)

    def iterate(self, errors: KktErrors) -> Status | None:
        current, before = self.current, self.current.point.violation
        curvature = self.hessian.at(self._smooth, current.y)
        residuals = self._update_barrier(errors)  # section 3.5
        self._relaxation.update(self._smooth, current.y, errors.infeasibility)
        self._choose_kind_of_step(curvature)
        if not self._direct:
            if self._update.free:
                self._update.extrapolate(residuals, self._safeguard.reach)
        elif self._direct_step(curvature, residuals):
            self.hessian.moved(self._smooth, current.y)
            blocked = abs(current.point.violation - before) < LEAST_PROGRESS * before
            return self.stagnation.record(current, idle=blocked and errors.infeasibility > 1)
        return self._trust_region_step(curvature, residuals, errors)

    def _update_barrier(self, errors: KktErrors) -> BarrierErrors:
        count = self._barrier.count
        self._follow_parameter()
        at = (self._smooth, self.current.y, self._update.mu)
        residuals = BarrierErrors(*self._z.errors(*at, inexact=self._newton.is_inexact))
        self._lookahead.compare(residuals)
        if count and self._newton.is_inexact and errors.lacks_only_feasibility:
            self._update.hold(residuals)  # each fall of mu would bring a step, and its error
        elif count:
            floor = min(_GAP_SHARE * errors.gap / count, _TOLERANCE_SHARE * self.options.tol)
            self._update.update(residuals, floor)
            self._follow_parameter()
        return residuals

    def _follow_parameter(self) -> None:
        """Perturbed constraints change with mu. Otherwise only the merit function does."""
        if self._settings.perturbed:
            self._barrier.set_parameter(self._update.mu, self.current.point)

    @property
    def knows_inertia(self) -> bool:
        return self._direct and not self._newton.is_inexact

    def lacks_interior(self, *, stagnant: bool) -> bool:
        if self._settings.perturbed or not self._barrier.count:
            return False
        parts = self._z.values, abs(self._smooth.c.array_r)
        largest, violation = maxima(self.run.comm, [part.max(initial=0.0) for part in parts])
        if violation > VANISHING and not stagnant:  # a jam that the steps are working off
            return False
        huge = _BLOWN_UP * max(1.0, self._smooth.g.norm(PETSc.NormType.N1))
        return bool(largest > max(huge, self._update.mu / _NO_ROOM))

    def _choose_kind_of_step(self, curvature: Curvature) -> None:
        obstacle = self._search and self._newton.obstacle(curvature)
        if obstacle:
            self.run.note(f"{obstacle}, so `interior` takes trust-region steps")
        self._direct = self._search is not None and not obstacle

    def _direct_step(self, curvature: Curvature, residuals: BarrierErrors) -> bool:
        """Searches along a primal-dual step, and tells whether the point moved."""
        current, path, relaxed, mu = (
            self.current,
            self._path,
            self._relaxation.active,
            self._update.mu,
        )
        self._newton.load(self._smooth, curvature, relaxed=relaxed)
        for _ in range(2):
            path.begin(self._smooth, current.y, self._z.values, relaxed=relaxed)
            if not self._primal_dual_step(residuals):
                return False
            predicted = self._look_ahead()
            alpha = self._line_search() if predicted or not path.steps else None
            if alpha == 1 and predicted:
                self._lookahead.expect(predicted, path.d.norm(PETSc.NormType.INFINITY))
            if alpha or not path.steps:
                break
            self._lookahead.distrust()  # so the second pass takes a single step
            self._update.start(mu)
        return alpha is not None

    def _primal_dual_step(self, residuals: BarrierErrors) -> bool:
        """Solves (2.4), and tells whether the step is one to search along."""
        newton = self._newton
        factored = newton.factor(self._path.at)
        found = factored and self._solve(residuals)
        # Without the inertia, a step that needs no shift does not show the saddle to be left.
        doubt = self.saw_saddle and newton.is_inexact and self._may_search_curvature
        self.saw_saddle = not factored or newton.shift > 0 or doubt
        if found:
            self._update.record(newton.reach)
        return found

    def _solve(self, residuals: BarrierErrors) -> bool:
        newton, update, tau = self._newton, self._update, self._tau
        if update.free:  # Mehrotra's predictor and corrector
            if not newton.solve(0.0, 1.0):
                return False
            update.predict(residuals, newton.complementarity(), shifted=newton.shift > 0)
            reach = newton.reach  # the second-order term holds only as far as the predictor went
            if newton.solve(update.mu, tau(residuals), -reach * newton.ds * newton.dz):
                far = newton.reach >= _CORRECTOR_REACH * reach
                if far and (self._path.steps or self._descends()):
                    return True
        delta = _DELTA_AFTER_TRUST_REGION if self._state.safeguarded else _DELTA
        return newton.solve(update.mu, tau(residuals)) and newton.reach > delta

    def _descends(self) -> bool:
        slope, _, progress = self._model()
        return slope < self._safeguard.penalty.value * progress

    def _look_ahead(self) -> BarrierErrors | None:
        """Takes further steps on the model while it holds. Returns the errors that it predicts."""
        path, update, newton = self._path, self._update, self._newton
        if not (self._lookahead.enabled and update.free) or newton.shift or newton.is_inexact:
            return None
        while True:
            predicted = BarrierErrors(*path.extend())
            length = path.d.norm(PETSc.NormType.INFINITY)
            if (
                update.is_finished(predicted)
                or newton.shift
                or newton.reach < _JAMMED
                or not self._lookahead.allows(path.steps, predicted, length)
            ):
                return predicted
            path.advance()
            if not self._primal_dual_step(predicted):
                return None

    def _line_search(self) -> float | None:
        """Moves along the step or the path, and returns the length, unless there is none."""
        assert self._search is not None
        current, settings, joined = self.current, self._settings, self._path.steps > 0
        step = self._path if joined else self._newton
        slope, curvature, progress = self._model(step.d if joined else None)
        noise, violation, left = current.noise(0.0, _NOISE_WEIGHT), current.point.violation, 0.0
        if self._relaxation.active:
            progress = 0.0
        elif self._newton.is_inexact:  # its error may exceed a violation that is already small
            progress, left = max(progress, 0.0), violation - progress
        elif not joined and violation and progress < _SOLVED_LINEARISATION * violation - noise:
            return None  # the linearised constraints have no solution
        change, rule = slope + 0.5 * max(curvature, 0), self._safeguard.penalty
        penalty = rule.for_line_search(change, progress, may_fall=settings.falling_penalty)
        if self._state.filtered_mu != self._update.mu:
            self._state.filtered_mu = self._update.mu
            self._search.filter.clear()
        reach = self.radius.value if self._state.safeguarded else math.inf
        error = left and left * (penalty + current.y.norm())
        slope -= penalty * progress
        alpha = self._search.search(step, slope, penalty, reach, whole=joined, error=error)
        if alpha is None:
            return None
        self._newton.searched(alpha, curvature)
        shifted = not joined and self._newton.shift > 0
        dy = self._dy if shifted and self._newton.tangential_multipliers(self._dy) else step.dy
        if not current.accept(alpha * step.primal * step.d.norm()):
            return None
        lengths = (alpha * step.dual,) * 2  # (2.7)
        if settings.separate_dual_steps:
            lengths = (alpha * step.primal, step.dual)
        current.y.axpy(lengths[0], dy)
        self._z.advance(lengths[1], step.dz, current.point, self._update.mu)
        rule.set(penalty)
        kept = min(self.radius.value, settings.kept_radius)
        self.radius.set(max(2 * current.step, kept))  # (3.34)
        self._state.safeguarded = False
        return alpha

    def _trust_region_step(
        self, curvature: Curvature, residuals: BarrierErrors, errors: KktErrors
    ) -> Status | None:
        """Section 3.6."""
        current, mu, violation = self.current, self._update.mu, self.current.point.violation
        tau, relaxed = self._tau(residuals), self._relaxation.active
        accepted = self._safeguard.step(curvature, mu, tau, errors, relaxed=relaxed)
        if accepted:
            self._state.safeguarded = True
            self.hessian.moved(self._smooth, current.y)
        exhausted = accepted is None or is_unmeasurable(accepted.predicted, self._smooth.f)
        worthwhile = mu * self._barrier.count > _NEGLIGIBLE_GAP * errors.gap
        if exhausted and worthwhile and current.finite:
            self._update.decrease()  # this barrier problem is solved as well as rounding allows
            if self._update.mu < mu:
                self.radius.set(max(self.radius.value, 1.0))
                return None
        if accepted is None:
            return current.failure
        idle = accepted.is_idle(errors, violation, self._smooth.f)
        return self.stagnation.record(current, idle=idle)

    def _model(self, d: PETSc.Vec | None = None) -> tuple[float, float, float]:
        self._barrier.set_parameter(self._update.mu, self.current.point)
        return self._newton.model(self.current.point.g, d)

    def _tau(self, residuals: BarrierErrors) -> float:
        """The fraction to the boundary."""
        if not self._settings.adaptive_boundary:
            return 1 - _BOUNDARY_GAP
        error = max(self._update.mu, residuals.primal, residuals.dual, _LEAST_BOUNDARY_GAP)
        return 1 - min(_BOUNDARY_GAP, error)

    @property
    def _smooth(self) -> Point:
        point = self.current.point
        return replace(point.inner, c=point.c, violation=point.violation)

    @property
    def backend(self) -> str:
        return (self._newton if self._direct else self._safeguard).describe()

    def solvers(self) -> list[PETSc.KSP]:
        return (self._newton if self._direct else self._safeguard).solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("interior", self._state)
        for part in (
            self._update,
            self._relaxation,
            self._z,
            self._safeguard,
            self._newton,
            self._lookahead,
        ):
            part.persist(archive)
        if self._search is not None:
            self._search.filter.persist(archive)
