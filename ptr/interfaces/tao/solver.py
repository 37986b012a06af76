"""ptr as a TAO solver: `-tao_type python -tao_python_type ptr.Tao`."""

import gc
import sys
import traceback
from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao.callbacks import callback_of
from ptr.interfaces.tao.problem import Statement
from ptr.runtime.errors import InputError
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.solver.result import Result
from ptr.solver.solve import solve

_Reason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason
_REASONS = {
    Status.CONVERGED: _Reason.CONVERGED_USER,
    Status.ITERATION_LIMIT: _Reason.DIVERGED_MAXITS,
    Status.EVALUATION_ERROR: _Reason.DIVERGED_NAN,
    Status.STALLED: _Reason.DIVERGED_TR_REDUCTION,
}
_TAO_DEFAULTS = (1e-8, 1e-8, 0.0)  # gatol, grtol and gttol
_TIGHTEST = 1e-16  # TAO allows a tolerance of 0, and ptr's options do not


class Tao:
    """Solves a TAO program with ptr: `-tao_type python -tao_python_type ptr.Tao`.

    It is the context of a TAO of Python type, which `tao.getPythonContext()` returns. PETSc makes
    it without arguments and calls its methods, which are all collective on the TAO's communicator.

    Attributes:
        result: The last solve's `Result`, with the multipliers. It lives until the next solve,
            or until the TAO is destroyed.
    """

    def __init__(self) -> None:
        self.result: Result | None = None

    def solve(self, tao: PETSc.TAO) -> None:
        """Solves the problem that `tao` states, for `tao.solve()`. Collective.

        It takes the TAO's tolerances, limits, monitors and options prefix, and sets its solution
        and its converged reason.
        """
        self.destroy(tao)
        with Owner() as owner:
            # PETSc made this reference for the call. Through the result it would close a cycle.
            owner.keep(tao)
            try:
                self._solve(tao, owner.keep(Statement(tao)))
            except BaseException as error:
                tao.setConvergedReason(_Reason.DIVERGED_USER)  # C can ignore the error code
                if sys._getframe().f_back is None:
                    _hand_to_c(error)
                raise

    def _solve(self, tao: PETSc.TAO, statement: Statement) -> None:
        problem = statement.read()
        watch = _Watch(tao, statement.solution)
        prefix = tao.getOptionsPrefix() or ""
        result = solve(problem, prefix=prefix, callback=watch, **watch.options())
        result.notes += statement.notes
        self.result = result
        watch.conclude(result)
        statement.store(result.multipliers)

    def view(self, tao: PETSc.TAO, viewer: PETSc.Viewer) -> None:
        """Adds the last solve's status, method and notes to `tao.view()`. Collective.

        Args:
            tao: The TAO that is viewed.
            viewer: Where to write. Only an ASCII viewer gets anything.
        """
        if (result := self.result) is not None and viewer.getType() == "ascii":
            summary = f"ptr: {result.status}, by {result.method} on back end {result.backend}"
            counts = f"{result.function_evaluations} function evaluations"
            for line in (summary, counts, result.message, *result.notes):
                viewer.printfASCII(f"  {line}\n")

    def destroy(self, tao: PETSc.TAO) -> None:
        """Frees `result`, when `tao` is destroyed or solves again. Collective."""
        if self.result is not None:
            self.result.destroy()
            self.result = None


def _hand_to_c(error: BaseException) -> None:
    """Does what a Python caller would: shows the error, and lets go of its frames.

    PETSc prints only an error code. And if the frames' PETSc objects were collected on some ranks
    alone, only those would clean up after them in PetscFinalize, which would then hang.
    """
    lines = [f"{error}\n"] if isinstance(error, InputError) else traceback.format_exception(error)
    sys.stderr.write(f"[{PETSc.COMM_WORLD.rank}] ptr: {''.join(lines)}")
    sys.stderr.flush()
    traceback.clear_frames(error.__traceback__)
    gc.collect()


