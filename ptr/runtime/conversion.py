"""Taking a user's matrix of any type that has entries as AIJ."""

from petsc4py import PETSc

from ptr.runtime.matrices import Copy, is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import shared_rows
from ptr.runtime.sparsity import has_foreign_blocks, pattern_digest, pattern_key
from ptr.runtime.vectors import anywhere, comm_of, sums

# Each begins the names of a family, such as `aijperm`, `aijcusparse` and `densecuda`.
_FAMILIES = ("aij", "baij", "sbaij", "sell", "dense")
_OTHERS = ("is", "hypre", "constantdiagonal", "diagonal")


def is_stored(matrix: PETSc.Mat) -> bool:
    """Whether it has entries, in any format."""
    kind = matrix.getType().removeprefix("seq").removeprefix("mpi")
    if kind == "is":
        return not anywhere(comm_of(matrix), not _has_stored_part(matrix))
    if kind != "nest":
        return kind.startswith(_FAMILIES) or kind in _OTHERS or bool(shared_rows(matrix))
    with Owner() as owner:
        return all(is_stored(block) for block in _nested(matrix, owner).values())


def _has_stored_part(matrix: PETSc.Mat) -> bool:
    """Whether this rank's part of a matrix of type `is` has entries."""
    with Owner() as owner:
        part = owner.keep(matrix.getISLocalMat())
        return not part or is_stored(part)


def _nested(nest: PETSc.Mat, owner: Owner) -> dict[tuple[int, int], PETSc.Mat]:
    down, across = nest.getNestSize()
    places = [(i, j) for i in range(down) for j in range(across)]
    blocks = {place: nest.getNestSubMatrix(*place) for place in places}
    return {place: owner.keep(block) for place, block in blocks.items() if block}


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new AIJ matrix with a stored matrix's entries. Collective."""
    if shared := shared_rows(matrix):
        return shared.gathered()
    if matrix.getType() == "mpiaij":  # a conversion would keep the format of its blocks
        csr, sizes = matrix.getValuesCSR(), matrix.getSizes()
        return PETSc.Mat().createAIJ(sizes, matrix.getBlockSizes(), csr=csr, comm=matrix.getComm())
    if matrix.getType() != "nest":
        return matrix.convert("aij", PETSc.Mat())
    # PETSc's own conversion crashes on a nest within a nest, so it gets AIJ blocks alone.
    with Owner() as owner:
        (down, across), blocks = matrix.getNestSize(), _nested(matrix, owner)
        for place, block in blocks.items():
            blocks[place] = block if is_assembled(block) else owner.keep(as_aij(block))
        table = [[blocks.get((i, j)) for j in range(across)] for i in range(down)]
        rows, columns = ([owner.keep(part) for part in side] for side in matrix.getNestISs())
        flat = owner.keep(PETSc.Mat().createNest(table, rows, columns, matrix.getComm()))
        flat.assemble()
        return flat.convert("aij", PETSc.Mat())


class Reader(Owner):
    """Gives a stored matrix as AIJ, with a `pattern_key` that stays while its pattern does.

    That takes a copy if the matrix has another type, or is built anew for each point.
    """

    def __init__(self) -> None:
        self._copy = self.keep(Copy())
        self._key: tuple[int, int] | None = None
        self._digest: int | None = None
        self._rebuilt = False

    def read(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Assembles it if need be. The result is valid until the next call. Collective."""
        # Only the ranks that set values know of them, and a nest does not know of its blocks'.
        plain = is_assembled(matrix)
        if plain:
            unready, foreign = sums(
                comm_of(matrix), [not matrix.assembled, has_foreign_blocks(matrix)]
            )
        if not plain or unready:
            matrix.assemble()
        if not plain or foreign:
            with Owner() as owner:
                return self._copy.of(owner.keep(as_aij(matrix)))
        if not self._rebuilt and (key := pattern_key(matrix)) != self._key:
            digest = pattern_digest(matrix)
            self._key, self._digest, self._rebuilt = key, digest, digest == self._digest
        return self._copy.of(matrix) if self._rebuilt else matrix


class WholeRows(Reader):
    """For what cannot work with shared rows: it gathers each on the rank that owns it."""

    def of(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Any other matrix is returned as it is. Collective."""
        return self.read(matrix) if shared_rows(matrix) else matrix
