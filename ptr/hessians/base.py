"""Second derivatives as the methods see them."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import HessianSource, Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner


class Hessian(Owner, ABC):
    """Calls are collective. Only one that learns from the steps needs more than `at`."""

    @abstractmethod
    def at(self, point: Point, y: PETSc.Vec, sigma: float = 1.0) -> Curvature:
        """W at the point last differentiated."""

    def guess(self, scale: float) -> None:
        """Offers a multiple of the identity to start from."""

    def anchor(self, point: Point, y: PETSc.Vec) -> None:
        """Marks the point that the next step leaves."""

    def moved(self, point: Point, y: PETSc.Vec) -> None:
        """Tells of an accepted and differentiated point, and of its multipliers."""

    def persist(self, archive: Archive) -> None:
        """Saves or loads what it has learnt."""


class Evaluated(Hessian):
    """A Hessian of the user's problem, carried through the reformulations."""

    def __init__(self, nlp: Nlp, source: HessianSource) -> None:
        self._nlp, self._source = nlp, source

    def at(self, point: Point, y: PETSc.Vec, sigma: float = 1.0) -> Curvature:
        """One that is not finite counts as zero."""
        return Curvature(self._nlp.hessian(point, sigma, y, self._source))
