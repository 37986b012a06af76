"""A tape's elements in the rows and the workspace of one rank."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ptr.modelling.translation import Leaf
from ptr.modelling.workspace import Workspace
from ptr.runtime.vectors import Array

if TYPE_CHECKING:  # models in arrays do without the compiled kernels
    from ptr.modelling.scalars.tape import Tape

OBJECTIVE = -1  # in place of a row


class Taped(NamedTuple):
    """`leaf` lists the tape's inputs, and `rows` has each element's local row or OBJECTIVE."""

    tape: "Tape"
    leaf: Leaf
    rows: Array


class TapeRun:
    """It works at the point that the workspace holds. No call is collective.

    Attributes:
        slope_rows, slope_columns: Those of each first derivative, numbered as in a band.
    """

    def __init__(self, taped: Taped, space: Workspace) -> None:
        self._tape, self._rows, self._space = taped.tape, taped.rows, space
        self._inputs = space.windows[taped.leaf.variable].positions(taped.leaf.at.table(0))
        self._in_rows = np.flatnonzero(self._rows != OBJECTIVE)
        self._in_objective = np.flatnonzero(self._rows == OBJECTIVE)
        self._slope_places = self._inputs[self._tape.slope_inputs]
        self.slope_rows = self._rows[self._tape.slope_elements]
        self.slope_columns = space.numbers[self._slope_places]
        self._gradient = np.flatnonzero(self.slope_rows == OBJECTIVE)

    def _point(self) -> Array:
        return self._space.values[self._inputs]

    def objective(self) -> float:
        if not len(self._in_objective):
            return 0.0
        return float(self._tape.values(self._point())[self._in_objective].sum())

    def add_rows(self, totals: Array) -> None:
        if len(own := self._in_rows):
            np.add.at(totals, self._rows[own], self._tape.values(self._point())[own])

    def slopes(self) -> Array:
        return self._tape.slopes(self._point())

    def add_slopes(self, sums: Array, sigma: float, multipliers: Array | None) -> None:
        """Those of the Lagrangian, or without multipliers the objective's."""
        if multipliers is not None:
            weights = np.append(multipliers, sigma)[self.slope_rows]
            np.add.at(sums, self._slope_places, weights * self.slopes())
        elif len(own := self._gradient):
            np.add.at(sums, self._slope_places[own], self.slopes()[own])

    def pairs(self) -> list[Array]:
        """The row and the column of each curvature, which counts for its mirror image too."""
        return [self._space.numbers[self._inputs[side]] for side in self._tape.pairs]

    def curvatures(self, sigma: float, multipliers: Array) -> Array:
        return self._tape.curvatures(self._point(), np.append(multipliers, sigma)[self._rows])
