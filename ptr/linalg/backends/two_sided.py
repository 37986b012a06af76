"""A `Krylov` for a matrix and its transpose, whatever solver the options choose."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ptr.linalg.backends.adjoint import Twin, is_two_sided
from ptr.linalg.backends.krylov import Krylov


class TwoSided(Krylov):
    """It makes a twin only if a transposed solve is asked of a PC that cannot do one."""

    _twin: Twin | None = None
    _needs_twin = False

    def set_up(
        self, matrix: PETSc.Mat, source: PETSc.Mat | None = None, *, lasting: bool = False
    ) -> None:
        self.release(self._twin)
        self._twin = None
        super().set_up(matrix, source, lasting=lasting)
        self._needs_twin = not is_two_sided(self.pc)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, *, transposed: bool = False) -> bool:
        with self._side(transposed) as still_transposed:
            return super().solve(b, x, rtol, transposed=still_transposed)

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool = False) -> None:
        with self._side(transposed) as still_transposed:
            super().apply(b, x, transposed=still_transposed)

    def apply_pc_transposed(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """For many small solves, each of which takes less time than a KSP's overhead."""
        if self._needs_twin:
            self.apply(b, x, transposed=True)
        else:
            self.pc.applyTranspose(b, x)

    @contextmanager
    def _side(self, transposed: bool) -> Iterator[bool]:
        """Puts the twin in the KSP's place, if need be. Tells whether to transpose that KSP."""
        if not (transposed and self._needs_twin):
            yield transposed
            return
        if self._twin is None:
            with self._run.timing("factorisation"):
                self._twin = self.keep(Twin(self.ksp))
        original, self.ksp = self.ksp, self._twin.ksp
        try:
            yield False
        finally:
            self.ksp = original
