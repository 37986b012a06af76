"""The Jacobian and the Lagrangian's Hessian of a model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.modelling.access import Access, Listed, Strided, access
from ptr.modelling.assembly import Assembly, Band
from ptr.modelling.calculus.kernels import Pair
from ptr.modelling.evaluation import Chunk, Evaluation
from ptr.modelling.splitting.layout import FIXED
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import SharedRows
from ptr.runtime.vectors import Array


class Jacobian(Owner):
    """Its long sums are shared rows."""

    def __init__(self, evaluation: Evaluation, ranges: Array) -> None:
        """Collective."""
        self._space = evaluation.workspace
        long, chunks = evaluation.long_sums, evaluation.constraint_chunks
        shares = [chunk for chunk in chunks if chunk.rows and chunk.rows.position(0) >= long.first]
        others = [chunk for chunk in chunks if chunk.rows and chunk.rows.position(0) < long.first]
        self._parts = [self.keep(_Slopes(evaluation, others, ranges, 0))]
        self.matrix = self._parts[0].matrix
        if len(long.rows):
            ranges = len(long.rows) * np.arange(len(ranges))
            self._parts.append(self.keep(_Slopes(evaluation, shares, ranges, long.first)))
            matrices = (part.matrix for part in self._parts)
            self.matrix = self.keep(SharedRows(long.rows, *matrices)).matrix

    def fill(self, x: PETSc.Vec, matrix: PETSc.Mat) -> PETSc.Mat | None:
        """Collective."""
        self._space.load(x)
        for part in self._parts:
            part.fill()
        return None if matrix is self.matrix else self.matrix


class _Slopes(Owner):
    """A matrix of first derivatives. Entries that do not depend on x are written once."""

    @np.errstate(all="ignore")
    def __init__(
        self, evaluation: Evaluation, chunks: list[Chunk], ranges: Array, first: int
    ) -> None:
        """Collective. The chunks' row number `first` is the first of this rank's in the matrix."""
        space, self._tape = evaluation.workspace, evaluation.tape
        self._space, self._first = space, first
        constant, varying = [], {}
        for chunk in chunks:
            slopes = chunk.run(chunk.kernel.constant_slopes, space.values)
            for k, slope in zip(chunk.kernel.constant, slopes, strict=True):
                constant.append((self._band(chunk, k, slope), slope, chunk.shape))
            if chunk.kernel.varying:
                varying[chunk] = [self._band(chunk, k, 1.0) for k in chunk.kernel.varying]
        bands = [band for band, _, _ in constant] + [b for some in varying.values() for b in some]
        taped = self._taped_bands(int(np.diff(ranges)[space.layout.comm.rank]))
        self.matrix = self.keep(PETSc.Mat())
        self._assembly = self.keep(Assembly(space, ranges, bands + taped, self.matrix))
        self._taped_slots = [band.slots for band in taped]
        values = self._assembly.values
        for band, slope, shape in constant:
            band.slots.add(values, slope, shape)
        values[-1] = 0.0
        self.matrix.assemble()
        self._slots = {chunk: [band.slots for band in some] for chunk, some in varying.items()}
        written = [slots for some in self._slots.values() for slots in some] + self._taped_slots
        self._bases = [
            (slots, base.copy() if (base := slots.read(values)).any() else 0.0) for slots in written
        ]

    def _band(self, chunk: Chunk, argument: int, slope: Any) -> Band:
        assert chunk.rows is not None
        columns = chunk.leaves[argument].read(self._space.numbers)
        if not np.all(slope):  # zeros in the data, as in A @ x
            columns = np.where(slope == 0, FIXED, columns)
        rows = access(chunk.rows.positions() - self._first) if self._first else chunk.rows
        return Band(rows, columns, isinstance(rows, Strided) or chunk.own_rows)

    def _taped_bands(self, height: int) -> list[Band]:
        """One for the tape's slopes in this matrix, if it has any."""
        if self._tape is None:
            return []
        rows = self._tape.slope_rows - self._first
        self._taped = own = np.flatnonzero((rows >= 0) & (rows < height))
        return [Band(Listed(rows[own]), self._tape.slope_columns[own], False)] if len(own) else []

    @np.errstate(all="ignore")
    def fill(self) -> None:
        """Collective. At the point that the workspace holds."""
        values = self._assembly.values
        for slots, base in self._bases:
            slots.write(values, base)
        for chunk, targets in self._slots.items():
            slopes = chunk.run(chunk.kernel.varying_slopes, self._space.values)
            for slots, slope in zip(targets, slopes, strict=True):
                slots.add(values, slope, chunk.shape)
        for slots in self._taped_slots:
            assert self._tape is not None
            slots.add(values, self._tape.slopes()[self._taped], slots.shape)
        self.matrix.assemble()


