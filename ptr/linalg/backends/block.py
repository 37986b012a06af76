"""Solves with a square block B of the Jacobian, and with its transpose."""

import math
from typing import Any

from petsc4py import PETSc

from ptr.linalg.backends.given import GivenSolver
from ptr.linalg.backends.krylov import (
    Krylov,
    chosen,
    factorisation,
    is_given,
    multigrid,
    overridden,
    own_factorisation,
)
from ptr.linalg.backends.two_sided import TwoSided
from ptr.linalg.growth import growth
from ptr.model.nlp import Nlp
from ptr.runtime.conversion import as_aij, is_stored
from ptr.runtime.matrices import is_assembled, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import anywhere, scramble

_MULTIGRID_LIMIT = 100  # iterations: multigrid that needs more does not suit the block
_UNPRECONDITIONED_LIMIT = 10_000  # PETSc's default, as nothing is known of the convergence
# The methods that can stop on the true residual. Others keep the norm that PETSc gives them.
_TRUE_RESIDUAL = ("cg", "fcg", "gmres", "fgmres", "lgmres", "bcgs", "cgs", "richardson")
_ASYMMETRY = 1e-10  # what rounding leaves between B v and B'v, with room for cancellation
_TELLING_ITERATIONS = 3  # fewer say nothing about the rate of convergence
# PETSc's own factorisation, in cycles on one rank: its overhead, and the cube of its largest front
# that takes as long as a cycle does for one unknown.
_FACTOR_OVERHEAD, _CYCLE_WORK = 100, 20
_MOST_REDUNDANT = 4  # ranks: on more, multigrid is as quick as a solve that every rank repeats
_STALE = 3  # times the least cost of a digit: by then a new hierarchy pays for itself


def is_symmetric(matrix: PETSc.Mat, probe: PETSc.Vec, *work: PETSc.Vec) -> bool:
    """Compares B and B' on one vector, which works for shells too."""
    matrix.mult(probe, work[0])
    matrix.multTranspose(probe, work[1])
    work[1].axpy(-1.0, work[0])
    return bool(work[1].norm() <= _ASYMMETRY * work[0].norm())


def _method(run: Run, kind: str) -> dict[str, Any]:
    """Our norm is left out where it would contradict the user's method or side."""
    settings = {"ksp_type": kind, "ksp_max_it": _MULTIGRID_LIMIT}
    suits = chosen(run, "state_", "ksp_type", kind) in _TRUE_RESIDUAL
    if suits and not is_given(run, "state_", "ksp_pc_side"):
        settings["ksp_norm_type"] = "unpreconditioned"
    return settings


class Factored(Owner):
    """B by sparse LU."""

    def __init__(self, nlp: Nlp, ordering: str) -> None:
        self._run, self._ordering = nlp.run, ordering
        self._key: tuple[int, int] | None = None
        self._solver: Krylov | None = None
        self._padded: PETSc.Mat | None = None
        self._zeros = self.new_vector(nlp.rows)

    def prepare(self, block: PETSc.Mat) -> None:
        if not self._run.has("mumps"):  # PETSc's own LU needs every diagonal entry stored
            self.release(self._padded)
            block = self._padded = self.keep(block.duplicate(copy=True))
            block.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
            block.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            block.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            block.setDiagonal(self._zeros, PETSc.InsertMode.ADD_VALUES)
        key = pattern_key(block)
        if self._solver is None or key != self._key:
            self.release(self._solver)
            settings = factorisation(self._run, "lu", self._ordering)
            self._key, self._solver = key, self.keep(TwoSided(self._run, "state_", settings))
        self._solver.set_up(block)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> bool:
        assert self._solver is not None
        return self._solver.solve(b, x, rtol, transposed=transposed)

    def describe(self) -> list[str]:
        return [solver.describe() for solver in self.solvers()]

    def solvers(self) -> list[Krylov]:
        return [self._solver] if self._solver else []


