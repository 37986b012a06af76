"""Single runs on the problems of Lalee, Nocedal and Plantenga, in a child process."""

import multiprocessing
from multiprocessing.pool import Pool
from typing import Any, NamedTuple

import numpy as np

import ptr

# The paper drops the bounds of these, and all but the first four rows of HS104.
_UNBOUNDED = {"HS60b": "HS60", "HS104LNP": "HS104", "HS111LNP": "HS111"}
_GRACE = 15.0  # for starting the child, building the problem and ending the last iteration


class Outcome(NamedTuple):
    status: str
    functions: int = 0
    gradients: int = 0
    objective: float = np.nan

    @property
    def solved(self) -> bool:
        return self.status == "converged"


def small_problem(name: str) -> Any:
    # Imported here, so that only the child starts MPI.
    from mpi4py import MPI
    from scipy.optimize import NonlinearConstraint

    from ptr.interfaces.scipy.replicated import build_problem
    from ptr.problems.cutest import S2mpj

    source = S2mpj(_UNBOUNDED.get(name, name))
    arguments = source.arguments()
    if name in _UNBOUNDED:
        arguments["bounds"] = None
    if name == "HS104LNP":
        arguments["constraints"] = NonlinearConstraint(
            lambda x: source.c(x)[:4],
            *(0.0, 0.0),
            jac=lambda x: source.jacobian(x)[:4],
            hess=lambda x, y: source.hessian(x, 0.0, np.append(y, 0.0)),
        )
    return build_problem(**arguments, comm=MPI.COMM_SELF)


def solve(name: str, options: dict[str, Any]) -> Outcome:
    """The built-in problems' default sizes are the paper's."""
    from ptr import problems

    problem = problems.build(name) if name in problems.PROBLEMS else small_problem(name)
    with ptr.solve(problem, **options) as result:
        counts = result.function_evaluations, result.gradient_evaluations
        return Outcome(result.status.value, *counts, result.objective)


class Child:
    """A process that is replaced when a run overstays its time, as one long CG solve can."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._pool: Pool | None = None

    def solve(self, name: str, options: dict[str, Any]) -> Outcome:
        self._pool = self._pool or multiprocessing.get_context("spawn").Pool(1)
        pending = self._pool.apply_async(solve, (name, {**options, "time_limit": self._seconds}))
        try:
            return pending.get(self._seconds + _GRACE)
        except multiprocessing.TimeoutError:
            self._pool.terminate()
            self._pool = None
            return Outcome("killed")
        except ptr.InputError:
            raise
        except Exception as error:
            return Outcome(f"{type(error).__name__}: {error}"[:120])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.terminate()
