"""The solver for the PDE's operator that the user's own code has configured."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ptr.linalg.backends.adjoint import Twin, is_two_sided, swap_diagonal_scaling
from ptr.linalg.backends.watching import watched
from ptr.runtime.library import FLAG, get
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
                with _unscaled(self._given):
                    self._solve(self._turned() if transposed else self._given, b, x, _MARGIN * rtol)
            elif not transposed:
                self._pc.apply(b, x)
            elif self._twin is None and is_two_sided(self._pc):
                self._pc.applyTranspose(b, x)
            elif self._twin is None and not all(get("PCGetOperatorsSet", self._pc, FLAG, FLAG)):
                self._note_untransposed(self._pc.getType())
                self._pc.apply(b, x)
            else:
                self._turned().solve(b, x)

    def _turned(self) -> PETSc.KSP:
        if self._twin is None:
            self._twin = self.keep(Twin(self._given))
            kinds = self._run.comm.allreduce(self._twin.untransposed[:1])
            if kinds:
                self._note_untransposed(kinds[0])
        return self._twin.ksp

    def _note_untransposed(self, kind: str) -> None:
        self._run.note(
            f"{self.name} has a PC of type {kind} that cannot be transposed, so the adjoint uses"
            " it as it is and may take many iterations: give it applyTranspose, or choose another"
        )

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        tolerances, guessing = ksp.getTolerances(), ksp.getInitialGuessNonzero()
        ksp.setTolerances(rtol=rtol, atol=0.0)
        ksp.setInitialGuessNonzero(False)
        try:
            with watched(self._run, ksp):
                ksp.solve(b, x)
        finally:
            ksp.setTolerances(*tolerances)
            ksp.setInitialGuessNonzero(guessing)
        if ksp.getType() != "preonly":
            self._run.count("linear", ksp.getIterationNumber())

    @contextmanager
    def _reusing(self) -> Iterator[None]:
        (reused,) = get("PCGetReusePreconditioner", self._pc, FLAG)
        self._pc.setReusePreconditioner(bool(reused) or self._is_set_up)
        try:
            yield
        finally:
            self._pc.setReusePreconditioner(bool(reused))
        self._is_set_up = True


@contextmanager
def _unscaled(ksp: PETSc.KSP) -> Iterator[None]:
    scales = swap_diagonal_scaling(ksp, False)
    try:
        yield
    finally:
        swap_diagonal_scaling(ksp, scales)
