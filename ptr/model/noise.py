"""What a problem knows of the errors in its values and in its differences."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.runtime.vectors import Array


@dataclass(frozen=True)
class Noise:
    """Absolute errors, near the point last differentiated.

    Attributes:
        objective, constraints: That of f, and the 2-norm of those of c.
        gradient: That of each of this rank's entries of g.
        rows: Takes multipliers y to that of each of this rank's entries of J'y. Collective.
        rough: Whether the values are noisier than rounding in double precision makes them.
    """

    objective: float
    constraints: float
    gradient: Array
    rows: Callable[[PETSc.Vec], Array]
    rough: bool
