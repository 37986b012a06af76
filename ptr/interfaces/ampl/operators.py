"""The operators of .nl files, by opcode (Gay, "Writing .nl Files", tables 4 to 10)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptr.kernels.nl_segments import LIST, PIECES
from ptr.kernels.scalar_graph import Op
from ptr.modelling.calculus.graph import Formula
from ptr.modelling.calculus.rules import STEPS, Step
from ptr.modelling.scalars.whole import NATIVE


@dataclass(frozen=True)
class _Function:
    """`partials` takes the function's value and its arguments."""

    value: Callable[..., Any]
    partials: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return self.value.__name__

    def __call__(self, *arguments: Any) -> Any:
        return self.value(*arguments)


def less(a: Any, b: Any) -> Any:
    return np.maximum(a - b, 0.0)


def _less_partials(value: Formula, a: Formula, b: Formula) -> tuple[Formula, Formula]:
    positive = value.call(STEPS[np.greater], a, b)
    return positive, -positive


def div(a: Any, b: Any) -> Any:
    return np.trunc(np.divide(a, b))


def rounded(x: Any, places: Any) -> Any:
    scale = 10.0 ** np.trunc(places)
    return np.rint(x * scale) / scale


def truncated(x: Any, places: Any) -> Any:
    scale = 10.0 ** np.trunc(places)
    return np.trunc(x * scale) / scale


def precision(x: Any, digits: Any) -> Any:
    return rounded(x, digits - 1 - np.floor(np.log10(np.where(x == 0, 1.0, np.abs(x)))))


def iff(a: Any, b: Any) -> Any:
    return (a != 0) == (b != 0)


_UNARY = {
    13: Op.FLOOR, 14: Op.CEIL, 15: Op.ABSOLUTE, 16: Op.LINEAR, 34: Op.LOGICAL_NOT,
    37: Op.TANH, 38: Op.TAN, 39: Op.SQRT, 40: Op.SINH, 41: Op.SIN, 42: Op.LOG10, 43: Op.LOG,
    44: Op.EXP, 45: Op.COSH, 46: Op.COS, 47: Op.ARCTANH, 49: Op.ARCTAN, 50: Op.ARCSINH,
    51: Op.ARCSIN, 52: Op.ARCCOSH, 53: Op.ARCCOS, 77: Op.SQUARE,
}  # fmt: skip
# 62 to 69 compare a number with a count: at least, at most, exactly, and their negations.
_BINARY = {
    0: Op.LINEAR, 1: Op.LINEAR, 2: Op.MULTIPLY, 3: Op.DIVIDE, 5: Op.POWER,
    20: Op.LOGICAL_OR, 21: Op.LOGICAL_AND, 22: Op.LESS, 23: Op.LESS_EQUAL, 24: Op.EQUAL,
    28: Op.GREATER_EQUAL, 29: Op.GREATER, 30: Op.NOT_EQUAL, 48: Op.ARCTAN2,
    62: Op.LESS_EQUAL, 63: Op.GREATER_EQUAL, 66: Op.EQUAL,
    67: Op.GREATER, 68: Op.LESS, 69: Op.NOT_EQUAL, 76: Op.POWER, 78: Op.POWER,
}  # fmt: skip
_FOREIGN: dict[int, Callable[..., Any]] = {
    4: _Function(np.fmod, lambda f, a, b: (1, -f.call(Step(div), a, b))),
    6: _Function(less, _less_partials),
    55: Step(div),
    56: Step(precision),
    57: Step(rounded),
    58: Step(truncated),
    73: Step(iff),
}
# 54 is a sum, 59 counts what is true, 60 what equals the first, and 70 and 71 are all and any.
_LISTS = {
    11: Op.MINIMUM, 12: Op.MAXIMUM, 54: Op.LINEAR, 59: Op.LINEAR, 60: Op.EQUAL,
    70: Op.LOGICAL_AND, 71: Op.LOGICAL_OR,
}  # fmt: skip
_BY_ARITY = {
    1: _UNARY,
    2: _BINARY | {opcode: Op.FOREIGN + k for k, opcode in enumerate(_FOREIGN)},
    3: {35: Op.WHERE, 72: Op.WHERE},
    LIST: _LISTS,
    PIECES: {64: Op.LINEAR},
}
REFUSED = {
    61: "numberof on strings",
    65: "if on strings",
    74: "alldiff",
    75: "the negation of alldiff",
}
FUNCTIONS = (*NATIVE, *_FOREIGN.values())


def tables() -> Any:
    """Each opcode's arity and operation."""
    found = np.zeros((2, 1 + max(map(max, _BY_ARITY.values()))), dtype=np.intc)
    for arity, ops in _BY_ARITY.items():
        for opcode, op in ops.items():
            found[:, opcode] = arity, op
    return found
