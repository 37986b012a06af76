"""The twelve problems of Vardi (1985), with his starting points, optimal values and counts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy
from scipy.linalg import null_space

_SPHERE = ("x1^2 + x2^2 + x3^2 + x4^2 + x5^2 - 10", "x2*x3 - 5*x4*x5", "x1^3 + x2^3 + 1")

# The objective and the constraints, which are equations. The paper misprints the sign of the last
# term of Problem 9: its optimal value belongs to the sign used here.
FORMULAS = {
    1: ("(x1 - x2)^2 + (x2 - x3)^4", "x1 + x1*x2^2 + x3^4 - 3"),
    2: (
        "1000 - x1^2 - 2*x2^2 - x3^2 - x1*x2 - x1*x3",
        "x1^2 + x2^2 + x3^2 - 25",
        "8*x1 + 14*x2 + 7*x3 - 56",
    ),
    3: ("-(x1 + x2 + x3 - 7)^3", "x1^2 + x2^2 + x3^2 - 2", "x2 - exp(x1)"),
    4: ("exp(x1*x2 - x3^2)", "x1^2 + x3^4 - 2", "x1*x2 - x2^3 + x3"),
    5: (
        "-x1^2*x4 + (x1 - 1)^4 + (x2 - x3)^4 + (x3 - 1)^2",
        "x1*x4^2 + sin(x4 - x3) - 4",
        "x2^2 + x3^2*x4^4 - 10",
    ),
    6: ("x1*x2*x3*x4*x5", *_SPHERE),
    7: ("exp(x1*x2*x3*x4*x5)", *_SPHERE),
    8: (
        "(x1 - 1)^2 + (x1 - x2)^2 + (x2 - x3)^3 + (x3 - x4)^4 + (x4 - x5)^4",
        "x1 + x2^2 + x3^3 - 2 - 3*sqrt(2)",
        "x2 - x3^2 + x4 + 2 - 2*sqrt(2)",
        "x1*x5 - 2",
    ),
    9: (
        "(x1 - 1)^2 + (x1 - x2)^2 + (x3 - 1)^2 + (x4 - 1)^4 + (x5 - 1)^6",
        "x1^2*x4 + sin(x4 - x5) - 2.8284",
        "x2 + x3^4*x4^2 - 9.4142",
    ),
    10: ("(x1 - 1)^2 + (x1 - x2)^2 + (x2 - x3)^4", "x1*(1 + x2^2) + x3^4 - 8.2426"),
    11: (
        "(x1 - x2)^2 + (x2 + x3 - 2)^2 + (x4 - 1)^2 + (x5 - 1)^2",
        "x1 + 3*x2",
        "x3 + x4 - 2*x5",
        "x2 - x5",
    ),
    12: (
        "4*x1^2 + 2*x2^2 + 2*x3^2 - 33*x1 + 16*x2 - 24*x3",
        "2*x2^2 + 3*x1 - 7",
        "x3^2 + 4*x1 - 11",
    ),
}

OPTIMA = {
    1: (0.0,),
    2: (961.71517,),
    3: (117.0622,),
    4: (0.16550395,),
    5: (-4.496926, 1.9046409),
    6: (-2.9197004,),
    7: (0.053949848,),
    8: (0.029310831, 27.871905, 44.022072, 52.90258, 607.03552),
    9: (0.24150237,),
    10: (0.032567769,),
    11: (4.0930233,),
    12: (-99.555041,),
}


@dataclass(frozen=True)
class Row:
    """A row of the paper's table, with its evaluations of functions and gradients."""

    problem: int
    start: tuple[float, ...]
    functions: int
    gradients: int


