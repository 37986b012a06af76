"""Symmetric indefinite factorisation of KKT matrices, with their inertia."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends import mumps
from ptr.linalg.backends.definite import has_definite_block
from ptr.linalg.backends.krylov import Krylov, chosen, factorisation
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Nlp
from ptr.runtime.matrices import Pattern, is_assembled, local_entries, pattern_key
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import Array, anywhere, sums

# Waltz, Morales, Nocedal and Orban, section 3.7.
_FIRST_PIVOT_TOLERANCE, _LAST_PIVOT_TOLERANCE, _REFINEMENTS = 1e-8, 0.1, 5
_PIVOT_TOLERANCE_GROWTH = 100  # each rise costs a factorisation, so there are only four
# MUMPS's ICNTL. Scaling (8) must follow the values, which vary widely, and the analysis must not
# look at them (6 and 12), as it serves every point.
_FOR_INERTIA = {13: 1, 24: 1}
_CONTROLS = _FOR_INERTIA | {8: 8, 6: 0, 12: 1}
_SOLVE_ACCURACY = 1e-10  # if the user puts a Krylov method around the factors
_REFINED, _ACCURATE = 1e-13, 1e-7  # residuals: one not worth refining, and one that a step can use
_CONTRACTION = 0.2  # refinement that gains less than this has met rounding error
_ROUNDING = 1e-12  # of |x|: a long solution leaves such a residual, however good it is


class Inertia(Enum):
    RIGHT = "n positive and m negative eigenvalues"
    INDEFINITE = "too many negative eigenvalues"
    SINGULAR = "zero eigenvalues, or too few negative ones"
    UNKNOWN = "the solver does not tell, or has failed"


def _why_no_inertia(run: Run) -> str | None:
    """Any KSP may surround the factors. ScaLAPACK, which ICNTL(13) turns on, counts no pivots."""
    if not run.has("mumps"):
        return "this PETSc has no MUMPS"
    needed = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    needed |= {f"mat_mumps_icntl_{k}": str(v) for k, v in _FOR_INERTIA.items()}
    for option, value in needed.items():
        if (given := chosen(run, "kkt_", option, value)) != value:
            return f"-{run.prefix}kkt_{option} {given} gives no inertia"
    return None


class KktSolver(Owner):
    """Solves with

        [ W + diag(shift)        J'         ]
        [        J         -diag(regularisation)  ]

    where masks can replace rows and columns by those of the identity. W's low-rank part enters by
    the Sherman-Morrison-Woodbury formula (3.36), and takes no part in the inertia.

    Without MUMPS's LDL' there is no inertia, so both diagonal blocks must be definite.

    Attributes:
        failure: What made it give MUMPS up, if anything did. From then on it is an `obstacle`.
    """

    def __init__(self, nlp: Nlp, *, definite: bool = False, essential: bool = False) -> None:
        """Args:
        nlp: The problem, for its layouts and options.
        definite: Whether W + diag(shift) is known to be positive definite.
        essential: Whether the caller has no other step, so that `MumpsFailure` is raised.
        """
        self._nlp, self._run, self._definite = nlp, nlp.run, definite
        self._essential = essential
        self._no_inertia = _why_no_inertia(nlp.run)
        self.has_inertia = self._no_inertia is None
        self.failure: mumps.MumpsFailure | None = None
        self._n = nlp.variables.getLocalSize()
        size = self._n + nlp.rows.getLocalSize()
        self._b = self.keep(PETSc.Vec().createMPI((size, None), comm=nlp.run.comm))
        self._x, self._residual, self._change, self._mask = (
            self.new_vector(self._b) for _ in range(4)
        )
        self._key: object = None
        self._pattern: Pattern | None = None
        self._solver: Krylov | None = None
        self._pivot_tolerance = _FIRST_PIVOT_TOLERANCE

    def obstacle(self, curvature: Curvature, jacobian: PETSc.Mat) -> str | None:
        """Why this matrix's inertia cannot be found, if it cannot."""
        if not self.has_inertia:
            return self._no_inertia
        if self.failure is not None:
            return f"MUMPS failed with INFOG(1) = {self.failure.code}"
        explicit = curvature.explicit and is_assembled(jacobian)
        return None if explicit else "a derivative is not assembled"

    def load(self, curvature: Curvature, jacobian: PETSc.Mat) -> None:
        """Takes the entries at a new point."""
        self._curvature = curvature
        with self._run.timing("factorisation"):
            transposed = jacobian.transpose(PETSc.Mat())
            blocks = [jacobian, transposed] + ([curvature.matrix] if curvature.matrix else [])
            key = [pattern_key(block) for block in blocks if block is not transposed]
            if key != self._key:
                self._key = key
                self._build(blocks)
            self._values = np.concatenate([block.getValuesCSR()[2] for block in blocks])
            transposed.destroy()

    def _build(self, blocks: list[PETSc.Mat]) -> None:
        """Each rank's variables come first, then its rows."""
        variables = np.array(self._nlp.variables.getOwnershipRanges(), dtype=np.int64)
        constraints = np.array(self._nlp.rows.getOwnershipRanges(), dtype=np.int64)
        rows, columns = [], []
        for number, block in enumerate(blocks):
            local, reached, _ = local_entries(block)
            rows.append(local + (self._n if number == 0 else 0))
            if number == 1:
                columns.append(reached + variables[np.searchsorted(constraints, reached, "right")])
            else:
                owners = np.searchsorted(variables, reached, "right") - 1
                columns.append(reached + constraints[owners])
        rows.append(np.arange(self._b.getLocalSize()))
        columns.append(np.arange(*self._b.getOwnershipRange()))
        self.release(self._solver)
        self.release(self._pattern)
        sizes = (self._b.getSizes(), self._b.getSizes())
        pattern = Pattern(self._run.comm, sizes, np.concatenate(rows), np.concatenate(columns))
        self._solver, self._pattern = None, self.keep(pattern)

    def factor(
        self,
        shift: Array | float,
        regularisation: Array | float,
        free: Array | None = None,
        active: Array | None = None,
    ) -> Inertia:
        """Variables that are not `free` and rows that are not `active` drop out."""
        assert self._pattern is not None
        n, diagonal = self._n, np.empty(self._b.getLocalSize())
        diagonal[:n], diagonal[n:] = shift, -regularisation
        if self._curvature.diagonal is not None:
            diagonal[:n] += self._curvature.diagonal
        self._matrix = self._pattern.fill(np.concatenate([self._values, diagonal]))
        self._mask.set(1.0)
        if free is not None or active is not None:
            mask = self._mask.array
            mask[:n], mask[n:] = (1.0 if part is None else part for part in (free, active))
            self._matrix.diagonalScale(self._mask, self._mask)
            self._change.array[:] = np.concatenate([1 - mask[:n], mask[n:] - 1])
            self._matrix.setDiagonal(self._change, PETSc.InsertMode.ADD_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._woodbury: tuple[Array, Array, Array] | None = None
        self._decompose()
        return self._inertia(regularisation)

    def _decompose(self) -> None:
        if self.failure is not None:
            return
        if self._solver is None:
            settings = dict(factorisation(self._run, "cholesky"))
            if self._run.has("mumps"):
                settings |= {f"mat_mumps_icntl_{k}": v for k, v in _CONTROLS.items()}
                settings["mat_mumps_cntl_1"] = self._pivot_tolerance
            self._solver = self.keep(Krylov(self._run, "kkt_", settings))
        with self._watching():
            self._solver.set_up(self._matrix)

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Gives MUMPS up at its first failure, as a shift would not cure that."""
        try:
            yield
        except mumps.MumpsFailure as failure:
            self.release(self._solver)
            self._solver, self.failure = None, failure
            if self._essential:
                raise
            self._run.note(f"the KKT matrix is no longer factored: {failure}")

    def _inertia(self, regularisation: Array | float) -> Inertia:
        solver, m = self._solver, self._nlp.m
        if solver is None:
            return Inertia.UNKNOWN
        if solver.mumps_info(mumps.STATUS) in mumps.SINGULAR:
            return Inertia.SINGULAR
        if not self.has_inertia:  # but that of a quasi-definite matrix is known
            definite = self._definite or has_definite_block(self._matrix, self._n)
            doubtful = not definite or (m > 0 and np.any(regularisation <= 0))
            return Inertia.UNKNOWN if anywhere(self._run.comm, doubtful) else Inertia.RIGHT
        negative, zero = map(solver.mumps_info, (mumps.NEGATIVE_PIVOTS, mumps.NULL_PIVOTS))
        if negative > m:
            return Inertia.INDEFINITE
        return Inertia.SINGULAR if zero or negative < m else Inertia.RIGHT

    def solve(
        self, top: PETSc.Vec | None, bottom: PETSc.Vec | None, d: PETSc.Vec, y: PETSc.Vec
    ) -> bool:
        """Tells whether the solution is accurate. None is a zero right-hand side."""
        b = np.zeros(self._b.getLocalSize())
        for part, place in ((top, slice(self._n)), (bottom, slice(self._n, None))):
            if part is not None:
                b[place] = part.array_r
        accurate = self._solve_sparse(b)
        solution = self._x.array_r.copy()
        if accurate and self._curvature.vectors is not None:
            vectors, responses, small = self._woodbury or self._prepare_low_rank()
            solution -= (small @ sums(self._run.comm, vectors @ solution[: self._n])) @ responses
        d.array[:], y.array[:] = solution[: self._n], solution[self._n :]
        return accurate

    def _prepare_low_rank(self) -> tuple[Array, Array, Array]:
        vectors, middle = self._curvature.vectors, self._curvature.middle
        assert vectors is not None and middle is not None
        responses = np.zeros((len(vectors), self._b.getLocalSize()))
        responses[:, : self._n] = vectors
        for response in responses:
            self._solve_sparse(response)
            response[:] = self._x.array_r
        inner = sums(self._run.comm, vectors @ responses[:, : self._n].T)
        try:
            small = np.linalg.solve(np.eye(len(middle)) + middle @ inner, middle)
        except np.linalg.LinAlgError:
            small = np.zeros_like(middle)
        self._woodbury = (vectors, responses, small)
        return self._woodbury

    def _solve_sparse(self, b: Array) -> bool:
        self._b.array[:] = b * self._mask.array_r
        while self._solver is not None:
            with self._watching():
                if self._refine(self._solver):
                    return True
                if not self._solver.by_mumps or self._pivot_tolerance >= _LAST_PIVOT_TOLERANCE:
                    return False
                raised = _PIVOT_TOLERANCE_GROWTH * self._pivot_tolerance
                self._pivot_tolerance = min(raised, _LAST_PIVOT_TOLERANCE)
                self._solver.reconfigure({"mat_mumps_cntl_1": self._pivot_tolerance})
                self._solver.set_up(self._matrix)
        self._x.zeroEntries()
        return False

    def _refine(self, solver: Krylov) -> bool:
        self._x.zeroEntries()
        size = left = self._b.norm()
        self._b.copy(self._residual)
        for _ in range(1 + _REFINEMENTS):
            if left <= _REFINED * size:
                break
            if not solver.solve(self._residual, self._change, _SOLVE_ACCURACY):
                return False
            self._x.axpy(1.0, self._change)
            self._matrix.mult(self._x, self._residual)
            self._residual.aypx(-1.0, self._b)
            before, left = left, self._residual.norm()
            if not left < _CONTRACTION * before:
                break
        rounding = min(_ROUNDING * self._x.norm(), size)
        return math.isfinite(left) and left <= max(_ACCURATE * size, rounding)

    def describe(self) -> str:
        return (
            "LDL'" if self._solver is None else self._solver.describe().replace("cholesky", "LDL'")
        )

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self._solver is None else [self._solver.ksp]
