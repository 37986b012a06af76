"""The partial derivatives of every function that a formula may hold."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptr.modelling.calculus.graph import Formula, Graph
from ptr.modelling.calculus.powers import raised

_SERIES_TERMS = 12  # for arguments below 1, the next is under rounding error


def where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(condition != 0, chosen, other)


@dataclass(frozen=True)
class Step:
    """A function that is constant between its jumps. Its truth values are the numbers 0 and 1."""

    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def __call__(self, *arguments: Any) -> Any:
        return np.asarray(self.function(*arguments), dtype=float)[()]

    def partials(self, _: Formula, *arguments: Formula) -> tuple[int, ...]:
        return (0,) * len(arguments)


_STEP_NAMES = (
    "sign floor ceil less less_equal equal not_equal greater_equal greater"
    " logical_and logical_or logical_not logical_xor heaviside copysign"
)
STEPS: dict[Any, Step] = {
    getattr(np, name): Step(getattr(np, name)) for name in _STEP_NAMES.split()
}
# Each gives one of its two arguments. These tell whether that is the first, which wins a tie.
EXTREMES: dict[Any, Step] = {
    np.maximum: STEPS[np.greater_equal],
    np.minimum: STEPS[np.less_equal],
    np.fmax: Step(lambda a, b: (a >= b) | np.isnan(b)),
    np.fmin: Step(lambda a, b: (a <= b) | np.isnan(b)),
}


@dataclass(frozen=True)
class Sinc:
    """A derivative of sin(pi x) / (pi x). Near zero its formula cancels, so a series takes over."""

    order: int
    __name__ = "sinc"

    def __call__(self, x: Any) -> Any:
        t, far = np.pi * x, 0.0
        for k in range(self.order + 1):  # Leibniz's rule on t f = sin t
            far = (np.sin(t + k * np.pi / 2) - k * far) / t
        series = [
            (-1) ** (n // 2) * (1 - n % 2) / math.factorial(n + 1) for n in range(2 * _SERIES_TERMS)
        ]
        near = np.polyval(np.polyder(series[::-1], self.order), t)
        return np.pi**self.order * np.where(abs(t) < 1, near, far)

    def partials(self, value: Formula, x: Formula) -> tuple[Formula]:
        return (value.call(Sinc(self.order + 1), x),)


def _to(base: Any, exponent: float) -> Any:
    return Formula(base.graph, raised(base.graph, base.node, exponent))


def _special(name: str, x: Any) -> Any:
    return getattr(sys.modules["scipy.special"], name)(x)


# Each takes the function's value and its arguments. Those after `logaddexp2` are SciPy's.
_PARTIALS: dict[str, Callable[..., Any]] = {
    "truediv": lambda f, a, b: (1 / b, -(f * (1 / b))),
    "exp": lambda f, x: f,
    "exp2": lambda f, x: math.log(2) * f,
    "expm1": lambda f, x: np.exp(x),
    "log": lambda f, x: 1 / x,
    "log2": lambda f, x: 1 / math.log(2) / x,
    "log10": lambda f, x: 1 / math.log(10) / x,
    "log1p": lambda f, x: 1 / (1 + x),
    "sqrt": lambda f, x: 0.5 / f,
    "cbrt": lambda f, x: _to(f, -2) / 3,
    "sin": lambda f, x: np.cos(x),
    "cos": lambda f, x: -np.sin(x),
    "tan": lambda f, x: 1 + _to(f, 2),
    "sinh": lambda f, x: np.cosh(x),
    "cosh": lambda f, x: np.sinh(x),
    "tanh": lambda f, x: 1 - _to(f, 2),
    "arcsin": lambda f, x: _to(1 - _to(x, 2), -0.5),
    "arccos": lambda f, x: -_to(1 - _to(x, 2), -0.5),
    "arctan": lambda f, x: 1 / (1 + _to(x, 2)),
    "arcsinh": lambda f, x: _to(1 + _to(x, 2), -0.5),
    "arccosh": lambda f, x: _to(_to(x, 2) - 1, -0.5),
    "arctanh": lambda f, x: 1 / (1 - _to(x, 2)),
    "arctan2": lambda f, y, x: (x / (_to(x, 2) + _to(y, 2)), -(y / (_to(x, 2) + _to(y, 2)))),
    "hypot": lambda f, x, y: (x / f, y / f),
    "logaddexp": lambda f, x, y: (np.exp(x - f), np.exp(y - f)),
    "logaddexp2": lambda f, x, y: (np.exp2(x - f), np.exp2(y - f)),
    "expit": lambda f, x: f * _special("expit", -x),
    "log_expit": lambda f, x: _special("expit", -x),
    "logit": lambda f, x: 1 / (x * (1 - x)),
    "erf": lambda f, x: 2 / math.sqrt(math.pi) * np.exp(-_to(x, 2)),
    "erfc": lambda f, x: -2 / math.sqrt(math.pi) * np.exp(-_to(x, 2)),
    "ndtr": lambda f, x: np.exp(-0.5 * _to(x, 2)) / math.sqrt(2 * math.pi),
    "entr": lambda f, x: -1 - np.log(x),
    "xlogy": lambda f, x, y: (np.log(y), x / y),
}


def is_smooth(function: np.ufunc) -> bool:
    return function.__name__ in _PARTIALS


def partials(graph: Graph, node: int) -> tuple[int, ...]:
    """Of a node by each of its arguments."""
    function, *arguments = graph.records[node]
    rule = getattr(function, "partials", None) or _PARTIALS[function.__name__]
    value = Formula(graph, node)
    found = rule(value, *(Formula(graph, argument) for argument in arguments))
    return tuple(map(value.node_of, found if isinstance(found, tuple) else (found,)))
