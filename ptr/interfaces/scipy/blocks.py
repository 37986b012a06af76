"""Derivatives as users give them (dense, sparse or operators), and PETSc matrices made of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.errors import InputError
from ptr.runtime.matrices import Pattern, shell
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.thresholds import DENSIFIED_OPERATOR
from ptr.runtime.vectors import Array, comm_of, gather, scatter

_PATTERNS_KEPT = 3  # the problem holds the first, and the solver the last but one
_IMAGINARY_ROUNDING = 1e3  # units in the last place that a long complex sum may leave behind


@dataclass(frozen=True)
class Entries:
    """A matrix by its entries, with the products of a `LinearOperator`. Repeated entries add up."""

    shape: tuple[int, int]
    rows: Array
    columns: Array
    values: Array

    def matvec(self, v: Array) -> Array:
        return np.bincount(self.rows, self.values * v[self.columns], self.shape[0])

    def rmatvec(self, v: Array) -> Array:
        return np.bincount(self.columns, self.values * v[self.rows], self.shape[1])


@dataclass(frozen=True)
class Block:
    """`weight` times `Entries` or an operator, as the rows of a matrix from `first` on."""

    matrix: Any
    first: int = 0
    weight: float = 1.0


def numbers(value: Any, label: str, size: float = 1.0) -> Array:
    """A real array of our own. A complex value, as from a negative number's root, is NaN.

    An imaginary part is dropped if it is the rounding error of the largest entry, or of `size`,
    which stands for the terms that may have cancelled.
    """
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            largest = np.abs(array.real).max(where=np.isfinite(array), initial=size)
            rounding = _IMAGINARY_ROUNDING * np.finfo(array.dtype).eps * largest
            return np.where(np.abs(array.imag) <= rounding, array.real, np.nan).astype(float)
        if array.dtype.kind != "O" or all(item is not None for item in array.flat):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{label} must be a number or an array of numbers, not {value!r:.80}")


def read_matrix(matrix: Any, shape: tuple[int, int], label: str) -> Any:
    """A copy as `Entries`, or else a large operator as it is."""
    if hasattr(matrix, "matvec"):
        _check_shape(tuple(matrix.shape), shape, label)
        if shape[1] > DENSIFIED_OPERATOR:
            return matrix
        matrix = np.column_stack([np.ravel(matrix.matvec(unit)) for unit in np.eye(shape[1])])
    if hasattr(matrix, "tocsr") and len(matrix.shape) == 2:
        _check_shape(matrix.shape, shape, label)
        matrix = matrix.tocsr()
        rows = np.repeat(np.arange(shape[0]), np.diff(matrix.indptr))
        return Entries(shape, rows, matrix.indices.astype(int), numbers(matrix.data, label))
    dense = numbers(matrix.toarray() if hasattr(matrix, "toarray") else matrix, label)
    if 1 in shape and dense.squeeze().ndim <= 1 and dense.size == shape[0] * shape[1]:
        dense = dense.reshape(shape)
    _check_shape(dense.shape, shape, label)
    rows, columns = np.nonzero(dense)
    return Entries(shape, rows, columns, dense[rows, columns])


def _check_shape(given: tuple[int, ...], wanted: tuple[int, int], label: str) -> None:
    if given != wanted:
        raise InputError(f"{label} must have shape {wanted}, not {given}")


class BlockMatrix(Owner):
    """The distributed sum of blocks that every rank holds.

    It is assembled, on the union of all patterns so far, until some block is an operator.
    """

    def __init__(self, left: PETSc.Vec, right: PETSc.Vec, team: Team) -> None:
        """Collective."""
        self._left, self._right, self._team = left, right, team
        self._comm, self._width = comm_of(left), right.getSize()
        self._range = left.getOwnershipRange()
        self._keys: Array = np.zeros(0, dtype=np.int64)
        self._patterns: list[Pattern] = []
        self._blocks: Sequence[Block] = ()
        self._shell: PETSc.Mat | None = None

    def fill(self, blocks: Sequence[Block]) -> PETSc.Mat:
        """Collective. The matrix is a new one if the pattern has grown."""
        if self._shell is None and all(isinstance(block.matrix, Entries) for block in blocks):
            return self._assemble(blocks)
        self._blocks = blocks
        if self._shell is None:
            self._shell = self.keep(shell(self._left, self._right, self._forward, self._backward))
        self._shell.assemble()
        return self._shell

    def _assemble(self, blocks: Sequence[Block]) -> PETSc.Mat:
        low, high = self._range
        found = [(b.matrix.rows + (b.first - low)) * self._width + b.matrix.columns for b in blocks]
        keys = np.concatenate([self._keys[:0], *found])
        values = np.concatenate([np.zeros(0), *(b.weight * b.matrix.values for b in blocks)])
        if self._comm.size > 1:
            mine = (keys >= 0) & (keys < (high - low) * self._width)
            keys, values = keys[mine], values[mine]
        slots = np.searchsorted(self._keys, keys)
        grown = not self._patterns or bool((np.append(self._keys, -1)[slots] != keys).any())
        if self._comm.allreduce(grown, MPI.LOR) if self._comm.size > 1 else grown:
            self._grow(keys)
            slots = np.searchsorted(self._keys, keys)
        return self._patterns[-1].fill(np.bincount(slots, values, len(self._keys)))

    def _grow(self, keys: Array) -> None:
        self._keys = np.union1d(self._keys, keys)
        sizes = (self._left.getSizes(), self._right.getSizes())
        rows, columns = np.divmod(self._keys, self._width)
        self._patterns.append(self.keep(Pattern(self._comm, sizes, rows, columns)))
        if len(self._patterns) > _PATTERNS_KEPT:
            self.release(self._patterns.pop(1))

    def _forward(self, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        v, total = gather(vector), np.zeros(out.getSize())
        with self._team.together():
            for block in self._blocks:
                part = np.ravel(block.matrix.matvec(v.copy()))
                total[block.first : block.first + len(part)] += block.weight * part
        scatter(total, out)

    def _backward(self, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        if self._left is self._right:  # a Hessian, whose operators need no transpose
            self._forward(vector, out)
            return
        v, total = gather(vector), np.zeros(out.getSize())
        with self._team.together():
            for block in self._blocks:
                part = v[block.first : block.first + block.matrix.shape[0]].copy()
                total += block.weight * np.ravel(block.matrix.rmatvec(part))
        scatter(total, out)
