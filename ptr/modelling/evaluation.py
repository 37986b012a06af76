"""Runs the kernels over this rank's points, a chunk at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.modelling.access import Access, access, chunks, cut
from ptr.modelling.calculus.kernels import Function, Kernel
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Map, Shape
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.long_sums import LongSums
from ptr.modelling.splitting.rows import Share
from ptr.modelling.taped import Taped, TapeRun
from ptr.modelling.translation import Term
from ptr.modelling.workspace import Workspace
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, sums

_FEWEST_SLABS = 16  # a box with fewer is cut into chunks along its longest axis instead


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some points of a term. `rows` is None in the objective, and `own_rows` if none repeats."""

    kernel: Kernel
    span: slice
    shape: Shape
    rows: Access | None
    own_rows: bool
    leaves: list[Access]
    data: list[Any]

    def run(self, function: Function, values: Array, weight: Any = 1.0) -> list[Any]:
        return function(weight, *(leaf.read(values) for leaf in self.leaves), *self.data)

    def weight(self, sigma: float, multipliers: Array) -> Any:
        return sigma if self.rows is None else self.rows.read(multipliers)


class Evaluation(Owner):
    """Every public method is collective."""

    def __init__(
        self, layout: Layout, long_sums: LongSums, shares: list[Share], taped: Taped | None = None
    ) -> None:
        self.long_sums, shares = long_sums, list(map(_turned, shares))
        local = {share: share.term.on(share.at) for share in shares if share.at.size}
        leaves = [leaf for term in local.values() for leaf in term.leaves]
        self.workspace = self.keep(Workspace(layout, [*leaves, taped.leaf] if taped else leaves))
        self.tape = TapeRun(taped, self.workspace) if taped else None
        self.shares = {
            share: self._chunks(share, local[share]) if share in local else [] for share in shares
        }
        for window in self.workspace.windows.values():
            window.accesses.clear()
        every = [chunk for some in self.shares.values() for chunk in some]
        # Terms advance side by side, so that what one reads or writes is in cache for the next.
        self.chunks = sorted(every, key=lambda chunk: chunk.span.start)
        self.objective_chunks = [chunk for chunk in self.chunks if chunk.rows is None]
        self.constraint_chunks = [chunk for chunk in self.chunks if chunk.rows is not None]
        self._sums = np.empty(len(self.workspace.values))

    def _chunks(self, share: Share, term: Term) -> list[Chunk]:
        shape = share.at.shape
        leaves = [self.workspace.windows[variable].accesses[id(at)] for variable, at in term.leaves]
        data = [values_at(node, at) for node, at in term.data]
        return [
            Chunk(
                term.kernel,
                span,
                (span.stop - span.start, *shape[1:]),
                None if share.rows is None else access(cut(share.rows, span)),
                share.distinct,
                [leaf.cut(span) for leaf in leaves],
                [table.flat[0] if table.size == 1 else cut(table, span) for table in data],
            )
            for span in chunks(shape, term.kernel.bulk)
        ]

    @np.errstate(all="ignore")
    def objective(self, x: PETSc.Vec) -> float:
        self.workspace.load(x)
        totals = np.zeros(len(self.objective_chunks))
        for k, chunk in enumerate(self.objective_chunks):
            (values,) = chunk.run(chunk.kernel.value, self.workspace.values)
            totals[k] = np.broadcast_to(values, chunk.shape).sum()
        total = totals.sum() + (self.tape.objective() if self.tape else 0.0)
        return float(sums(self.workspace.layout.comm, [total])[0])

    @np.errstate(all="ignore")
    def constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        self.workspace.load(x)
        totals = self.long_sums.totals(local := c.array_w)
        for chunk in self.constraint_chunks:
            assert chunk.rows is not None
            (values,) = chunk.run(chunk.kernel.value, self.workspace.values)
            chunk.rows.add(totals, values, chunk.shape)
        if self.tape:
            self.tape.add_rows(totals)
        self.long_sums.collect(totals, local)

    def multipliers(self, y: PETSc.Vec | None) -> Array:
        """For `Chunk.weight`. A problem without constraints may be given none."""
        return np.zeros(0) if y is None else self.long_sums.extended(y.array_r)

    def gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        self.workspace.unload(self.slopes(x), g)

    @np.errstate(all="ignore")
    def slopes(self, x: PETSc.Vec, y: PETSc.Vec | None = None, sigma: float = 1.0) -> Array:
        """The objective's gradient, or with `y` the Lagrangian's, laid out like the workspace."""
        self.workspace.load(x)
        self._sums.fill(0.0)
        multipliers = self.multipliers(y)
        for chunk in self.objective_chunks if y is None else self.chunks:
            kernel, values = chunk.kernel, self.workspace.values
            slopes = chunk.run(kernel.constant_slopes, values)
            slopes += chunk.run(kernel.varying_slopes, values)
            if y is not None:
                slopes = [chunk.weight(sigma, multipliers) * slope for slope in slopes]
            for k, slope in zip(kernel.constant + kernel.varying, slopes, strict=True):
                chunk.leaves[k].add(self._sums, slope, chunk.shape)
        if self.tape:
            self.tape.add_slopes(self._sums, sigma, None if y is None else multipliers)
        self.workspace.collect(self._sums)
        return self._sums


def _turned(share: Share) -> Share:
    shape = share.at.shape
    if not share.at.size or shape[0] >= _FEWEST_SLABS or shape[0] == max(shape):
        return share
    order = sorted(range(len(shape)), key=lambda axis: axis != np.argmax(shape))
    rows = None if share.rows is None else share.rows.transpose(order)
    return Share(share.term, share.at.on(Map.transposing(shape, order)), rows, share.distinct)
