"""Reading a solution by a model's own variables, expressions and constraints."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.modelling.calculus.given import forget_failure, reporting
from ptr.modelling.declarations import Constraint
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Parameter, Variable, View, as_expression
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Map
from ptr.modelling.numbering import Numbering
from ptr.modelling.splitting.layout import FIXED, Numbered, Part
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array

Solution = tuple[PETSc.Vec, PETSc.Vec, PETSc.Vec]  # x, y and z, in the user's numbering


class Lookups:
    """Parameters count with the values that they had in the solve. Every call is collective."""

    def __init__(self, numbering: Numbering, parameters: list[Parameter]) -> None:
        self._numbering, self._comm = numbering, numbering.comm
        self._values = [(parameter, parameter.values) for parameter in parameters]

    @contextmanager
    def _as_solved(self) -> Iterator[None]:
        present = [parameter.values for parameter, _ in self._values]
        for parameter, values in self._values:
            parameter.values = values
        try:
            yield
        finally:
            for (parameter, _), values in zip(self._values, present, strict=True):
                parameter.values = values

    def whole(self, key: Any, solution: Solution, *, dual: bool) -> Array:
        """Values or multipliers, on every rank."""
        if isinstance(key, Constraint):
            part = self._numbering.user_rows.parts[self._checked(key)]
            if not dual:
                return self.whole(key.body, solution, dual=False).reshape(key.shape)
            return part.gathered(self._comm, solution[1].array_r[part.numbers]).reshape(key.shape)
        if np.iterable(key) and not isinstance(key, Expression | str):
            key = as_expression(key)
        if not isinstance(key, Expression):
            raise InputError("a result is indexed by a variable, or by what subject_to returned")
        if dual and not isinstance(key.operands[0] if isinstance(key, View) else key, Variable):
            raise InputError("only a variable, or what subject_to returned, has multipliers")

        @cache
        def entries(variable: Variable) -> Array:
            part = self._numbering.user_layout.parts[self._checked(variable)]
            if dual:
                part, own = self._bound_multipliers(variable, solution)
            else:
                own = part.values(solution[0].array_r, part.fixed)
            return part.gathered(self._comm, own).reshape(variable.shape)

        forget_failure()
        with self._as_solved():
            values = reporting(values_at)(key, Map.identity(key.shape), entries)
        return np.array(np.broadcast_to(values, key.shape))

    def local(self, key: Any, solution: Solution, *, dual: bool) -> tuple[tuple[Any, ...], Array]:
        """This rank's part of them in the solve, and its subscript in the whole array."""
        if not (isinstance(key, Variable) or (isinstance(key, Constraint) and dual)):
            raise InputError("a part is that of a whole variable, or of a constraint's multipliers")
        with self._as_solved():
            part, own = self._own(self._checked(key), solution, dual=dual)
        if not key.shape:
            return (np.array(own.size > 0),), own  # type: ignore[return-value]
        if all(isinstance(run, range) for run in part.region):
            return tuple(slice(run.start, run.stop) for run in part.region), own  # type: ignore[union-attr]
        return np.ix_(*map(np.asarray, part.region)), own

    def _own(self, key: Any, solution: Solution, *, dual: bool) -> tuple[Numbered, Array]:
        numbering = self._numbering
        with Owner() as owner:
            if isinstance(key, Constraint):
                rows, y = numbering.rows.parts[key], numbering.imported(solution[1], rows=True)
                return rows, owner.keep(y).array_r[rows.numbers]
            if dual:
                return self._bound_multipliers(key, solution)
            part, x = numbering.layout.parts[key], owner.keep(numbering.imported(solution[0]))
            return part, part.values(x.array_r, part.fixed)

    def _checked(self, key: Any) -> Any:
        rows = isinstance(key, Constraint)
        if key not in (self._numbering.user_rows if rows else self._numbering.user_layout).parts:
            kind = "constraint" if rows else "variable"
            raise InputError(f"{key.name} is not a {kind} of the model that was solved")
        return key

    def _bound_multipliers(self, variable: Variable, solution: Solution) -> tuple[Part, Array]:
        """The solver never saw the fixed entries. Theirs follow from stationarity."""
        numbering, part = self._numbering, self._numbering.layout.parts[variable]
        with Owner() as owner:
            x, y, z = (
                owner.keep(numbering.imported(vector, rows=k == 1))
                for k, vector in enumerate(solution)
            )
            if not self._comm.allreduce(len(part.fixed)):
                return part, part.values(z.array_r, 0.0)
            numbering.complete(evaluation := owner.keep(numbering.evaluation()), x, y)
            slopes = evaluation.workspace.windows[variable].owned(evaluation.slopes(x, y))
            return part, part.values(z.array_r, -slopes[part.numbers == FIXED])
