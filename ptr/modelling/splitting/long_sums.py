"""Rows that sum over many variables. Every rank adds up its own, and sends only the total."""

import numpy as np

from ptr.modelling.declarations import Constraint
from ptr.modelling.exchange import Exchange
from ptr.modelling.splitting.layout import Layout, owners
from ptr.modelling.splitting.rows import Rows, Share
from ptr.modelling.translation import Term
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array

_MOST_ROWS = 64  # in such a constraint: every rank sends a total for each
_FEWEST_ADDENDS = 1000  # in a row: fewer are quicker to fetch


class LongSums(Owner):
    """Other ranks' rows are numbered after this rank's. Every call but `share` is collective.

    Attributes:
        foreign: The global numbers of those rows.
    """

    def __init__(self, layout: Layout, rows: Rows) -> None:
        comm, first = layout.comm, rows.ranges[layout.comm.rank]
        self._layout, self._rows, self.foreign = layout, rows, np.arange(0)
        self._numbers: dict[Constraint, Array] = {}
        for constraint, part in rows.parts.items():
            if any(self._is_long(constraint, term) for term in constraint.terms):
                names = part.gathered(comm, part.numbers + first).astype(np.intp)
                away, numbers = (names < first) | (names >= first + rows.size), names - first
                numbers[away] = rows.size + len(self.foreign) + np.arange(np.count_nonzero(away))
                self._numbers[constraint], self.foreign = numbers, np.r_[self.foreign, names[away]]
        if self._numbers:
            self._exchange = self.keep(Exchange(comm, owners(rows.ranges, self.foreign)))
            self._asked = self._exchange.send(self.foreign) - first

    def _is_long(self, constraint: Constraint, term: Term) -> bool:
        few = self._layout.comm.size > 1 and constraint.body.size <= _MOST_ROWS
        return few and term.rows.size >= _FEWEST_ADDENDS * constraint.body.size

    def share(self, constraint: Constraint, term: Term) -> Share:
        if not self._is_long(constraint, term):
            return self._rows.parts[constraint].share(term)
        at = self._layout.partition.points(term)
        return Share(term, at, term.rows.on(at).take(self._numbers[constraint]))

    def totals(self, local: Array) -> Array:
        """Zeros in which to add up all rows, for `collect`."""
        local.fill(0.0)
        return np.zeros(len(local) + len(self.foreign)) if self._numbers else local

    def collect(self, totals: Array, local: Array) -> None:
        if self._numbers:
            local[:] = totals[: len(local)]
            np.add.at(local, self._asked, self._exchange.send(totals[len(local) :]))

    def extended(self, local: Array) -> Array:
        """This rank's multipliers, and then those of the other ranks' rows."""
        return np.r_[local, self._exchange.reply(local[self._asked])] if self._numbers else local
