"""What the supervisor needs of a method."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.globalisation.radius import Radius
from ptr.globalisation.stagnation import Stagnation
from ptr.hessians.base import Hessian
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status


@dataclass(frozen=True)
class KktErrors:
    """How far the current point is from passing the stopping test, so that nothing is over-solved.

    Attributes:
        infeasibility, stationarity, complementarity: Multiples of what the test allows.
        gap: The sum of complementarity products that it allows, in the method's scaling.
    """

    infeasibility: float
    stationarity: float
    gap: float
    complementarity: float = math.inf

    @property
    def lacks_only_feasibility(self) -> bool:
        return max(self.stationarity, self.complementarity) <= 1 < self.infeasibility


class Method(Owner, ABC):
    """A method only moves. It never decides that it has converged. Every call is collective.

    Attributes:
        slacks: Whether it wants inequalities turned into equations with slacks.
        interior: Whether its points must lie strictly inside the bounds.
        eliminates: Whether it keeps the variables that stand for long sums at those sums' values.
        saw_saddle: Whether its last model had negative curvature.
    """

    slacks = True
    interior = False
    eliminates = False
    saw_saddle = False

    def __init__(self, current: Iterate, hessian: Hessian, radius: Radius) -> None:
        self.current, self.hessian, self.radius = self.keep(current), hessian, radius
        self.nlp, self.run, self.options = current.nlp, current.nlp.run, current.nlp.run.options
        self.stagnation = Stagnation()

    @abstractmethod
    def start(self, *, warm: bool) -> None:
        """Begins at the current point. In a warm start, `current.y` holds the multipliers."""

    def resume(self) -> None:
        """Goes on from a state that was loaded."""
        self.hessian.anchor(self.current.point, self.current.y)

    @abstractmethod
    def iterate(self, errors: KktErrors) -> Status | None:
        """Moves to a better point, or says why it cannot."""

    @property
    def knows_inertia(self) -> bool:
        """Whether `saw_saddle` comes from a factorisation, which misses no negative curvature."""
        return False

    def lacks_interior(self, *, stagnant: bool) -> bool:
        """Whether it needs room inside the bounds, and the constraints seem to leave none."""
        return False

    @property
    @abstractmethod
    def backend(self) -> str:
        """Its linear algebra, in words."""

    @abstractmethod
    def solvers(self) -> list[PETSc.KSP]:
        """For `-ptr_view`."""

    def persist(self, archive: Archive) -> None:
        for part in (self.current, self.hessian, self.radius, self.stagnation):
            part.persist(archive)
