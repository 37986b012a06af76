"""A `Problem` whose functions take the whole of x as a NumPy array, on every rank."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.interfaces.scipy.blocks import Block, BlockMatrix, numbers
from ptr.interfaces.scipy.bounds import read_bounds
from ptr.interfaces.scipy.copies import Copies
from ptr.interfaces.scipy.differences import Box
from ptr.interfaces.scipy.functions import Function, Objective, read_constraints
from ptr.interfaces.scipy.roughness import generic_direction
from ptr.model.noise import Noise
from ptr.model.problem import Problem
from ptr.runtime.agreement import require_same
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team, together
from ptr.runtime.thresholds import DENSIFIED_OPERATOR
from ptr.runtime.vectors import EPSILON, Array, gather, scatter


class ReplicatedProblem(Problem, Owner):
    """Its vectors and matrices are distributed. `destroy` or `with` frees them.

    Attributes:
        parts: The constraints that have rows, with their spans.
        spans: The rows of c that each constraint has.
        approximation: The value of the option `hessian` that the arguments stand for, if any.
    """

    def __init__(
        self,
        cost: Objective,
        parts: list[Function],
        start: Array,
        box: Box,
        comm: MPI.Intracomm,
        constraint_scale: Array | None = None,
    ) -> None:
        """Collective."""
        ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.spans = [slice(*ends[k : k + 2]) for k in range(len(parts))]
        self.parts = [(p, span) for p, span in zip(parts, self.spans, strict=True) if p.size]
        self.cost, self.box, self._comm = cost, box, comm
        self._team, self._copies = self.keep(Team(comm)), Copies(comm)
        curved = [cost, *(part for part, _ in self.parts if not part.linear)]
        self.approximation = next((f.approximation for f in curved if f.approximation), None)
        super().__init__(
            self._vector(start),
            objective=self._objective,
            gradient=self._gradient,
            lower=self._vector(box.lower),
            upper=self._vector(box.upper),
            x_scale=None if box.sizes is None else self._vector(box.sizes),
            derivative_error=max(function.error for function in curved),
        )
        try:
            if self.parts:
                self._add_constraints(start)
                if constraint_scale is not None:
                    self.constraint_scale = self._vector(constraint_scale)
            if all(function.hessian for function in curved):
                self._add_hessian(start, ends[-1])
        except BaseException:
            self.destroy()
            raise

    def _heed(self, check: Callable[[], None]) -> None:
        if self._comm.size == 1:  # ranks whose functions differ could difference for unequal times
            for function in (self.cost, *(part for part, _ in self.parts)):
                if function.differences:
                    function.differences.before_each(check)

    def _noise(self) -> Noise | None:
        own = self.cost.differences
        parts = [(part.differences, span) for part, span in self.parts if part.differences]
        if own is None and not parts:
            return None
        mine, width = slice(*self.start.getOwnershipRange()), self.start.getSize()

        def rows(y: PETSc.Vec) -> Array:
            weights = np.abs(gather(y))
            errors = [
                np.bincount(part.columns, part.errors * weights[span][part.rows], width)
                for part, span in parts
            ]
            return np.asarray(sum(errors, np.zeros(width))[mine])

        return Noise(
            objective=float(own.noise[0]) if own and own.rough else 0.0,
            constraints=math.hypot(*(np.linalg.norm(p.noise) for p, _ in parts if p.rough)),
            gradient=(np.bincount(own.columns, own.errors, width) if own else np.zeros(width))[
                mine
            ],
            rows=rows,
            jacobian=max((part.roughness ** (2 / 3) for part, _ in parts), default=EPSILON),
        )

    def whole(self, x: PETSc.Vec) -> Array:
        """The point as the user's functions get it. Collective."""
        return self.box.clip(gather(x))

    def _vector(self, whole: Array) -> PETSc.Vec:
        vector = self.keep(PETSc.Vec().create(self._comm))
        vector.setSizes(len(whole))
        vector.setType(PETSc.Vec.Type.STANDARD)
        scatter(whole, vector)
        return vector

    def _add_constraints(self, start: Array) -> None:
        parts = [part for part, _ in self.parts]
        self.constraints = self._constraints
        self.constraint_lower = rows = self._vector(np.concatenate([p.lower for p in parts]))
        self.constraint_upper = self._vector(np.concatenate([p.upper for p in parts]))
        linear = np.concatenate([np.full(part.size, part.linear) for part in parts])
        self.linear = linear[slice(*rows.getOwnershipRange())]
        self._jacobians = self.keep(BlockMatrix(rows, self.start, self._team))
        self.jacobian = None if all(part.linear for part in parts) else self._jacobian
        # Only a large problem's matrix can be a shell, and only a call tells whether it is.
        large = len(start) > DENSIFIED_OPERATOR
        known = [(p, span) for p, span in self.parts if p.linear or (large and not p.differenced)]
        self.jacobian_matrix = self._jacobians.fill(self._jacobian_blocks(start, known))

    def _add_hessian(self, start: Array, rows: int) -> None:
        self._hessians = self.keep(BlockMatrix(self.start, self.start, self._team))
        large = len(start) > DENSIFIED_OPERATOR
        blocks = self._hessian_blocks(start, 1.0, np.ones(rows)) if large else []
        self.hessian, self.hessian_matrix = self._hessian, self._hessians.fill(blocks)

    def _objective(self, x: PETSc.Vec) -> float:
        point = self.whole(x)
        with self._team.together():
            value = self.cost.value(point)
        self._copies.compare("value", [(self.cost, value)])
        return float(value[0])

    def _gradient(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        point = self.whole(x)
        with self._team.together():
            gradient = self.cost.gradient(point)
        self._copies.compare("gradient", [(self.cost, gradient)])
        scatter(gradient, out)

    def _constraints(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        point = self.whole(x)
        with self._team.together():
            values = [(part, part.value(point)) for part, _ in self.parts]
        self._copies.compare("value", values)
        scatter(np.concatenate([value for _, value in values]), out)

    def _jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        point = self.whole(x)
        return self._jacobians.fill(self._jacobian_blocks(point, self.parts))

    def _jacobian_blocks(self, x: Array, parts: list[tuple[Function, slice]]) -> list[Block]:
        with self._team.together():
            blocks = [(part, Block(part.jacobian(x), span.start)) for part, span in parts]
        return self._compared("Jacobian", blocks)

    def _compared(self, what: str, blocks: list[tuple[Function, Block]]) -> list[Block]:
        """Matrices are compared by one product, as operators offer no more."""
        if self._comm.size > 1:
            v = generic_direction(self.start.getSize())
            with self._team.together():
                products = [(f, np.ravel(block.matrix.matvec(v.copy()))) for f, block in blocks]
            self._copies.compare(what, products)
        return [block for _, block in blocks]

    def _hessian(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        weights = gather(y) if self.parts else np.zeros(0)
        return self._hessians.fill(self._hessian_blocks(self.whole(x), sigma, weights))

    def _hessian_blocks(self, x: Array, sigma: float, y: Array) -> list[Block]:
        blocks: list[tuple[Function, Block]] = []
        with self._team.together():
            if sigma != 0 and self.cost.hessian:
                blocks.append((self.cost, Block(self.cost.hessian(x), weight=sigma)))
            for part, span in self.parts:
                if part.hessian and y[span].any():
                    blocks.append((part, Block(part.hessian(x, y[span]))))
        return self._compared("Hessian", blocks)


def build_problem(
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    comm: Any = None,
    x_scale: Any = None,
    constraint_scale: Any = None,
) -> ReplicatedProblem:
    """The problem that `minimize`'s arguments state. Collective on `comm`, by default COMM_SELF."""
    comm = read_comm(comm)
    with together(comm):
        start = np.atleast_1d(numbers(x0, "x0"))
        if start.ndim != 1 or not start.size:
            raise InputError(
                f"x0 must be a vector with at least one entry, not of shape {start.shape}"
            )
        box = read_bounds(bounds, len(start))
        box = replace(box, sizes=_read_scale(x_scale, len(start), "x_scale"))
        start = box.clip(given := start)
        for index in np.flatnonzero(~np.isfinite(start)):
            raise InputError(f"x0[{index}] is {start[index]}")
    stated = {"x0": given, "bounds": (box.lower, box.upper), "x_scale": box.sizes}
    require_same(comm, {f"`{name}`": value for name, value in stated.items()}, rounding=True)
    start, box = comm.bcast((start, box))  # the functions must get the very same points
    with together(comm):
        cost = Objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp, box)
        parts = read_constraints(constraints, start, box)
        sizes = _read_scale(constraint_scale, sum(p.size for p in parts), "constraint_scale")
    forms = cost.form() | {"the number of constraints": len(parts), "`constraint_scale`": sizes}
    for part in parts:
        forms |= {part.label: (part.linear, part.lower, part.upper), **part.form()}
    require_same(comm, forms, rounding=True)
    return ReplicatedProblem(cost, parts, start, box, comm, sizes)


def read_comm(comm: Any) -> MPI.Intracomm:
    comm = MPI.COMM_SELF if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be a communicator of mpi4py or PETSc, not {comm!r:.80}")
    return comm


def _read_scale(given: Any, length: int, label: str) -> Array | None:
    if given is None:
        return None
    sizes = numbers(given, label).ravel()
    if sizes.size not in (1, length) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise InputError(f"{label} must be one positive number or {length} of them, or 0 for none")
    return np.array(np.broadcast_to(sizes, length))
