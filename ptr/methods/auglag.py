"""LANCELOT: Sartenaer's (1.5), with the outer updates of Conn, Gould and Toint (1991)."""

from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation.radius import first_radius
from ptr.hessians.base import Hessian
from ptr.methods.base import Standing
from ptr.methods.bounded import LARGEST_PENALTY, BoundedDescent, PenaltyState
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.status import Status
from ptr.steps.bound_constrained.step import projected_gradient

_PATIENCE = 100


@dataclass
class AuglagState(PenaltyState):
    """Attributes:
    omega, eta: The projected gradient that ends a subproblem, and the violation that then
        earns a multiplier update.
    inner: Steps taken on this subproblem.
    """

    omega: float = 0.1
    eta: float = 0.1
    inner: int = 0


class Auglag(BoundedDescent):
    patience = 2 * _PATIENCE

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: AuglagState = AuglagState()

    def start(self, *, warm: bool) -> None:
        self.y.copy(self._function.y)
        self._reset_tolerances()
        self._linearise()
        super().start(warm=warm)

    def iterate(self, standing: Standing) -> Status | None:
        state = self.state
        for _ in range(30):
            self._linearise()
            error = projected_gradient(self.nlp, self.point.x, self._gradient)[0]
            solved = error <= state.omega or (standing.stationarity <= 0.1 and state.inner > 0)
            if not self.nlp.m or not (solved or self._hopeless()):
                if self._descend(rtol=min(0.1, max(error, 1e-8) ** 0.5)):
                    state.inner += 1
                    return self._count_idle(self._predicted <= 1e-15 * abs(self.point.f))
                if not self.nlp.m:
                    break
                state.radius = max(state.radius, 1e-3 * first_radius(self.nlp, self.point))
            self._update(feasible=standing.infeasibility <= 0.1)
            if state.penalty > LARGEST_PENALTY:
                break
        return self._stuck()

    def _hopeless(self) -> bool:
        """A subproblem whose penalty is too weak has no minimum, and runs off from feasibility."""
        return self.state.inner >= _PATIENCE or (self.state.inner > 0 and self.point.f < -1e15)

    def _update(self, *, feasible: bool) -> None:
        state = self.state
        state.inner = 0
        if feasible or self.point.c.norm(PETSc.NormType.INFINITY) <= state.eta:
            self.y.copy(self._function.y)
            state.omega /= state.penalty
            state.eta /= state.penalty**0.9
        else:
            state.penalty *= 10
            self._reset_tolerances()

    def _reset_tolerances(self) -> None:
        self.state.omega = 1 / self.state.penalty
        self.state.eta = 0.1259 / self.state.penalty**0.1
