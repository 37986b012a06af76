"""First derivatives by differences that never leave the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ptr.interfaces.scipy.roughness import measure_noise
from ptr.runtime.vectors import EPSILON, Array

STEP = EPSILON ** (
    1 / 3
)  # relative: it balances rounding against a central difference's truncation
ERROR = STEP**2
# A well-scaled function's second difference is near (noise / size)^(2/3) of its size.
_TOO_CURVED, _TOO_STRAIGHT = 300, 1e-3
_ROUNDS, _SHARPEST_CUT, _GROWTH = 6, 1e-4, 100  # tries of a step, and its change between two
_LEAST_GAIN = 4  # a step within this factor of the shortest is not worth another round
_SHARE_OF_ROOM = 0.4  # two such steps stay strictly inside the bound
_UNDEFINED = 1e6  # counts for the second difference where the step left the function's domain
_LONGEST = 0.1  # of a variable, or of 1: further out the function may not be fit to call
_ROUGH = 300 * EPSILON  # of a function's size: a long sum's rounding error stays below it
_STALE = 10  # the change in a noisy value after which its noise is measured again
_COMPLEX_STEP = 1e-40  # nothing cancels, so any step whose square vanishes will do


@dataclass(frozen=True)
class Box:
    """The bounds, and the typical sizes that the user gave, with zero for none."""

    lower: Array
    upper: Array
    sizes: Array | None = None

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

    The columns of fixed variables are left out, since no step in them stays inside the bounds.

    Attributes:
        noise, level: Each row's error and size, as of the last `three_point`.
        errors: The error that this noise gives each of its slopes.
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
        self._check: Callable[[], None] = lambda: None
        width = len(box.lower)
        rows, columns = pattern or np.indices((height, width)).reshape(2, -1)
        free = (box.lower < box.upper)[columns]
        self.rows, self.columns = rows[free], columns[free]
        self._left_out = rows[~free], columns[~free]
        self._group = _colour(self.rows, self.columns, width) if pattern else np.arange(width)
        self._sizes = np.zeros(width) if box.sizes is None else box.sizes.copy()
        self._largest, self._terms, self._measured = np.zeros((3, height))
        self._measured_at: tuple[Array, Array] | None = None
        self.noise, self.level = np.zeros(height), np.ones(height)
        self.errors = np.zeros(len(self.rows))

    def before_each(self, check: Callable[[], None]) -> None:
        """`check` runs before each evaluation, and may raise to give the differences up."""
        self._check = check

    @property
    def roughness(self) -> float:
        """The largest relative error of the values."""
        return float(np.max(self.noise / self.level, initial=EPSILON))

    @property
    def rough(self) -> bool:
        """Whether the values are noisier than rounding in double precision makes them."""
        return self.roughness > _ROUGH

    def three_point(self, x: Array, value: Array, precision: float = EPSILON) -> Array:
        """Second-order slopes. `precision` is that of the type in which the function returns.

        A step starts in proportion to its variable, or to the largest size that it has needed. It
        shrinks where the function bends sharply over it, and grows where noise drowns the change.
        """
        columns, base = self.columns, value[self.rows]
        self._estimate_noise(x, value, precision)
        relative = np.maximum(self._relative_step, self.roughness ** (1 / 3))
        noise, level = self.noise[self.rows], self.level[self.rows]
        target, audible = np.cbrt(noise**2 * level), np.sqrt(noise * level)
        self._sizes = np.where(self._sizes > 0, self._sizes, np.where(x == 0, 1.0, np.abs(x)))
        least, step = relative * np.abs(x), relative * np.maximum(np.abs(x), self._sizes)
        longest = _LONGEST * np.maximum(np.maximum(np.abs(x), 1.0), step / _LONGEST)
        slopes, todo = np.full(len(columns), np.nan), np.flatnonzero(np.isfinite(base))
        may_grow = np.ones(len(x), dtype=bool)
        for _ in range(_ROUNDS):
            if not todo.size:
                break
            own, points = columns[todo], self._box.stencil(x, step)
            near, far = (point - x for point in points)
            rises = [self._values(x, point, todo) - base[todo] for point in points]
            slopes[todo], bend = parabola(near[own], far[own], *rises)
            self.errors[todo] = noise[todo] / np.abs(near[own])
            bend = np.where(np.isfinite(bend), bend / target[todo], _UNDEFINED)
            shrink = (bend > _TOO_CURVED) & (np.abs(near) > _LEAST_GAIN * least)[own]
            felt = (bend > _TOO_STRAIGHT) | (np.abs(rises[0]) > audible[todo])
            may_grow[own[felt]] = False
            may_grow &= (step < longest) & (np.abs(near) > step / 2)
            todo, worst = todo[shrink | may_grow[own]], np.ones(len(x))
            np.maximum.at(worst, own[shrink], bend[shrink])
            shorter = np.maximum(least, np.abs(near) * np.maximum(worst**-0.5, _SHARPEST_CUT))
            step = np.where(may_grow, np.minimum(_GROWTH * step, longest), shorter)
            self._sizes = np.where(may_grow, step / relative, self._sizes)
        self._terms = np.bincount(self.rows, np.nan_to_num(np.abs(slopes * x[columns])), len(value))
        if not self.rough:
            self.errors[slopes == 0] = 0.0  # the row does not depend on that variable
        return slopes

    def _estimate_noise(self, x: Array, value: Array, precision: float) -> None:
        sizes = np.nan_to_num(np.abs(value))
        self._largest = np.maximum(self._largest, sizes)
        if self._is_stale(x, sizes):
            box = self._box
            self._measured, self._terms = measure_noise(
                self._function, x, value, box.lower, box.upper
            )
            self._measured_at = (x.copy(), sizes)
        # A value that vanishes may be the difference of terms that do not.
        floor = np.where(self._largest > 0, np.minimum(self._largest, 1.0), 1.0)
        self.level = np.maximum(np.maximum(sizes, self._terms), floor)
        self._measured[self._measured <= _ROUGH * self.level] = 0.0
        self.noise = np.maximum(np.maximum(self._measured, EPSILON * self.level), precision * sizes)
        self.level = np.maximum(self.level, self.noise)

    def _is_stale(self, x: Array, sizes: Array) -> bool:
        if self._measured_at is None:
            return True
        then, before = self._measured_at
        changed = (sizes > _STALE * before) | (_STALE * sizes < before)
        left_zero = np.count_nonzero(x) > 2 * np.count_nonzero(then)
        return bool(left_zero or (changed & (self._measured > 0)).any())

    def complex_step(self, x: Array) -> Array:
        """Slopes without cancellation, for a function that takes complex numbers."""
        moved, entries = x + 1j * _COMPLEX_STEP, np.arange(len(self.rows))
        slopes: Array = self._values(x, moved, entries).imag / _COMPLEX_STEP
        return slopes

    def across_bounds(self, x: Array, value: Array, precision: float) -> tuple[Array, Array, Array]:
        """The rows, columns and slopes that were left out, by steps beyond the fixed values.

        The function never promised to work there. Where it fails on both sides, a slope is NaN.
        """

        def tolerant(point: Array) -> Array:
            try:
                return self._function(point)
            except Exception:
                return np.full(len(value), np.nan)

        rows, columns = self._left_out
        slopes = np.full(len(rows), np.nan)
        # Upwards first, which suits a size that is fixed at zero, and a count that is truncated.
        for side in (np.inf, -np.inf):
            if (todo := np.isnan(slopes)).any():
                far = x.copy()
                far[columns[todo]] = side
                box = Box(np.minimum(x, far), np.maximum(x, far), self._box.sizes)
                pattern = rows[todo], columns[todo]
                beyond = Differences(tolerant, box, len(value), pattern, self._relative_step)
                with np.errstate(all="ignore"):
                    found = beyond.three_point(x, value, precision)
                slopes[todo] = np.where(np.isfinite(found), found, np.nan)
        return rows, columns, slopes

    def _values(self, x: Array, moved: Array, entries: Array) -> Array:
        """Each entry's row of the function, with its column's group of variables moved."""
        rows, columns = self.rows[entries], self.columns[entries]
        groups = self._group[columns]
        order = np.argsort(groups, kind="stable")
        values = np.empty(len(entries), dtype=moved.dtype)
        for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            if members.size:
                self._check()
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
