"""TAO's state equation, equalities and inequalities, as the constraints of a `Problem`."""

from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.tao import native
from ptr.interfaces.tao.callbacks import SETTERS, callback_of, setter_names
from ptr.interfaces.tao.state_design import StateEquation, has_state_equation
from ptr.model.checks import check_layout, check_matrix
from ptr.runtime.blocks import BlockMatrix, Placed
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.vectors import Array, comm_of, plain


class _Kind(Protocol):
    """Attributes:
    blocks: Its Jacobian's matrices, each with the local numbers of its variables.
    lower, upper: The limits of this rank's rows.
    """

    vector: PETSc.Vec
    blocks: list[tuple[PETSc.Mat, Array]]
    lower: Array
    upper: Array

    def constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None: ...

    def differentiate(self, x: PETSc.Vec) -> None: ...


class Constraints(Owner):
    """Each rank has its rows of the state equation, then its equalities, then its inequalities.

    Attributes:
        parts: Keywords of `Problem`. There are none if the program has no constraints.
        notes: What the user should know about the translation.
        team: For calls of the program's callbacks.
    """

    def __init__(self, tao: PETSc.TAO, x: PETSc.Vec) -> None:
        """Collective."""
        self.parts: dict[str, Any] = {}
        comm, self._state = comm_of(x), None
        self.team = self.keep(Team(comm))
        with self.team.together():
            equal, unequal = (self.keep(_Rows(tao, kind, x)) for kind in ("equality", "inequality"))
            self.notes = unequal.read_bounds(tao)
        if has_state_equation(tao):
            self._state = self.keep(StateEquation(tao, x, self.team))
        equations: list[_Kind] = [kind for kind in (self._state, equal) if kind]
        self._kinds = equations + [unequal] * bool(unequal)
        ends = np.cumsum([0, *(len(kind.lower) for kind in self._kinds)])
        self._places = [np.arange(*ends[k : k + 2]) for k in range(len(self._kinds))]
        # A Hessian callback or a monitor may read these, and would crash on NULL.
        self._duals = [self._stacked(equations), self._stacked(self._kinds[len(equations) :])]
        native.set_dual_variables(tao, *self._duals)
        if self._kinds:
            self._describe(x)

    def _stacked(self, kinds: list[_Kind]) -> PETSc.Vec:
        if len(kinds) < 2:
            return self.new_vector(kinds[0].vector) if kinds else PETSc.Vec()
        size = sum(len(kind.lower) for kind in kinds)
        return self.keep(plain((size, None), comm_of(kinds[0].vector)))

    def _describe(self, x: PETSc.Vec) -> None:
        kinds, vector = self._kinds, self._stacked(self._kinds)
        self._work = [self.new_vector(kind.vector) for kind in kinds]
        blocks = [
            Placed(matrix, rows, columns)
            for kind, rows in zip(kinds, self._places, strict=True)
            for matrix, columns in kind.blocks
        ]
        self._whole = self.keep(BlockMatrix(vector, x, blocks)) if len(blocks) > 1 else None
        self.parts = {
            "constraints": self._constraints,
            "constraint_vector": vector,
            "jacobian": self._jacobian,
            "jacobian_matrix": (self._whole or blocks[0]).matrix,
            "constraint_lower": np.concatenate([kind.lower for kind in kinds]),
            "constraint_upper": np.concatenate([kind.upper for kind in kinds]),
        }
        if self._state is not None:
            rows = (len(self._places[0]), vector.getOwnershipRange()[0], 1)
            state_rows = self.keep(PETSc.IS().createStride(*rows, comm_of(x)))
            self.parts |= self._state.parts | {"state_rows": state_rows}

    def _constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        self.visit(x)
        for kind, work in zip(self._kinds, self._work, strict=True):
            with self.team.together():
                kind.constraints(x, work)
            work.assemble()
        np.concatenate([work.array_r for work in self._work], out=c.array)

    def _jacobian(self, x: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat | None:
        self.visit(x)
        for kind in self._kinds:
            with self.team.together():
                kind.differentiate(x)
        return self._whole.current() if self._whole else None

    def visit(self, x: PETSc.Vec) -> None:
        """To be called before any of the program's callbacks sees this point. Collective."""
        if self._state is not None:
            self._state.visit(x)

    def store_multipliers(self, y: PETSc.Vec | None, factor: float = 1.0) -> None:
        """For `TaoGetDualVariables`, with the signs of TAO's `pdipm`: f + DE'g - DI'h."""
        first = 0
        for dual, sign in zip(self._duals, (factor, -factor), strict=True):
            if dual:
                own = slice(first, first := first + dual.getLocalSize())
                dual.array[:] = 0.0 if y is None else sign * y.array_r[own]


class _Rows(Owner):
    """TAO's equalities c(x) = 0, or its inequalities c(x) >= 0. It is false if there are none."""

    def __init__(self, tao: PETSc.TAO, kind: str, x: PETSc.Vec) -> None:
        values, slopes = f"{kind}_constraints", f"jacobian_{kind}"
        self.constraints: Any = callback_of(tao, values)
        self._fill = callback_of(tao, slopes)
        (self.vector,) = map(self.keep, native.objects(tao, SETTERS[values]))
        self._matrix, self._source = map(self.keep, native.objects(tao, SETTERS[slopes]))
        if (self.constraints and not self._matrix) or (self._matrix and not self.vector):
            raise InputError(
                f"{setter_names(values)} needs its Vec, and {setter_names(slopes)} its Mat"
            )
        if self.constraints:
            check_matrix(f"the Mat of {setter_names(slopes)}", self._matrix, self.vector, x)
        rows = self.vector.getLocalSize() if self.constraints else 0
        self.lower, self.upper = np.zeros(rows), np.full(rows, 0 if kind == "equality" else np.inf)
        self.blocks = [(self._matrix, np.arange(x.getLocalSize()))]

    def __bool__(self) -> bool:
        return self.constraints is not None

    def read_bounds(self, tao: PETSc.TAO) -> list[str]:
        """Takes the limits of `TaoSetInequalityBounds` in place of c(x) >= 0. Returns any note."""
        lower, upper = map(self.keep, native.inequality_bounds(tao))
        for bound in filter(None, (lower, upper)):
            if not self.constraints:
                raise InputError(
                    f"TaoSetInequalityBounds needs {setter_names('inequality_constraints')}"
                )
            check_layout("an inequality bound", "entries", bound.getSizes(), self.vector)
        if lower:
            self.lower = lower.array_r.copy()
        if upper:
            self.upper = upper.array_r.copy()
        if upper and not lower:
            self.lower = np.full_like(self.lower, -np.inf)
            return [
                "the inequalities have no lower limit, as TaoSetInequalityBounds was given none"
            ]
        return []

    def differentiate(self, x: PETSc.Vec) -> None:
        if self._fill is not None:
            self._fill(x, self._matrix, self._source or self._matrix)
