"""An AIJ matrix whose values are written in place, and the slot of every contribution to it.

A band gives each point of a chunk one entry. Taken from left to right, the bands of a stencil
fill each row in order, so counting finds their slots. Only the rows where that fails are sorted:
those that meet another rank, an index array or a sum.
"""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc

from ptr.modelling.access import Access, Listed, access
from ptr.modelling.exchange import Exchange
from ptr.modelling.splitting.layout import FIXED, owners
from ptr.modelling.workspace import Workspace
from ptr.runtime.indices import check_count
from ptr.runtime.matrices import distinct
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import mark_private
from ptr.runtime.team import together
from ptr.runtime.vectors import Array

_NOTHING = np.arange(0)
_DISCARD = -1  # the last slot, which no matrix reads
_BYTE_VALUES = 256  # places in a short row fit in a byte each, which saves memory


@dataclass(eq=False)
class Band:
    """Rows and columns are numbered as in `Workspace.numbers`.

    Attributes:
        distinct: Whether no row occurs twice.
        slots: Where the entries are in `Assembly.values`, once that exists.
    """

    rows: Access
    columns: Array
    distinct: bool
    slots: Access = field(init=False)
    _places: Array = field(init=False)  # counted from 1 within the row
    _foreign: Array | None = None  # masks of the entries that are sent away, and sorted
    _loose: Array | None = None

    def __post_init__(self) -> None:
        if self.rows.shape != self.columns.shape:
            shape = np.broadcast_shapes(self.rows.shape, self.columns.shape)
            self.columns = np.broadcast_to(self.columns, shape)
            if self.rows.shape != shape:
                self.rows = Listed(np.broadcast_to(self.rows.positions(), shape))
                self.distinct = False
        if isinstance(self.rows, Listed):
            self.columns = np.where(self.rows.table == FIXED, FIXED, self.columns)

    def diagonal(self, slope: float) -> float:
        """How far to the right of the diagonal a typical entry lies."""
        k = self.columns.size // 2
        if self.columns.item(k) == FIXED:
            k = int(self.columns.argmax())
        return float(self.columns.item(k) - slope * self.rows.position(k))


