"""Which rank has each variable and row, and in which order: their graph is cut as a mesh is."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ptr.modelling.scalars.folding import Folded, entries
from ptr.modelling.splitting.layout import owners
from ptr.modelling.splitting.meshes import graph_parts
from ptr.runtime.vectors import Array

# A node with so many neighbours, such as a final time or a budget, would bring all others together.
_HUB_FACTOR, _FEWEST_AT_HUB = 10, 40  # times the mean number, and in all


class Order(NamedTuple):
    """Attributes:
    numbers: Each item's place in the solver's order.
    ranges: Each rank's first place, and the total.
    """

    numbers: Array
    ranges: Array

    def ranks(self, items: Array) -> Array:
        return owners(self.ranges, self.numbers[items])

    def own(self, rank: int) -> Array:
        """A rank's items, in its order."""
        first, last = self.ranges[rank : rank + 2]
        mine = np.flatnonzero((first <= self.numbers) & (self.numbers < last))
        found = np.empty(len(mine), dtype=np.intp)
        found[self.numbers[mine] - first] = mine
        return found


def leading_inputs(folded: Folded, nodes: Array) -> Array:
    """One of the variables of each node, with which it goes if no row decides that."""
    return np.asarray(folded.lists.take(folded.firsts[nodes], mode="clip"))


def place(comm: MPI.Intracomm, folded: Folded) -> tuple[Order, Order]:
    """The orders of the variables and of the rows. Collective."""
    variables, rows, auxiliary = folded.graph.inputs, folded.rows, len(folded.levels)
    parts = graph_parts(comm, _edges(folded), variables + rows)
    places = np.empty(variables + rows, dtype=np.intp)
    places[np.concatenate(parts)] = 2 * np.arange(variables + rows)
    ends = 2 * np.cumsum([0, *map(len, parts)])
    if auxiliary:  # a definition follows its variable, which is set from it
        places[-auxiliary:] = places[variables - auxiliary : variables] + 1
    return _order(places[:variables], ends), _order(places[variables:], ends)


def _order(places: Array, ends: Array) -> Order:
    before = np.r_[0, np.cumsum(np.bincount(places, minlength=ends[-1]))]
    return Order(before[places], before[ends])


def _edges(folded: Folded) -> tuple[Array, Array]:
    """Rows, numbered after the variables, join their variables. So do the objective's elements."""
    rows, nodes, _ = folded.addends()
    centres = np.where(
        rows < folded.rows, rows + folded.graph.inputs, leading_inputs(folded, nodes)
    )
    addends, places = entries(folded.firsts, nodes)
    one, other = centres[addends], folded.lists[places]
    one, other = one[one != other], other[one != other]
    degrees = np.bincount(np.r_[one, other], minlength=folded.graph.inputs + folded.rows)
    mean = 2 * len(one) / max(np.count_nonzero(degrees), 1)
    hubs = degrees > max(_FEWEST_AT_HUB, _HUB_FACTOR * mean)
    kept = ~(hubs[one] | hubs[other])
    return one[kept].astype(np.int64), other[kept].astype(np.int64)
