"""Making PETSc matrices from arrays and from functions."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime.database import plain_matrices
from ptr.runtime.indices import check_count
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import Reassembly, aij_parts, shared_rows
from ptr.runtime.sparsity import mark_private, pattern_digest
from ptr.runtime.sparsity import pattern_key as pattern_key
from ptr.runtime.vectors import Array, maxima

Product = Callable[[PETSc.Vec, PETSc.Vec], object]
Sizes = tuple[tuple[int, int], tuple[int, int]]


def is_assembled(matrix: PETSc.Mat) -> bool:
    """Whether it is plain AIJ."""
    return matrix.getType() in ("seqaij", "mpiaij")


def has_entries(matrix: PETSc.Mat) -> bool:
    """For a Jacobian that a method sees, which is AIJ, has shared rows, or is a shell."""
    return is_assembled(matrix) or shared_rows(matrix) is not None


def local_entries(matrix: PETSc.Mat) -> tuple[Array, Array, Array]:
    """The local row number, global column and value of each entry in this rank's rows."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1, dtype=PETSc.IntType), np.diff(starts))
    return rows, columns, values


def block_pattern(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """Row starts and local columns of this rank's diagonal block. Far quicker than its entries."""
    block = matrix.getDiagonalBlock()
    starts, columns = block.getRowIJ()
    block.destroy()
    return starts, columns


def stored(matrix: PETSc.Mat) -> int:
    """The entries in this rank's rows."""
    return int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])


class Pattern(Owner):
    """An AIJ matrix of fixed pattern, filled from values in the order of the given entries.

    Attributes:
        values: The matrix's own entries, and `slots` each given entry's place among them.
    """

    @plain_matrices()
    def __init__(self, comm: MPI.Intracomm, sizes: Sizes, rows: Array, columns: Array) -> None:
        """Collective. Rows are local numbers, columns global. Repeated entries add up."""
        (height, _), (own, width) = sizes
        check_count(int(maxima(comm, [len(rows)])[0]), "nonzeros on one rank", "Use more ranks,")
        first, span = comm.exscan(own) or 0, max(width, 1)
        beside = (columns < first) | (columns >= first + own)  # PETSc keeps these in a second block
        keys, self.slots = distinct((beside * height + rows.astype(np.int64)) * span + columns)
        starts = np.searchsorted(keys, np.arange(2 * height + 1, dtype=np.int64) * span)
        near, self.values = starts[height], np.zeros(len(keys))
        keys %= span
        blocks = [
            (ends.astype(PETSc.IntType), numbers.astype(PETSc.IntType), values)
            for ends, numbers, values in (
                (starts[: height + 1], keys[:near] - first, self.values[:near]),
                (starts[height:] - near, keys[near:], self.values[near:]),
            )
        ]
        csr = blocks[0] if comm.size == 1 else tuple(blocks)
        self.matrix = self.keep(
            mark_private(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm))
        )
        # Copies inherit this, and may need a diagonal that is not stored here.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)

    def fill(self, values: Array) -> PETSc.Mat:
        """Collective."""
        self.values[:] = np.bincount(self.slots, values, len(self.values))
        self.matrix.assemble()
        return self.matrix


def distinct(keys: Array) -> tuple[Array, Array]:
    """The sorted keys without repeats, and each one's place. Quick if long runs are in order."""
    order = np.argsort(keys, kind="stable")
    keys, fresh = keys[order], np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=fresh[1:])
    counts = fresh.astype(np.intp)
    counts[:1] = 0
    places = np.empty_like(counts)
    places[order] = np.cumsum(counts, out=counts)
    return keys[fresh], places


class Copy(Owner):
    """A copy of a matrix with entries that keeps its storage while the pattern stays."""

    def __init__(self) -> None:
        self._parts = [self.keep(_AijCopy()), self.keep(_AijCopy())]
        self._sum = self.keep(Reassembly())

    def of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Collective."""
        pairs = zip(self._parts, aij_parts(matrix), strict=False)
        return self._sum.of(matrix, *(copy.of(part) for copy, part in pairs))


class _AijCopy(Owner):
    def __init__(self) -> None:
        self._digest: int | None = None
        self._matrix: PETSc.Mat | None = None

    def of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        digest = pattern_digest(matrix)
        if self._matrix is not None and digest == self._digest:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self.release(self._matrix)
            self._digest, self._matrix = (
                digest,
                self.keep(mark_private(matrix.duplicate(copy=True))),
            )
        return self._matrix


class Scaled(Owner):
    """diag(left) A diag(right), as a copy if A has entries and as a shell if not."""

    def __init__(self, left: PETSc.Vec, right: PETSc.Vec) -> None:
        self._copy = self.keep(Copy())
        self._templates = (left, right)
        self._shell: PETSc.Mat | None = None

    def of(self, matrix: PETSc.Mat, left: PETSc.Vec | None, right: PETSc.Vec | None) -> PETSc.Mat:
        """Collective."""
        if has_entries(matrix):
            copy = self._copy.of(matrix)
            copy.diagonalScale(left, right)
            return copy
        self._matrix, self._scales = matrix, (left, right)
        if self._shell is None:
            self._work = [self.new_vector(template) for template in self._templates]
            self._shell = self.keep(
                shell(
                    *self._templates,
                    lambda v, out: self._apply(self._matrix.mult, 1, v, out),
                    lambda v, out: self._apply(self._matrix.multTranspose, 0, v, out),
                )
            )
        return self._shell

    def _apply(self, product: Product, side: int, v: PETSc.Vec, out: PETSc.Vec) -> None:
        before, after = self._scales[side], self._scales[1 - side]
        if before is not None:
            self._work[side].pointwiseMult(before, v)
        product(v if before is None else self._work[side], out)
        if after is not None:
            out.pointwiseMult(after, out)


class _Products:
    def __init__(self, forward: Product, backward: Product) -> None:
        self._forward, self._backward = forward, backward

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._forward(x, out)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:  # noqa: N802
        self._backward(x, out)


def shell(
    left: PETSc.Vec, right: PETSc.Vec, forward: Product, backward: Product | None = None
) -> PETSc.Mat:
    """The matrix that takes `right`'s layout to `left`'s. Without `backward` it is symmetric."""
    sizes = (left.getSizes(), right.getSizes())
    products = _Products(forward, backward or forward)
    matrix = PETSc.Mat().createPython(sizes, products, comm=right.getComm())
    matrix.setUp()
    return matrix