class Iterated(Owner):
    """B by CG while it is symmetric and definite, else by GMRES.

    The preconditioner is the user's, or algebraic multigrid whose hierarchy is kept from point to
    point until it stops working well. On a plane grid, many solves at a point turn it to factors.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._run, self._given = nlp.run, nlp.preconditioner
        solver = self._given is not None and not isinstance(self._given, PETSc.Mat)
        self._theirs = self.keep(GivenSolver(nlp.run, self._given)) if solver else None
        self._probe, self._first, self._second = (self.new_vector(nlp.rows) for _ in range(3))
        scramble(self._probe)
        self._parts = self.keep(Owner())
        self._solvers: dict[bool, Krylov] = {}
        self._key: object = None
        self._definite, self._stale, self._lasting = True, False, True
        self._fewest, self._spent, self._worth, self._factored = float("inf"), 0, 0.0, False

    def prepare(self, block: PETSc.Mat) -> None:
        self._block = block
        if self._theirs:
            self._theirs.renew()
        self._hollow = self._is_ours() and self._has_zero_diagonal()
        self._symmetric = is_symmetric(block, self._probe, self._first, self._second)
        key = (self._symmetric, is_assembled(block) and pattern_key(block))
        self._aged, self._spent = True, 0
        if key != self._key or self._stale or self._factored or not self._lasting:
            self._key = key
            self._forget()
        elif True in self._solvers and is_assembled(block):
            block.transpose(self._transposed)

    def _is_ours(self) -> bool:
        """Whether ptr chooses the preconditioner."""
        chosen = self._given is not None or overridden(self._run, "state_")
        return is_assembled(self._block) and not chosen

    def _has_zero_diagonal(self) -> bool:
        """Multigrid's smoothers divide by it, and GAMG does not survive that."""
        self._block.getDiagonal(self._first)
        return anywhere(self._run.comm, self._first.array_r == 0)

    def _forget(self) -> None:
        self._parts.destroy()
        self._solvers.clear()
        self._aged, self._stale, self._fewest = False, False, float("inf")

    def _make(self, *, transposed: bool) -> Krylov:
        """B' gets a solver of its own, since few multigrid cycles can be transposed."""
        keep, matrix, given = self._parts.keep, self._block, self._given
        source = given if isinstance(given, PETSc.Mat) else None
        if source is not None and not is_assembled(source) and is_stored(source):
            source = keep(as_aij(source))
        if transposed:
            source = source and keep(source.transpose(PETSc.Mat()))
            if is_assembled(matrix):
                matrix = self._transposed = keep(matrix.transpose(PETSc.Mat()))
            else:
                matrix = keep(shell(self._probe, self._probe, matrix.multTranspose, matrix.mult))
        conjugate = self._symmetric and self._definite
        settings = _method(self._run, "cg" if conjugate else "gmres")
        apply, theirs = None, self._theirs
        if theirs:
            weak = {**settings, "ksp_max_it": _UNPRECONDITIONED_LIMIT}
            settings = _method(self._run, "fgmres") if theirs.varies else weak

            def apply(b: PETSc.Vec, x: PETSc.Vec) -> None:
                ksp = solver.ksp
                gained = ksp.getResidualNorm() / self._size if ksp.getIterationNumber() else 1.0
                theirs.apply(b, x, min(ksp.getTolerances()[0] / gained, 1.0), transposed=transposed)

        elif self._factored:
            settings = {
                **own_factorisation(self._run, "cholesky" if conjugate else "lu"),
                **settings,
            }
        elif is_assembled(source or matrix):
            settings |= multigrid(self._run, "state_")
        else:
            settings |= {"pc_type": "none", "ksp_max_it": _UNPRECONDITIONED_LIMIT}
        solver = keep(Krylov(self._run, "state_", settings, preconditioner=apply))
        solver.set_up(matrix, source)
        # An old preconditioner is harmless only to a method that corrects for it.
        # Richardson's does not: PETSc hands its whole iteration to the PC, with the old matrix.
        corrects = solver.checks_residual and solver.ksp.getType() != "richardson"
        options = PETSc.Options(solver.ksp.getOptionsPrefix())
        self._lasting = options.getBool("ksp_reuse_preconditioner", corrects)
        solver.pc.setReusePreconditioner(True)
        return solver

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> bool:
        if self._hollow:
            x.zeroEntries()
            return False
        side = transposed and not self._symmetric
        if side not in self._solvers:
            self._solvers[side] = self._make(transposed=side)
        solver = self._solvers[side]
        self._size = b.norm() if self._theirs else 0.0
        if solver.solve(b, x, rtol):
            self._watch(solver, rtol)
            self._spent += solver.ksp.getIterationNumber()
            if not self._factored and self._is_dearer_than_factors():
                self._factored = True
                self._forget()
            return True
        if not self._aged:
            if not (self._symmetric and self._definite):
                return False
            self._definite = False
        self._forget()
        return self.solve(b, x, rtol, transposed=transposed)

    def _is_dearer_than_factors(self) -> bool:
        """Whether the iterations at this point have cost what factoring on every rank would."""
        run, block = self._run, self._block
        if run.comm.size > _MOST_REDUNDANT or self._spent < _FACTOR_OVERHEAD or not self._is_ours():
            return False
        if not self._worth:
            work = growth(None, block).separator ** 3 / block.getSize()[0]
            self._worth = run.comm.size * (_FACTOR_OVERHEAD + work / _CYCLE_WORK)
        return self._spent > self._worth

    def _watch(self, solver: Krylov, rtol: float) -> None:
        """A hierarchy is stale when a digit costs several times what it once did."""
        iterations = solver.ksp.getIterationNumber()
        if iterations >= _TELLING_ITERATIONS:
            cost = iterations / max(1.0, -math.log10(rtol))
            self._fewest = min(self._fewest, cost)
            self._stale |= self._aged and cost > _STALE * self._fewest

    def describe(self) -> list[str]:
        name = self._theirs.name if self._theirs else "python"
        return [solver.describe().replace("python", name) for solver in self.solvers()[:1]]

    def solvers(self) -> list[Krylov]:
        return list(self._solvers.values())
