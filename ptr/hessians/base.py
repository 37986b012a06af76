"""Second derivatives as the methods see them."""

from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner


class Hessian(Owner):
    """The problem's own Hessian, from whichever source its evaluator has. Calls are collective."""

    def __init__(self, nlp: StandardForm) -> None:
        self.nlp = nlp

    def at(self, point: Point, y: PETSc.Vec, sigma: float = 1.0) -> Curvature:
        """W at the point last differentiated. One that is not finite counts as zero."""
        return Curvature(self.nlp.hessian(point, sigma, y))

    def anchor(self, point: Point, y: PETSc.Vec) -> None:
        """Marks the point that the next step leaves."""

    def moved(self, point: Point, y: PETSc.Vec) -> None:
        """Tells of an accepted and differentiated point, and of its multipliers."""

    def persist(self, archive: Archive) -> None:
        """An exact Hessian has no state."""
