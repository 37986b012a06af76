"""What `KktSolver` needs of a factorisation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum

from petsc4py import PETSc

from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array


class Inertia(Enum):
    RIGHT = "n positive and m negative eigenvalues"
    INDEFINITE = "too many negative eigenvalues"
    SINGULAR = "zero eigenvalues, or too few negative ones"
    UNKNOWN = "the solver does not tell, or has failed"

    @classmethod
    def of(cls, negative: int, zero: int, m: int) -> "Inertia":
        if negative > m:
            return cls.INDEFINITE
        return cls.SINGULAR if zero or negative < m else cls.RIGHT


@dataclass(frozen=True)
class Diagonals:
    """What changes between factorisations at one point. Arrays hold this rank's entries.

    Attributes:
        shift: Added to W's diagonal.
        regularisation: Subtracted from the rows' diagonal.
        free, active: The variables and rows to keep. The others are replaced by the identity's.
    """

    shift: Array | float
    regularisation: float
    free: Array | None = None
    active: Array | None = None

    @property
    def masked(self) -> bool:
        return self.free is not None or self.active is not None


class Factors(Owner, ABC):
    """Of [W J'; J 0] with `Diagonals`. Every call is collective.

    Attributes:
        iterative: Whether solutions are inexact, and cost more than `factor` does.
        refuted: Whether the last solution showed that the inertia is not right after all.
    """

    iterative = refuted = False

    @abstractmethod
    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        """Takes the entries at a new point."""

    @abstractmethod
    def factor(self, diagonals: Diagonals) -> Inertia: ...

    @abstractmethod
    def solve(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        """Once, without refinement. Tells whether there is a solution. A `rough` one may be."""

    @abstractmethod
    def tighten(self) -> bool:
        """Has the next `factor` take more care over accuracy, if it still can."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def solvers(self) -> list[PETSc.KSP]: ...
