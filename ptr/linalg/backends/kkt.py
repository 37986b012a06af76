"""Solving KKT systems, with their inertia, by whichever factorisation suits their structure."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.chain.selection import chain_factors
from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.linalg.backends.full_space.selection import full_space, may_iterate
from ptr.linalg.backends.general import GeneralFactors
from ptr.linalg.curvature import Curvature
from ptr.linalg.growth import growth
from ptr.model.nlp import Nlp
from ptr.runtime.matrices import has_entries, pattern_key
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, dots, sums

_REFINEMENTS = 5  # Waltz, Morales, Nocedal and Orban, section 3.7
_REFINED, _ACCURATE = 1e-10, 1e-7  # residuals: one not worth refining, and one that a step can use
_CONTRACTION = 0.2  # refinement that gains less than this has met rounding error
_ROUNDING = 1e-12  # of |x|: a long solution leaves such a residual, however good it is


class KktSolver(Owner):
    """Solves with

        [ W + diag(shift)         J'        ]
        [        J         -regularisation I ]

    where masks can replace rows and columns by those of the identity. W's low-rank part enters by
    the Sherman-Morrison-Woodbury formula (3.36), and takes no part in the inertia.

    A chain of stages gets its own factorisation, a PDE a Krylov method, and anything else the
    general factorisation. That also takes over if the others fail. Every call is collective.

    Attributes:
        on_grid: Whether the matrices were found to be those of a grid, if that was looked into.
        refuted: Whether the last solve failed because the inertia was not right after all.
    """

    def __init__(
        self, nlp: Nlp, *, definite: bool = False, essential: bool = False, inexact: bool = False
    ) -> None:
        """Args:
        nlp: The problem, for its layouts and options.
        definite: Whether W + diag(shift) is known to be positive definite.
        essential: Whether the caller has no other step, so that `MumpsFailure` is raised.
        inexact: Whether the caller can use inexact solutions, and asks if they are `refuted`.
        """
        self._nlp, self._run = nlp, nlp.run
        self._may_iterate = inexact and may_iterate(nlp.run, nlp.n, nlp.m)
        self._general = self.keep(GeneralFactors(nlp, definite=definite, essential=essential))
        self._factors: Factors = self._general
        self._key: list[tuple[int, int]] = []
        self._distrusted = self.refuted = self.on_grid = False
        self._top, self._dx, self._zero_top = (self.new_vector(nlp.variables) for _ in range(3))
        self._bottom, self._dy, self._zero_bottom = (self.new_vector(nlp.rows) for _ in range(3))

    @property
    def has_inertia(self) -> bool:
        """For the matrices last given."""
        return self.is_cheap or self._general.no_inertia is None

    @property
    def is_cheap(self) -> bool:
        """Whether factoring those matrices costs only as much as a few products with them."""
        return self._is_special and not self.is_inexact

    @property
    def is_inexact(self) -> bool:
        """Whether solutions have only a few digits, and each costs as much as the first."""
        return self._factors.iterative

    @property
    def _is_special(self) -> bool:
        return self._factors is not self._general

    def obstacle(self, curvature: Curvature, jacobian: PETSc.Mat) -> str | None:
        """Analyses the matrices, and says why their inertia cannot be found, if it cannot."""
        if not (curvature.explicit and has_entries(jacobian)):
            return self._general.obstacle or "a derivative is not assembled"
        self._select(curvature, jacobian)
        return None if self._is_special else self._general.obstacle

    def _select(self, curvature: Curvature, jacobian: PETSc.Mat) -> None:
        hessian = curvature.matrix
        key = [pattern_key(block) for block in (jacobian, hessian) if block is not None]
        known = key == (self._key[: len(key)] if self.is_cheap else self._key)  # W may be zero
        if not known and not self._distrusted:
            self._use_general()
            with self._run.timing("factorisation"):
                special = self._analyse(hessian, jacobian)
            self._key, self._factors = key, self.keep(special) if special else self._general

    def _analyse(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> Factors | None:
        """A long and narrow grid is a chain too. One in three dimensions is never narrow."""
        run = self._run
        if self._may_iterate and hessian is not None:
            graph = growth(hessian, jacobian)
            self._general.adapt(graph)
            self.on_grid = graph.is_grid
            chain = None if graph.is_solid else chain_factors(run, hessian, jacobian, graph)
            found = chain or full_space(self._nlp, hessian, jacobian, graph)
            if found or run.has("mumps"):
                return found
        return chain_factors(run, hessian, jacobian)

    def _use_general(self) -> None:
        if self._is_special:
            self.release(self._factors)
        self._factors = self._general

    def load(self, curvature: Curvature, jacobian: PETSc.Mat) -> None:
        """Takes the entries at a new point. The matrices must stay as they are until the next."""
        self._curvature, self._jacobian = curvature, jacobian
        self._select(curvature, jacobian)
        with self._run.timing("factorisation"):
            self._factors.load(curvature.matrix, jacobian)

    def factor(
        self,
        shift: Array | float,
        regularisation: float,
        free: Array | None = None,
        active: Array | None = None,
    ) -> Inertia:
        """Variables that are not `free` and rows that are not `active` drop out."""
        if self._curvature.diagonal is not None:
            shift = shift + self._curvature.diagonal
        self._diagonals = Diagonals(shift, regularisation, free, active)
        return self._decompose()

    def _decompose(self) -> Inertia:
        self._run.limits.check()
        self._woodbury: tuple[Array, Array, Array] | None = None
        with self._run.timing("factorisation"):
            self._inertia = self._factors.factor(self._diagonals)
        if self._inertia is Inertia.UNKNOWN and self._give_way():
            return self._decompose()
        return self._inertia

    def _give_way(self) -> bool:
        """Turns to the general factors, if those give the inertia too."""
        if not self._is_special or self._general.obstacle or self._run.options.kkt == "full-space":
            return False
        cause = "the stages could not be factored accurately"
        if self.is_inexact:
            cause = "iterating on the KKT system cost more than factoring it would"
        self._run.note(f"{cause}, so MUMPS took over")
        self._use_general()
        self._distrusted = True
        self._general.load(self._curvature.matrix, self._jacobian)
        return True

    def solve(
        self,
        top: PETSc.Vec | None,
        bottom: PETSc.Vec | None,
        d: PETSc.Vec,
        y: PETSc.Vec,
        *,
        rough: bool = False,
    ) -> bool:
        """Tells whether the solution is accurate. None is a zero right-hand side.

        A `rough` solution is neither refined nor checked. The results must not be the arguments.
        """
        sides = (top or self._zero_top, bottom or self._zero_bottom)
        accurate = self._solve_sparse(*sides, d, y, rough=rough)
        self._mask(d, y)
        if accurate and self._curvature.vectors is not None:
            vectors, responses, small = self._woodbury or self._prepare_low_rank()
            change = (small @ sums(self._run.comm, vectors @ d.array_r)) @ responses
            d.array[:] -= change[: d.getLocalSize()]
            y.array[:] -= change[d.getLocalSize() :]
        return accurate

    def _prepare_low_rank(self) -> tuple[Array, Array, Array]:
        vectors, middle, nlp = self._curvature.vectors, self._curvature.middle, self._nlp
        assert vectors is not None and middle is not None
        responses = np.zeros((len(vectors), vectors.shape[1] + nlp.rows.getLocalSize()))
        with Owner() as owner:
            top, d, y = (owner.new_vector(v) for v in (nlp.variables, nlp.variables, nlp.rows))
            for vector, response in zip(vectors, responses, strict=True):
                top.array[:] = vector
                self._solve_sparse(top, self._zero_bottom, d, y)
                response[:] = np.concatenate([d.array_r, y.array_r])
        inner = sums(self._run.comm, vectors @ responses[:, : vectors.shape[1]].T)
        try:
            small = np.linalg.solve(np.eye(len(middle)) + middle @ inner, middle)
        except np.linalg.LinAlgError:
            small = np.zeros_like(middle)
        self._woodbury = (vectors, responses, small)
        return self._woodbury

    def _solve_sparse(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        self.refuted = False
        while True:
            self._run.limits.check()
            with self._run.timing("linear solves"):
                if self._refine(top, bottom, d, y, rough=rough):
                    return True
            self.refuted, presumed = self._factors.refuted, self.is_inexact
            if self.refuted or not (self._factors.tighten() or self._give_way()):
                break
            before = self._inertia
            if self._decompose() is not before and before is Inertia.RIGHT:
                self.refuted = presumed
                break
        if not math.isfinite(d.norm() + y.norm()):
            d.zeroEntries()
            y.zeroEntries()
        return False

    def _refine(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool
    ) -> bool:
        if self.is_inexact:
            return self._factors.solve(top, bottom, d, y, rough=rough)
        if self._diagonals.masked:
            top.copy(self._top)
            bottom.copy(self._bottom)
            self._mask(self._top, self._bottom)
        sides = (self._top, self._bottom) if self._diagonals.masked else (top, bottom)
        size = left = _norm(*sides)
        if not self._factors.solve(*sides, d, y):
            d.zeroEntries()
            y.zeroEntries()
            return False
        if rough:
            return math.isfinite(_norm(d, y))
        for refinements in range(1 + _REFINEMENTS):
            before, left = left, self._residual(top, bottom, d, y)
            slow = not left < _CONTRACTION * before
            if left <= _REFINED * size or slow or refinements == _REFINEMENTS:
                break
            if not self._factors.solve(self._top, self._bottom, self._dx, self._dy):
                return False
            d.axpy(1.0, self._dx)
            y.axpy(1.0, self._dy)
        return left <= _ACCURATE * size or left <= min(_ROUNDING * _norm(d, y), size)

    def _residual(self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec) -> float:
        """Leaves it in `_top` and `_bottom`, and returns its norm."""
        upper, lower, hessian = self._top, self._bottom, self._curvature.matrix
        np.multiply(d.array_r, self._diagonals.shift, out=upper.array)
        if hessian is not None:
            hessian.multAdd(d, upper, upper)
        self._jacobian.multTransposeAdd(y, upper, upper)
        upper.aypx(-1.0, top)
        self._jacobian.mult(d, lower)
        lower.aypx(-1.0, bottom)
        if self._diagonals.regularisation:
            lower.axpy(self._diagonals.regularisation, y)
        self._mask(upper, lower)
        return _norm(upper, lower)

    def _mask(self, top: PETSc.Vec, bottom: PETSc.Vec) -> None:
        for vector, mask in ((top, self._diagonals.free), (bottom, self._diagonals.active)):
            if mask is not None:
                vector.array[:] *= mask

    def describe(self) -> str:
        return self._factors.describe()

    def solvers(self) -> list[PETSc.KSP]:
        return self._factors.solvers()


def _norm(top: PETSc.Vec, bottom: PETSc.Vec) -> float:
    return math.sqrt(dots((top, top), (bottom, bottom)).sum())
