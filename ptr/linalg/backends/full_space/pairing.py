"""Which rows are a PDE, and which variable each of them determines."""

from dataclasses import dataclass

import numpy as np

from ptr.model.nlp import Nlp
from ptr.runtime.entries import Block, Entries
from ptr.runtime.matrices import distinct
from ptr.runtime.resources import Owner
from ptr.runtime.sparsity import column_lengths, dense_rows, is_long, stored_values
from ptr.runtime.vectors import Array, anywhere, fetch, gather_maxima, maxima, sums

_ROUNDS = 4  # a boundary condition has two or three entries to try
_DOMINANT = 0.25  # of the sum of a row's sizes: a Laplacian's diagonal has a half
_MOST_ROWS = 0.9  # the others may be boundary conditions


@dataclass(frozen=True)
class Pairing:
    """Attributes:
    rows: This rank's rows of the PDE, and `columns` the global number of each one's state.
    count: The pairs on all ranks.
    equations: The rows on all ranks that might have been paired.
    saddle: Whether some rows lack their own state, as the divergence lacks the pressure.
    """

    rows: Array
    columns: Array
    count: int
    equations: int
    saddle: bool


def pair(nlp: Nlp, entries: Entries, values: Array) -> Pairing:
    """The problem's own pairs, if they put a strong entry on the diagonal. Collective.

    Otherwise each row bids for its largest entry, and the rows with the widest stencils win.
    """
    comm, hints, matrix = nlp.run.comm, nlp.hints, entries.matrix
    heights, sizes = column_lengths(matrix), np.abs(values[: len(entries.rows)])
    rows = ~dense_rows(matrix) if hints.rows is None else hints.rows.copy()
    if hints.equations is not None:
        rows &= hints.equations
    free = (heights > 1) & ~is_long(comm, heights) if hints.states is None else hints.states.copy()
    equations = int(sums(comm, [np.count_nonzero(rows)])[0])
    sizes *= rows[entries.rows] & entries.extended(free)[entries.columns]
    totals = np.bincount(entries.rows, sizes, len(rows))
    if hints.pairs is not None:
        partners, count = np.full(len(rows), -1), int(sums(comm, [len(hints.pairs[0])])[0])
        partners[hints.pairs[0]] = hints.pairs[1]
        diagonal = sizes * (entries.columns == partners[entries.rows])
        strong = np.bincount(entries.rows, diagonal, len(rows)) > _DOMINANT * totals
        if hints.preconditioner is not None or sums(comm, [strong.sum()])[0] > _MOST_ROWS * count:
            return Pairing(hints.pairs[0], entries.names[hints.pairs[1]], count, count, False)
    widths = _stencil_widths(nlp, entries, sizes > 0)
    merits = widths + sizes / np.where(totals > 0, 2 * totals, 1.0)[entries.rows]
    partners = _auction(entries, np.where(sizes > 0, merits, 0.0), free)
    direct = sums(comm, [np.count_nonzero(partners >= 0), np.count_nonzero(free)])
    left = equations - direct[0]  # without a declaration, the other variables may be controls
    if left and direct[1] and (hints.states is not None or left == direct[1]):
        partners = np.maximum(partners, _indirect(entries, sizes, partners, free))
    paired = np.flatnonzero(partners >= 0)
    paired = paired[np.argsort(partners[paired], kind="stable")]
    count = int(sums(comm, [len(paired)])[0])
    return Pairing(paired, partners[paired], count, equations, bool(count > direct[0]))


def _stencil_widths(nlp: Nlp, entries: Entries, used: Array) -> Array:
    """For each entry, how many in its row belong to the same declared field."""
    groups, hints = entries.rows, nlp.hints
    if hints.states is not None and hints.fields is not None:
        fields = entries.extended(hints.fields)[entries.columns] + 1
        count = int(maxima(nlp.run.comm, [fields.max(initial=0)])[0]) + 1
        groups = distinct(groups.astype(np.int64) * count + fields)[1]
    return np.asarray(np.bincount(groups, used)[groups])


def _auction(entries: Entries, merits: Array, free: Array) -> Array:
    """Each row's global column, or -1. The columns that were taken cease to be `free`."""
    matrix, at = entries.matrix, np.flatnonzero(merits)
    first, partners = matrix.getOwnershipRange()[0], np.full(matrix.getLocalSize()[0], -1)
    with Owner() as owner:
        work = owner.keep(matrix.createVecRight())
        for _ in range(_ROUNDS):
            if not anywhere(work.getComm().tompi4py(), len(at) > 0):
                break
            best, choice = np.zeros(len(partners)), np.full(len(partners), -1)
            np.maximum.at(best, entries.rows[at], merits[at])
            top = at[merits[at] == best[entries.rows[at]]]
            np.maximum.at(choice, entries.rows[top], entries.names[entries.columns[top]])
            rows = np.flatnonzero(choice >= 0)
            for bids in (best, first + np.arange(len(partners), dtype=float)):  # and then the ties
                taken = gather_maxima(work, choice[rows], bids[rows]) >= 0
                rows = rows[fetch(work, choice[rows]) == bids[rows]]
            partners[rows] = choice[rows]
            free &= ~taken
            at = at[(partners[entries.rows[at]] < 0) & entries.extended(free)[entries.columns[at]]]
    return partners


def _indirect(entries: Entries, sizes: Array, partners: Array, free: Array) -> Array:
    """Pairs the rows that are left by the pattern of their Schur complement, as Div Grad is one."""
    matrix, paired = entries.matrix, partners >= 0
    every, (height, width) = np.arange(len(partners)), matrix.getSizes()
    with Owner() as owner:
        work, first = owner.keep(matrix.createVecRight()), matrix.getOwnershipRange()[0]
        rows = gather_maxima(work, partners[paired], first + every[paired]).clip(-1).astype(int)
        others = np.where(entries.extended(free), entries.names, -1)
        left = Block(entries, np.where(paired, -1, every), entries.extended(rows), (height, height))
        right = Block(entries, np.where(paired, every, -1), others, (height, width))
        factors = [owner.keep(block).load(np.append(sizes, 0.0)) for block in (left, right)]
        product = owner.keep(factors[0].matMult(factors[1]))
        return _auction(Entries(product), stored_values(product), free)