class Hessian(Owner):
    def __init__(self, evaluation: Evaluation) -> None:
        """Collective."""
        self._evaluation, self._space = evaluation, evaluation.workspace
        self.matrix = self.keep(PETSc.Mat())
        self._assembly: Assembly | None = None
        self.lay_out({})

    def lay_out(self, extra: dict[Chunk, set[Pair]]) -> None:
        """Collective. Makes `matrix` anew, with room for these pairs of arguments as well."""
        self.release(self._assembly)
        self.matrix.destroy()
        bands = {
            chunk: self._bands(chunk, sorted({*chunk.kernel.curvatures, *extra.get(chunk, ())}))
            for chunk in self._evaluation.chunks
        }
        every = [band for some in bands.values() for band in some.values()]
        ranges = self._space.layout.ranges
        taped = self._taped_bands()
        self._assembly = self.keep(Assembly(self._space, ranges, every + taped, self.matrix))
        self._taped_slots = [band.slots for band in taped]
        self._slots = {
            chunk: {pair: band.slots for pair, band in some.items()}
            for chunk, some in bands.items()
            if some
        }

    def _bands(self, chunk: Chunk, triangle: list[Pair]) -> dict[Pair, Band]:
        used = {k for pair in triangle for k in pair}
        numbers = {k: chunk.leaves[k].read(self._space.numbers) for k in used}
        rows: dict[int, Access] = {k: access(numbers[k]) for k in used}
        return {
            (row, column): Band(rows[row], numbers[column], isinstance(chunk.leaves[row], Strided))
            for pair in triangle
            for row, column in dict.fromkeys((pair, pair[::-1]))
        }

    def _taped_bands(self) -> list[Band]:
        if (tape := self._evaluation.tape) is None:
            return []
        one, other = tape.pairs()
        sides = ((one, other), (other, one)) if len(one) else ()
        return [Band(Listed(rows), columns, False) for rows, columns in sides]

    def fill(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, matrix: PETSc.Mat) -> PETSc.Mat | None:
        """Collective."""
        self._space.load(x)
        multipliers = self._evaluation.multipliers(y)
        return self.assemble(self._exact(sigma, multipliers), sigma, multipliers, matrix)

    def _exact(self, sigma: float, multipliers: Array) -> Iterable[tuple[Chunk, Pair, Any]]:
        for chunk in self._slots:
            if sigma or chunk.rows is not None:
                kernel, weight = chunk.kernel, chunk.weight(sigma, multipliers)
                entries = chunk.run(kernel.weighted_curvatures, self._space.values, weight)
                for pair, entry in zip(kernel.curvatures, entries, strict=True):
                    yield chunk, pair, entry

    @np.errstate(all="ignore")
    def assemble(
        self,
        entries: Iterable[tuple[Chunk, Pair, Any]],
        sigma: float,
        multipliers: Array,
        matrix: PETSc.Mat,
    ) -> PETSc.Mat | None:
        """Collective. Takes one triangle of each term's elements, and adds the tape's exact ones.

        Returns as a Problem's callback.
        """
        assert self._assembly is not None
        values = self._assembly.values
        values.fill(0.0)
        for chunk, (row, column), entry in entries:
            self._slots[chunk][row, column].add(values, entry, chunk.shape)
            if row != column:
                self._slots[chunk][column, row].add(values, entry, chunk.shape)
        if self._evaluation.tape and self._taped_slots:
            curvatures = self._evaluation.tape.curvatures(sigma, multipliers)
            for slots in self._taped_slots:
                slots.add(values, curvatures, slots.shape)
        self._assembly.finish()
        return None if matrix is self.matrix else self.matrix
