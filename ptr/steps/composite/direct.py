"""The tangential step of a chain from its KKT factors, for when CG would be long."""

from dataclasses import dataclass

from petsc4py import PETSc

from ptr.linalg.backends.chain.selection import may_be_chain
from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Nlp
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array
from ptr.steps.more_sorensen import MoreSorensen
from ptr.steps.steihaug import Stop


@dataclass
class _State:
    """Whether CG has been long once, which it then tends to stay."""

    wanted: bool = False


class DirectStep(Owner):
    """Moré and Sorensen's method in the null space of J. Every call is collective."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._state = nlp, _State()
        self._possible = nlp.metric is None and may_be_chain(nlp.run, nlp.n, nlp.m)
        self._kkt: KktSolver | None = None

    @property
    def active(self) -> bool:
        return self._possible and self._state.wanted

    def prepare(self, curvature: Curvature | None, scale: PETSc.Vec | None) -> None:
        """The per-point part. Steps are divided by `scale`, and the curvature is not."""
        self._curvature, self._scale, self._loaded = curvature, scale, False

    def take_over(self) -> bool:
        """Tells whether it can."""
        curvature, nlp = self._curvature, self._nlp
        if not self._possible or curvature is None or curvature.vectors is not None:
            return False
        if self._kkt is None:
            self._kkt, self._dy = self.keep(KktSolver(nlp)), self.new_vector(nlp.rows)
            self._search = self.keep(MoreSorensen(nlp, self._factor, self._solve))
            self._top = self.new_vector(nlp.variables)
        if not self._loaded:
            self._possible = not self._kkt.obstacle(curvature, nlp.jacobian) and self._kkt.is_cheap
            if self._possible:
                self._kkt.load(curvature, nlp.jacobian)
        self._loaded = self._state.wanted = self._possible
        return self._possible

    def compute(
        self, gradient: PETSc.Vec, radius: float, step: PETSc.Vec, dy: PETSc.Vec | None
    ) -> Stop | None:
        """None if there is no such step. `dy` gets the multipliers of a step inside the radius."""
        self._accurate = True
        if not (self.take_over() and radius > 0 and self._search.solve(gradient, radius, step)):
            return None
        if not self._accurate:
            return None
        if self._shift:
            return Stop.BOUNDARY
        if dy is not None:
            dy.axpy(-1.0, self._dy)
        return Stop.SOLVED

    def _factor(self, shift: float) -> bool:
        assert self._kkt is not None
        self._shift = shift
        diagonal: Array | float = shift if self._scale is None else shift / self._scale.array_r**2
        return self._kkt.factor(diagonal, 0.0) is Inertia.RIGHT

    def _solve(self, b: PETSc.Vec, out: PETSc.Vec, *, rough: bool) -> None:
        assert self._kkt is not None
        if self._scale is not None:
            self._top.pointwiseDivide(b, self._scale)
        self._accurate &= self._kkt.solve(
            b if self._scale is None else self._top, None, out, self._dy, rough=rough
        )
        if self._scale is not None:
            out.pointwiseDivide(out, self._scale)

    def persist(self, archive: Archive) -> None:
        archive.fields("direct_step", self._state)