ROWS = (
    Row(1, (2.4, 0.5, 0), 28, 24),
    Row(1, (10, -10, 10), 78, 50),
    Row(2, (-5, -10, 5), 18, 11),
    Row(2, (10, 10, 10), 20, 14),
    Row(2, (50, 50, 50), 23, 15),
    Row(3, (0, 1, 1), 11, 8),
    Row(3, (-10, 10, 10), 34, 21),
    Row(4, (-1, 1, 1), 9, 8),
    Row(4, (-10, 10, 10), 22, 15),
    Row(5, (3.159, 3.162, 0, 1), 19, 16),
    Row(5, (10, 10, 10, 10), 47, 35),
    Row(6, (-1, 1.5, 2, -1, -2), 18, 10),
    Row(6, (-10, 10, 10, -10, -10), 25, 11),
    Row(7, (-2, 2, 2, -1, -1), 8, 8),
    Row(7, (-1, -1, -1, -1, -1), 14, 10),
    Row(8, (-1, 3, -0.5, -2, -3), 16, 13),
    Row(8, (-1, 2, 1, -2, -2), 15, 12),
    Row(8, (1, 1, 1, 1, 1), 13, 11),
    Row(8, (2, 2, 2, 2, 2), 13, 10),
    Row(8, (10, 10, 10, 10, 10), 25, 21),
    Row(8, (-2, -2, -2, -2, -2), 45, 22),
    Row(9, (2, 2, 2, 2, 2), 16, 14),
    Row(9, (10, 10, 10, 10, 10), 91, 64),
    Row(10, (1.5, 1.5, 1.5), 13, 11),
    Row(10, (10, 10, 10), 20, 15),
    Row(11, (2, 2, 2, 2, 2), 13, 9),
    Row(11, (10, 10, 10, 10, 10), 16, 11),
    Row(12, (4, -3, 4), 11, 10),
    Row(12, (10, -10, 10), 15, 11),
)


class Formulas:
    """One problem's functions of x. Row 0 of each is the objective's."""

    def __init__(self, number: int) -> None:
        self.optima = OPTIMA[number]
        rows = sympy.Matrix([sympy.sympify(text) for text in FORMULAS[number]])
        x = sorted(rows.free_symbols, key=str)
        self.values: Callable = sympy.lambdify([x], sympy.Array(list(rows)))
        self.gradients: Callable = sympy.lambdify([x], rows.jacobian(x))
        self.hessians: Callable = sympy.lambdify([x], [sympy.hessian(row, x) for row in rows])

    def outcome(self, x: np.ndarray) -> str:
        """`listed` at one of the paper's values, `other` at another local minimum, or `wrong`."""
        values, gradients = self.values(x), self.gradients(x)
        if not (np.isfinite(gradients).all() and np.abs(values[1:]).max() <= 1e-5):
            return "wrong"
        if any(abs(values[0] - best) <= 1e-5 * max(1, abs(best)) for best in self.optima):
            return "listed"
        weights = np.append(1, np.linalg.lstsq(gradients[1:].T, -gradients[0], rcond=None)[0])
        stationary = np.abs(weights @ gradients).max() <= 1e-4 * max(1, np.abs(gradients[0]).max())
        tangents = null_space(gradients[1:])
        reduced = tangents.T @ np.tensordot(weights, self.hessians(x), 1) @ tangents
        least = np.linalg.eigvalsh(reduced).min()
        lowest = least > 1e-4 or (least > -1e-4 and self._nothing_lower_nearby(x))
        return "other" if stationary and lowest else "wrong"

    def _nothing_lower_nearby(self, x: np.ndarray) -> bool:
        """Samples feasible neighbours, for minima that are not isolated, as in Problem 6."""

        def feasible_value(point: np.ndarray) -> float:
            for _ in range(10):
                point = point - np.linalg.pinv(self.gradients(point)[1:]) @ self.values(point)[1:]
            return float(self.values(point)[0])

        shifts, value = np.random.default_rng(0).uniform(-1, 1, (100, len(x))), feasible_value(x)
        lowest = min(feasible_value(x + 0.05 * shift) for shift in shifts)
        return lowest >= value - 1e-9 * max(1, abs(value))


@cache
def formulas(number: int) -> Formulas:
    return Formulas(number)
