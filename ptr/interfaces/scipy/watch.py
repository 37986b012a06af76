"""What `minimize` does after each iteration: SciPy's callback, and its limit on evaluations."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.interfaces.scipy.options import Request
from ptr.interfaces.scipy.replicated import ReplicatedProblem
from ptr.interfaces.scipy.results import Reporter
from ptr.runtime.errors import InputError
from ptr.runtime.progress import Progress
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, comm_of


class Watch:
    """A callback for `solve`.

    Attributes:
        stopped: Whether the user's callback has asked to stop.
        exhausted: Whether the limit on evaluations has been reached.
        iterates: Each iterate, if the option `return_all` asks for them.
    """

    def __init__(
        self, problem: ReplicatedProblem, reporter: Reporter, request: Request, callback: Any
    ) -> None:
        self._problem, self._reporter, self._request = problem, reporter, request
        self._call = None if callback is None else _caller(callback, request.scipy_method)
        self.stopped = self.exhausted = False
        self.iterates: list[Array] = []

    def __call__(self, progress: Progress, x: PETSc.Vec) -> bool:
        """Collective. `solve` stops on every rank if this is true on any."""
        if self._request.return_all:
            self.iterates.append(self._problem.whole(x))
        if self._call is not None and progress.iteration > 0:
            state = self._reporter.state(progress, x)
            with together(comm_of(x)):
                try:
                    answer = self._call(state)
                except StopIteration:
                    answer = True
            self.stopped = comm_of(x).allreduce(answer is True or answer is np.True_, MPI.LOR)
        spent = self._problem.cost.fun.calls >= self._request.most_calls
        self.exhausted = comm_of(x).allreduce(bool(spent), MPI.LOR)
        return self.stopped or self.exhausted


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
