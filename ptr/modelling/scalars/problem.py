"""A scalar problem's share as a Problem, with its user's variables and constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.compiled import CompiledModel
from ptr.modelling.declarations import Constraint
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Parameter, Variable
from ptr.modelling.lookups import Lookups, Solution
from ptr.modelling.numbering import Numbering
from ptr.modelling.scalars.shares import ScalarShare
from ptr.modelling.splitting.layout import FIXED, Layout, Numbered, Part
from ptr.modelling.splitting.ordering import Ordering
from ptr.modelling.splitting.rows import Rows
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, plain, sums

_DEEPEST_ELIMINATED = 4  # levels of auxiliary variables: each costs an evaluation at every step


@dataclass(frozen=True, eq=False)
class UserView:
    """How the user sees a scalar problem.

    Attributes:
        layout, rows: The user's arrays, whose entries in C order are those of the statement.
        places: In the user's numbering, each of this rank's unknowns and rows. Auxiliary ones
            follow all others.
        names: For the variables and for the rows, the name of one that this rank owns, from its
            place in the statement.
    """

    layout: Layout
    rows: Rows
    places: tuple[Array, Array]
    names: tuple[Callable[[int], str], Callable[[int], str]]


class _Definitions(Owner):
    """Gives auxiliary variables their values, and their rows their multipliers. Collective."""

    def __init__(self, share: ScalarShare, evaluation: Evaluation) -> None:
        self._share, self._evaluation = share, evaluation
        self._c = self.keep(plain((len(share.rows), int(share.row_ranges[-1])), share.comm))

    def _level(self, level: int) -> tuple[Array, Array]:
        own = self._share.levels == level
        return self._share.auxiliary[own], self._share.defining[own]

    def variables(self, x: PETSc.Vec) -> None:
        for variables, rows in map(self._level, range(1, self._share.depth + 1)):
            x.array[variables] = 0.0
            self._evaluation.constraints(x, self._c)
            found = self._c.array_r[rows]
            x.array[variables] = np.where(np.isfinite(found), found, 1.0)

    def avoid_zeros(self, x: PETSc.Vec) -> None:
        """If they leave a function undefined, since moving the other variables would not help."""
        self._evaluation.constraints(x, self._c)
        if not np.isfinite(self._evaluation.objective(x) + self._c.norm()):
            x.array[self._share.auxiliary] += x.array_r[self._share.auxiliary] == 0

    def multipliers(self, x: PETSc.Vec, y: PETSc.Vec, sigma: float = 1.0) -> None:
        share = self._share
        y.array[share.defining] = 0.0
        window = self._evaluation.workspace.windows[share.variable]
        free = np.flatnonzero(window.part.numbers != FIXED)
        for variables, rows in map(self._level, range(share.depth, 0, -1)):
            found = window.owned(self._evaluation.slopes(x, y, sigma))[free[variables]]
            y.array[rows] = np.nan_to_num(found, posinf=0, neginf=0)


class ScalarNumbering(Numbering):
    def __init__(self, share: ScalarShare, view: UserView) -> None:
        self.share, self.comm, self.has_objective = share, share.comm, share.has_objective
        self.layout, self.rows = share.layout, Rows({}, share.row_ranges, len(share.rows))
        self.user_layout, self.user_rows = view.layout, view.rows
        sizes = view.layout.size, view.rows.size
        self._orderings = [
            Ordering(self.comm, *pair) for pair in zip(view.places, sizes, strict=True)
        ]

    def evaluation(self) -> Evaluation:
        return self.share.evaluation()

    def complete(self, evaluation: Evaluation, x: PETSc.Vec, y: PETSc.Vec | None = None) -> None:
        if self.share.depth:
            with _Definitions(self.share, evaluation) as definitions:
                if not self._is_stated_start(x):
                    definitions.variables(x)
                definitions.avoid_zeros(x)
                if y is not None:
                    definitions.multipliers(x, y)

    def _is_stated_start(self, x: PETSc.Vec) -> bool:
        """That point is complete already, which saves an evaluation for each level."""
        return not sums(self.comm, [(x.array_r != self.share.variable_values["start"]).any()])[0]

    def elimination(self, evaluation: Evaluation) -> Any:
        shallow = 0 < self.share.depth <= _DEEPEST_ELIMINATED
        return _Definitions(self.share, evaluation) if shallow else None


class _ScalarLookups(Lookups):
    """The solver has none of the user's arrays, so a rank's part is that in the user's order."""

    _numbering: ScalarNumbering

    def _own(self, key: Any, solution: Solution, *, dual: bool) -> tuple[Numbered, Array]:
        if isinstance(key, Constraint):
            rows = self._numbering.user_rows.parts[key]
            return rows, solution[1].array_r[rows.numbers]
        if dual:
            return self._bound_multipliers(key, solution)
        part = self._numbering.user_layout.parts[key]
        return part, part.values(solution[0].array_r, part.fixed)

    def _bound_multipliers(self, variable: Variable, solution: Solution) -> tuple[Part, Array]:
        numbering, part = self._numbering, self._numbering.user_layout.parts[variable]
        if not self._comm.allreduce(len(part.fixed)):
            return part, part.values(solution[2].array_r, 0.0)
        with Owner() as owner:
            x, y = (owner.keep(numbering.imported(solution[k], rows=k == 1)) for k in (0, 1))
            numbering.complete(evaluation := owner.keep(numbering.evaluation()), x, y)
            window = evaluation.workspace.windows[numbering.share.variable]
            own, places = (
                window.owned(evaluation.slopes(x, y)),
                numbering.share.entries - part.offset,
            )
        slopes, inside = np.zeros(variable.size), (places >= 0) & (places < variable.size)
        slopes[places[inside]] = own[inside]
        self._comm.Allreduce(MPI.IN_PLACE, slopes)
        fixed = part.flat()[part.numbers.ravel() == FIXED]
        return part, part.values(solution[2].array_r, -slopes[fixed])


class ScalarProblem(CompiledModel):
    _numbering: ScalarNumbering
    _lookups_kind = _ScalarLookups

    def __init__(
        self, share: ScalarShare, view: UserView, parameters: list[Parameter], sense: int
    ) -> None:
        """Collective."""
        self._share, self._names, self._piecewise = share, view.names, share.piecewise
        super().__init__(ScalarNumbering(share, view), parameters, sense)

    def _attributes(self) -> dict[str, Array]:
        return dict(self._share.variable_values)

    def _describe_variables(self) -> None:
        given = self._share.variable_values
        self.fields = given.get("field")
        if "state" in given:
            self._rows.states = np.flatnonzero(given["state"])

    def _describe_rows(self) -> bool:
        given, self.linear = self._share.row_values, self._share.linear
        self.constraint_lower, self.constraint_upper = given.get("lower"), given.get("upper")
        self.constraint_scale = given.get("scale")
        return self._share.all_linear

    def variable_name(self, index: int) -> str:
        place = int(self._share.unknowns[index - self._layout.ranges[self._comm.rank]])
        return self._names[0](place) if place < self._share.stated[0] else "an auxiliary variable"

    def constraint_name(self, index: int) -> str:
        place = int(self._share.rows[index - self._rows.ranges[self._comm.rank]])
        stated = place < self._share.stated[1]
        return self._names[1](place) if stated else "the definition of an auxiliary variable"
