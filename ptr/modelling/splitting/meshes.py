"""Finding an unstructured mesh in a model's index arrays, partitioning it and renumbering it."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Line, Map, places, replaced
from ptr.modelling.splitting.boxes import Space
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.database import defaults
from ptr.runtime.matrices import Pattern
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array

_FEWEST_NODES, _FEWEST_ON_A_RANK = 200, 4  # a smaller mesh fits in the cache in any order
_MOST_COMPONENTS = 8  # at a node: a longer second axis is time, or a direction of a grid
_LEAST_SHARE = 0.05  # of all variables: a smaller mesh does not decide the partition
_MOST_NEIGHBOURS = 1000  # uses of nodes in one row: more are a sum over the mesh
_SMALL_CUT = 0.05  # of the edges: slabs that cut fewer are as good as a partitioner's parts
# Debian's PT-Scotch fails on some ranks under 64-bit indices, and leaves the others waiting.
_PARTITIONERS = ("parmetis", "ptscotch") if PETSc.IntType is np.int32 else ("parmetis",)
_PREFIX, _THREADS = "ptr_mesh_", "SCOTCH_PTHREAD_NUMBER"
Edges = tuple[Array, Array]


def mesh_space(
    comm: MPI.Intracomm, variables: list[Variable], objective: list[Term], rows: list[list[Term]]
) -> Space | None:
    """None if there is no mesh, or if its nodes are in a good order as they are. Collective."""
    groups = [*([term] for term in objective), *rows]
    uses: Counter[int] = Counter()
    for leaf in (leaf for terms in groups for term in terms for leaf in term.leaves):
        axis = _node_axis(leaf.variable)
        if axis is not None and not isinstance(table := leaf.at.indices[axis], Line):
            uses[leaf.variable.grid[axis]] += table.size
    for count, _ in uses.most_common():
        nodal = {one: axis for one in variables if (axis := _node_axis(one, count)) is not None}
        share = sum(one.size for one in nodal) / sum(one.size for one in variables)
        if share < _LEAST_SHARE or count < _FEWEST_ON_A_RANK * comm.size:
            continue
        pairs = [edges for terms in groups for edges in _edges(terms, count)]
        one, other = (np.concatenate([np.arange(0), *(pair[k] for pair in pairs)]) for k in (0, 1))
        if 2 * len(one) >= count:
            return (
                None
                if _is_ordered(one, other, count, comm.size)
                else _space(comm, (one, other), nodal)
            )
    return None


def _node_axis(variable: Variable, count: int | None = None) -> int | None:
    length = max(variable.grid)
    nodal = length >= _FEWEST_NODES and variable.size <= _MOST_COMPONENTS * length
    return variable.grid.index(length) if nodal and count in (None, length) else None


def _edges(terms: list[Term], count: int) -> Iterator[Edges]:
    """Joins the nodes that meet in a row, or in a point of the objective, to one of them."""
    members = [
        np.broadcast_arrays(*tables)
        for term in sorted(terms, key=lambda term: -term.rows.size)
        for leaf in reversed(term.leaves)
        if (tables := _membership(term, leaf, count))
    ]
    if not members:
        return
    groups, nodes = (np.concatenate([pair[k].ravel() for pair in members]) for k in (0, 1))
    centres = np.empty(groups.max() + 1, dtype=nodes.dtype)
    centres[groups] = nodes  # the last is from the smallest term, which is likely the diagonal
    kept = (centres[groups] != nodes) & (np.bincount(groups) <= _MOST_NEIGHBOURS)[groups]
    yield centres[groups[kept]], nodes[kept]


def _membership(term: Term, leaf: Leaf, count: int) -> tuple[Array, Array] | None:
    axis = _node_axis(leaf.variable, count)
    if axis is None or not (moving := leaf.at.moving(axis)):
        return None
    rows = term.rows if term.rows.indices else Map.identity(term.rows.shape)
    fitting = [k for k in range(len(rows.indices)) if set(rows.moving(k)) & set(moving)]
    if not fitting:
        return None
    return rows.table(max(fitting, key=lambda k: len(rows.run(k)))), leaf.at.table(axis)


def _is_ordered(one: Array, other: Array, count: int, ranks: int) -> bool:
    """Even a cube, numbered plane by plane, has its neighbours within count^(2/3) places."""
    cut = np.mean(one * ranks // count != other * ranks // count)
    return bool(np.mean(np.abs(one - other)) <= count ** (2 / 3) and cut <= _SMALL_CUT)


def graph_parts(comm: MPI.Intracomm, edges: Edges, count: int) -> list[Array]:
    """Each rank's nodes of any graph, with neighbours near each other. Collective.

    A thin graph is cut across its length, so that the ranks follow each other as its stages do.
    """
    if count < max(_FEWEST_NODES, _FEWEST_ON_A_RANK * comm.size):
        return np.array_split(np.arange(count), comm.size)
    edges = _both_ways(edges, count)
    order = _cuthill_mckee(np.arange(count), edges)[0]
    ranks = np.empty(count, dtype=np.intp)
    ranks[order] = np.arange(count) * comm.size // count
    cut = np.count_nonzero(ranks[edges[0]] != ranks[edges[1]])
    if cut <= _SMALL_CUT * len(edges[0]):
        return np.split(order, np.searchsorted(ranks[order], np.arange(1, comm.size)))
    return _mesh_parts(comm, edges, count)


def _both_ways(edges: Edges, count: int) -> Edges:
    low, high = np.divmod(np.unique(np.minimum(*edges) * count + np.maximum(*edges)), count)
    return np.r_[low, high], np.r_[high, low]


def _mesh_parts(comm: MPI.Intracomm, edges: Edges, count: int) -> list[Array]:
    kind = next(filter(PETSc.Sys.hasExternalPackage, _PARTITIONERS), None)
    kind = PETSc.Options(_PREFIX).getString("mat_partitioning_type", "") or kind
    if kind and comm.size > 1:
        own = _partitioned(comm, edges, count, kind)
    else:
        own = _bisected(comm, edges, count)
    return list(comm.allgather(_cuthill_mckee(own, edges)[0]))


def _space(comm: MPI.Intracomm, edges: Edges, nodal: dict[Variable, int]) -> Space:
    count = max(next(iter(nodal)).grid)
    parts = _mesh_parts(comm, _both_ways(edges, count), count)
    numbers = np.empty(count, dtype=np.intp)
    numbers[np.concatenate(parts)] = np.arange(count)
    positions = {
        one: Map(one.grid, (numbers.reshape(replaced((1,) * len(one.grid), axis, -1)),))
        for one, axis in nodal.items()
    }
    return Space([np.cumsum([len(part) for part in parts])[:-1]], positions)


def _partitioned(comm: MPI.Intracomm, edges: Edges, count: int, kind: str) -> Array:
    """This rank's nodes, by one of PETSc's partitioners."""
    first, last = (count * (comm.rank + end) // comm.size for end in (0, 1))
    mine, sizes = (edges[0] >= first) & (edges[0] < last), ((last - first, count),) * 2
    with Owner() as owner, defaults(_PREFIX, {"mat_partitioning_type": kind}), _one_thread():
        graph = owner.keep(Pattern(comm, sizes, edges[0][mine] - first, edges[1][mine]))
        partitioner = owner.keep(PETSc.MatPartitioning().create(comm))
        partitioner.setOptionsPrefix(_PREFIX)
        partitioner.setAdjacency(graph.matrix)
        partitioner.setFromOptions()
        partitioner.apply(ranks := owner.keep(PETSc.IS()))
        return np.flatnonzero(np.concatenate(comm.allgather(ranks.getIndices())) == comm.rank)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Scotch would start one for each core on every rank, and its parts would differ each run."""
    given = _THREADS in os.environ
    os.environ.setdefault(_THREADS, "1")
    try:
        yield
    finally:
        if not given:
            del os.environ[_THREADS]


