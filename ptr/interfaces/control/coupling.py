"""A state and a control, joined into the one vector of a `Problem`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model import checks
from ptr.model.problem import Bound, Problem
from ptr.runtime.blocks import BlockMatrix, Placed
from ptr.runtime.conversion import is_stored
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import shell
from ptr.runtime.resources import Owner
from ptr.runtime.storage import natural_places
from ptr.runtime.team import Team
from ptr.runtime.vectors import FILE_ORDER, Array, comm_of, plain

Blocks = Sequence[PETSc.Mat | None]
_HESSIAN_BLOCKS = ((0, 0), (0, 1), (1, 1))


@dataclass
class Simulation:
    """Its functions work at the present values of `state` and `control`, and are collective.

    Attributes:
        gradient, residual: They write their arguments: two vectors, and one like `rows`.
        differentiate: Fills `jacobians`, in the state and in the control.
        hessian: Takes sigma and the adjoint, and fills `hessians`: the blocks yy, yu and uu.
        masses: The inner products of the state and of the control.
        notes: What the user should know about the translation.
        verify: Raises if the point that a solve returns shows the problem to be misstated.
    """

    state: PETSc.Vec
    control: PETSc.Vec
    rows: PETSc.Vec
    objective: Callable[[], float]
    gradient: Callable[[PETSc.Vec, PETSc.Vec], object]
    residual: Callable[[PETSc.Vec], object]
    differentiate: Callable[[], object]
    jacobians: Blocks
    hessian: Callable[[float, PETSc.Vec], object]
    hessians: Blocks = ()
    masses: Blocks = ()
    solver: PETSc.KSP | None = None
    notes: Sequence[str] = ()
    verify: Callable[[], object] | None = None


def update_ghosts(vector: PETSc.Vec) -> None:
    """If it has any. Collective."""
    with vector.localForm() as local:
        is_ghosted = bool(local)
    if is_ghosted:
        vector.ghostUpdate()


class ControlProblem(ABC):
    """What `ptr.solve` needs of a control problem."""

    def _limit(self, name: str) -> Bound:
        """The bound of this name: `lower`, `upper`, `state_lower` or `state_upper`."""
        return getattr(self, name)

    @abstractmethod
    def _simulation(self, owner: Owner) -> Simulation:
        """Collective. `owner` keeps what lasts for one solve."""

    def _compile(self) -> "Coupled":
        owner = Owner()
        try:
            limits = [
                (self._limit(f"state_{side}"), self._limit(side)) for side in ("lower", "upper")
            ]
            return Coupled(self._simulation(owner), limits, owner)
        except InputError:
            owner.destroy()
            raise


class Coupled(Problem):
    """Each rank has its states and then its controls. Checkpoints hold all the states first."""

    def __init__(self, code: Simulation, limits: Sequence[Sequence[Bound]], owner: Owner) -> None:
        """Collective. `limits` are the lower and the upper bounds of the two vectors."""
        self._code, self._owner, comm = code, owner, comm_of(code.state)
        self._vectors = vectors = (code.state, code.control)
        count, size = code.state.getLocalSize(), sum(v.getLocalSize() for v in vectors)
        self._places = np.arange(count), np.arange(count, size)
        self._team = owner.keep(Team(comm))
        with self._team.together():
            self._check()
            lower, upper = map(self._side, ("lower", "upper"), limits, (-np.inf, np.inf))
        start = owner.keep(plain((size, None), comm))
        start.array[:] = np.concatenate([vector.array_r for vector in vectors])
        order = natural_places(code.state), natural_places(code.control) + code.state.getSize()
        start.setAttr(FILE_ORDER, np.concatenate(order))
        self._work = [owner.new_vector(vector) for vector in vectors]
        pairs = zip(code.jacobians, self._places, strict=True)
        blocks = [Placed(matrix, self._places[0], columns) for matrix, columns in pairs]
        self._jacobians = owner.keep(BlockMatrix(code.rows, start, blocks))
        states = PETSc.IS().createStride(count, start.getOwnershipRange()[0], 1, comm)
        super().__init__(
            start,
            objective=self._objective,
            gradient=self._gradient,
            constraints=self._constraints,
            constraint_vector=code.rows,
            jacobian=self._jacobian,
            jacobian_matrix=self._jacobians.matrix,
            lower=lower,
            upper=upper,
            states=owner.keep(states),
            state_preconditioner=code.solver,
            fields=np.repeat([0, 1], [count, size - count]),
        )
        self._notes = tuple(code.notes)
        if code.masses:
            self.inner_product = self._square(
                zip(code.masses, ((0, 0), (1, 1)), strict=True)
            ).current()
        if code.hessians:
            self._lay_out_hessian()

    def _check(self) -> None:
        code, names = self._code, ("state", "control")
        checks.check_layout("the residual", "entries", code.rows.getSizes(), code.state)
        for name, vector, matrix in zip(names, self._vectors, code.jacobians, strict=True):
            checks.check_matrix(f"the Jacobian in the {name}", matrix, code.rows, vector)
        for name, vector, matrix in zip(names, self._vectors, code.masses, strict=False):
            checks.check_matrix(f"the {name}'s inner product", matrix, vector, vector)
        for (i, j), matrix in zip(_HESSIAN_BLOCKS, code.hessians, strict=False):
            if matrix is not None:
                label = f"the Hessian's block in the {names[i]} and the {names[j]}"
                checks.check_matrix(label, matrix, self._vectors[i], self._vectors[j])

    def _side(self, side: str, given: Sequence[Bound], absent: float) -> Array:
        parts = []
        for label, bound, vector in zip(
            (f"`state_{side}`", f"`{side}`"), given, self._vectors, strict=True
        ):
            values = checks.read_entries(label, absent if bound is None else bound, vector)
            parts.append(np.broadcast_to(values, vector.getLocalSize()))
        return np.concatenate(parts)

    def _square(self, blocks: Any) -> BlockMatrix:
        at = self._places
        placed = [Placed(matrix, at[i], at[j]) for matrix, (i, j) in blocks if matrix is not None]
        return self._owner.keep(BlockMatrix(self.start, self.start, placed))

    def _lay_out_hessian(self) -> None:
        blocks = list(zip(self._code.hessians, _HESSIAN_BLOCKS, strict=True))
        mixed, self._mirrored = self._code.hessians[1], False
        if mixed is not None:
            self._mirrored = is_stored(mixed)
            products = (mixed.multTranspose, mixed.mult)
            if self._mirrored:
                mixed.assemble()
            turned = (
                mixed.transpose(PETSc.Mat())
                if self._mirrored
                else shell(*self._vectors[::-1], *products)
            )
            self._mirror = self._owner.keep(turned)
            blocks.append((self._mirror, (1, 0)))
        self._hessians = self._square(blocks)
        self.hessian, self.hessian_matrix = self._hessian, self._hessians.matrix

    def _load(self, x: PETSc.Vec) -> None:
        for vector, places in zip(self._vectors, self._places, strict=True):
            vector.array[:] = x.array_r[places]
            update_ghosts(vector)

    def _objective(self, x: PETSc.Vec) -> float:
        self._load(x)
        return self._code.objective()

    def _gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        self._load(x)
        for work in self._work:
            work.zeroEntries()
        self._team.guarded(self._code.gradient)(*self._work)
        for work, places in zip(self._work, self._places, strict=True):
            work.assemble()
            g.array[places] = work.array_r

    def _constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        self._load(x)
        self._code.residual(c)

    def _jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        self._load(x)
        self._team.guarded(self._code.differentiate)()
        return self._jacobians.current()

    def _hessian(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        self._load(x)
        self._team.guarded(self._code.hessian)(sigma, y)
        if self._mirrored and (mixed := self._code.hessians[1]) is not None:
            mixed.assemble()
            mixed.transpose(self._mirror.destroy())
        return self._hessians.current()

    def variable_name(self, index: int) -> str:
        local = index - self.start.getOwnershipRange()[0]
        if (beyond := local - len(self._places[0])) < 0:
            return f"state[{self._code.state.getOwnershipRange()[0] + local}]"
        return f"control[{self._code.control.getOwnershipRange()[0] + beyond}]"

    def _solved(self, x: PETSc.Vec) -> None:
        if self._code.verify is not None:
            self._load(x)
            self._code.verify()
        x.copy(self.start)

    def _finish(self) -> None:
        """Collective. The code's vectors get the solution, or else their first values back."""
        self._load(self.start)
        self._owner.destroy()
