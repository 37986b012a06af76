"""Cholesky for a matrix whose ranks are coupled through a few rows, as in a chain of stages."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.krylov import Krylov
from ptr.runtime.matrices import Pattern, block_pattern, stored
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import Array, maxima, sums

_WIDEST_INTERFACE = 48
_WIDEST_BAND = 100
_SETTINGS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "natural",
    "pc_factor_zeropivot": "1e-100",
}


def interface_rows(matrix: PETSc.Mat, run: Run) -> Array | None:
    """This rank's rows that reach other ranks. None unless they are few and the rest is banded."""
    starts, columns = block_pattern(matrix)
    lengths, first = np.diff(starts), matrix.getOwnershipRange()[0]
    rows = np.flatnonzero(lengths)[:: 1 + len(lengths) // 10_000]
    band = np.mean(rows - columns[starts[rows]]) if len(rows) else 0.0
    # In a chain they lie at the two ends, so the search goes inwards until all are found.
    missing, found = stored(matrix) - len(columns), []
    for k in range(min(len(lengths), 2 * _WIDEST_BAND)):
        if not missing:
            break
        row = len(lengths) - 1 - k // 2 if k % 2 else k // 2
        if outside := len(matrix.getRow(first + row)[0]) - lengths[row]:
            found.append(row)
            missing -= outside
    width, band = maxima(run.comm, [math.inf if missing else len(found), band])
    suitable = width <= _WIDEST_INTERFACE and band <= _WIDEST_BAND
    return np.array(sorted(found), dtype=int) if suitable else None


class Substructured(Owner):
    """Solves with D + E C E', where D is block diagonal by rank and E picks the interface rows.

    With W = inv(D) E, the rank's Schur complement on its interface is S = inv(E' W), and

        (S + C) u = S E' inv(D) b,    x = inv(D) b - W C u.

    Every rank factors the small sparse S + C, so a solve needs one short reduction.
    """

    def __init__(self, run: Run, interface: Array, layout: PETSc.Vec) -> None:
        self._run, self._interface = run, interface
        self._first, self._last = layout.getOwnershipRange()
        everyone = run.comm.allgather(interface + self._first)
        self._everyone = np.concatenate(everyone)
        self._mine = sum(map(len, everyone[: run.comm.rank])) + np.arange(len(interface))
        self._local = self.keep(Krylov(run, "normal_sub_", _SETTINGS, comm=PETSc.COMM_SELF))
        self._coarse = self.keep(Krylov(run, "normal_redundant_", _SETTINGS, comm=PETSc.COMM_SELF))
        self._coarse_b, self._u = (
            self.keep(PETSc.Vec().createSeq(len(self._everyone), comm=PETSc.COMM_SELF))
            for _ in range(2)
        )
        self._work = np.empty(layout.getLocalSize())
        self._responses = np.empty((len(interface), layout.getLocalSize()))
        self._pattern: Pattern | None = None

    def factor(self, matrix: PETSc.Mat) -> None:
        """A singular matrix shows as a solution that is not finite."""
        block = matrix.getDiagonalBlock()
        self._local.set_up(block)
        block.destroy()
        if not len(self._everyone):
            return
        for row, response in zip(self._interface, self._responses, strict=True):
            self._work.fill(1e-200)  # keeps a decaying response out of slow subnormal numbers
            self._work[row] = 1.0
            self._solve_locally(self._work, response)
        corner = self._responses[:, self._interface]
        try:
            self._schur = np.linalg.inv(0.5 * (corner + corner.T))
        except np.linalg.LinAlgError:
            self._schur = np.full_like(corner, np.nan)
        self._factor_coarse(matrix)

    def _factor_coarse(self, matrix: PETSc.Mat) -> None:
        width = len(self._interface)
        rows, columns = [np.repeat(self._mine, width)], [np.tile(self._mine, width)]
        values = [self._schur.ravel()]
        for row, place in zip(self._interface, self._mine, strict=True):
            reached, entries = matrix.getRow(self._first + row)
            outside = (reached < self._first) | (reached >= self._last)
            rows.append(np.full(outside.sum(), place))
            columns.append(np.searchsorted(self._everyone, reached[outside]))
            values.append(entries[outside])
        mine = [np.concatenate(parts) for parts in (rows, columns, values)]
        self._coupling = [part[width * width :] for part in mine]
        gathered = zip(*self._run.comm.allgather(mine), strict=True)
        all_rows, all_columns, all_values = (np.concatenate(parts) for parts in gathered)
        if self._pattern is None:
            sizes = (self._u.getSizes(), self._u.getSizes())
            alone = PETSc.COMM_SELF.tompi4py()
            self._pattern = self.keep(Pattern(alone, sizes, all_rows, all_columns))
        self._coarse.set_up(self._pattern.fill(all_values))

    def _solve_locally(self, b: Array, x: Array) -> None:
        if len(b):
            source = PETSc.Vec().createWithArray(b, comm=PETSc.COMM_SELF)
            target = PETSc.Vec().createWithArray(x, comm=PETSc.COMM_SELF)
            if not self._local.solve(source, target, 1e-12):
                x[:] = np.nan
            source.destroy()
            target.destroy()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        solution = x.array
        self._solve_locally(b.array_r, solution)
        if not len(self._everyone):
            return
        reduced = np.zeros(len(self._everyone))
        reduced[self._mine] = self._schur @ solution[self._interface]
        self._coarse_b.array[:] = sums(self._run.comm, reduced)
        self._coarse.solve(self._coarse_b, self._u, 1e-12)
        rows, columns, values = self._coupling
        forces = np.bincount(rows, values * self._u.array_r[columns], len(reduced))[self._mine]
        solution -= np.dot(forces.astype(float), self._responses, out=self._work)