def _bisected(comm: MPI.Intracomm, edges: Edges, count: int) -> Array:
    """This rank's nodes, by halving breadth-first orders, each time only of its own half."""
    nodes, ranks = np.arange(count), range(comm.size)
    while len(ranks) > 1:
        nodes, edges = _cuthill_mckee(nodes, edges)
        half = len(ranks) // 2
        cut = len(nodes) * half // len(ranks)
        lower = comm.rank < ranks[half]
        nodes, ranks = (nodes[:cut], ranks[:half]) if lower else (nodes[cut:], ranks[half:])
    return nodes


def _cuthill_mckee(nodes: Array, edges: Edges) -> tuple[Array, Edges]:
    """Some nodes with neighbours near each other, and the edges between them."""
    one, other = (places(side, nodes) for side in edges)
    inside, every = (one >= 0) & (other >= 0), np.arange(len(nodes))
    if not inside.any():
        return nodes, (every[:0], every[:0])
    ends = (np.r_[side[inside], every] for side in (one, other))
    with Owner() as owner:
        sizes, alone = ((len(nodes),) * 2,) * 2, PETSc.COMM_SELF.tompi4py()
        graph = owner.keep(Pattern(alone, sizes, *ends))  # type: ignore[arg-type]
        order, _ = map(owner.keep, graph.matrix.getOrdering("rcm"))
        return nodes[order.getIndices()], (edges[0][inside], edges[1][inside])
