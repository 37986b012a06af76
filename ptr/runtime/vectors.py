"""Reductions over distributed vectors, merged so that several cost one message."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ptr.runtime.indices import check_count

Array = NDArray[Any]
EPSILON = float(np.finfo(float).eps)
ROUNDING = 10 * EPSILON  # the relative error of a value computed in a few operations
TINY = 1e-100  # stands in for zero in a divisor: its square and its inverse's are still finite
FILE_ORDER = "ptr_file_order"  # the attribute of a plain vector that holds its entries' places


def comm_of(thing: PETSc.Object) -> MPI.Intracomm:
    comm: MPI.Intracomm = thing.getComm().tompi4py()
    return comm


def plain(sizes: tuple[int, int | None], comm: MPI.Intracomm) -> PETSc.Vec:
    """A zero vector on NumPy's memory, which comes in huge pages and only once it is touched."""
    total = comm.allreduce(int(sizes[0])) if sizes[1] is None else sizes[1]
    check_count(total, "unknowns, with slacks and multipliers,")
    vector = PETSc.Vec().createWithArray(np.zeros(sizes[0]), (sizes[0], total), comm=comm)
    vector.setAttr("ptr_plain", True)
    return vector


def duplicate(template: PETSc.Vec) -> PETSc.Vec:
    """A user's vector may carry ghosts or a grid, which only PETSc can pass on. Collective."""
    if template.getAttr("ptr_plain"):
        vector = plain(template.getSizes(), comm_of(template))
        vector.setAttr(FILE_ORDER, template.getAttr(FILE_ORDER))
        return vector
    return template.duplicate()


def file_places(vector: PETSc.Vec) -> Array:
    """Where checkpoints hold this rank's entries, unless a grid orders them."""
    places = vector.getAttr(FILE_ORDER)
    return np.arange(*vector.getOwnershipRange()) if places is None else np.asarray(places)


def _reduce(comm: MPI.Intracomm, values: Sequence[Any] | Array, op: MPI.Op) -> Array:
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def sums(comm: MPI.Intracomm, values: Sequence[Any] | Array) -> Array:
    """The sum over the ranks of each value. Collective."""
    return _reduce(comm, values, MPI.SUM)


def maxima(comm: MPI.Intracomm, values: Sequence[Any] | Array) -> Array:
    """The largest over the ranks of each value. NaN counts as infinity. Collective."""
    return _reduce(comm, np.where(np.isnan(values), np.inf, values), MPI.MAX)


def smallest(comm: MPI.Intracomm, values: Array, initial: float = np.inf) -> float:
    """The least entry of a distributed array. Collective."""
    return -float(maxima(comm, [-values.min(initial=initial)])[0])


def dots(*pairs: tuple[PETSc.Vec, PETSc.Vec]) -> Array:
    """Several inner products. Collective."""
    return sums(comm_of(pairs[0][0]), [a.array_r @ b.array_r for a, b in pairs])


def length(vector: PETSc.Vec) -> float:
    """The 2-norm, also of entries whose squares overflow. Collective."""
    norm = float(vector.norm())
    if not np.isinf(norm):
        return norm
    largest = float(vector.norm(PETSc.NormType.INFINITY))
    if np.isinf(largest):
        return largest
    scaled = vector.array_r / largest
    return largest * float(np.sqrt(sums(comm_of(vector), [scaled @ scaled])[0]))


def gather(vector: PETSc.Vec) -> Array:
    """The whole vector on every rank, so for small problems only. Collective."""
    comm = comm_of(vector)
    if comm.size == 1:
        return np.array(vector.array_r)
    whole = np.empty(vector.getSize())
    comm.Allgatherv(vector.array_r, (whole, np.diff(vector.getOwnershipRanges())))
    return whole


def scatter(whole: Array, vector: PETSc.Vec) -> None:
    """Stores this rank's part of an array that every rank holds."""
    vector.array[:] = whole[slice(*vector.getOwnershipRange())]


def fetch(vector: PETSc.Vec, indices: Array) -> Array:
    """The entries at these global indices, whoever owns them. Collective."""
    wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    local = PETSc.Vec().createSeq(len(indices), comm=PETSc.COMM_SELF)
    exchange = PETSc.Scatter().create(vector, wanted, local, None)
    exchange.scatter(vector, local)
    values = np.array(local.array_r)
    for thing in (exchange, local, wanted):
        thing.destroy()
    return values


def anywhere(comm: MPI.Intracomm, flags: Array | np.bool_ | bool) -> bool:
    """Whether any rank has a true flag. Collective."""
    return bool(sums(comm, [np.any(flags)])[0])


def scramble(vector: PETSc.Vec, seed: int = 0) -> None:
    """Pseudo-random entries in (-1, 1) that depend on the global index alone (SplitMix64)."""
    state = np.arange(*vector.getOwnershipRange(), dtype=np.uint64)
    state += np.uint64(1 + seed * vector.getSize())
    state *= np.uint64(0x9E3779B97F4A7C15)
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    np.multiply(state.view(np.int64), 2.0**-63, out=vector.array)


def gather_maxima(work: PETSc.Vec, indices: Array, values: Array) -> Array:
    """For each of this rank's entries, the largest value that any rank has for its global index.

    An entry with none gets minus infinity. `work` gives the layout. Collective.
    """
    places = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    local = PETSc.Vec().createWithArray(np.array(values, dtype=float), comm=PETSc.COMM_SELF)
    exchange = PETSc.Scatter().create(local, None, work, places)
    work.array[:] = -np.inf
    exchange.scatter(local, work, PETSc.InsertMode.MAX_VALUES)
    for thing in (exchange, local, places):
        thing.destroy()
    return np.array(work.array_r)


def ratio(error: float, allowed: float) -> float:
    """An error as a multiple of what is allowed, which may be nothing."""
    return error / allowed if allowed > 0 else np.inf if error else 0.0


def transfer(values: Array, positions: Array, vector: PETSc.Vec, *, store: bool) -> None:
    """Collective. Stores `values` at any global positions of a vector, or fills it from there."""
    local = PETSc.Vec().createWithArray(values, comm=PETSc.COMM_SELF)
    where = PETSc.IS().createGeneral(positions.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    route = PETSc.Scatter().create(vector, where, local, None)
    if store:
        route.scatter(local, vector, mode=PETSc.ScatterMode.REVERSE)
    else:
        route.scatter(vector, local)
    for made in (route, where, local):
        made.destroy()
