"""Cholesky on J J' where the ranks are coupled through a few rows, as in a chain of stages."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.interface import Interface, joined
from ptr.linalg.backends.krylov import ZERO_PIVOT, Krylov
from ptr.runtime.matrices import Pattern
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import Array, maxima, sums

_WIDEST_BAND = 100  # in a wider band, the natural order fills in more than MUMPS's would
_SAMPLED_ROWS, _SAMPLED_ENTRIES = 100, 20  # for the bandwidth, as rows are read one by one
_BACKGROUND = 1e-200  # keeps a decaying response out of slow subnormal numbers
_ACCURACY = 1e-12  # if the user puts a Krylov method in place of the factors
_SETTINGS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "natural",
    "pc_factor_zeropivot": ZERO_PIVOT,
}


class Substructured(Owner):
    """Solves with J J' = D + E C E', where D is block diagonal by rank and E picks the interface.

    A rank's block of D comes from its own block of J alone, so no parallel product is formed.
    Its interface rows get a larger diagonal, which keeps it definite, and C takes that back.
    With W = inv(D) E, the rank's Schur complement on its interface is S = inv(E' W), and

        (S + C) u = S E' inv(D) b,    x = inv(D) b - W C u.

    Every rank factors the small sparse S + C, so a solve needs one short reduction.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._local = self.keep(Krylov(run, "normal_sub_", _SETTINGS, comm=PETSc.COMM_SELF))
        self._coarse = self.keep(Krylov(run, "normal_redundant_", _SETTINGS, comm=PETSc.COMM_SELF))
        self._pattern: Pattern | None = None

    def analyse(self, jacobian: PETSc.Mat) -> bool:
        """Tells whether the interface is narrow and each block banded. Collective."""
        comm, interface = self._run.comm, self.keep(Interface(jacobian))
        self._interface = interface
        if not interface.narrow or maxima(comm, [self._bandwidth()])[0] > _WIDEST_BAND:
            return False
        self._product: PETSc.Mat | None = None
        widths = comm.allgather(len(interface.rows))
        self._mine = sum(widths[: comm.rank]) + np.arange(len(interface.rows))
        self._coarse_b, self._u = (
            self.keep(PETSc.Vec().createSeq(sum(widths), comm=PETSc.COMM_SELF)) for _ in range(2)
        )
        self._work = np.empty(interface.block.getSize()[0])
        self._responses = np.empty((len(interface.rows), len(self._work)))
        return True

    def _bandwidth(self) -> float:
        """How far back a row of J J' reaches, on average over a sample."""
        block, transposed = self._interface.block, self._interface.transposed
        height, reaches = block.getSize()[0], [0]
        for row in range(0, height, 1 + height // _SAMPLED_ROWS):
            columns = block.getRow(row)[0][:_SAMPLED_ENTRIES]
            reaches.append(row - min(transposed.getRow(j)[0][0] for j in columns))
        return float(np.mean(reaches))

    def factor(self) -> None:
        """A singular matrix shows as a solution that is not finite. Collective."""
        rows, (places, columns, values, inside) = self._interface.rows, self._interface.entries()
        boosts = np.bincount(places, values**2, len(rows))
        with self._run.team.together():  # a solver of the user's choice may fail on one rank
            if len(self._work):
                self._factor_block(boosts)
        if not self._u.getSize():
            return
        for row, response in zip(rows, self._responses, strict=True):
            self._work.fill(_BACKGROUND)
            self._work[row] = 1.0
            self._solve_locally(self._work, response)
        corner = self._responses[:, rows]
        try:
            self._schur = np.linalg.inv(0.5 * (corner + corner.T))
        except np.linalg.LinAlgError:
            self._schur = np.full_like(corner, np.nan)
        self._couple((self._mine[places], columns, values, inside), boosts)

    def _factor_block(self, boosts: Array) -> None:
        interface = self._interface
        if self._product is None:
            self._product = self.keep(interface.block.matMult(interface.transposed))
        else:
            interface.refresh()
            interface.block.matMult(interface.transposed, self._product)
        for row, boost in zip(interface.rows, boosts, strict=True):
            self._product.setValue(row, row, boost, PETSc.InsertMode.ADD_VALUES)
        if len(boosts):
            self._product.assemble()
        self._product.setOption(PETSc.Mat.Option.SPD, True)
        self._local.set_up(self._product)

    def _couple(self, entries: tuple[Array, ...], boosts: Array) -> None:
        """C has the products of shared entries in one column, but for those that D has."""
        comm, mine, width = self._run.comm, self._mine, len(self._mine)
        my_rows, my_columns, my_values, in_block = entries
        rows, columns, values, inside = joined(comm.allgather(entries))
        counted = in_block[:, None] & inside & np.isin(rows, mine)
        left, right = np.nonzero((my_columns[:, None] == columns) & ~counted)
        products = (my_rows[left], rows[right], my_values[left] * values[right])
        self._coupling = joined([products, (mine, mine, -boosts)])
        schur = (np.repeat(mine, width), np.tile(mine, width), self._schur.ravel())
        rows, columns, values = joined(comm.allgather(joined([self._coupling, schur])))
        if self._pattern is None:
            sizes, alone = (self._u.getSizes(),) * 2, PETSc.COMM_SELF.tompi4py()
            self._pattern = self.keep(Pattern(alone, sizes, rows, columns))
        with self._run.team.together():
            self._coarse.set_up(self._pattern.fill(values))

    def _solve_locally(self, b: Array, x: Array) -> None:
        if len(b):
            source = PETSc.Vec().createWithArray(b, comm=PETSc.COMM_SELF)
            target = PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF)
            if not self._local.solve(source, target, _ACCURACY):
                x[:] = np.nan
            source.destroy()
            target.destroy()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        solution = x.array
        self._solve_locally(b.array_r, solution)
        if not self._u.getSize():
            return
        reduced = np.zeros(self._u.getSize())
        reduced[self._mine] = self._schur @ solution[self._interface.rows]
        self._coarse_b.array[:] = sums(self._run.comm, reduced)
        self._coarse.solve(self._coarse_b, self._u, _ACCURACY)
        rows, columns, values = self._coupling
        forces = np.bincount(rows, values * self._u.array_r[columns], len(reduced))[self._mine]
        solution -= np.dot(forces.astype(float), self._responses, out=self._work)
