"""What is known after one iteration."""

from dataclasses import dataclass

HEADING = (
    f"{'iter':>5} {'objective':>16} {'violation':>10} {'optimality':>10} {'step':>10}"
    f" {'radius':>10} {'evals':>6} {'cg':>7} {'seconds':>8}  method"
)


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

    def line(self) -> str:
        """The row under `HEADING`."""
        sizes = (self.constraint_violation, self.optimality, self.step, self.radius)
        return (
            f"{self.iteration:5d} {self.objective:16.9e} {' '.join(f'{s:10.2e}' for s in sizes)}"
            f" {self.function_evaluations:6d} {self.cg_iterations:7d} {self.seconds:8.2f}"
            f"  {self.method}"
        )
