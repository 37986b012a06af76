"""Cubic splines on a grid of any dimension, in Hermite's form."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ptr.modelling.calculus.graph import Formula
from ptr.modelling.maps import replaced
from ptr.runtime.vectors import Array

# Hermite's cubics on [0, 1], highest power first: for the value and the slope at 0, then at 1.
_CUBICS = np.array([[2, -3, 0, 1], [1, -2, 1, 0], [-2, 3, 0, 0], [1, -1, 0, 0]], dtype=float)
_PARABOLA = 3  # knots


@dataclass(frozen=True, eq=False)
class _Grid:
    """`slopes[i, j, ...]` holds the values, differentiated i times along axis 0, and so on."""

    knots: list[Array]
    slopes: Array
    level: bool


@dataclass(frozen=True)
class Spline:
    """Differentiated `orders` times in each argument."""

    grid: _Grid
    orders: tuple[int, ...]
    __name__ = "a table"

    @staticmethod
    def through(knots: list[Array], values: Array, *, level: bool) -> "Spline":
        """Beyond its knots it is constant if `level`, and otherwise straight."""
        for axis in reversed(range(len(knots))):
            own = axis - len(knots)
            slopes = _knot_slopes(knots[axis], np.moveaxis(values, own, 0))
            values = np.stack([values, np.moveaxis(slopes, 0, own)])
        return Spline(_Grid(knots, values, level), (0,) * len(knots))

    def __call__(self, *arguments: Any) -> Any:
        total = 0.0
        for corner in product(*map(self._weights, self.grid.knots, arguments, self.orders)):
            kinds, places, weights = zip(*corner, strict=True)
            term = self.grid.slopes[kinds][places]
            for weight in weights:
                term = term * weight
            total = total + term
        return total

    def _weights(self, knots: Array, x: Any, order: int) -> list[tuple[int, Any, Any]]:
        """For the value and the slope at each end of x's interval: which, where, and its weight."""
        place = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
        width, inside = knots[place + 1] - knots[place], np.clip(x, knots[0], knots[-1])
        t, beyond, found = (inside - knots[place]) / width, x - inside, []
        for k, cubic in enumerate(_CUBICS):
            end, kind = divmod(k, 2)
            weight = np.polyval(np.polyder(cubic, order), t) * width ** (kind - order)
            if order > (0 if self.grid.level else 1):
                weight = weight * (beyond == 0)
            elif not (order or self.grid.level):
                weight = weight + beyond * np.polyval(np.polyder(cubic), t) * width ** (kind - 1)
            found.append((kind, place + end, weight))
        return found

    def partials(self, value: Formula, *arguments: Formula) -> tuple[Formula, ...]:
        higher = (replaced(self.orders, k, order + 1) for k, order in enumerate(self.orders))
        return tuple(value.call(replace(self, orders=orders), *arguments) for orders in higher)


def _knot_slopes(knots: Array, values: Array) -> Array:
    """Along the first axis, with de Boor's not-a-knot ends, which reproduce any cubic."""
    if len(knots) <= _PARABOLA:
        return np.asarray(np.gradient(values, knots, axis=0, edge_order=2 if len(knots) > 2 else 1))
    h = np.diff(knots)
    chords = np.diff(values, axis=0).T / h
    first, last = h[0] + h[1], h[-1] + h[-2]
    below, above = np.r_[0, h[1:], last], np.r_[first, h[:-1], 0]
    diagonal, right = np.r_[h[1], 2 * (h[1:] + h[:-1]), h[-2]], np.empty(values.shape)
    right.T[..., 1:-1] = 3 * (h[1:] * chords[..., :-1] + h[:-1] * chords[..., 1:])
    for end, beside, span in ((0, 1, first), (-1, -2, last)):
        near = (h[end] + 2 * span) * h[beside] * chords[..., end]
        right.T[..., end] = (near + h[end] ** 2 * chords[..., beside]) / span
    for k in range(1, len(knots)):  # Thomas's algorithm, since SciPy is optional
        factor = below[k] / diagonal[k - 1]
        diagonal[k] -= factor * above[k - 1]
        right[k] -= factor * right[k - 1]
    right[-1] /= diagonal[-1]
    for k in reversed(range(len(knots) - 1)):
        right[k] = (right[k] - above[k] * right[k + 1]) / diagonal[k]
    return right
