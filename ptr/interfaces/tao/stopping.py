"""TAO's monitors and stopping rules, applied to ptr's iterates."""

import math
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao.callbacks import callback_of
from ptr.interfaces.tao.problem import Statement
from ptr.runtime.errors import InputError
from ptr.runtime.library import REAL, get
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.team import Team
from ptr.runtime.vectors import comm_of
from ptr.solver.result import Result

Reason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason
_GO_ON = Reason.CONTINUE_ITERATING
_REASONS = {
    Status.CONVERGED: Reason.CONVERGED_USER,
    Status.ITERATION_LIMIT: Reason.DIVERGED_MAXITS,
    Status.EVALUATION_ERROR: Reason.DIVERGED_NAN,
    Status.STALLED: Reason.DIVERGED_TR_REDUCTION,
}
_STATIONARY = (Reason.CONVERGED_GATOL, Reason.CONVERGED_GRTOL, Reason.CONVERGED_GTTOL)
# How petsc4py reads the value of a convergence test. Any other number is itself a reason.
_VERDICTS = {1: Reason.CONVERGED_USER, -1: Reason.DIVERGED_USER}
_TAO_DEFAULTS = (1e-8, 1e-8, 0.0)  # gatol, grtol and gttol
_TIGHTEST = 1e-16  # TAO allows a tolerance of 0, and ptr's options do not