class Assembly(Owner):
    """The matrix reads its entries straight from `values`.

    Attributes:
        values: The diagonal block's, the other block's, those for other ranks, and one to discard.
    """

    def __init__(
        self, space: Workspace, ranges: Array, bands: list[Band], matrix: PETSc.Mat
    ) -> None:
        """Collective. Makes `matrix`, with this ownership of rows, and sets the bands' slots."""
        self._space, self._comm, self.matrix = space, space.layout.comm, matrix
        self._height, self._width = int(np.diff(ranges)[self._comm.rank]), space.layout.size
        self._first_column = int(space.layout.ranges[self._comm.rank])
        with together(self._comm):
            check_count(sum(band.columns.size for band in bands), "nonzeros on one rank")
        received = self._send_foreign(bands, ranges)
        counts, irregular = self._count(bands)
        irregular[received[0]] = True
        loose = [received, *(self._loosen(band, irregular) for band in bands)]
        counts[irregular] = 0
        rows, columns = (np.concatenate(side) for side in zip(*loose, strict=True))
        near, far, slots = self._patterns(counts[: self._height], rows, columns)
        stored = len(near[1]) + len(far[1])
        self.values = np.zeros(stored + self._outgoing + 1)
        self._outbox = self.values[stored:-1]
        self._inbox, *sorted_slots = np.split(
            slots, np.cumsum([len(part[0]) for part in loose])[:-1]
        )
        self._assign(bands, near, sorted_slots, stored)
        self._create(int(ranges[-1]), near, far)

    def finish(self) -> None:
        """Collective. To be called when all values are written."""
        np.add.at(self.values, self._inbox, self._exchange.send(self._outbox))
        self.matrix.assemble()

    def _global(self, numbers: Array) -> Array:
        result = numbers.astype(np.int64) + self._first_column
        foreign = numbers >= self._width
        result[foreign] = self._space.foreign[numbers[foreign] - self._width]
        return result

    def _send_foreign(self, bands: list[Band], ranges: Array) -> tuple[Array, Array]:
        """A Hessian's entries in other ranks' rows. Returns the rows and columns that arrive."""
        rows, columns = [_NOTHING], [_NOTHING]
        for band in bands:
            if band.rows.last() >= self._height:
                table = band.rows.positions()
                band._foreign = (table >= self._height) & (band.columns != FIXED)
                rows.append(table[band._foreign])
                columns.append(band.columns[band._foreign])
                band.columns = np.where(band._foreign, FIXED, band.columns)
                band.rows = Listed(np.where(table >= self._height, FIXED, table))
        away = self._space.foreign[np.concatenate(rows) - self._height].astype(np.int64)
        self._outgoing = len(away)
        self._exchange = self.keep(Exchange(self._comm, owners(ranges, away)))
        arrived = self._exchange.send(away) - ranges[self._comm.rank]
        return arrived, self._exchange.send(self._global(np.concatenate(columns)))

    def _count(self, bands: list[Band]) -> tuple[Array, Array]:
        """Each row's length, and whether it must be sorted. The last entries stand for FIXED."""
        counts = np.zeros(self._height + 1, dtype=PETSc.IntType)
        latest = np.full(self._height + 1, FIXED, dtype=PETSc.IntType)
        irregular = np.zeros(self._height + 1, dtype=bool)
        slope = self._width / max(self._height, 1)
        for band in sorted(bands, key=lambda band: band.diagonal(slope)):
            rows, columns = band.rows, np.ascontiguousarray(band.columns)
            if not band.distinct:
                rows.write(irregular, True)
                continue
            before = np.ascontiguousarray(rows.read(latest))
            wrong = (columns < before) & (columns != FIXED) | (columns >= self._width)
            if wrong.any():
                irregular[rows.positions()[wrong]] = True
            places = rows.read(counts) + (columns > before)
            rows.write(counts, places)
            rows.write(latest, np.maximum(before, columns))
            band._places = places.astype(np.uint8) if places.max() < _BYTE_VALUES else places
        return counts, irregular

    def _loosen(self, band: Band, irregular: Array) -> tuple[Array, Array]:
        """The local rows and global columns of the entries in rows that must be sorted."""
        marked = band.rows.read(irregular)
        if not marked.any():
            return _NOTHING, _NOTHING
        band._loose = marked & (band.columns != FIXED)
        return band.rows.positions()[band._loose], self._global(band.columns[band._loose])

    def _patterns(
        self, counts: Array, rows: Array, columns: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
        """Row starts and columns of the diagonal block and of the other, and each entry's slot."""
        local = columns - self._first_column
        inside = (local >= 0) & (local < self._width)
        slots = np.empty(len(rows), dtype=np.intp)
        near, slots[inside] = _pattern(counts, rows[inside], local[inside])
        if self._comm.size == 1:
            return near, (_NOTHING, _NOTHING), slots
        far, outer = _pattern(np.zeros_like(counts), rows[~inside], columns[~inside])
        slots[~inside] = outer + len(near[1])
        return near, far, slots

    def _assign(
        self, bands: list[Band], near: tuple[Array, Array], sorted_slots: list[Array], outbox: int
    ) -> None:
        starts, columns = near
        for band, found in zip(bands, sorted_slots, strict=True):
            if band.distinct:
                slots = np.add(band.rows.read(starts) - 1, band._places)
                del band._places
            else:
                slots = np.full(band.columns.shape, _DISCARD)
            if band.distinct and band._loose is None and band.columns.min() != FIXED:
                band.slots = access(slots)
                band.slots.write(columns, band.columns)
                if band._foreign is None:
                    continue
            elif band.distinct:
                counted = band.columns != FIXED
                if band._loose is not None:
                    counted &= ~band._loose
                columns[slots[counted]] = band.columns[counted]
                slots[~counted] = _DISCARD
            if band._loose is not None:
                slots[band._loose] = found
            if band._foreign is not None:
                count = np.count_nonzero(band._foreign)
                slots[band._foreign] = np.arange(outbox, outbox + count)
                outbox += count
            band.slots = access(slots)

    def _create(self, height: int, near: tuple[Array, Array], far: tuple[Array, Array]) -> None:
        sizes = (self._height, height), (self._width, int(self._space.layout.ranges[-1]))
        diagonal, other, _ = np.split(self.values, np.cumsum([len(near[1]), len(far[1])]))
        blocks = (*near, diagonal) if self._comm.size == 1 else ((*near, diagonal), (*far, other))
        self.matrix.createAIJWithArrays(sizes, blocks, comm=self._comm)
        mark_private(self.matrix)
        # Copies inherit this, and may need a diagonal that is not stored here.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)


def _pattern(counts: Array, rows: Array, columns: Array) -> tuple[tuple[Array, Array], Array]:
    """Row starts and columns, and these entries' slots. `counts` is zero in their rows."""
    width = int(columns.max(initial=0)) + 1
    keys, inverse = distinct(rows.astype(np.int64) * width + columns)
    rows, columns = np.divmod(keys, width)
    firsts = np.flatnonzero(np.diff(rows, prepend=-1))
    lengths = np.diff(firsts, append=len(rows))
    counts[rows[firsts]] = lengths
    starts = np.zeros(len(counts) + 1, dtype=PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    slots = starts[rows] + np.arange(len(rows)) - np.repeat(firsts, lengths)
    stored = np.empty(starts[-1], dtype=PETSc.IntType)
    stored[slots] = columns
    return (starts, stored), slots[inverse]
