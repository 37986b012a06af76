"""What a problem knows of the errors in its values and in its differences."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.runtime.vectors import Array


@dataclass(frozen=True)
class Noise:
    """Absolute errors, near the point last differentiated.

    Attributes:
        objective, constraints: That of f, and the 2-norm of those of c. Each is zero if it is no
            more than the rounding error of double precision.
        gradient: That of each of this rank's entries of g.
        rows: Takes multipliers y to that of each of this rank's entries of J'y. Collective.
        jacobian: The Jacobian's relative error.
    """

    objective: float
    constraints: float
    gradient: Array
    rows: Callable[[PETSc.Vec], Array]
    jacobian: float

    @property
    def rough(self) -> bool:
        return self.objective > 0 or self.constraints > 0
