"""Array expressions. They only record what was written: nothing is evaluated here."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NoReturn

import numpy as np

from ptr.modelling.maps import Line, Map, Shape
from ptr.modelling.subscripts import common_shape, subscript
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

ELEMENTARY = (
    *("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
)
_NO_TRUTH = (
    "an expression has no truth value before the solve, so it cannot be used in `if`, `and`, `max`"
    " or a chained comparison. For a <= e <= b, write e.between(a, b)"
)
_NOT_SMOOTH = "is not smooth: state it with an extra variable and inequalities"


def _binary(name: str, *, reflected: bool = False) -> Callable[[Any, Any], Any]:
    if reflected:
        return lambda self, other: _OPERATORS[name](other, self)
    return lambda self, other: _OPERATORS[name](self, other)


class Expression:
    """An array of functions of a model's variables, with NumPy's operators and indexing.

    `==`, `<=` and `>=` give a `Comparison`, for `Model.subject_to`. An expression only records
    what was written, so no operation on it is collective. `result[expression]` gives its values.

    Attributes:
        shape: The length of each axis.
    """

    def __init__(self, shape: Shape, *operands: Expression) -> None:
        self.shape, self.operands = shape, operands
        models = {operand.model for operand in operands} - {None}
        if len(models) > 1:
            raise InputError("an expression cannot mix the variables of two models")
        self.model: object = models.pop() if models else None  # None for data
        self.longest_sum: float = max((operand.longest_sum for operand in operands), default=0)
        self.most_operands: int = max([len(operands), *(one.most_operands for one in operands)])

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries, over all ranks."""
        return prod(self.shape)

    @property
    def T(self) -> Expression:  # noqa: N802
        """The expression with its axes reversed."""
        return View(self, Map(self.shape[::-1], Map.identity(self.shape).indices[::-1]))

    def sum(self, axis: int | Shape | None = None, out: None = None) -> Expression:
        """The sum of the entries, as an expression. Not collective.

        Args:
            axis: The axis or axes to sum along. By default all.
            out: Unused. `numpy.sum` passes it on.
        """
        given = range(self.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
        axes = {k % self.ndim for k in given if k in range(-self.ndim, self.ndim)}
        if len(axes) < len(given):
            raise InputError(f"cannot sum over axis {axis} of an expression of shape {self.shape}")
        return Sum(self, sorted(axes)) if axes else self

    def between(self, lower: Any, upper: Any) -> Comparison:
        """The comparison lower <= self <= upper, for `Model.subject_to`. Not collective.

        Args:
            lower: Data that broadcasts with the expression. `-inf` means no limit.
            upper: The same, with `inf` for no limit.
        """
        limits = as_expression(lower), as_expression(upper)
        if any(limit.model is not None for limit in limits):
            raise InputError("the limits of between() must be data: write two inequalities")
        return _limited(self, *limits)

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", reflected=True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", reflected=True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", reflected=True)
    __pow__, __rpow__ = _binary("power"), _binary("power", reflected=True)
    __matmul__, __rmatmul__ = _binary("matmul"), _binary("matmul", reflected=True)
    __le__, __ge__ = _binary("less_equal"), _binary("greater_equal")
    __lt__, __gt__ = _binary("less"), _binary("greater")
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> Expression:
        return apply("multiply", -1, self)

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> NoReturn:
        raise InputError(f"abs {_NOT_SMOOTH}")

    def __getitem__(self, key: Any) -> Expression:
        return View(self, subscript(key, self.shape))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_TRUTH)

    def __float__(self) -> NoReturn:
        raise InputError("an expression is not a number: use ptr.exp, not math.exp, and so on")

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            "an expression cannot become a NumPy array or serve as an index. Use its own operators"
            " and indexing, ptr.sum, or Model.scatter_add for a sparse product"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **extra: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or extra:
            raise InputError(f"numpy.{name} cannot reduce an expression, or store one in an array")
        if name in ELEMENTARY:
            return apply(name, *operands)
        if name in _OPERATORS:
            return _OPERATORS[name](*operands)
        if name in ("absolute", "fabs", "maximum", "minimum", "sign"):
            raise InputError(f"numpy.{name} {_NOT_SMOOTH}")
        raise InputError(f"a model cannot use numpy.{name}, only {', '.join(ELEMENTARY)}")

    def __repr__(self) -> str:
        return f"<ptr expression of shape {self.shape}>"


class Variable(Expression):
    """An array of unknowns, which `Model.variables` makes.

    Attributes:
        name: Its name in messages and output files.
        offset: The number of entries that the model declared before it.
        state: Whether the constraints determine it.
    """

    def __init__(self, model: object, shape: Shape, name: str, offset: int, *, state: bool) -> None:
        super().__init__(shape)
        self.model, self.name, self.offset, self.state = model, name, offset, state
        self.grid = shape or (1,)  # as stored: a scalar has one stage

    def entries(self, at: Map) -> Map:
        """Turns `at`, a map into the variable, into a map into its grid. Not collective."""
        return at if self.shape else Map(at.shape, (Line(0),))

    def __repr__(self) -> str:
        return f"<ptr variable {self.name} of shape {self.shape}>"


class Constant(Expression):
    def __init__(self, values: Array) -> None:
        super().__init__(values.shape)
        distinct = tuple(slice(None if stride else 1) for stride in values.strides)
        self.values = np.array(values[distinct], dtype=float)  # the caller may reuse its array


class Coordinate(Expression):
    """The position along one axis."""

    def __init__(self, shape: Shape, axis: int) -> None:
        super().__init__(shape)
        self.axis = axis


