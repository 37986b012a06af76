"""Partitioned quasi-Newton updates (Griewank and Toint; Sartenaer, section 5).

Each nonlinear element of a model has a small matrix that approximates its own Hessian. The
multipliers only weigh those matrices at assembly, so a change of multipliers loses nothing.
Below, vectors have shape (k, elements) and matrices (k, k, elements).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import prod
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.modelling.access import cut
from ptr.modelling.calculus.kernels import Kernel, Pair
from ptr.modelling.compiled import CompiledModel
from ptr.modelling.evaluation import Chunk
from ptr.modelling.splitting.layout import FIXED
from ptr.modelling.translation import Term
from ptr.runtime.errors import InputError
from ptr.runtime.indices import check_count
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, Array, comm_of, transfer

Update = Callable[[Array, Array, Array, Array], None]
_MATRICES = "partitioned_matrices"
_GRADIENT_ERROR = 100 * EPSILON  # of a difference of two gradients
_SMALLEST_COSINE = 1e-6  # between the two vectors whose product is a denominator


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ie,ie->e", left, right)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ije,je->ie", matrices, vectors)


def _safe(vector: Array, step: Array) -> Array:
    lengths = np.sqrt(_dot(vector, vector) * _dot(step, step))
    return (abs(_dot(vector, step)) > _SMALLEST_COSINE * lengths) & (lengths > 0)


def _add_rank_one(matrices: Array, vector: Array, denominator: Array, where: Array) -> None:
    np.add(matrices, vector[:, None] * vector / denominator, out=matrices, where=where)


def _sr1(matrices: Array, step: Array, change: Array, where: Array) -> None:
    residual = change - _times(matrices, step)
    _add_rank_one(matrices, residual, _dot(residual, step), where & _safe(residual, step))


def _bfgs(matrices: Array, step: Array, change: Array, where: Array) -> None:
    """BFGS keeps a convex or concave element definite. One that proves neither takes SR1."""
    curvature, safe = _dot(change, step), where & _safe(change, step)
    fresh = safe & ~matrices.any(axis=(0, 1))
    for k in range(len(step)):
        np.copyto(matrices[k, k], _dot(change, change) / curvature, where=fresh)
    product = _times(matrices, step)
    predicted = _dot(product, step)
    definite = safe & _safe(product, step) & (np.sign(curvature) == np.sign(predicted))
    _add_rank_one(matrices, change, curvature, definite)
    _add_rank_one(matrices, product, -predicted, definite)
    _sr1(matrices, step, change, where & ~definite)


@dataclass(eq=False)
class _Elements:
    """One element function over one chunk.

    Attributes:
        numbers: A table of each element's place among all of this function's, on any rank.
        offset: Where this function's matrices begin in the saved vector.
    """

    term: Term
    chunk: Chunk
    kernel: Kernel
    numbers: Array
    offset: int

    def __post_init__(self) -> None:
        order = len(self.kernel.varying)
        self.matrices = np.zeros((order, order, prod(self.chunk.shape)))

    def pairs(self) -> Iterator[tuple[Pair, Array]]:
        for (i, row), (j, column) in combinations_with_replacement(
            enumerate(self.kernel.varying), 2
        ):
            yield (row, column), self.matrices[i, j].reshape(self.chunk.shape)

    def arguments(self, array: Array) -> Array:
        return self._stack([self.chunk.leaves[k].read(array) for k in self.kernel.varying])

    def gradients(self, values: Array) -> Array:
        return self._stack(self.chunk.run(self.kernel.varying_slopes, values))

    def positions(self, order: int, offset: int) -> Array:
        """In a vector that holds matrices of this order for all elements, from an offset on."""
        return (offset + order**2 * self._stack([self.numbers]) + np.c_[: order**2]).ravel()

    def _stack(self, tables: list[Any]) -> Array:
        return np.stack([np.broadcast_to(table, self.chunk.shape).ravel() for table in tables])


class Partitioned(Owner):
    """The matrices start at zero. Every method is collective."""

    def __init__(self, problem: CompiledModel, update: Update) -> None:
        evaluation, self._hessian = problem.elements()
        self._space, self._update, self._comm = evaluation.workspace, update, comm_of(problem.start)
        self._evaluation = evaluation
        self._groups: list[_Elements] = []
        self._size = 0
        for share, chunks in evaluation.shares.items():
            for kernel in share.term.kernel.nonlinear_parts:
                numbers, count = share.places()
                self._groups += [
                    _Elements(share.term, chunk, kernel, cut(numbers, chunk.span), self._size)
                    for chunk in chunks
                ]
                self._size += count * len(kernel.varying) ** 2
        # An element's matrix is full even where its Hessian is not, as in x * y.
        pairs: dict[Chunk, set[Pair]] = {}
        for group in self._groups:
            pairs.setdefault(group.chunk, set()).update(pair for pair, _ in group.pairs())
        if self._comm.allreduce(sum(bool(pairs[c] - set(c.kernel.curvatures)) for c in pairs)):
            self._hessian.lay_out(pairs)
        self._point = self.new_vector(problem.start)
        self._previous: Array | None = None  # the workspace's values at that point
        self._saved: dict[str, PETSc.Vec] = {}

    def hessian(
        self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, matrix: PETSc.Mat
    ) -> PETSc.Mat | None:
        """Learns from the step to `x`, if there was one, and fills the problem's Hessian."""
        if self._previous is None or not x.equal(self._point):
            self._space.load(x)
            if self._previous is not None:
                for group in self._groups:
                    self._learn(group, self._previous, self._space.values)
            x.copy(self._point)
            self._previous = self._space.values.copy()
        multipliers = self._evaluation.multipliers(y)
        entries = (
            (group.chunk, pair, group.chunk.weight(sigma, multipliers) * entry)
            for group in self._groups
            for pair, entry in group.pairs()
        )
        return self._hessian.assemble(entries, sigma, multipliers, matrix)

    @np.errstate(all="ignore")
    def _learn(self, group: _Elements, before: Array, after: Array) -> None:
        step = group.arguments(after) - group.arguments(before)
        free = group.arguments(self._space.numbers) != FIXED
        old, new = (np.where(free, group.gradients(values), 0.0) for values in (before, after))
        residual = new - old - _times(group.matrices, step)
        # False for NaN too. A residual within the gradients' rounding error teaches nothing.
        informative = _dot(residual, residual) > _GRADIENT_ERROR**2 * _dot(new, new)
        self._update(group.matrices, step, new - old, informative)

    def vectors(self) -> dict[str, PETSc.Vec]:
        """The whole state, in an order that no rank count changes. This object owns the vectors."""
        if not self._saved:
            check_count(self._size + 1, "entries of element matrices")
            matrices = self.keep(PETSc.Vec().createMPI(self._size + 1, comm=self._comm))
            self._saved = {"partitioned_point": self._point, _MATRICES: matrices}
        started = [float(self._previous is not None)]
        values = np.concatenate([*(group.matrices.ravel() for group in self._groups), started])
        transfer(values, self._positions(), self._saved[_MATRICES], store=True)
        return dict(self._saved)

    def restore(self, load: Callable[[str, PETSc.Vec], object]) -> None:
        """`load(name, vector)` fills a vector with what `vectors` gave under that name."""
        for name, vector in self.vectors().items():
            load(name, vector)
        positions = self._positions()
        values = np.empty(len(positions))
        transfer(values, positions, self._saved[_MATRICES], store=False)
        for group in self._groups:
            own, values = np.split(values, [group.matrices.size])
            group.matrices[...] = own.reshape(group.matrices.shape)
        self._resume(started=values[-1])

    def restore_version_1(self, load: Callable[[str, PETSc.Vec], object]) -> None:
        """As `restore`. A stored matrix is added to that of an element with all its arguments."""
        from ptr.hessians.element_migration import stored_elements  # SymPy is slow to import

        load("partitioned_point", self._point)
        size, found = 0, []
        for share in self._evaluation.shares:
            for arguments in stored_elements(share.term):
                own = [group for group in self._groups if group.term is share.term]
                fitting = [one for one in own if set(arguments) <= set(one.kernel.varying)]
                home = min(
                    (one.kernel for one in fitting), key=lambda k: len(k.varying), default=None
                )
                found += [(one, arguments, size) for one in fitting if one.kernel is home]
                size += share.term.rows.size * len(arguments) ** 2
        places = [group.positions(len(arguments), offset) for group, arguments, offset in found]
        values = np.empty(sum(map(len, places)) + 1)
        with Owner() as owner:
            load(_MATRICES, stored := owner.keep(PETSc.Vec().createMPI(size + 1, comm=self._comm)))
            transfer(values, np.concatenate([*places, [size]]), stored, store=False)
        for (group, arguments, _), where in zip(found, places, strict=True):
            own_values, values = np.split(values, [len(where)])
            at = np.searchsorted(group.kernel.varying, arguments)
            group.matrices[np.ix_(at, at)] += own_values.reshape(len(at), len(at), -1)
        self._resume(started=values[-1])

    def _resume(self, *, started: float) -> None:
        self._space.load(self._point)
        self._previous = self._space.values.copy() if started else None

    def _positions(self) -> Array:
        """The last entry says whether there has been a first point."""
        places = (group.positions(len(group.matrices), group.offset) for group in self._groups)
        return np.concatenate([*places, [self._size]])


def partitioned(problem: Problem, kind: str) -> Partitioned:
    """Collective. `problem.hessian_matrix` stays the same object, but its pattern may grow."""
    updates = {"sr1": _sr1, "bfgs": _bfgs}
    if kind not in updates:
        raise InputError(f"a partitioned update is 'sr1' or 'bfgs': got {kind!r}")
    if not isinstance(problem, CompiledModel):
        raise InputError("partitioned updates need element functions, which only a ptr.Model has")
    return Partitioned(problem, updates[kind])
