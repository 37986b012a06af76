"""The standard form: no fixed variables, and each inequality an equation with a bounded slack."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Box, HessianSource, Nlp, Point, Reformulation
from ptr.model.reformulations.embedding import Embedding
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, file_places

_NONE = np.zeros(0, dtype=int)


class StandardForm(Reformulation):
    """min f(x) subject to c(x) - s = 0, with s fixed in the equations and bounded elsewhere.

    With `slacks` false, only the fixed variables go and `limits` stay as they are.

    Attributes:
        slack_rows: This rank's rows that have a slack.
        slacks: Where those slacks lie among this rank's variables.
    """

    def __init__(self, parent: Nlp, *, slacks: bool = True) -> None:
        super().__init__(parent)
        self._targets = self.limits if slacks else None
        self.limits = None if slacks else self.limits
        self.slack_rows = _NONE if self._targets is None else np.flatnonzero(~self._targets.pinned)
        self.slacks = slice(0)
        self._embedding: Embedding | None = None
        pinned = False if self.bounds is None else self.bounds.pinned
        if anywhere(self.run.comm, np.any(pinned) or len(self.slack_rows) > 0):
            self._embed(np.broadcast_to(~np.array(pinned), self.variables.getLocalSize()))

    def _embed(self, free: Array) -> None:
        embedding = Embedding(self.variables, self.rows, np.flatnonzero(free), self.slack_rows)
        self._embedding = self.keep(embedding)
        self.variables, self.slacks = embedding.new, embedding.slacks
        lower, upper = np.full((2, embedding.new.getLocalSize()), [[-np.inf], [np.inf]])
        for box, source, place in (
            (self.bounds, embedding.free, embedding.kept),
            (self._targets, self.slack_rows, self.slacks),
        ):
            if box is not None:
                lower[place], upper[place] = box.lower[source], box.upper[source]
        bounded = anywhere(self.run.comm, np.isfinite(lower) | np.isfinite(upper))
        self.bounds = Box(lower, upper) if bounded else None
        if self.metric is not None:
            self.metric = embedding.square("metric", self.metric, 1.0)
        equations, pairs = np.ones(self.rows.getLocalSize(), dtype=bool), self.hints.pairs
        equations[self.slack_rows] = False
        intact = pairs is not None and not anywhere(
            self.run.comm, ~(equations[pairs[0]] & free[pairs[1]])
        )
        self.hints = self.hints.embedded(free, len(self.slack_rows), equations, intact=intact)
        if self.states is None or not intact:
            self.states = self.preconditioner = None
        else:
            self.states = np.cumsum(free)[self.states] - 1

    def _around(self, inner: Point, owner: Owner) -> Point:
        c = inner.c if self._targets is None else owner.new_vector(inner.c)
        if self._embedding is None:
            return Point(inner.x, c, inner.g, inner)
        if self.parent.bounds is not None:
            pinned = self.parent.bounds.pinned
            inner.x.array[pinned] = self.parent.bounds.lower[pinned]
        return Point(owner.new_vector(self.variables), c, owner.new_vector(self.variables), inner)

    def _push_variables(self, point: Point, inner: Point) -> None:
        if self._embedding is not None:
            self._embedding.extend(point.x, inner.x)

    def _pull_variables(self, point: Point, inner: Point) -> None:
        if self._embedding is not None:
            self._embedding.restrict(inner.x, point.x)
        if self._targets is not None:
            point.x.array[self.slacks] = self._targets.clip(inner.c.array_r)[self.slack_rows]

    def _pull_eliminated(self, point: Point, inner: Point) -> None:
        """The slacks stay as they are."""
        if self._embedding is not None:
            point.x.array[self._embedding.kept] = inner.x.array_r[self._embedding.free]

    def _pull_values(self, point: Point, inner: Point) -> None:
        point.f, point.violation = inner.f, inner.violation
        if self._targets is not None:
            c, values = point.c.array, inner.c.array_r
            np.subtract(values, self._targets.lower, out=c)
            c[self.slack_rows] = values[self.slack_rows] - point.x.array_r[self.slacks]
            del c
            point.violation = point.c.norm()

    def _pull_derivatives(self, point: Point, inner: Point) -> None:
        self.jacobian = self.parent.jacobian
        if self._embedding is not None:
            self._embedding.restrict(inner.g, point.g)
            self.jacobian = self._embedding.jacobian(self.jacobian)

    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        matrix = self.parent.hessian(point.inner, sigma, y, source)
        if matrix is None or self._embedding is None:
            return matrix
        return self._embedding.square("hessian", matrix, 0.0)

    def inequality_values(self, point: Point) -> Array:
        """The slacks that would leave no residual."""
        return np.asarray(point.inner.c.array_r[self.slack_rows])

    def move_slacks(self, point: Point, values: Array) -> None:
        """Changes an evaluated point's slacks, which needs no new evaluation."""
        if self._targets is not None:
            point.x.array[self.slacks] = values
            self._pull_values(point, point.inner)

    def split(self, vector: PETSc.Vec, variables: PETSc.Vec, rows: PETSc.Vec) -> None:
        """Into the parent's two layouts, whose orders do not depend on the number of ranks."""
        if self._embedding is None:
            vector.copy(variables)
        else:
            self._embedding.extend(vector, variables)
            rows.array[self.slack_rows] = vector.array_r[self.slacks]

    def file_places(self) -> Array:
        """For a small problem: where checkpoints hold each of all ranks' variables. Collective."""
        own = file_places(self.parent.variables)
        if self._embedding is not None:
            own = np.pad(own[self._embedding.free], (0, len(self.slack_rows)))
        return np.concatenate(self.run.comm.allgather(own))

    def join(self, variables: PETSc.Vec, rows: PETSc.Vec, vector: PETSc.Vec) -> None:
        """The inverse of `split`."""
        if self._embedding is None:
            variables.copy(vector)
        else:
            self._embedding.restrict(variables, vector)
            vector.array[self.slacks] = rows.array_r[self.slack_rows]