class _Watch:
    """Shows each iterate to TAO's monitors, and applies TAO's stopping rules to it."""

    def __init__(self, tao: PETSc.TAO, solution: PETSc.Vec) -> None:
        self._tao, self._solution = tao, solution
        self._gatol, self._grtol, self._gttol = tao.getTolerances()
        self._catol, self._crtol = tao.getConstraintTolerances()
        self._test, self._update = callback_of(tao, "converged"), callback_of(tao, "update")
        self._first: Progress | None = None
        # Tolerances that the program did not choose say nothing about its units.
        self._guarded = not self._test and tao.getTolerances() == _TAO_DEFAULTS

    def options(self) -> dict[str, Any]:
        """ptr applies the absolute tolerances itself, so that it can still leave a saddle."""
        tolerances = (0.0, 0.0) if self._test else (self._gatol, self._catol)
        tol, feasibility_tol = (min(max(given, _TIGHTEST), 1.0) for given in tolerances)
        return {
            "stopping_test": "both" if self._guarded else "absolute",
            "tol": tol,
            "feasibility_tol": feasibility_tol,
            "max_it": self._tao.getMaximumIterations(),
        }

    def __call__(self, progress: Progress, x: PETSc.Vec) -> bool:
        tao, self._first = self._tao, self._first or progress
        x.copy(self._solution)
        self._show(progress.iteration, progress, progress.step)
        if self._test:
            self._test()
        elif not tao.getConvergedReason():
            tao.setConvergedReason(self._reason_to_stop(progress))
        if self._update and not tao.getConvergedReason():
            self._update(progress.iteration)
        return bool(tao.getConvergedReason())

    def _show(self, iteration: int, point: Progress | Result, step: float) -> None:
        self._tao.setIterationNumber(iteration)
        norms = (point.optimality, point.constraint_violation)
        self._tao.monitor(iteration, point.objective, *norms, step)

    def _reason_to_stop(self, progress: Progress) -> int:
        reason = self._passed(progress)
        absolute = (
            reason == _Reason.CONVERGED_GATOL and progress.constraint_violation <= self._catol
        )
        if absolute or self._guarded:
            reason = _Reason.CONTINUE_ITERATING
        spent = 0 <= self._tao.getMaximumFunctionEvaluations() < progress.function_evaluations
        return _Reason.DIVERGED_MAXFCN if spent and not reason else reason

    def _passed(self, point: Progress | Result) -> int:
        """TAO's default test."""
        first = self._first or point
        if point.constraint_violation <= max(self._catol, self._crtol * first.constraint_violation):
            for reason, allowed in (
                (_Reason.CONVERGED_GATOL, self._gatol),
                (_Reason.CONVERGED_GRTOL, self._grtol * abs(point.objective)),
                (_Reason.CONVERGED_GTTOL, self._gttol * first.optimality),
            ):
                if point.optimality <= allowed:
                    return reason
        return _Reason.CONTINUE_ITERATING

    def conclude(self, result: Result) -> None:
        """TAO gets ptr's best point, unless TAO's own test has accepted the last iterate."""
        tao = self._tao
        asked = tao.getConvergedReason()
        # Far out on an unbounded problem, any gradient is small beside the objective.
        judged = not self._test and result.status is not Status.UNBOUNDED
        passed = self._passed(result) if judged else _Reason.CONTINUE_ITERATING
        if asked > 0 and passed and not result.success:
            result.status, result.message = Status.CONVERGED, "The point passes TAO's test."
        if asked > 0 and not result.success:
            return
        result.x.copy(self._solution)
        shown = (result.iterations, result.objective, result.optimality)
        if tao.getSolutionStatus()[:3] != shown:
            self._show(result.iterations, result, 0.0)
        tao.setConvergedReason(
            asked or passed or _REASONS.get(result.status, _Reason.DIVERGED_USER)
        )
