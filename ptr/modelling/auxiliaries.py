"""The constraints that define auxiliary variables, and values that satisfy them."""

from itertools import groupby

import numpy as np
from petsc4py import PETSc

from ptr.modelling.declarations import Constraint
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Auxiliary, Join, Scan, ScatterAdd, Sum
from ptr.modelling.language.subscripts import along
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.rows import Rows
from ptr.modelling.translation import Term
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, plain

Definitions = dict[Auxiliary, Constraint]
_MOST_SUMS = 10_000  # in one array: a reduction of so many costs little beside an evaluation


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
    return Constraint("the definition of an auxiliary variable", variable.shape, body, None)


def long_sums(defined: Definitions) -> Definitions:
    """Those of a few sums, which every rank can afford to hold at every step."""
    return {
        variable: definition
        for variable, definition in defined.items()
        if isinstance(variable.source, Sum | ScatterAdd) and variable.size <= _MOST_SUMS
    }


class Completion(Owner):
    """Gives auxiliary variables their values, and their rows their multipliers. Collective.

    Every rank briefly holds one such variable whole.
    """

    def __init__(self, defined: Definitions, layout: Layout, rows: Rows, of: Evaluation) -> None:
        self._defined, self._layout, self._rows, self._evaluation = defined, layout, rows, of
        levels = groupby(defined, lambda variable: variable.source.height)
        self._levels = [list(level) for _, level in levels]
        self._c = self.keep(plain((rows.size, int(rows.ranges[-1])), layout.comm))

    def variables(self, x: PETSc.Vec) -> None:
        comm = self._layout.comm
        for level in self._levels:
            neutral = {variable: _neutral(variable) for variable in level}
            for variable, value in neutral.items():
                self._layout.parts[variable].store(np.array(value), x.array)
            self._evaluation.constraints(x, self._c)
            for variable, value in neutral.items():
                rows, part = self._rows.parts[self._defined[variable]], self._layout.parts[variable]
                found = rows.gathered(comm, self._c.array_r[rows.numbers]) + value
                if isinstance(source := variable.source, Scan):
                    found = source.function.accumulate(found, source.axis)
                part.store(part.at.take(np.where(np.isfinite(found), found, 1.0)), x.array)

    def start(self, x: PETSc.Vec) -> None:
        """As `variables`, but zeros give way to ones if they leave a function undefined."""
        self.variables(x)
        self._evaluation.constraints(x, self._c)
        if not np.isfinite(self._evaluation.objective(x) + self._c.norm()):
            for variable in self._defined:  # the solver will move x, which would not mend this
                numbers = self._layout.parts[variable].numbers
                x.array[numbers] += x.array_r[numbers] == 0

    def multipliers(self, x: PETSc.Vec, y: PETSc.Vec, sigma: float = 1.0) -> None:
        """Those at which the Lagrangian is stationary in the auxiliary variables."""
        comm, windows = self._layout.comm, self._evaluation.workspace.windows
        for definition in self._defined.values():
            y.array[self._rows.parts[definition].numbers] = 0.0
        for level in reversed(self._levels):
            slopes = self._evaluation.slopes(x, y, sigma)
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
