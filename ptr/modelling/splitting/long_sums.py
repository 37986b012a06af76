"""Rows that sum over many variables. Every rank adds up its own, and sends only the total."""

import numpy as np

from ptr.modelling.declarations import Constraint
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.rows import Rows, Share
from ptr.modelling.translation import Term
from ptr.runtime.vectors import Array, sums

_MOST_ROWS = 64  # in such a constraint: every rank sends a total for each
_FEWEST_ADDENDS = 1000  # in a row: fewer are quicker to fetch


class LongSums:
    """A rank's shares of them are numbered after its own rows. All but `share` is collective.

    Attributes:
        rows: Their global numbers.
        first: The local number of the first share.
    """

    def __init__(self, layout: Layout, rows: Rows) -> None:
        comm, start = layout.comm, rows.ranges[layout.comm.rank]
        self._layout, self._parts, self.first, self.rows = (
            layout,
            rows.parts,
            rows.size,
            np.arange(0),
        )
        self._numbers: dict[Constraint, Array] = {}
        for constraint, part in rows.parts.items():
            if any(self._is_long(constraint, term) for term in constraint.terms):
                names = part.gathered(comm, part.numbers + start).astype(np.intp)
                numbers = rows.size + len(self.rows) + np.arange(names.size)
                self._numbers[constraint] = numbers.reshape(names.shape)
                self.rows = np.r_[self.rows, names.ravel()]
        self._own = (start <= self.rows) & (self.rows < start + rows.size)
        self._places = self.rows[self._own] - start

    def _is_long(self, constraint: Constraint, term: Term) -> bool:
        few = self._layout.comm.size > 1 and constraint.body.size <= _MOST_ROWS
        return few and term.rows.size >= _FEWEST_ADDENDS * constraint.body.size

    def share(self, constraint: Constraint, term: Term) -> Share:
        if not self._is_long(constraint, term):
            return self._parts[constraint].share(term)
        at = self._layout.partition.points(term)
        return Share(term, at, term.rows.on(at).take(self._numbers[constraint]))

    def totals(self, local: Array) -> Array:
        """Zeros in which to add up all rows, for `collect`."""
        local.fill(0.0)
        return np.zeros(len(local) + len(self.rows)) if self._numbers else local

    def collect(self, totals: Array, local: Array) -> None:
        if self._numbers:
            local[:] = totals[: self.first]
            local[self._places] += sums(self._layout.comm, totals[self.first :])[self._own]

    def extended(self, local: Array) -> Array:
        """This rank's multipliers, and then those of the long sums."""
        if not self._numbers:
            return local
        values = np.zeros(len(self.rows))
        values[self._own] = local[self._places]
        return np.concatenate([local, sums(self._layout.comm, values)])
