"""A problem in which some variables are held where they are."""

from petsc4py import PETSc

from ptr.model.nlp import Nlp, Point, Reformulation
from ptr.runtime.matrices import Scaled
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere


class Frozen(Reformulation):
    """The layout stays, and the Jacobian's columns are multiplied by the mask."""

    def __init__(self, parent: Nlp, mask: PETSc.Vec, *, pde: bool = True) -> None:
        """The parent has been differentiated. Without `pde` it forgets any states. Collective."""
        super().__init__(parent)
        self._mask, self._scaled = mask, self.keep(Scaled(self.rows, self.variables))
        self.jacobian, self.metric = self._scaled.of(parent.jacobian, None, mask), None
        if (
            not pde
            or self.states is None
            or anywhere(self.run.comm, mask.array_r[self.states] == 0)
        ):
            self.states = self.preconditioner = None  # their block may be singular now

    def _around(self, inner: Point, owner: Owner) -> Point:
        return Point(inner.x, inner.c, inner.g, inner)

    def _pull_values(self, point: Point, inner: Point) -> None:
        point.f, point.violation = inner.f, inner.violation

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        self.jacobian = self._scaled.of(self.parent.jacobian, None, self._mask)
