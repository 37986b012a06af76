"""Why a solve ended."""

from enum import Enum


class Status(str, Enum):
    """A status compares equal to its word. Only `converged` is success."""

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    EVALUATION_ERROR = "evaluation_error"
    INTERRUPTED = "interrupted"

    def __str__(self) -> str:
        return str(self.value)
