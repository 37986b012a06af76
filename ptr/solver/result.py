"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.vectors import Array


@dataclass(eq=False)
class Result(Owner):
    """The outcome of a solve, in the user's scaling. `destroy` or `with` frees its vectors.

    At a solution, gradient + J' multipliers + bound_multipliers = 0, so a multiplier is negative
    at a lower limit and positive at an upper one.

    Attributes:
        message: The status, explained in a sentence.
        method: The method that found the point.
        backend: The linear algebra that it used.
        notes: Choices and fallbacks, such as each method that `auto` tried.
        constraint_violation: The largest violation of a constraint.
        optimality: The largest entry of the Lagrangian's gradient, or of a multiplier times its
            distance from its limit.
        most_violated: Names and violations of the worst constraints, if the point is infeasible.
        linear_iterations: Krylov iterations inside the back end.
        timings: This rank's seconds, by activity.
    """

    status: Status
    message: str
    method: str
    backend: str
    notes: list[str]
    x: PETSc.Vec = field(repr=False)
    multipliers: PETSc.Vec = field(repr=False)
    bound_multipliers: PETSc.Vec = field(repr=False)
    objective: float
    constraint_violation: float
    optimality: float
    most_violated: list[tuple[str, float]]
    iterations: int
    function_evaluations: int
    gradient_evaluations: int
    hessian_evaluations: int
    cg_iterations: int
    linear_iterations: int
    seconds: float
    timings: dict[str, float] = field(repr=False)
    history: list[Progress] = field(repr=False)
    _problem: Problem = field(repr=False)
    _last: "Result | None" = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for vector in (self.x, self.multipliers, self.bound_multipliers):
            self.keep(vector)
        if self._last is not None:
            self.keep(self._last)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def last(self) -> "Result":
        """The result at the last iterate: this one, unless a failed solve saw a better point."""
        return self if self._last is None else self._last

    def __getitem__(self, variable: Any) -> Array:
        """A model variable's values in its own shape, on every rank. Collective."""
        return self._lookup(variable, dual=False)

    def multiplier(self, item: Any) -> Array:
        """The multipliers of a model's constraint, or of a variable's bounds. Collective."""
        return self._lookup(item, dual=True)

    def local(self, variable: Any) -> tuple[tuple[Any, ...], Array]:
        """This rank's part of a model variable: its subscript there, and its values. Collective."""
        return self._lookup(variable, dual=False, local=True)

    def local_multiplier(self, item: Any) -> tuple[tuple[Any, ...], Array]:
        """As `local`, for the multipliers of a constraint or of a variable's bounds. Collective."""
        return self._lookup(item, dual=True, local=True)

    def _lookup(self, key: Any, *, dual: bool, local: bool = False) -> Any:
        vectors = (self.x, self.multipliers, self.bound_multipliers)
        return self._problem._lookup(key, *vectors, dual=dual, local=local)