class View(Expression):
    at: Map

    def __init__(self, operand: Expression, at: Map) -> None:
        if isinstance(operand, View):
            at = operand.at.on(at)
            operand = operand.operands[0]
        super().__init__(at.shape, operand)
        self.at = at


class Operation(Expression):
    """The NumPy function of this name, entry by entry. `add` takes any number of operands."""

    def __init__(self, name: str, *operands: Expression) -> None:
        shapes = {operand.shape: None for operand in operands}
        super().__init__(common_shape(f"the operands of {name}", *shapes), *operands)
        self.name = name


class Sum(Expression):
    def __init__(self, operand: Expression, axes: list[int]) -> None:
        self.kept = [axis for axis in range(operand.ndim) if axis not in axes]
        self.axes, self.lengths = axes, tuple(operand.shape[axis] for axis in axes)
        super().__init__(tuple(operand.shape[axis] for axis in self.kept), operand)
        self.longest_sum = max(self.longest_sum, 1) * max(prod(self.lengths), 1)

    def spread(self, at: Map) -> tuple[Map, Map]:
        """From `at`'s box with the summed axes appended: to that box, and into the operand."""
        outer = Map.identity(at.shape, self.lengths)
        indices = dict(zip(self.kept, at.on(outer).indices, strict=True))
        indices |= {axis: Line(0, 1, len(at.shape) + k) for k, axis in enumerate(self.axes)}
        return outer, Map(outer.shape, tuple(indices[axis] for axis in sorted(indices)))


class ScatterAdd(Expression):
    def __init__(self, length: int, index: Array, operand: Expression) -> None:
        super().__init__((length,), operand)
        box = common_shape("the index and values of scatter_add", index.shape, operand.shape)
        self.index, self.longest_sum = np.broadcast_to(index, box), np.inf

    def spread(self, at: Map) -> tuple[Map, Map]:
        """From a list of all contributions: to the point of `at`'s box, and into the operand."""
        wanted, index = np.broadcast_to(at.table(0), at.shape).ravel(), self.index.ravel()
        counts = np.bincount(wanted, minlength=self.size)
        uses = counts[index]
        sources = np.repeat(np.arange(len(index)), uses)
        shift = np.cumsum(counts)[index] - np.cumsum(uses)
        points = np.argsort(wanted, kind="stable")[np.arange(len(sources)) + shift[sources]]
        inner = Map.listing(sources, self.index.shape).broadcast(self.operands[0].shape)
        return Map.listing(points, at.shape), inner


@dataclass(frozen=True, eq=False)
class Comparison:
    """lower <= body <= upper, or body == 0 if there are no limits."""

    body: Expression
    limits: tuple[Expression, Expression] | None = None

    def __bool__(self) -> NoReturn:
        raise InputError(_NO_TRUTH)


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    try:
        values = np.asarray(value)
        if values.dtype == object and all(isinstance(item, numbers.Real) for item in values.flat):
            values = values.astype(float)  # integers beyond 64 bits, and fractions
    except OverflowError:
        raise InputError("a number in the model is too large for double precision") from None
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        kind = f"array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise InputError(f"expected an expression, a real number or an array of them: got {kind}")
    return Constant(values)


def apply(name: str, *operands: Any) -> Expression:
    return Operation(name, *map(as_expression, operands))


def _add(*operands: Any) -> Expression:
    """Flat, so that a sum built in a Python loop does not nest deeply."""
    first, second = map(as_expression, operands)
    flatten = isinstance(first, Operation) and first.name == "add"
    return Operation("add", *(first.operands if flatten else (first,)), second)


def _matmul(*operands: Any) -> Expression:
    left, right = map(as_expression, operands)
    if not (left.ndim and right.ndim in (1, 2) and left.shape[-1] == right.shape[0]):
        raise InputError(f"the operands of @ have shapes {left.shape} and {right.shape}")
    return (left * right).sum(-1) if right.ndim == 1 else (left[..., None] * right).sum(-2)


def _limited(body: Expression, lower: Expression, upper: Expression) -> Comparison:
    shape = common_shape("the sides of a comparison", body.shape, lower.shape, upper.shape)
    return Comparison(View(body, Map.identity(shape).broadcast(body.shape)), (lower, upper))


def _compare(sense: int, *operands: Any) -> Comparison:
    """The sense is -1, 0 or 1 for <=, == or >=. Data counts as the right-hand side."""
    left, right = map(as_expression, operands)
    common_shape("the sides of a comparison", left.shape, right.shape)
    if left.model is None:
        left, right, sense = right, left, -sense
    if sense == 0:
        return Comparison(left - right)
    if right.model is not None:
        left, right = left - right, as_expression(0)
    unlimited = as_expression(sense * np.inf)
    return _limited(left, right, unlimited) if sense > 0 else _limited(left, unlimited, right)


def _strict(*_: Any) -> NoReturn:
    raise InputError("a constraint is written with ==, <= or >=, never with <, > or !=")


_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": _add,
    "subtract": lambda left, right: _add(left, -as_expression(right)),
    "multiply": lambda left, right: apply("multiply", left, right),
    "divide": lambda left, right: apply("divide", left, right),
    "power": lambda left, right: apply("power", left, right),
    "square": lambda operand: operand**2,
    "reciprocal": lambda operand: 1 / operand,
    "negative": operator.neg,
    "positive": operator.pos,
    "matmul": _matmul,
    "less_equal": lambda left, right: _compare(-1, left, right),
    "equal": lambda left, right: _compare(0, left, right),
    "greater_equal": lambda left, right: _compare(1, left, right),
    **dict.fromkeys(("less", "greater", "not_equal"), _strict),
}
