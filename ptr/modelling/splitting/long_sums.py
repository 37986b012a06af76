"""Rows that sum over many variables. Every rank adds up its own, and sends only the total."""

import numpy as np
from mpi4py import MPI

from ptr.modelling.declarations import Constraint
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.rows import Rows, Share
from ptr.modelling.translation import Term
from ptr.runtime.vectors import Array, sums

MOST_ROWS = 64  # in such a constraint: every rank sends a total for each
FEWEST_ADDENDS = 1000  # in a row: fewer are quicker to fetch


class LongSums:
    """A rank's shares of them are numbered after its own rows. Every method is collective.

    Attributes:
        rows: Their global numbers.
        first: The local number of the first share.
    """

    def __init__(self, comm: MPI.Intracomm, ranges: Array, rows: Array) -> None:
        """`ranges` has each rank's first row, and the total."""
        start, stop = ranges[comm.rank : comm.rank + 2].tolist()
        self._comm, self.rows, self.first = comm, rows, stop - start
        self._own = (start <= rows) & (rows < stop)
        self._places = rows[self._own] - start

    def totals(self, local: Array) -> Array:
        """Zeros in which to add up all rows, for `collect`."""
        local.fill(0.0)
        return np.zeros(len(local) + len(self.rows)) if len(self.rows) else local

    def collect(self, totals: Array, local: Array) -> None:
        if len(self.rows):
            local[:] = totals[: self.first]
            local[self._places] += sums(self._comm, totals[self.first :])[self._own]

    def extended(self, local: Array) -> Array:
        """This rank's multipliers, and then those of the long sums."""
        if not len(self.rows):
            return local
        values = np.zeros(len(self.rows))
        values[self._own] = local[self._places]
        return np.concatenate([local, sums(self._comm, values)])


def row_shares(layout: Layout, rows: Rows) -> tuple[LongSums, list[Share]]:
    """This rank's points of every constraint's terms. Collective."""
    comm, names, shares = layout.comm, np.arange(0), []
    for constraint, part in rows.parts.items():
        long = [_is_long(comm, constraint, term) for term in constraint.terms]
        if any(long):
            found = part.gathered(comm, part.numbers + rows.ranges[comm.rank]).astype(np.intp)
            numbers = rows.size + len(names) + np.arange(found.size).reshape(found.shape)
            names = np.r_[names, found.ravel()]
        for term, shared in zip(constraint.terms, long, strict=True):
            if shared:
                at = layout.partition.points(term)
                shares.append(Share(term, at, term.rows.on(at).take(numbers)))
            else:
                shares.append(part.share(term))
    return LongSums(comm, rows.ranges, names), shares


def _is_long(comm: MPI.Intracomm, constraint: Constraint, term: Term) -> bool:
    few = comm.size > 1 and constraint.body.size <= MOST_ROWS
    return few and term.rows.size >= FEWEST_ADDENDS * constraint.body.size
