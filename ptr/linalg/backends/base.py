"""The three operations through which the methods use the Jacobian."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.resources import Owner


class Breakdown(Exception):
    """A back end cannot solve with this Jacobian. It is raised on every rank."""


class Backend(Owner, ABC):
    """Prepared once for each accepted point. Every call is collective.

    `rtol` is the relative accuracy that the caller needs, which a back end may exceed.

    Attributes:
        name: What it does, in words.
    """

    name: str
    _last_resort = False

    def __init__(self, nlp: Nlp) -> None:
        self.nlp, self.run = nlp, nlp.run

    @abstractmethod
    def prepare(self, jacobian: PETSc.Mat) -> None: ...

    @abstractmethod
    def newton(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        """A step that brings c + J step as near to zero as it can come."""

    @abstractmethod
    def multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        """Improves y, and with it the residual g + J'y."""

    @abstractmethod
    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        """The first half of t = Z inv(G) Z' residual, where Z spans the null space.

        The residual is changed by some J'dy, to keep it small, and dy is added to `y` if that is
        given. The result's inner product with the residual is already that of t, so CG can stop
        before paying for `expand`. The result may be the residual itself, and is valid until the
        next call.
        """

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        """The second half, in place. A projection has nothing left to do."""

    def damped(self, c: PETSc.Vec, step: PETSc.Vec, radius: float) -> bool:
        """The exact minimiser of |c + J step| within the radius. Tells whether it has one."""
        return False

    def precondition(self, diagonal: PETSc.Vec | None) -> None:
        """Offers a positive diagonal for G. A projection cannot use it."""

    def solvers(self) -> list[PETSc.KSP]:
        """For `-ptr_view`."""
        return []

    def make_last_resort(self) -> None:
        """From now on it does its best, instead of raising `Breakdown`."""
        self._last_resort = True

    def fail(self, reason: str) -> None:
        if not self._last_resort:
            raise Breakdown(reason)
