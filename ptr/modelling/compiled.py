"""A model as a Problem in its free variables."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.modelling.declarations import Block, Constraint, Declaration, check_count, check_limits
from ptr.modelling.derivatives import Hessian, Jacobian
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.exchange import transfer
from ptr.modelling.expressions import Expression, Variable, View
from ptr.modelling.fields import field_numbers
from ptr.modelling.layout import FIXED, Layout, Part
from ptr.modelling.maps import Map
from ptr.modelling.rows import RowPart, Rows
from ptr.modelling.terms import Term
from ptr.modelling.values import values_at
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, maxima, plain


class CompiledModel(Problem):
    """Later changes to the model do not reach it. Its matrices must not be changed by others.

    Attributes:
        blocks: The name, shape and offset of each variable in the natural order.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        declarations: list[Declaration],
        objective: list[Term] | None,
        constraints: list[Constraint],
    ) -> None:
        """Collective."""
        self._comm, self._terms = comm, objective or []
        _check_nonzeros(comm, self._terms, [term for one in constraints for term in one.terms])
        self._layout = Layout(comm, declarations)
        self._rows = Rows(self._layout, constraints)
        self.blocks = [Block(one.name, one.shape, one.offset) for one in self._layout.parts]
        self._owner = Owner()
        try:
            self._read_attributes(declarations)
            self._read_limits()
            self._describe_rows()
            self._make_callbacks(has_objective=objective is not None)
        except InputError:
            self._finish()
            raise

    def _read_attributes(self, declarations: list[Declaration]) -> None:
        size, total = self._layout.size, int(self._layout.ranges[-1])
        start = self._owner.keep(plain((size, total), self._comm))
        super().__init__(start)
        given = {}
        with together(self._comm):
            for name in ("start", "lower", "upper", "weight", "scale"):
                if any(getattr(declared, name) for declared in declarations):
                    given[name] = local = np.empty(size)
                    for declared in declarations:
                        part = self._layout.parts[declared.variable]
                        part.store(getattr(declared, name).values(part.slabs), local)
            if "start" in given:
                self._require(np.isfinite(given["start"]), "a start that is not finite")
                # A view that a traceback kept would delay the vector's destruction on one rank.
                start.setArray(given["start"])
            if "weight" in given:
                usable = np.isfinite(given["weight"]) & (given["weight"] > 0)
                self._require(usable, "a weight in the inner product that is not positive")
        self.x_scale, self.fields = given.get("scale"), field_numbers(self._layout)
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
            raise InputError(f"{_name(self._layout.parts.values(), good.argmin())} has {fault}")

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

    def _describe_rows(self) -> None:
        self.linear = linear = np.zeros(self._rows.size, dtype=bool)
        sizes = np.zeros(self._rows.size)
        for constraint, part in self._rows.parts.items():
            if not any(term.kernel.varying for term in constraint.terms):
                linear[part.numbers] = True
            if (scale := constraint.scale) is not None:
                self.constraint_scale = sizes
                sizes[part.numbers] = values_at(scale, part.at.broadcast(scale.shape))

    def _make_callbacks(self, *, has_objective: bool) -> None:
        keep = self._owner.keep
        evaluation = keep(Evaluation(self._layout, self._rows, self._terms))
        if has_objective:
            self.objective, self.gradient = evaluation.objective, evaluation.gradient
        if self._rows.ranges[-1]:
            jacobian = keep(Jacobian(evaluation, self._rows.ranges))
            self.constraints, self.jacobian_matrix = evaluation.constraints, jacobian.matrix
            if any(term.kernel.varying for one in self._rows.parts for term in one.terms):
                self.jacobian = jacobian.fill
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
        self.linear = False

    def variable_name(self, index: int) -> str:
        return _name(self._layout.parts.values(), index - self._layout.ranges[self._comm.rank])

    def constraint_name(self, index: int) -> str:
        return _name(self._rows.parts.values(), index - self._rows.ranges[self._comm.rank])

    def natural(self, x: PETSc.Vec) -> PETSc.Vec:
        """Collective. A new vector of all variables, in order of declaration, each in C order."""
        parts = self._layout.parts.values()
        values = np.concatenate([part.values(x.array_r, part.fixed).ravel() for part in parts])
        vector = PETSc.Vec().createMPI(self._natural_size(), comm=self._comm)
        transfer(values, self._natural_positions(), vector, store=True)
        return vector

    def from_natural(self, vector: PETSc.Vec, x: PETSc.Vec) -> None:
        """Collective. The inverse of `natural`. It ignores the entries of fixed variables."""
        if vector.getSize() != (size := self._natural_size()):
            raise InputError(f"the model has {size} variables, but got {vector.getSize()} values")
        positions = self._natural_positions()
        values = np.empty(len(positions))
        transfer(values, positions, vector, store=False)
        for part in self._layout.parts.values():
            own, values = np.split(values, [part.numbers.size])
            part.store(own.reshape(part.numbers.shape), x.array)

    def _natural_size(self) -> int:
        return sum(variable.size for variable in self._layout.parts)

    def _natural_positions(self) -> Array:
        runs = [
            (variable.offset + part.slabs.start * part.width, part.numbers.size)
            for variable, part in self._layout.parts.items()
        ]
        return np.concatenate([np.arange(at, at + size, dtype=PETSc.IntType) for at, size in runs])

    def _lookup(self, key: Any, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec, *, dual: bool) -> Array:
        if isinstance(key, Constraint):
            if key not in self._rows.parts:
                raise InputError(f"{key.name} is not a constraint of the model that was solved")
            return self._multipliers(key, y) if dual else self._body(key, x, y, z)
        if not isinstance(key, Expression):
            raise InputError("a result is indexed by a variable, or by what subject_to returned")
        if dual and not isinstance(key.operands[0] if isinstance(key, View) else key, Variable):
            raise InputError("only a variable, or what subject_to returned, has multipliers")

        @cache
        def whole(variable: Variable) -> Array:
            if (part := self._layout.parts.get(variable)) is None:
                raise InputError(f"{variable.name} is not a variable of the model that was solved")
            own = (
                self._bound_multipliers(part, x, y, z)
                if dual
                else part.values(x.array_r, part.fixed)
            )
            result = np.empty(variable.size)
            self._comm.Allgatherv(own, (result, np.diff(part.cuts) * part.width))
            return result.reshape(variable.shape)

        return np.array(np.broadcast_to(values_at(key, Map.identity(key.shape), whole), key.shape))

    def _body(self, constraint: Constraint, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> Array:
        return self._lookup(constraint.body, x, y, z, dual=False).reshape(constraint.shape)

    def _multipliers(self, constraint: Constraint, y: PETSc.Vec) -> Array:
        part, result = self._rows.parts[constraint], np.zeros(constraint.body.shape)
        result[np.asarray(part.slabs, dtype=np.intp)] = y.array_r[part.numbers]
        self._comm.Allreduce(MPI.IN_PLACE, result)
        return result.reshape(constraint.shape)

    def _bound_multipliers(self, part: Part, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec) -> Array:
        """The solver never saw the fixed entries. Theirs follow from stationarity."""
        if not self._comm.allreduce(len(part.fixed)):
            return part.values(z.array_r, 0.0)
        with Evaluation(self._layout, self._rows, self._terms) as evaluation:
            slopes = evaluation.workspace.windows[part.variable].owned(evaluation.slopes(x, y))
        return part.values(z.array_r, -slopes[part.numbers == FIXED])


def _name(parts: Iterable[Part | RowPart], number: Any) -> str:
    for part in parts:
        for flat in np.flatnonzero(part.numbers == number):
            return part.name(int(flat))
    raise IndexError("this rank does not own that index")


def _check_nonzeros(comm: MPI.Intracomm, objective: list[Term], constraints: list[Term]) -> None:
    """From the shapes alone, before anything is allocated. PETSc counts them rank by rank."""
    jacobian = sum(term.rows.size * len(term.kernel.slopes) for term in constraints)
    hessian = sum(
        term.rows.size * sum(1 if row == column else 2 for row, column in term.kernel.curvatures)
        for term in objective + constraints
    )
    for name, count in (("Jacobian", jacobian), ("Hessian", hessian)):
        check_count(count // comm.size, f"nonzeros of the {name} on one rank", "Use more ranks,")
