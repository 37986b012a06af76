"""Carrying vectors and matrices to a layout without fixed variables and with slacks."""

import numpy as np
from petsc4py import PETSc

from ptr.runtime.matrices import Pattern, has_entries, is_assembled, pattern_key, shell
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import Reassembly, aij_parts
from ptr.runtime.sparsity import split_pattern, stored_values
from ptr.runtime.vectors import Array, comm_of, fetch, plain


class Embedding(Owner):
    """Each rank's new variables are its free old ones, then one slack for each of `slack_rows`."""

    def __init__(self, old: PETSc.Vec, rows: PETSc.Vec, free: Array, slack_rows: Array) -> None:
        self.free, self.slack_rows = free, slack_rows
        self.kept, self.slacks = slice(len(free)), slice(len(free), None)
        size = len(free) + len(slack_rows)
        self.new = self.keep(plain((size, None), comm_of(old)))
        self._rows, self._first = rows, self.new.getOwnershipRange()[0]
        self._numbers = self.new_vector(old)
        self._numbers.set(-1)
        self._numbers.array[free] = self._first + np.arange(len(free))
        self._input, self._output = self.new_vector(old), self.new_vector(old)
        self._cache: dict[str, tuple[tuple[int, int], Array, Pattern]] = {}
        self._sum = self.keep(Reassembly())
        self._shells: dict[str, PETSc.Mat] = {}
        self._wrapped: dict[str, PETSc.Mat] = {}

    def restrict(self, old: PETSc.Vec, new: PETSc.Vec) -> None:
        """The free entries, and zero for the slacks."""
        values = new.array
        values[self.kept], values[self.slacks] = old.array_r[self.free], 0.0

    def extend(self, new: PETSc.Vec, old: PETSc.Vec) -> None:
        """Overwrites the free entries alone."""
        old.array[self.free] = new.array_r[self.kept]

    def jacobian(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """[J_free, -I]."""
        if has_entries(matrix):
            parts = map(self._assembled, ("jacobian", "shares"), aij_parts(matrix))
            return self._sum.of(matrix, *parts)
        self._wrapped["jacobian"] = matrix
        if "jacobian" not in self._shells:
            made = shell(self._rows, self.new, self._jacobian_product, self._transposed_product)
            self._shells["jacobian"] = self.keep(made)
        return self._shells["jacobian"]

    def square(self, name: str, matrix: PETSc.Mat, slack_diagonal: float) -> PETSc.Mat:
        """A symmetric matrix's free block, and a multiple of the identity for the slacks."""
        if is_assembled(matrix):
            return self._assembled(name, matrix, slack_diagonal)
        self._wrapped[name] = matrix

        def product(v: PETSc.Vec, out: PETSc.Vec) -> None:
            self.extend(v, self._input)
            self._wrapped[name].mult(self._input, self._output)
            self.restrict(self._output, out)
            out.array[self.slacks] = slack_diagonal * v.array_r[self.slacks]

        if name not in self._shells:
            self._shells[name] = self.keep(shell(self.new, self.new, product))
        return self._shells[name]

    def _jacobian_product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self.extend(v, self._input)
        self._wrapped["jacobian"].mult(self._input, out)
        out.array[self.slack_rows] -= v.array_r[self.slacks]

    def _transposed_product(self, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self._wrapped["jacobian"].multTranspose(y, self._output)
        self.restrict(self._output, out)
        out.array[self.slacks] = -y.array_r[self.slack_rows]

    def _assembled(self, name: str, matrix: PETSc.Mat, slack_entry: float = -1.0) -> PETSc.Mat:
        key = pattern_key(matrix)
        if name not in self._cache or self._cache[name][0] != key:
            self.release(self._cache[name][2] if name in self._cache else None)
            self._cache[name] = (key, *self._pattern(name, matrix))
        _, sources, pattern = self._cache[name]
        np.take(stored_values(matrix, [slack_entry]), sources, out=pattern.values, mode="wrap")
        pattern.matrix.assemble()
        return pattern.matrix

    def _pattern(self, name: str, matrix: PETSc.Mat) -> tuple[Array, Pattern]:
        """With it, where each of its entries comes from. A slack's is the last one."""
        rows, columns, beside = split_pattern(matrix)
        numbers = np.concatenate([self._numbers.array_r, fetch(self._numbers, beside)])
        numbers = numbers.astype(PETSc.IntType)
        columns, slacks = numbers[columns], len(self.free) + np.arange(len(self.slack_rows))
        height, slack_rows = matrix.getSizes()[0], self.slack_rows
        if name == "shares":
            slacks = slack_rows = slacks[:0]
        elif name != "jacobian":
            height, rows, slack_rows = self.new.getSizes(), numbers[rows] - self._first, slacks
        used = np.flatnonzero((rows >= 0) & (columns >= 0))
        rows = np.concatenate([rows[used], slack_rows])
        columns = np.concatenate([columns[used], self._first + slacks])
        sizes = (height, self.new.getSizes())
        pattern = self.keep(Pattern(comm_of(matrix), sizes, rows, columns))
        sources = np.full(len(pattern.values), -1)
        sources[pattern.slots[: len(used)]] = used
        return sources, pattern
