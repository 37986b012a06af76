"""What is known after one iteration."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One row of a solve's history. Every rank holds the same values, in the user's scaling."""

    iteration: int
    method: str
    objective: float
    constraint_violation: float
    optimality: float
    step: float
    radius: float
    function_evaluations: int
    cg_iterations: int
    seconds: float
