"""First derivatives by differences that never leave the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ptr.runtime.vectors import EPSILON, Array

STEP = EPSILON ** (1 / 3)  # balances rounding and truncation in a second-order formula
ERROR = STEP**2
_TOO_CURVED = 1e-8  # a well-scaled function's second difference is near ERROR
_UNDEFINED_BEND = 1e6 * ERROR  # stands in where a value is not finite, and cuts the step by 1000
_SHARPEST_CUT = 1e-4  # in one round, since a bend measured over far too long a step misleads
_ROUNDS = 6  # bounds the calls, and lets the step fall by 20 orders of magnitude
_LEAST_GAIN = 4  # a step within this factor of the shortest is not worth another round
_SHARE_OF_ROOM = 0.4  # two such steps stay strictly inside the bound
_COMPLEX_STEP = 1e-40  # nothing cancels, so it can be small enough to leave no truncation error


@dataclass(frozen=True)
class Box:
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        inside: Array = np.minimum(np.maximum(x, self.lower), self.upper)
        return inside

    def stencil(self, x: Array, step: Array) -> tuple[Array, Array]:
        """Two more values for each variable: on both sides of x, or else on the roomier side."""
        above, below = self.upper - x, x - self.lower
        central = np.minimum(above, below) > step
        aside = np.minimum(step, _SHARE_OF_ROOM * np.maximum(above, below)) * np.where(
            above < below, -1, 1
        )
        near, far = np.where(central, -step, aside), np.where(central, step, 2 * aside)
        return self.clip(x + near), self.clip(x + far)


def parabola(near: Array, far: Array, rise_near: Array, rise_far: Array) -> tuple[Array, Array]:
    """The slope at 0 and second difference of the parabola through 0 and two other points."""
    with np.errstate(all="ignore"):
        first, second = rise_near / near, np.where(far == 0, 0.0, rise_far / far)
        bend = np.where((near == 0) | (near == far), 0.0, (second - first) / (far - near))
        return second - bend * far, 2 * np.abs(bend) * near**2


class Differences:
    """The entries of a Jacobian. Columns that share no row are perturbed together.

    The column of a fixed variable is zero, since it cannot be perturbed.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        box: Box,
        height: int,
        pattern: tuple[Array, Array] | None = None,
        relative_step: Array | float = STEP,
    ) -> None:
        self._function, self._box = function, box
        self._relative_step = relative_step
        width = len(box.lower)
        rows, columns = pattern or np.indices((height, width)).reshape(2, -1)
        free = (box.lower < box.upper)[columns]
        self.rows, self.columns = rows[free], columns[free]
        self._group = _colour(self.rows, self.columns, width) if pattern else np.arange(width)

    def three_point(self, x: Array, value: Array) -> Array:
        """Second-order slopes.

        A small variable starts with the step of a variable of size 1, which is safe from rounding
        error. Where the function bends sharply over that step, the variable's own scale is finer,
        and the step shrinks until the second difference is that of a well-scaled function.
        """
        columns, base = self.columns, value[self.rows]
        least = self._relative_step * np.abs(x)
        step = np.maximum(least, self._relative_step)
        slopes, todo = np.full(len(columns), np.nan), np.flatnonzero(np.isfinite(base))
        for _ in range(_ROUNDS):
            if not todo.size:
                break
            own, points = columns[todo], self._box.stencil(x, step)
            near, far = (point - x for point in points)
            rises = [self._values(x, point, todo) - base[todo] for point in points]
            slopes[todo], bend = parabola(near[own], far[own], *rises)
            bend = np.where(
                np.isfinite(bend), bend / np.maximum(1, np.abs(base[todo])), _UNDEFINED_BEND
            )
            again = (bend > _TOO_CURVED) & (np.abs(near) > _LEAST_GAIN * least)[own]
            todo, worst = todo[again], np.full(len(x), ERROR)
            np.maximum.at(worst, own[again], bend[again])
            step = np.maximum(
                least, np.abs(near) * np.maximum(np.sqrt(ERROR / worst), _SHARPEST_CUT)
            )
        return slopes

    def complex_step(self, x: Array) -> Array:
        """Slopes without cancellation, for a function that takes complex numbers."""
        step = _COMPLEX_STEP
        slopes: Array = self._values(x, x + 1j * step, np.arange(len(self.rows))).imag / step
        return slopes

    def _values(self, x: Array, moved: Array, entries: Array) -> Array:
        """Each entry's row of the function, with its column's group of variables moved."""
        rows, columns = self.rows[entries], self.columns[entries]
        groups = self._group[columns]
        order = np.argsort(groups, kind="stable")
        values = np.empty(len(entries), dtype=moved.dtype)
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            if members.size:
                point, own = x.astype(moved.dtype), columns[members]
                point[own] = moved[own]
                values[members] = self._function(point)[rows[members]]
        return values


def _colour(rows: Array, columns: Array, width: int) -> Array:
    """Puts each column into the first group with which it shares no row (Curtis, Powell, Reid)."""
    order = np.argsort(columns, kind="stable")
    starts, listed = np.searchsorted(columns[order], np.arange(width + 1)), rows[order].tolist()
    taken = [0] * (int(rows.max(initial=0)) + 1)  # a bit for each group that the row has
    group = np.zeros(width, dtype=int)
    for column in range(width):
        own, busy = listed[starts[column] : starts[column + 1]], 0
        for row in own:
            busy |= taken[row]
        bit = ~busy & (busy + 1)
        group[column] = bit.bit_length() - 1
        for row in own:
            taken[row] |= bit
    return group
