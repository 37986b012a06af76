"""A phase: one method's run from one starting point, with the reformulations that it needs."""

import numpy as np
from petsc4py import PETSc

from ptr.hessians.choice import make_hessian
from ptr.methods.base import KktErrors, Method
from ptr.methods.presets import RESTORATION, preset
from ptr.model import checks
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.reformulations.scaling import Scaling
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import anywhere
from ptr.solver.plan import Attempt
from ptr.solver.stopping import Verdict
from ptr.solver.termination import Termination
from ptr.solver.transitions import State


class UnusableStart(InputError):
    """The functions are not finite where a phase should begin."""


class Phase(Owner):
    def __init__(self, user: Evaluator, attempt: Attempt, origin: PETSc.Vec, push: float) -> None:
        """Builds the method at the origin, moved `push` inside its bounds if need be."""
        self._user, self.attempt, options = user, attempt, user.run.options
        chosen, restoring = preset(attempt.method, options.preset), attempt.method == RESTORATION
        self.state, kind = State.RESTORATION if restoring else State.OPTIMALITY, chosen.loop
        self.termination = Termination(options, chosen.patience, restoring=restoring)
        first = user.new_point(self)
        # A method that may touch the bounds still leaves one on which a function is undefined.
        for margin in [push] if kind.interior or user.bounds is None else [0.0, push]:
            origin.copy(first.x)
            if user.bounds is not None:
                first.x.array[:] = user.bounds.inside(origin.array_r, margin)
            valued = user.evaluate(first)
            if valued and user.differentiate(first):
                break
        else:
            raise self._explain(first, valued=valued)
        scaled = options.scaling and not restoring
        self.scaling = self.keep(Scaling(user, first if scaled else None))
        self.nlp = nlp = self.keep(StandardForm(self.scaling, slacks=kind.slacks))
        point = nlp.adopt(self.scaling.adopt(first, self), self)
        if kind.interior and nlp.bounds is not None:
            nlp.move_slacks(point, nlp.bounds.inside(point.x.array_r, push)[nlp.slacks])
        hessian = self.keep(make_hessian(attempt.hessian, nlp, user, damped=chosen.damped))
        self.method: Method = self.keep(kind(nlp, point, hessian, chosen.settings))

    def _explain(self, point: Point, *, valued: bool) -> UnusableStart:
        problem = self._user.problem
        cause = f"the {'Jacobian' if valued else 'violation'} is not finite"
        try:
            with self._user.run.team.together():
                if not np.isfinite(point.f):
                    raise InputError(f"the objective is {point.f}")
                checks.check_finite("the constraint function", point.c, problem.constraint_name)
                checks.check_finite("the gradient", point.g, problem.variable_name)
        except InputError as error:
            cause = str(error)
        return UnusableStart(f"at the starting point, {cause}")

    def start(self, multipliers: PETSc.Vec | None) -> None:
        if multipliers is not None:
            self.scaling.import_multipliers(multipliers, self.method.current.y)
        if self.nlp.n:
            self.method.start(warm=multipliers is not None)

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

    def iterate(self, verdict: Verdict) -> Status | None:
        if not self.nlp.n:
            return Status.INFEASIBLE
        gap = verdict.gap * self.scaling.objective_factor
        return self.method.iterate(KktErrors(verdict.infeasibility, verdict.stationarity, gap))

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
