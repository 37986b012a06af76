"""A phase: one method's run from one starting point, with the reformulations that it needs."""

import numpy as np
from petsc4py import PETSc

from ptr.hessians.choice import make_hessian
from ptr.methods.base import KktErrors, Method
from ptr.methods.presets import RESTORATION, preset
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.reformulations.presolve import Presolve
from ptr.model.reformulations.scaling import Scaling
from ptr.model.reformulations.standard import StandardForm
from ptr.model.sizes import TypicalSizes
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import anywhere
from ptr.solver.plan import Attempt, has_inequalities
from ptr.solver.start import move_inside
from ptr.solver.stopping import Verdict
from ptr.solver.termination import Termination
from ptr.solver.transitions import State


class Phase(Owner):
    """Every call is collective."""

    def __init__(
        self,
        user: Evaluator,
        attempt: Attempt,
        first: Point,
        push: float,
        sizes: TypicalSizes | None,
    ) -> None:
        """Takes over `first`, the point last differentiated, and moves it `push` inside its bounds
        if need be. Without sizes, the variables keep the user's units."""
        self.attempt, options = attempt, user.run.options
        chosen = preset(attempt.method, options.preset, perturbed=attempt.perturbed)
        restoring = attempt.method == RESTORATION
        self.state, kind = State.RESTORATION if restoring else State.OPTIMALITY, chosen.loop
        self.termination = Termination(options, chosen.patience, restoring=restoring)
        tighten = sizes is not None and not restoring and has_inequalities(user)
        self._presolve = presolve = self.keep(Presolve(user, first, enabled=tighten))
        sizes = sizes if options.scaling else None
        if presolve.bounds is not None:
            typical = np.ones(()) if sizes is None else sizes.variables.array_r
            move_inside(user, presolve.bounds, push * kind.interior, typical, first)
        inner, functions = presolve.adopt(first, self), options.scaling and not restoring
        self.scaling = self.keep(Scaling(presolve, inner, sizes, functions=functions))
        self.nlp = nlp = self.keep(StandardForm(self.scaling, slacks=kind.slacks))
        point = nlp.adopt(self.scaling.adopt(inner, self), self)
        if kind.interior and nlp.bounds is not None:
            nlp.move_slacks(point, nlp.bounds.inside(point.x.array_r, push)[nlp.slacks])
        hessian = make_hessian(
            attempt.hessian, nlp, user, sizes, damped=chosen.damped, eliminated=kind.eliminates
        )
        self.method: Method = self.keep(kind(nlp, point, self.keep(hessian), chosen.settings))

    def import_multipliers(self, multipliers: PETSc.Vec) -> None:
        """Those of the user's problem, for a warm start."""
        self.scaling.import_multipliers(multipliers, self.method.current.y)
        self._presolve.drop_multipliers(self.method.current.y)

    def start(self, *, warm: bool) -> None:
        if self.nlp.n:
            self.method.start(warm=warm)

    @property
    def point(self) -> Point:
        """The current point of the user's problem."""
        return self.method.current.point.original

    def export_multipliers(self, out: PETSc.Vec) -> None:
        """Those of the user's problem."""
        if self.state is State.RESTORATION:
            out.zeroEntries()  # its multipliers belong to the violation, not to the objective
        else:
            self.scaling.export_multipliers(self.method.current.y, out)
            self._presolve.complete_multipliers(self.point, out)

    def iterate(self, verdict: Verdict) -> Status | None:
        if not self.nlp.n:
            return Status.INFEASIBLE
        gap = verdict.gap * self.scaling.objective_factor
        return self.method.iterate(
            KktErrors(verdict.infeasibility, verdict.stationarity, gap, verdict.complementarity)
        )

    def persist(self, archive: Archive) -> None:
        self.termination.persist(archive)
        self.method.persist(archive)

    def resume(self) -> bool:
        """After loading. Tells whether the point can be evaluated."""
        bounds, current = self.nlp.bounds, self.method.current
        x = current.point.x
        if anywhere(self.nlp.run.comm, bounds is not None and bounds.clip(x.array_r) != x.array_r):
            return False
        if not current.refresh():
            return False
        self.method.resume()
        return True
