"""The interior method's trust-region step: Byrd-Omojokun on the scaled barrier problem.

Waltz, Morales, Nocedal and Orban take it from Byrd, Hribar and Nocedal (1999).
"""

from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.radius import Radius
from ptr.linalg.curvature import Curvature
from ptr.methods.base import KktErrors
from ptr.methods.byrd_omojokun import Accepted, ByrdOmojokun, TrustRegionSettings
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.steps.composite.accuracy import FIRST_MULTIPLIERS, ForcingTerms
from ptr.steps.composite.affine_scaling import AffineScaling
from ptr.steps.composite.step import CompositeStep
from ptr.steps.primal_dual.multipliers import BoundMultipliers


@dataclass
class _State:
    """The last step's barrier parameter, and the fraction of it that the bounds allowed."""

    mu: float = 0.0
    reach: float = 0.0


class BarrierTrustRegion(Owner):
    """`penalty` is the merit function's, which line-search steps share. Calls are collective."""

    def __init__(
        self,
        current: Iterate,
        barrier: BarrierProblem,
        z: BoundMultipliers,
        radius: Radius,
        settings: TrustRegionSettings,
    ) -> None:
        self._current, self._barrier, self._z = current, barrier, z
        self._steps = self.keep(CompositeStep(barrier))
        self._scaling = self.keep(AffineScaling(barrier))
        self._trust_region = ByrdOmojokun(current, self._steps, radius, settings)
        self.penalty, self._forcing = self._trust_region.penalty, ForcingTerms()
        self._state, self._factored_at = _State(), -1
        self._residual = self.new_vector(barrier.variables)

    @property
    def reach(self) -> float:
        return self._state.reach

    def start(self, mu: float, *, fitted: bool) -> None:
        """Sets the first penalty, and the first multipliers unless they are `fitted`."""
        if not fitted:
            self._estimate_multipliers(mu, FIRST_MULTIPLIERS)
        self.penalty.start(self._current.y, self._current.point.inner.g)

    def step(
        self, curvature: Curvature, mu: float, tau: float, errors: KktErrors, *, relaxed: bool
    ) -> Accepted | None:
        """Moves the point and both kinds of multiplier, if a step is accepted."""
        current, point, state = self._current, self._current.point, self._state
        self._barrier.set_parameter(mu, point)
        if mu != state.mu:
            self._trust_region.nonmonotone.forget()
            state.mu = mu
        self._factor()
        accuracy = self._forcing.advance(self._barrier, errors.infeasibility, errors.stationarity)
        model = self._scaling.local_model(
            point, current.y, self._z.values, curvature, accuracy, tau=tau, relaxed=relaxed
        )
        accepted = self._trust_region.step(model)
        if accepted is not None:
            state.reach = min(self._z.follow(point, current.point, mu, tau), accepted.step.reach)
            self._estimate_multipliers(mu, accuracy.inner)
        return accepted

    def _estimate_multipliers(self, mu: float, rtol: float) -> None:
        current = self._current
        self._factor()
        self._z.lagrangian_gradient(current.point.inner, current.y, mu, self._residual)
        self._scaling.scale(self._residual)
        self._steps.fit_multipliers(self._residual, current.y, rtol)

    def _factor(self) -> None:
        if self._factored_at != self._current.moves:
            self._steps.factor(self._scaling.move_to(self._current.point))
            self._factored_at = self._current.moves

    def describe(self) -> str:
        return self._steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._steps.solvers()

    def persist(self, archive: Archive) -> None:
        archive.fields("safeguard", self._state)
        archive.fields("forcing", self._forcing)
        self._trust_region.persist(archive)
