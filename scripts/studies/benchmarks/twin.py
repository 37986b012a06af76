"""The part of `ptr.Model` that the field problems use, on CasADi.

With it, one statement of a problem serves both ptr and Ipopt.
"""

import functools
import math
import operator
import sys
import types
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np

import ptr
from studies.benchmarks.casadi_peer import Nlp

_FAMILIES = ("trajectory", "stationary", "evolving")
_ARITHMETIC = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
}


class Rows(NamedTuple):
    body: Any
    lower: float
    upper: float


def _method(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    return lambda self, other: ufunc(other, self) if reflected else ufunc(self, other)


class Array:
    """CasADi's expressions have two axes at most, so this keeps a column and its shape, in C order.

    `unknowns` holds the entries' places in x, if they are plain variables.
    """

    def __init__(self, column: Any, shape: tuple[int, ...], unknowns: Any = None) -> None:
        self.column, self.shape, self.unknowns = column, shape, unknowns

    def _numbering(self) -> Any:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def __getitem__(self, key: Any) -> "Array":
        chosen = np.asarray(self._numbering()[key])
        unknowns = None if self.unknowns is None else self.unknowns[key]
        return Array(self.column[chosen.ravel().tolist()], chosen.shape, unknowns)

    def spread(self, shape: tuple[int, ...]) -> Any:
        """The column after broadcasting. CasADi broadcasts a scalar itself."""
        if self.shape in (shape, ()):
            return self.column
        return self.column[np.broadcast_to(self._numbering(), shape).ravel().tolist()]

    def sum(self, axis: int | None = None) -> "Array":
        if axis is None:
            return Array(casadi.sum1(self.column), ())
        return functools.reduce(
            operator.add, (self[(slice(None),) * axis + (k,)] for k in range(self.shape[axis]))
        )

    def __array_ufunc__(self, ufunc: np.ufunc, _method: str, *operands: Any) -> "Array":
        shapes = (one.shape if isinstance(one, Array) else np.shape(one) for one in operands)
        shape = np.broadcast_shapes(*shapes)
        function = _ARITHMETIC.get(ufunc) or getattr(casadi, ufunc.__name__)
        return Array(function(*(_column(one, shape) for one in operands)), shape)

    __add__, __radd__ = _method(np.add), _method(np.add, reflected=True)
    __sub__, __rsub__ = _method(np.subtract), _method(np.subtract, reflected=True)
    __mul__, __rmul__ = _method(np.multiply), _method(np.multiply, reflected=True)
    __truediv__, __rtruediv__ = _method(np.true_divide), _method(np.true_divide, reflected=True)
    __pow__ = _method(np.power)

    def __neg__(self) -> "Array":
        return Array(-self.column, self.shape)

    def __eq__(self, other: Any) -> Rows:  # type: ignore[override]
        return Rows((self - other).column, 0.0, 0.0)

    def __le__(self, other: Any) -> Rows:
        return Rows((self - other).column, -math.inf, 0.0)

    def __ge__(self, other: Any) -> Rows:
        return Rows((self - other).column, 0.0, math.inf)


def _column(value: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(value, Array):
        return value.spread(shape)
    return casadi.DM(np.broadcast_to(value, shape).ravel()) if np.ndim(value) else float(value)


class Model:
    """Takes the calls of `ptr.Model`, and ignores names and states."""

    def __init__(self) -> None:
        self._symbols: list[Any] = []
        self._rows: list[Rows] = []
        self._objective: Any = 0
        self._values = np.empty((3, 0))  # the start, the lower bounds and the upper bounds

    def variables(
        self,
        shape: Any = (),
        *,
        start: Any = 0.0,
        lower: Any = None,
        upper: Any = None,
        name: str = "x",
        state: bool = False,
    ) -> Array:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        values = [np.broadcast_to(value, shape) for value in (start, lower, upper)]
        shape, size = values[0].shape, values[0].size
        unknowns = np.arange(self._values.shape[1], self._values.shape[1] + size).reshape(shape)
        self._values = np.hstack([self._values, np.reshape(values, (3, size))])
        self._symbols.append(casadi.MX.sym(name, size))
        return Array(self._symbols[-1], shape, unknowns)

    def index(self, shape: Any) -> Any:
        return (
            np.indices(shape, float) if isinstance(shape, tuple) else np.arange(shape, dtype=float)
        )

    def scatter_add(self, length: int, index: Any, values: Array) -> Array:
        pattern = casadi.Sparsity.triplet(length, index.size, index.ravel(), range(index.size))
        return Array(casadi.DM(pattern, 1.0) @ values.column, (length,))

    def bound(self, entries: Array, *, upper: Any) -> None:
        self._values[2, entries.unknowns] = upper

    def start(self, entries: Array, value: Any) -> None:
        self._values[0, entries.unknowns] = value

    def fix(self, entries: Array, value: Any) -> None:
        self._values[1:, entries.unknowns] = value

    def minimize(self, objective: Array) -> None:
        self._objective = objective.column

    def subject_to(self, rows: Rows, name: str = "") -> None:
        self._rows.append(rows)

    def nlp(self) -> Nlp:
        bodies, lower, upper = zip(*self._rows, strict=True) if self._rows else ((), (), ())
        counts = [body.numel() for body in bodies]
        x, g = casadi.vertcat(*self._symbols), casadi.vertcat(*bodies)
        x0, lbx, ubx = self._values
        lbg, ubg = np.repeat(lower, counts), np.repeat(upper, counts)
        return Nlp(x, self._objective, g, x0, lbx, ubx, lbg, ubg)


@functools.cache
def statements() -> dict[str, Any]:
    """The names in the modules that state the field problems.

    Importing their package would start MPI, and load a second MUMPS and BLAS beside the peer's own.
    """
    package = sys.modules["statements"] = types.ModuleType("statements")
    package.__path__ = [str(Path(ptr.__file__).parent / "problems")]
    modules = (import_module(f"statements.{name}") for name in _FAMILIES)
    return {name: value for module in modules for name, value in vars(module).items()}


def state(name: str, size: int) -> Nlp:
    model = Model()
    statements()[name.lower()](model, size)
    return model.nlp()
