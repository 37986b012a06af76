"""A model as a Problem in its free variables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model.checks import check_layout
from ptr.model.problem import Problem
from ptr.modelling.declarations import ATTRIBUTES, Block, check_limits
from ptr.modelling.derivatives import Hessian, Jacobian
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Parameter
from ptr.modelling.language.values import values_at
from ptr.modelling.lookups import Lookups
from ptr.modelling.numbering import Numbering
from ptr.modelling.splitting.fields import field_numbers
from ptr.modelling.splitting.layout import Numbered
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, maxima, plain, transfer


class CompiledModel(Problem):
    """Later changes to the model do not reach it. Its matrices must not be changed by others.

    Its callbacks and `start` are in the solver's numbering.

    Attributes:
        blocks: The name, shape and offset of each of the user's variables in the natural order.
    """

    _lookups_kind = Lookups

    def __init__(self, numbering: Numbering, parameters: list[Parameter], sense: int) -> None:
        """Collective."""
        self._comm, self._numbering, self._sense = numbering.comm, numbering, sense
        self._layout, self._rows = numbering.layout, numbering.rows
        self._reordered = numbering.differs
        self._parts = list(numbering.user_layout.parts.values())
        self.blocks = [Block(part.label, part.shape, part.offset) for part in self._parts]
        self._lookups, self._owner = self._lookups_kind(numbering, parameters), Owner()
        try:
            self._read_attributes()
            self._describe_variables()
            self._make_callbacks(linear=self._describe_rows())
        except InputError:
            self._finish()
            raise

    def _attributes(self) -> dict[str, Array]:
        """Those that any variable was given, for this rank's unknowns."""
        given, declarations = {}, self._numbering.declarations
        for name in ATTRIBUTES:
            if any(getattr(declared, name) for declared in declarations):
                given[name] = local = np.empty(self._layout.size)
                for declared in declarations:
                    part = self._layout.parts[declared.variable]
                    part.store(getattr(declared, name).values(part.region), local)
        return given

    def _describe_variables(self) -> None:
        self.fields = field_numbers(self._layout)

    def _read_attributes(self) -> None:
        size, total = self._layout.size, int(self._layout.ranges[-1])
        start = self._owner.keep(self._numbering.vector())
        super().__init__(start)
        with together(self._comm):
            given = self._attributes()
            if "start" in given:
                self._require(np.isfinite(given["start"]), "a start that is not finite")
                # A view that a traceback kept would delay the vector's destruction on one rank.
                start.setArray(given["start"])
            if "weight" in given:
                usable = np.isfinite(given["weight"]) & (given["weight"] > 0)
                self._require(usable, "a weight in the inner product that is not positive")
        self.x_scale = given.get("scale")
        sides = given.get("lower"), given.get("upper")
        used = maxima(self._comm, [side is not None and np.isfinite(side).any() for side in sides])
        self.lower, self.upper = (
            side if on else None for side, on in zip(sides, used, strict=True)
        )
        if "weight" in given:
            starts = np.arange(size + 1, dtype=PETSc.IntType)
            csr = starts, starts[:-1] + start.getOwnershipRange()[0], given["weight"]
            matrix = PETSc.Mat().createAIJ(((size, total),) * 2, csr=csr, comm=self._comm)
            self.inner_product = self._owner.keep(matrix)

    def _require(self, good: Array, fault: str) -> None:
        if not good.all():
            index = self._layout.ranges[self._comm.rank] + good.argmin()
            raise InputError(f"{self.variable_name(index)} has {fault}")

    def _read_limits(self) -> None:
        if all(constraint.limits is None for constraint in self._rows.parts):
            return
        lower, upper = np.zeros(self._rows.size), np.zeros(self._rows.size)
        with together(self._comm):
            for constraint, part in self._rows.parts.items():
                for side, limit in zip((lower, upper), constraint.limits or (), strict=False):
                    side[part.numbers] = values_at(limit, part.at.broadcast(limit.shape))
            check_limits(lower, upper, lambda row: _name(self._rows.parts.values(), row))
        self.constraint_lower, self.constraint_upper = lower, upper

    def _describe_rows(self) -> bool:
        """Returns whether all rows are linear, on every rank."""
        self._read_limits()
        self.linear = linear = np.zeros(self._rows.size, dtype=bool)
        sizes = np.zeros(self._rows.size)
        for constraint, part in self._rows.parts.items():
            if not any(term.kernel.varying for term in constraint.terms):
                linear[part.numbers] = True
            if (scale := constraint.scale) is not None:
                self.constraint_scale = sizes
                sizes[part.numbers] = values_at(scale, part.at.broadcast(scale.shape))
        return not any(term.kernel.varying for one in self._rows.parts for term in one.terms)

    def _make_callbacks(self, *, linear: bool) -> None:
        keep = self._owner.keep
        evaluation = keep(self._numbering.evaluation())
        self._numbering.complete(evaluation, self.start)
        if elimination := self._numbering.elimination(evaluation):
            self._elimination = keep(elimination)
        if self._numbering.has_objective:
            self.objective, self.gradient = evaluation.objective, evaluation.gradient
        if self._rows.ranges[-1]:
            jacobian = keep(Jacobian(evaluation, self._rows.ranges))
            self.constraints, self.jacobian_matrix = evaluation.constraints, jacobian.matrix
            self.constraint_vector = keep(self._numbering.vector(rows=True))
            if not linear:
                self.jacobian = jacobian.fill
            elif self._comm.allreduce(evaluation.tape is not None):  # its slopes need a point
                jacobian.fill(self.start, jacobian.matrix)
        hessian = keep(Hessian(evaluation))
        self.hessian, self.hessian_matrix = hessian.fill, hessian.matrix
        self._elements: tuple[Evaluation, Hessian] | None = evaluation, hessian
        if self._rows.states is not None:
            states = self._rows.states + self._layout.ranges[self._comm.rank]
            self.states = keep(PETSc.IS().createGeneral(states.astype(PETSc.IntType), self._comm))
            self._rows.states = None

    def elements(self) -> tuple[Evaluation, Hessian]:
        """What a partitioned update needs."""
        assert self._elements is not None
        return self._elements

    def _finish(self) -> None:
        """Collective. Frees all that only a solve needs. Names, lookups and reordering remain."""
        self._owner.destroy()
        self.objective = self.gradient = self.constraints = self.jacobian = self.hessian = None
        self.lower = self.upper = self.constraint_lower = self.constraint_upper = None
        self._elements = self.x_scale = self.constraint_scale = self.fields = None
        self.constraint_vector = self._elimination = None
        self.linear = False

    def variable_name(self, index: int) -> str:
        return _name(self._layout.parts.values(), index - self._layout.ranges[self._comm.rank])

    def constraint_name(self, index: int) -> str:
        return _name(self._rows.parts.values(), index - self._rows.ranges[self._comm.rank])

    def _sizes(self) -> tuple[int, int]:
        numbering = self._numbering
        return int(numbering.user_layout.ranges[-1]), int(numbering.user_rows.ranges[-1])

    def _exported(self, vector: PETSc.Vec, *, rows: bool = False) -> PETSc.Vec:
        return self._numbering.exported(vector, rows=rows)

    def _imported(
        self, x: PETSc.Vec | None, y: PETSc.Vec | None, owner: Owner
    ) -> tuple[PETSc.Vec | None, PETSc.Vec | None]:
        numbering = self._numbering
        if not self._reordered or (x is None and y is None):
            return x, y
        for what, vector, like in (
            ("the start", x, numbering.user_layout),
            ("the multipliers' start", y, numbering.user_rows),
        ):
            template = owner.keep(plain((like.size, int(like.ranges[-1])), self._comm))
            with together(self._comm):
                if vector is not None:
                    check_layout(what, "entries", vector.getSizes(), template)
        x = self.start if x is None else owner.keep(numbering.imported(x))
        y = None if y is None else owner.keep(numbering.imported(y, rows=True))
        numbering.complete(self.elements()[0], x, y)
        return x, y

    def natural(self, x: PETSc.Vec) -> PETSc.Vec:
        """From the user's numbering: all variables in order of declaration, each in C order.

        The vector is new. Collective.
        """
        tables = [part.values(x.array_r, part.fixed).ravel() for part in self._parts]
        vector = PETSc.Vec().createMPI(self._natural_size(), comm=self._comm)
        transfer(np.concatenate(tables), self._natural_positions(), vector, store=True)
        return vector

    def from_natural(self, vector: PETSc.Vec, x: PETSc.Vec) -> None:
        """Collective. The inverse of `natural`. It ignores the entries of fixed variables."""
        if vector.getSize() != (size := self._natural_size()):
            raise InputError(f"the model has {size} variables, but got {vector.getSize()} values")
        positions = self._natural_positions()
        values = np.empty(len(positions))
        transfer(values, positions, vector, store=False)
        for part in self._parts:
            own, values = np.split(values, [part.numbers.size])
            part.store(own.reshape(part.numbers.shape), x.array)

    def _natural_size(self) -> int:
        return sum(part.variable.size for part in self._parts)

    def _natural_positions(self) -> Array:
        return np.concatenate([part.flat() + part.offset for part in self._parts])

    def _lookup(
        self, key: Any, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec, *, dual: bool, local: bool = False
    ) -> Any:
        return (self._lookups.local if local else self._lookups.whole)(key, (x, y, z), dual=dual)


def _name(parts: Iterable[Numbered], number: Any) -> str:
    for part in parts:
        for flat in np.flatnonzero(part.numbers == number):
            return part.name(int(flat))
    raise IndexError("this rank does not own that index")