class Watch(Owner):
    """The callback of a solve. Every call is collective."""

    def __init__(self, tao: PETSc.TAO, statement: Statement) -> None:
        self._tao, self._statement, self._solution = tao, statement, statement.solution
        self._gatol, self._grtol, self._gttol = tao.getTolerances()
        self._catol, self._crtol = tao.getConstraintTolerances()
        (self._fmin,) = get("TaoGetFunctionLowerBound", tao, REAL)
        # It has neither a setter nor a getter.
        self._steptol = PETSc.Options(tao.getOptionsPrefix()).getReal("tao_steptol", 0.0)
        self._test, self._update = callback_of(tao, "converged"), callback_of(tao, "update")
        self._weights = self.keep(tao.getGradientNorm())
        if self._weights and statement.is_constrained:
            raise InputError(
                "ptr.Tao takes setGradientNorm (TaoSetGradientNorm) only under bounds alone."
                " Leave it out, and give the mass matrix as 'inner_product' in the attribute 'ptr'"
            )
        self._work = [self.new_vector(self._solution) for _ in range(2 * bool(self._weights))]
        self._team = self.keep(Team(comm_of(tao)))
        self._first_norm: float | None = None
        self._has_own_measure = bool(self._test or self._weights)
        # Tolerances that the program did not choose say nothing about its units.
        self._guarded = not self._has_own_measure and tao.getTolerances() == _TAO_DEFAULTS

    def options(self) -> dict[str, Any]:
        """ptr applies the absolute tolerances itself, so that it can still leave a saddle."""
        tolerances = (0.0, 0.0) if self._has_own_measure else (self._gatol, self._catol)
        tol, feasibility_tol = (min(max(given, _TIGHTEST), 1.0) for given in tolerances)
        return {
            "stopping_test": "both" if self._guarded else "absolute",
            "tol": tol,
            "feasibility_tol": feasibility_tol,
            "max_it": self._tao.getMaximumIterations(),
        }

    def __call__(self, progress: Progress, x: PETSc.Vec) -> bool:
        tao = self._tao
        x.copy(self._solution)
        progress = replace(progress, optimality=self._norm(progress))
        if self._first_norm is None:
            self._first_norm = progress.optimality
        self._show(progress.iteration, progress, progress.optimality, progress.step)
        if self._test:
            self._ask_the_program()
        elif not tao.getConvergedReason():
            tao.setConvergedReason(self._reason_to_stop(progress))
        spent = 0 <= tao.getMaximumFunctionEvaluations() < progress.function_evaluations
        if spent and not tao.getConvergedReason():
            tao.setConvergedReason(Reason.DIVERGED_MAXFCN)
        if self._update and not tao.getConvergedReason():
            self._update(progress.iteration)
        return bool(tao.getConvergedReason())

    def _norm(self, point: Progress | Result) -> float:
        """Of the gradient at TAO's solution vector: ptr's, or else the projected one's in M."""
        if not self._weights:
            return point.optimality
        (gradient, weighted), x = self._work, self._solution
        self._team.guarded(self._statement.gradient)(x, gradient)
        gradient.assemble()
        bounds = self._statement.bounds
        gradient.array[:] = gradient.array_r.clip(
            x.array_r - bounds.upper, x.array_r - bounds.lower
        )
        self._weights.mult(gradient, weighted)
        return math.sqrt(abs(gradient.dot(weighted)))

    def _show(self, iteration: int, point: Progress | Result, norm: float, step: float) -> None:
        self._tao.setIterationNumber(iteration)
        self._tao.monitor(iteration, point.objective, norm, point.constraint_violation, step)

    def _ask_the_program(self) -> None:
        """Its test may set a reason or, in Python, return one."""
        assert self._test is not None
        if verdict := self._team.guarded(self._test)():
            self._tao.setConvergedReason(_VERDICTS.get(verdict, verdict))

    def _reason_to_stop(self, progress: Progress) -> int:
        reason = self._passed(progress, progress.optimality)
        ptr_decides = self._guarded or (reason == Reason.CONVERGED_GATOL and not self._weights)
        if reason and not (ptr_decides and reason in _STATIONARY):
            return reason
        is_short = 0 < progress.step < self._steptol
        is_feasible = progress.constraint_violation <= self._catol
        return Reason.CONVERGED_STEPTOL if is_short and is_feasible else _GO_ON

    def _passed(self, point: Progress | Result, norm: float) -> int:
        """`TaoDefaultConvergenceTest`, in its order. Despite its name, `crtol` is absolute."""
        first = norm if self._first_norm is None else self._first_norm
        for reason, holds, allowed in (
            (Reason.CONVERGED_MINF, point.objective <= self._fmin, self._catol),
            (Reason.CONVERGED_GATOL, norm <= self._gatol, self._catol),
            (Reason.CONVERGED_GRTOL, norm <= self._grtol * abs(point.objective), self._crtol),
            (Reason.CONVERGED_GTTOL, norm <= self._gttol * first, self._crtol),
        ):
            if holds and point.constraint_violation <= allowed:
                return reason
        return _GO_ON

    def conclude(self, result: Result) -> None:
        """TAO gets ptr's best point, unless TAO's own test has accepted the last iterate."""
        tao = self._tao
        asked = tao.getConvergedReason()
        if asked > 0 and not result.success:
            if asked in _STATIONARY and not self._test and self._is_solution(result):
                result.status, result.message = Status.CONVERGED, "The point passes TAO's test."
            return
        result.x.copy(self._solution)
        norm = self._norm(result)
        if tao.getSolutionStatus()[:3] != (result.iterations, result.objective, norm):
            self._show(result.iterations, result, norm, 0.0)
        if not asked:
            self._judge(result, norm)
        tao.setConvergedReason(
            asked or tao.getConvergedReason() or _REASONS.get(result.status, Reason.DIVERGED_USER)
        )

    def _is_solution(self, result: Result) -> bool:
        """Whether ptr's best point passes too."""
        if self._weights:
            return bool(result.x.equal(self._solution))
        return result.status is not Status.UNBOUNDED and bool(
            self._passed(result, result.optimality)
        )

    def _judge(self, result: Result, norm: float) -> None:
        """For a solve that ptr has ended. A test in C stands in for the tolerances entirely."""
        in_c = self._test and self._tao.getAttr("__converged__") is None
        # Far out on an unbounded problem, any gradient is small beside the objective.
        if in_c or result.status is Status.UNBOUNDED:
            return
        self._tao.setConvergedReason(self._passed(result, norm))
        if self._test:  # as in petsc4py, it has the last word on the tolerances' verdict
            self._ask_the_program()
