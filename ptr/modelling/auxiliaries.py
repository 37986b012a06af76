"""The constraints that define auxiliary variables, and values that satisfy them."""

from itertools import groupby

import numpy as np
from petsc4py import PETSc

from ptr.modelling.declarations import Constraint
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Auxiliary, Join, Scan
from ptr.modelling.language.subscripts import along
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.rows import Rows
from ptr.modelling.terms import terms_of
from ptr.modelling.translation import Term
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array

Definitions = dict[Auxiliary, Constraint]


def definitions(terms: list[Term]) -> Definitions:
    """Of the auxiliary variables that the terms need. Each comes after those that it uses."""
    found: Definitions = {}
    pending = list(terms)
    while pending:
        for variable, _ in pending.pop().leaves:
            if isinstance(variable, Auxiliary) and variable not in found:
                found[variable] = variable.definition = variable.definition or _definition(variable)
                pending += found[variable].terms
    return dict(sorted(found.items(), key=lambda item: item[0].source.height))


def _definition(variable: Auxiliary) -> Constraint:
    value = variable.source
    if isinstance(value, Scan):
        first, later, earlier = (
            along(value.axis, slice(*ends)) for ends in ((1,), (1, None), (-1,))
        )
        steps = value.operands[0]
        value = Join(value.axis, steps[first], value.function(variable[earlier], steps[later]))
    body = value - variable if variable.shape else (value - variable)[None]
    return Constraint(
        "the definition of an auxiliary variable", variable.shape, body, None, terms_of(body)
    )


class Completion:
    """Gives auxiliary variables their values, and their rows their multipliers. Collective.

    Every rank briefly holds one such variable whole.
    """

    def __init__(self, defined: Definitions, layout: Layout, rows: Rows, of: Evaluation) -> None:
        self._defined, self._layout, self._rows, self._evaluation = defined, layout, rows, of
        levels = groupby(defined, lambda variable: variable.source.height)
        self._levels = [list(level) for _, level in levels]

    def variables(self, x: PETSc.Vec, like: PETSc.Vec) -> None:
        """`like` has the constraints' layout."""
        comm = self._layout.comm
        for level in self._levels:
            neutral = {variable: _neutral(variable) for variable in level}
            for variable, value in neutral.items():
                self._layout.parts[variable].store(np.array(value), x.array)
            with Owner() as owner:
                self._evaluation.constraints(x, c := owner.new_vector(like))
                residuals = np.array(c.array_r)
            for variable, value in neutral.items():
                rows, part = self._rows.parts[self._defined[variable]], self._layout.parts[variable]
                found = rows.gathered(comm, residuals[rows.numbers]) + value
                if isinstance(source := variable.source, Scan):
                    found = source.function.accumulate(found, source.axis)
                part.store(part.at.take(np.where(np.isfinite(found), found, 1.0)), x.array)
        if not self._is_defined(x, like):  # the solver will move x, which would not mend this
            for variable in self._defined:
                numbers = self._layout.parts[variable].numbers
                x.array[numbers] += x.array_r[numbers] == 0

    def _is_defined(self, x: PETSc.Vec, like: PETSc.Vec) -> bool:
        with Owner() as owner:
            self._evaluation.constraints(x, c := owner.new_vector(like))
            return bool(np.isfinite(self._evaluation.objective(x) + c.norm()))

    def multipliers(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """From zeros, those at which the Lagrangian is stationary in the auxiliary variables."""
        comm, windows = self._layout.comm, self._evaluation.workspace.windows
        for level in reversed(self._levels):
            slopes = self._evaluation.slopes(x, y)
            for variable in level:
                found = self._layout.parts[variable].gathered(comm, windows[variable].owned(slopes))
                if isinstance(source := variable.source, Scan):
                    found = self._carried_back(source, variable, found, x)
                part = self._rows.parts[self._defined[variable]]
                y.array[part.numbers] = np.nan_to_num(part.at.take(found), posinf=0, neginf=0)

    @np.errstate(all="ignore")
    def _carried_back(self, scan: Scan, variable: Auxiliary, slopes: Array, x: PETSc.Vec) -> Array:
        """Each entry also enters all later ones, in a product by the factors between them."""
        part, weights = self._layout.parts[variable], np.ones(())
        if scan.function is np.multiply:
            weights = part.gathered(self._layout.comm, part.values(x.array_r, 0.0))
        total = np.flip(np.cumsum(np.flip(slopes * weights, scan.axis), scan.axis), scan.axis)
        return np.asarray(total / weights)


def _neutral(variable: Auxiliary) -> float:
    """With this value, a definition's residual is what the other variables contribute."""
    source = variable.source
    return float(source.function.identity) if isinstance(source, Scan) else 0.0
