"""What `minimize` does after each iteration: SciPy's callback, its limits, and a look for kinks."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.scipy.kinks import ADVICE, find_kink
from ptr.interfaces.scipy.options import Request
from ptr.interfaces.scipy.replicated import ReplicatedProblem
from ptr.interfaces.scipy.results import Reporter
from ptr.interfaces.scipy.standstill import Standstill
from ptr.runtime.errors import InputError
from ptr.runtime.progress import Progress
from ptr.runtime.status import Status
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, anywhere, comm_of
from ptr.solver.result import Result

_OVERDUE = 200  # iterations: a solve that ends at a lower limit was cut short, and not held up


class Watch:
    """A callback for `solve`. Every call is collective.

    Attributes:
        stopped: Whether the user's callback has asked to stop, on any rank.
        iterates: Each iterate, if the option `return_all` asks for them.
    """

    def __init__(
        self, problem: ReplicatedProblem, reporter: Reporter, request: Request, callback: Any
    ) -> None:
        self._problem, self._reporter, self._request = problem, reporter, request
        self._comm = comm_of(problem.start)
        with together(self._comm):
            self._call = None if callback is None else _caller(callback, request.scipy_method)
        # All ranks help to gather the state, even if only one has a use for it.
        self._called = anywhere(self._comm, callback is not None)
        self._standstill, self._kink = Standstill(problem.start.getSize()), ""
        self.stopped = self._exhausted = False
        self.iterates: list[Array] = []

    def __call__(self, progress: Progress, x: PETSc.Vec) -> Status | None:
        """The status with which the solve should end, if it should."""
        point = self._problem.whole(x)
        if self._request.return_all:
            self.iterates.append(point)
        if self._called and progress.iteration > 0:
            self.stopped = anywhere(self._comm, self._asks_to_stop(progress, x))
        if self.stopped:
            return Status.INTERRUPTED
        spent = self._problem.cost.fun.calls >= self._request.most_calls
        self._exhausted = anywhere(self._comm, bool(spent))
        if self._exhausted:
            return Status.ITERATION_LIMIT
        if self._standstill.record(progress, point):
            self._kink = self._find_kink(self._standstill.best)
        return Status.STALLED if self._kink else None

    def explain(self, result: Result) -> None:
        """Names the cause, if the limit on evaluations or a kink kept the solve from succeeding."""
        if result.success or self.stopped:
            return
        overdue = result.status is Status.ITERATION_LIMIT and result.iterations >= _OVERDUE
        if self._exhausted:
            result.message = "The limit on function evaluations was reached."
        elif result.status is Status.STALLED or overdue:
            kink = self._kink or self._find_kink(self._problem.whole(result.x))
            if kink:
                result.notes.append(f"{kink} has a kink here. {ADVICE}")
            if kink and result.status is Status.STALLED:
                result.message = f"No step makes progress, as {kink} has a kink here."

    def _asks_to_stop(self, progress: Progress, x: PETSc.Vec) -> bool:
        state = self._reporter.state(progress, x)
        with together(self._comm):
            try:
                answer = self._call and self._call(state)
            except StopIteration:
                return True
        heeded = self._request.scipy_method in ("", "trust-constr")  # SciPy's others ignore it
        return heeded and (answer is True or answer is np.True_)

    def _find_kink(self, x: Array) -> str:
        problem = self._problem
        objective = [problem.cost] if self._standstill.was_feasible else []
        functions = [*objective, *(part for part, _ in problem.parts)]
        with together(self._comm):
            found = find_kink(functions, x, self._standstill.reach(), problem.box)
        return str(self._comm.bcast(found))


def _caller(callback: Any, scipy_method: str) -> Callable[[Any], Any]:
    """Serves `callback(intermediate_result)`, `callback(x)` and `callback(x, state)`.

    Another optional parameter, as in `lambda x, log=log:`, keeps its default, except that
    trust-constr passes the state to whatever takes two arguments.
    """
    if not callable(callback):
        raise InputError(f"callback must be callable, not {callback!r:.80}")
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # some built-in functions have no signature
        return lambda state: callback(state.x)

    def takes(*arguments: Any, **keywords: Any) -> bool:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            return False
        return True

    if set(signature.parameters) == {"intermediate_result"}:
        return lambda state: callback(intermediate_result=state)
    if "state" in signature.parameters and takes("x", state=None):
        return lambda state: callback(state.x.copy(), state=state)
    if takes("x", "state") and (scipy_method == "trust-constr" or not takes("x")):
        return lambda state: callback(state.x.copy(), state)
    return lambda state: callback(state.x)
