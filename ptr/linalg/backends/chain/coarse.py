"""The system that couples the ranks: the sum of their Schur complements on the separators.

Every rank holds it, at a size in proportion to the number of ranks. It is itself a chain with a
border, so its bulk is eliminated in the same way. The rest is dense, and is pivoted.
"""

import numpy as np

from ptr.linalg.backends.chain.elimination import Elimination
from ptr.linalg.backends.chain.structure import positions
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import EPSILON, Array, sums

_LARGEST_DENSE = 120  # its eigenvalues then take no longer than a sparse factorisation's overhead
_EQUILIBRATIONS = 3  # each halves the exponents' spread
_ZERO_EIGENVALUE = 100 * EPSILON  # of an equilibrated matrix


class Coarse(Owner):
    """Every call is collective.

    Attributes:
        negative, zero: Its eigenvalues of those kinds, after `factor`.
    """

    def __init__(self, run: Run, names: Array, rows: Array, last: Array) -> None:
        """Takes this rank's separators: global numbers, which are rows, and which need pivoting."""
        self._comm = comm = run.comm
        parts = comm.allgather((names, rows, last))
        every, numbers = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
        self._counts = np.array([len(part[0]) for part in parts])
        key, is_row, dense = np.zeros((3, len(every)))
        holders, latest = np.repeat(np.arange(comm.size), self._counts), np.arange(comm.size) + 1.0
        is_row[numbers] = np.concatenate([part[1] for part in parts])
        np.maximum.at(key, numbers, holders)
        np.maximum.at(dense, numbers, np.concatenate([part[2] for part in parts]))
        # A row comes after all the variables of its rank, which the next one usually shares.
        np.maximum.at(latest, holders, (key * (1 - is_row) * (1 - dense))[numbers])
        np.maximum.at(key, numbers, (latest[holders] + 0.5) * is_row[numbers])
        trailing = (dense > 0) | (key > comm.size - 1) | (len(every) <= _LARGEST_DENSE)
        place = positions(key, trailing)
        places = np.split(place[numbers], np.cumsum(self._counts)[:-1])
        self._mine, self._upper = places[comm.rank], np.triu_indices(len(names))
        pairs = [[own[side] for side in np.triu_indices(len(own))] for own in places]
        one, other = (np.concatenate(side) for side in zip(*pairs, strict=True))
        self._rows = is_row[trailing] > 0
        signs = 1 - 2 * is_row[trailing]
        self._bulk = self.keep(Elimination(run, len(every), signs, [(one, other)]))

    def factor(self, schur: Array, least: float) -> bool:
        """Tells whether it succeeded. A row whose entries are below `least` counts as zero."""
        counts, bulk = self._counts * (self._counts + 1) // 2, self._bulk
        entries = np.empty(counts.sum())
        self._comm.Allgatherv(schur[self._upper], (entries, counts))
        if not np.isfinite(entries).all():
            return False
        bulk.values[:] = np.bincount(bulk.slots[0], entries, len(bulk.values))
        if bulk.leading:
            bulk.factor()
            matrix, pivots = bulk.schur, bulk.pivots
        else:
            matrix, pivots = np.zeros((len(self._rows),) * 2), np.zeros(0)
            matrix[np.triu_indices(len(matrix))] = bulk.values
            matrix += np.triu(matrix, 1).T
        if not np.isfinite(matrix).all():
            return False
        self._decompose(matrix, least)
        self.negative += int(np.count_nonzero(pivots < 0))
        self.zero += int(np.count_nonzero(np.abs(pivots) <= least))
        return True

    def _decompose(self, matrix: Array, least: float) -> None:
        scale = np.ones(len(matrix))
        for _ in range(_EQUILIBRATIONS):
            scale /= np.sqrt(
                np.abs(matrix * scale * scale[:, None]).max(axis=1, initial=0.0).clip(least)
            )
        scale[np.abs(matrix).max(axis=1, initial=0.0) <= least] = 0.0
        values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
        regular = np.abs(values) > _ZERO_EIGENVALUE
        self.negative, self.zero = int((values[regular] < 0).sum()), int((~regular).sum())
        self._vectors, self._values = scale[:, None] * vectors[:, regular], values[regular]

    def solve(self, mine: Array) -> Array:
        """Takes this rank's share of the right-hand side, and returns its part of the solution."""
        bulk = self._bulk
        if not len(bulk.right_side):
            return mine
        bulk.right_side[:] = sums(self._comm, np.bincount(self._mine, mine, len(bulk.right_side)))
        reduced = bulk.condense() if bulk.leading else bulk.right_side
        solution = self._vectors @ (reduced @ self._vectors / self._values)
        return np.asarray((bulk.complete(solution) if bulk.leading else solution)[self._mine])
