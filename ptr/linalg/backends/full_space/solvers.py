"""Fixed linear approximations to the inverse of a PDE's operator, and to that of its transpose."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.given import GivenSolver
from ptr.linalg.backends.krylov import Krylov, factorisation, is_given, multigrid, overridden
from ptr.linalg.backends.two_sided import TwoSided
from ptr.runtime.conversion import as_aij
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import Array, anywhere, comm_of

_GMRES = {"ksp_type": "fgmres", "ksp_pc_side": "right", "ksp_max_it": 1000}
_INNERMOST = 1e-1  # the accuracy of a user's KSP, which lacks the added diagonal anyway
_MOST_FIELDS = 12  # more labels than these are the lines of a thin grid, and no fields


class StateSolver(Owner, ABC):
    """Every call is collective.

    Attributes:
        exact: Whether it solves to rounding error.
    """

    exact = False

    @abstractmethod
    def set_up(self, *, symmetric: bool) -> None:
        """For the matrix's present values."""

    @abstractmethod
    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        """It may overwrite b."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def solvers(self) -> list[PETSc.KSP]: ...


def is_chosen(run: Run) -> bool:
    """Whether the user's options say how to solve with the operator."""
    return overridden(run, "state_") or is_given(run, "state_", "ksp_type")


class Cycle(StateSolver):
    """One multigrid cycle. The transpose has its own hierarchy, as few cycles can be transposed.

    A preconditioner that the user chose may be far weaker, so GMRES goes around it.

    Coupled fields that alternate point by point give the matrix its block size. Others are split.
    """

    def __init__(self, run: Run, matrix: PETSc.Mat, fields: Array | None = None) -> None:
        self._run, self._matrix, comm = run, matrix, comm_of(matrix)
        self._settings = {"ksp_type": "preonly", **multigrid(run, "state_", comm)}
        if overridden(run, "state_"):
            self._settings["ksp_type"] = "gmres"
        self._sides: list[Krylov] = []
        self._splits: list[tuple[str, PETSc.IS]] = []
        if fields is None:
            return
        labels = np.unique(np.concatenate(comm.allgather(np.unique(fields)[: _MOST_FIELDS + 1])))
        if not 1 < len(labels) <= _MOST_FIELDS:
            return
        first = matrix.getOwnershipRange()[0]
        for number, label in enumerate(labels):
            rows = (first + np.flatnonzero(fields == label)).astype(PETSc.IntType)
            self._splits.append((str(number), self.keep(PETSc.IS().createGeneral(rows, comm))))
        if not anywhere(
            comm, not np.array_equal(fields, np.tile(labels, len(fields) // len(labels)))
        ):
            matrix.setBlockSize(len(labels))
        elif not overridden(run, "state_"):
            each = {
                f"fieldsplit_{n}_{k}": v for n, _ in self._splits for k, v in self._settings.items()
            }
            self._settings = {"ksp_type": "preonly", "pc_type": "fieldsplit", **each}
            self._settings["pc_fieldsplit_type"] = "symmetric_multiplicative"

    def set_up(self, *, symmetric: bool) -> None:
        matrices = [self._matrix]
        if not symmetric:
            if len(self._sides) < 2:
                self._transposed = self.keep(self._matrix.transpose(PETSc.Mat()))
            else:
                self._matrix.transpose(self._transposed)
            matrices.append(self._transposed)
        while len(self._sides) < len(matrices):
            comm, splits = self._matrix.getComm(), self._splits
            # Smoothed aggregation assumes symmetry, and diverges on strong convection.
            plain = {} if symmetric or self._run.has("hypre") else {"pc_gamg_agg_nsmooths": 0}
            solver = Krylov(self._run, "state_", self._settings | plain, comm=comm, splits=splits)
            self._sides.append(self.keep(solver))
        for solver, matrix in zip(self._sides, matrices, strict=False):
            solver.set_up(matrix, lasting=True)
        self._symmetric = symmetric

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        self._sides[transposed and not self._symmetric].apply(b, x)

    def describe(self) -> str:
        return f"by multigrid ({self._sides[0].describe()})"

    def solvers(self) -> list[PETSc.KSP]:
        return [solver.ksp for solver in self._sides]


class Given(StateSolver):
    """GMRES with the user's preconditioner, which knows the operator without its added diagonal.

    A Jacobi step after it takes care of the rows in which that diagonal dominates.
    """

    def __init__(
        self, run: Run, matrix: PETSc.Mat, given: PETSc.PC | PETSc.KSP | PETSc.Mat
    ) -> None:
        self._run, self._matrix = run, matrix
        self._given = given if isinstance(given, PETSc.Mat) else self.keep(GivenSolver(run, given))
        self._parts = self.keep(Owner())
        self._diagonal, self._work = map(self.keep, matrix.createVecs())

    def weigh(self, signs: Array, shares: Array) -> None:
        """Takes the signs by which the rows were multiplied, and B's share of each diagonal."""
        self._signs, self._shares = signs, shares

    def set_up(self, *, symmetric: bool) -> None:
        self._parts.destroy()
        keep, matrix, given = self._parts.keep, self._matrix, self._given
        matrix.getDiagonal(self._diagonal)
        if isinstance(given, PETSc.Mat):
            cycle = keep(Cycle(self._run, given if is_assembled(given) else keep(as_aij(given))))
            cycle.set_up(symmetric=symmetric)
            self._inverses = [partial(cycle.apply, transposed=side) for side in (False, True)]
        else:
            given.renew()
            self._inverses = [
                partial(given.apply, rtol=_INNERMOST, transposed=side)
                for side in (False, not symmetric)
            ]
        self._sides = []
        for side, operator in enumerate((matrix, keep(matrix.transpose(PETSc.Mat())))):
            inverse = partial(self._precondition, operator, side)
            self._sides.append(keep(Krylov(self._run, "state_", _GMRES, preconditioner=inverse)))
            self._sides[-1].set_up(operator, lasting=True)

    def _precondition(self, operator: PETSc.Mat, side: int, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._work.array[:] = b.array_r * self._shares * (1.0 if side else self._signs)
        self._inverses[side](self._work, x)
        x.array[:] *= self._shares * (self._signs if side else 1.0)
        operator.mult(x, self._work)
        x.array[:] += (b.array_r - self._work.array_r) / self._diagonal.array_r * (1 - self._shares)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        self._sides[transposed].apply(b, x)

    def describe(self) -> str:
        name = "the user's PC" if isinstance(self._given, PETSc.Mat) else self._given.name
        return f"by gmres + {name}"

    def solvers(self) -> list[PETSc.KSP]:
        return [solver.ksp for solver in self._sides]


class Factorisation(StateSolver):
    """Sparse LU. Only MUMPS can pivot."""

    exact = True

    def __init__(self, run: Run, matrix: PETSc.Mat, *, pivoting: bool) -> None:
        self._matrix, settings = matrix, dict(factorisation(run, "lu"))
        if run.has("mumps") and not pivoting:
            settings |= {"mat_mumps_cntl_1": 0, "mat_mumps_icntl_6": 0}
        self._solver = self.keep(TwoSided(run, "state_", settings))

    def set_up(self, *, symmetric: bool) -> None:
        self._solver.set_up(self._matrix, lasting=True)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        self._solver.apply(b, x, transposed=transposed)

    def describe(self) -> str:
        return f"by {self._solver.describe()}"

    def solvers(self) -> list[PETSc.KSP]:
        return [self._solver.ksp]
