"""Solving with the operator of a PDE in time step by step, through its block triangular form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.block import is_symmetric
from ptr.linalg.backends.full_space.solvers import Cycle, StateSolver
from ptr.linalg.backends.krylov import ZERO_PIVOT, Krylov
from ptr.linalg.backends.two_sided import TwoSided
from ptr.runtime.entries import Block
from ptr.runtime.matrices import Pattern, Product
from ptr.runtime.run import Run
from ptr.runtime.sparsity import split_pattern
from ptr.runtime.vectors import Array, anywhere, comm_of, plain, scramble, sums

_FEWEST_STEPS = 3  # two blocks may just as well be two fields
_SMALLEST_STEP = 100  # unknowns: a call for fewer takes longer than its work, so they are joined
_NARROW_BAND = 8  # in one space dimension, the natural order has no fill to save
_WIDEST_BAND = 64  # a step of 64 by 64 cells: on more, a cycle is quicker than LU's triangles
_LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_zeropivot": ZERO_PIVOT}


def time_steps(matrix: PETSc.Mat) -> Array | None:
    """The ends of this rank's diagonal blocks, if no row reaches a later block. Collective.

    So steps must be numbered in order of time, and none may be shared between ranks.
    """
    comm, size = comm_of(matrix), matrix.getLocalSize()[0]
    rows, columns, ghosts = split_pattern(matrix)
    if anywhere(comm, ghosts > matrix.getOwnershipRange()[0]):
        return None
    furthest = np.arange(size, dtype=PETSc.IntType)
    np.maximum.at(furthest, rows[columns < size], columns[columns < size])
    ends = 1 + np.flatnonzero(np.maximum.accumulate(furthest) == np.arange(size))
    if sums(comm, [len(ends)])[0] < _FEWEST_STEPS:
        return None
    ends = ends[np.diff(ends // _SMALLEST_STEP, prepend=0) > 0]
    return np.unique(np.r_[0, ends, size])


@dataclass
class _Step:
    """`earlier` is minus its rows' block on this rank's earlier steps. Vectors are views."""

    matrix: PETSc.Mat
    earlier: PETSc.Mat
    b: PETSc.Vec
    x: PETSc.Vec
    set_up: Callable[[], None]
    solve: Product
    solve_transposed: Product


class Stepping(StateSolver):
    """The ranks take turns, forward in time for the operator and backward for its transpose."""

    def __init__(self, run: Run, block: Block, cuts: Array) -> None:
        self._run, self._block, size = run, block, int(cuts[-1])
        rows, columns, ghosts = split_pattern(block.matrix)
        near = columns < size
        own = near & (columns >= np.repeat(cuts[:-1], np.diff(cuts))[rows])
        self._sources = [np.flatnonzero(part) for part in (own, near & ~own, ~near)]
        band = np.abs(rows[own] - columns[own]).max(initial=0)
        self.exact = not anywhere(run.comm, band > _WIDEST_BAND)
        self._ordering = "natural" if band <= _NARROW_BAND else "nd"
        far = rows[~near], ghosts[columns[~near] - size]
        self._far = self.keep(Pattern(run.comm, block.matrix.getSizes(), *far))
        self._values = [np.zeros(len(sources)) for sources in self._sources[:2]]
        self._arrays = np.zeros((2, size))
        self._b, self._x = map(self._view, self._arrays)
        self._shared = self.keep(plain(block.matrix.getSizes()[0], run.comm))
        self._solvers: list[Krylov | Cycle] = []
        parts = [
            (np.searchsorted(rows[sources], np.arange(size + 1)), columns[sources], values)
            for sources, values in zip(self._sources, self._values, strict=False)
        ]
        self._steps = [self._step(parts, slice(*ends)) for ends in pairwise(cuts.tolist())]

    def _view(self, array: Array) -> PETSc.Vec:
        return self.keep(PETSc.Vec().createWithArray(array, comm=PETSc.COMM_SELF))

    def _rows(self, csr: tuple[Array, Array, Array], rows: slice, columns: range) -> PETSc.Mat:
        starts = csr[0][rows.start : rows.stop + 1]
        at = slice(starts[0], starts[-1])
        pattern = (starts - starts[0], csr[1][at] - columns.start)
        arrays = (*(part.astype(PETSc.IntType) for part in pattern), csr[2][at])
        shape = (len(starts) - 1, len(columns))
        return self.keep(PETSc.Mat().createAIJWithArrays(shape, arrays, comm=PETSc.COMM_SELF))

    def _step(self, parts: list[tuple[Array, Array, Array]], rows: slice) -> _Step:
        matrix = self._rows(parts[0], rows, range(rows.start, rows.stop))
        earlier = self._rows(parts[1], rows, range(self._b.getSize()))
        b, x = (self._view(array[rows]) for array in self._arrays)
        if self.exact:
            settings = _LU | {"pc_factor_mat_ordering_type": self._ordering}
            lu = self.keep(TwoSided(self._run, "state_", settings, comm=PETSc.COMM_SELF))
            self._solvers.append(lu)
            calls = partial(lu.set_up, matrix, lasting=True), lu.pc.apply, lu.apply_pc_transposed
            return _Step(matrix, earlier, b, x, *calls)
        cycle, probe = self.keep(Cycle(self._run, matrix)), self.new_vector(b)
        self._solvers.append(cycle)
        scramble(probe)

        def set_up() -> None:
            cycle.set_up(symmetric=is_symmetric(matrix, probe, b, x))

        solves = (partial(cycle.apply, transposed=side) for side in (False, True))
        return _Step(matrix, earlier, b, x, set_up, *solves)

    def set_up(self, *, symmetric: bool) -> None:
        own, earlier, far = (self._block.values[sources] for sources in self._sources)
        self._values[0][:], self._values[1][:] = own, -earlier
        self._far.fill(-far)
        for step in self._steps:
            step.matrix.assemble()
            step.set_up()

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, *, transposed: bool) -> None:
        comm, far = self._run.comm, self._far.matrix
        passes = far.multTransposeAdd if transposed else far.multAdd
        for turn, rank in enumerate(range(comm.size)[:: -1 if transposed else 1]):
            self._shared.zeroEntries()
            if rank == comm.rank:
                self._arrays[0] = b.array_r
                self._backward() if transposed else self._forward()
            # Every rank writes, so that PETSc's caches stay alike on all of them.
            x.array[:] = self._arrays[1]
            self._shared.array[:] = self._arrays[1] if rank == comm.rank else 0.0
            if turn + 1 < comm.size:
                passes(self._shared, b, b)

    def _forward(self) -> None:
        for step in self._steps:
            step.earlier.multAdd(self._x, step.b, step.b)
            step.solve(step.b, step.x)

    def _backward(self) -> None:
        for step in reversed(self._steps):
            step.solve_transposed(step.b, step.x)
            step.earlier.multTransposeAdd(step.x, self._b, self._b)

    def describe(self) -> str:
        return f"step by step, by {'LU' if self.exact else 'multigrid'}"

    def solvers(self) -> list[PETSc.KSP]:
        return []
