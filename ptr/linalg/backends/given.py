"""The solver for the PDE's operator that the user's own code has configured."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ptr.linalg.backends.adjoint import Twin, needs_twin
from ptr.runtime.library import call
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run

_MARGIN = 0.3  # of the tolerance: a KSP may stop on another norm than the true residual's


class GivenSolver(Owner):
    """A `PC` or a `KSP`, whose settings stay as they were. Every call is collective.

    Attributes:
        varies: Whether it may be no linear operator, so that it needs a flexible method around it.
    """

    def __init__(self, run: Run, given: PETSc.PC | PETSc.KSP) -> None:
        self._run, self._given, self.varies = run, given, isinstance(given, PETSc.KSP)
        self.name = f"the user's {'KSP' if self.varies else 'PC'}"
        self._pc = self.keep(given.getPC()) if self.varies else given
        self._twin: Twin | None = None
        self._is_set_up = False

    def renew(self) -> None:
        """For a new point. Differences refill its matrix too, which is no reason to set it up."""
        self.release(self._twin)
        self._twin, self._is_set_up = None, False

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool) -> None:
        """A KSP aims at `rtol`, and its result counts even if it falls short."""
        with self._reusing(), self._run.team.together():
            if self.varies:
                self._solve(b, x, _MARGIN * rtol, transposed=transposed)
            else:
                (self._pc.applyTranspose if transposed else self._pc.apply)(b, x)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool) -> None:
        ksp = self._given
        if transposed and (self._twin or needs_twin(ksp)):
            self._twin = self._twin or self.keep(Twin(ksp))
            ksp, transposed = self._twin.ksp, False
        tolerances, guessing = ksp.getTolerances(), ksp.getInitialGuessNonzero()
        ksp.setTolerances(rtol=rtol, atol=0.0)
        ksp.setInitialGuessNonzero(False)
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        finally:
            ksp.setTolerances(*tolerances)
            ksp.setInitialGuessNonzero(guessing)
        if ksp.getType() != "preonly":
            self._run.count("linear", ksp.getIterationNumber())

    @contextmanager
    def _reusing(self) -> Iterator[None]:
        call("PCGetReusePreconditioner", self._pc, ctypes.byref(reused := ctypes.c_int()))
        self._pc.setReusePreconditioner(bool(reused) or self._is_set_up)
        try:
            yield
        finally:
            self._pc.setReusePreconditioner(bool(reused))
        self._is_set_up = True
