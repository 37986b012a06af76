"""LANCELOT: Sartenaer's (1.5), with the outer updates of Conn, Gould and Toint (1991)."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.radius import Radius, first_radius
from ptr.globalisation.stagnation import is_unmeasurable
from ptr.hessians.base import Hessian
from ptr.methods.base import KktErrors, Method
from ptr.methods.bounded import BoundedDescent
from ptr.model.nlp import Point
from ptr.model.reformulations.augmented_lagrangian import LARGEST_PENALTY, AugmentedLagrangian
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status

# LANCELOT's defaults.
_FIRST_PENALTY, _PENALTY_GROWTH = 10.0, 10
_FIRST_ETA, _ETA_RESET_POWER, _ETA_FALL_POWER = 0.1259, 0.1, 0.9

_LOOSEST_CG, _TIGHTEST_ERROR = 0.1, 1e-8  # CG stops at the root of the error, within these
_WELL_WITHIN = 0.1  # of what the stopping test allows: nothing is gained by going further
_MOST_UPDATES = 30  # in a row without a step: enough to take the penalty to its limit
_RUNAWAY = -1e15  # an objective below this has left feasibility behind
_REOPENED_RADIUS = 1e-3  # of the first: a new subproblem does not inherit a collapsed radius


@dataclass(frozen=True)
class AuglagSettings:
    """Attributes:
    inner_limit: The most steps on one subproblem. One with too weak a penalty has no minimum.
    slack_reset: Whether the slacks take their best values after each step, at no cost.
    cautious_growth: Whether a rejection limits how fast the radius grows back.
    """

    inner_limit: float = 100
    slack_reset: bool = True
    cautious_growth: bool = True


@dataclass
class _State:
    """Attributes:
    omega, eta: The projected gradient that ends a subproblem, and the violation that then
        earns a multiplier update.
    inner: Steps taken on this subproblem.
    """

    omega: float = math.nan
    eta: float = math.nan
    inner: int = 0


class Auglag(Method):
    def __init__(
        self, nlp: StandardForm, point: Point, hessian: Hessian, settings: AuglagSettings
    ) -> None:
        radius = Radius(nlp.run.options.radius_growth, cautious=settings.cautious_growth)
        super().__init__(Iterate(nlp, point), hessian, radius)
        self._settings, self._state = settings, _State()
        self._function = self.keep(
            AugmentedLagrangian(nlp, _FIRST_PENALTY, slack_reset=settings.slack_reset)
        )
        self._descent = self.keep(BoundedDescent(self.current, self._function, hessian, radius))

    def start(self, *, warm: bool) -> None:
        self._function.set_multipliers(self.current.y)
        self._reset_tolerances()
        self._descent.linearise()
        self.radius.set(first_radius(self.nlp, self.current.point))
        self.hessian.anchor(self.current.point, self.current.y)

    def iterate(self, errors: KktErrors) -> Status | None:
        current, descent = self.current, self._descent
        for _ in range(_MOST_UPDATES):
            descent.linearise()
            error = descent.projected_gradient()[0]
            if not self.nlp.m or not self._subproblem_is_over(error, errors):
                if descent.step(rtol=min(_LOOSEST_CG, max(error, _TIGHTEST_ERROR) ** 0.5)):
                    self._state.inner += 1
                    idle = is_unmeasurable(descent.predicted, current.point.f)
                    return self.stagnation.record(current, idle=idle)
                if not self.nlp.m:
                    break
                least = _REOPENED_RADIUS * first_radius(self.nlp, current.point)
                self.radius.set(max(self.radius.value, least))
            self._next_subproblem(feasible=errors.infeasibility <= _WELL_WITHIN)
            if self._function.penalty > LARGEST_PENALTY:
                break
        return current.failure

    def _subproblem_is_over(self, error: float, errors: KktErrors) -> bool:
        state = self._state
        pointless = errors.stationarity <= _WELL_WITHIN or self.current.point.f < _RUNAWAY
        too_long = state.inner >= self._settings.inner_limit
        return error <= state.omega or too_long or (state.inner > 0 and pointless)

    def _next_subproblem(self, *, feasible: bool) -> None:
        """Updates the multipliers if the violation has fallen enough, and else the penalty."""
        state, function = self._state, self._function
        state.inner = 0
        if feasible or self.current.point.c.norm(PETSc.NormType.INFINITY) <= state.eta:
            function.set_multipliers(self.current.y)
            state.omega /= function.penalty
            state.eta /= function.penalty**_ETA_FALL_POWER
        else:
            function.set_penalty(_PENALTY_GROWTH * function.penalty)
            self._reset_tolerances()

    def _reset_tolerances(self) -> None:
        self._state.omega = 1 / self._function.penalty
        self._state.eta = _FIRST_ETA / self._function.penalty**_ETA_RESET_POWER

    @property
    def backend(self) -> str:
        return self._descent.steps.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._descent.steps.solvers()

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("auglag", self._state)
        self._function.persist(archive)
