"""Choosing a basis among the Jacobian's columns, which MA28 does for Lalee, Nocedal and Plantenga.

PETSc has no LU for rectangular matrices. This one runs on one rank, hence the size limit.
"""

import heapq

import numpy as np
from petsc4py import PETSc

from ptr.runtime.errors import InputError
from ptr.runtime.matrices import local_entries
from ptr.runtime.vectors import Array, comm_of

LARGEST = 500_000  # entries: elimination in Python takes seconds at this size
_THRESHOLD = 0.5  # of a row's largest entry: strict, as the basis must stay well conditioned
_NEGLIGIBLE = 1e-12  # of a row's first size: what cancellation leaves of a dependent row


def choose_basis(jacobian: PETSc.Mat) -> Array | None:
    """The global pivot column of each of this rank's rows, or None if the rank is deficient."""
    comm, (first, last) = comm_of(jacobian), jacobian.getOwnershipRange()
    rows, columns, values = local_entries(jacobian)
    if comm.allreduce(len(values)) > LARGEST:
        raise InputError(
            f"a basis is chosen only for Jacobians of up to {LARGEST} entries: declare the"
            " problem's states, or use method 'sqp' with its default null space"
        )
    parts, pivots = comm.gather((rows + first, columns, values)), None
    if parts is not None:
        whole = (np.concatenate(part) for part in zip(*parts, strict=True))
        pivots = _eliminate(*jacobian.getSize(), *whole)
    pivots = comm.bcast(pivots)
    return None if pivots is None else np.array(pivots[first:last], dtype=PETSc.IntType)


def _eliminate(m: int, n: int, *entries: Array) -> list[int] | None:
    """Markowitz's rule: the shortest row, and its emptiest column among the large entries."""
    rows: list[dict[int, float]] = [{} for _ in range(m)]
    columns: list[set[int]] = [set() for _ in range(n)]
    for i, j, value in zip(*(part.tolist() for part in entries), strict=True):
        if value:
            rows[i][j] = value
            columns[j].add(i)
    sizes = [max(map(abs, row.values()), default=0.0) for row in rows]
    waiting = sorted((len(row), i) for i, row in enumerate(rows))
    pivots = [-1] * m
    while waiting:
        length, i = heapq.heappop(waiting)
        row = rows[i]
        if pivots[i] >= 0 or length != len(row):
            continue
        largest = max(map(abs, row.values()), default=0.0)
        if largest <= _NEGLIGIBLE * sizes[i]:
            return None
        large = (j for j, value in row.items() if abs(value) >= _THRESHOLD * largest)
        pivots[i] = pivot = min(large, key=lambda j: (len(columns[j]), -abs(row[j])))
        for j in row:
            columns[j].discard(i)
        value = row.pop(pivot)
        for k in columns[pivot]:
            other = rows[k]
            factor = other.pop(pivot) / value
            for j, entry in row.items():
                other[j] = other.get(j, 0.0) - factor * entry
                columns[j].add(k)
            heapq.heappush(waiting, (len(other), k))
    return pivots
