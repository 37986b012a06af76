"""A chain whose stages do not follow the ranks, moved to the first rank.

A problem may number all its positions first and all its velocities next, so that ranks share
everything. One rank still factors such a chain far faster than MUMPS does on several.
"""

from petsc4py import PETSc

from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.runtime.conversion import WholeRows
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, comm_of, plain


class Gathering(Owner):
    """Copies of the matrices and of vectors, with all rows on rank 0. Calls are collective."""

    def __init__(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        comm, keep = comm_of(jacobian), self.keep
        self.spread = [keep(vector) for vector in jacobian.createVecs()]
        sizes = [(v.getSize() * (comm.rank == 0), v.getSize()) for v in self.spread]
        self._all = [keep(PETSc.IS().createStride(size[0], 0, 1, comm)) for size in sizes]
        self.sides, self.solutions = ([keep(plain(size, comm)) for size in sizes] for _ in range(2))
        parts = zip(self.spread, self._all, self.sides, strict=True)
        self.scatters = [keep(PETSc.Scatter().create(v, at, whole, at)) for v, at, whole in parts]
        columns, rows = self._all
        self.hessian = hessian and keep(hessian.createSubMatrix(columns, columns))
        self._whole = keep(WholeRows())
        self.jacobian = keep(self._whole.of(jacobian).createSubMatrix(rows, columns))

    def refresh(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        columns, rows = self._all
        if hessian is not None:
            hessian.createSubMatrix(columns, columns, self.hessian)
        self._whole.of(jacobian).createSubMatrix(rows, columns, self.jacobian)

    def gather(self, side: int, values: Array | float) -> Array:
        """`side` is 0 for the variables, and 1 for the rows."""
        self.spread[side].array[:] = values
        self.scatters[side].scatter(self.spread[side], self.sides[side])
        return self.sides[side].array_r.copy()


class GatheredFactors(Factors):
    def __init__(self, gathering: Gathering, inner: Factors) -> None:
        self._gathering, self._inner = self.keep(gathering), self.keep(inner)

    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        self._gathering.refresh(hessian, jacobian)
        self._inner.load(self._gathering.hessian, self._gathering.jacobian)

    def factor(self, diagonals: Diagonals) -> Inertia:
        gather = self._gathering.gather
        masks = enumerate((diagonals.free, diagonals.active))
        free, active = (None if mask is None else gather(side, mask) > 0 for side, mask in masks)
        shift = gather(0, diagonals.shift)
        return self._inner.factor(Diagonals(shift, diagonals.regularisation, free, active))

    def solve(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        parts = self._gathering
        for scatter, source, target in zip(parts.scatters, (top, bottom), parts.sides, strict=True):
            scatter.scatter(source, target)
        solved = self._inner.solve(*parts.sides, *parts.solutions)
        for scatter, source, target in zip(parts.scatters, parts.solutions, (d, y), strict=True):
            scatter.scatter(source, target, mode=PETSc.ScatterMode.REVERSE)
        return solved

    def tighten(self) -> bool:
        return self._inner.tighten()

    def describe(self) -> str:
        return f"{self._inner.describe()}, on one rank"

    def solvers(self) -> list[PETSc.KSP]:
        return self._inner.solvers()
