"""The expression, as its user sees it. It only records what was written."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NoReturn

import numpy as np

from ptr.modelling.language import protocol
from ptr.modelling.maps import Shape
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

_MOST_OBJECTS = 10_000  # entries: an array of objects takes a Python call for each, at every step
_REDUCTIONS = {
    ("add", "reduce"): "sum",
    ("multiply", "reduce"): "prod",
    ("add", "accumulate"): "cumsum",
    ("multiply", "accumulate"): "cumprod",
    ("maximum", "reduce"): "max",
    ("minimum", "reduce"): "min",
    ("logical_or", "reduce"): "any",
    ("logical_and", "reduce"): "all",
}


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        function = protocol.find(name) or protocol.call
        operands = operands[::-1] if reflected else operands
        if function is protocol.call:
            return function("ufunc", getattr(np, name), *operands)
        return function(*operands)

    return method


def _both_ways(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(name), _operator(name, reflected=True)


def _method(name: str) -> Callable[..., Any]:
    def method(self: Expression, *arguments: Any, **keywords: Any) -> Any:
        return protocol.call(name, self, *arguments, **keywords)

    method.__doc__ = f"As `numpy.{name}`, and an expression. Not collective."
    return method


class Expression:
    """An array of functions of a model's variables, on which NumPy's functions and operators work.

    `==`, `<=` and `>=` give a `Comparison`, for `Model.subject_to` or as a condition. An expression
    only records what was written, so no operation on it is collective. `result[expression]` gives
    its values.

    Attributes:
        shape: The length of each axis.
    """

    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operator to us
    dtype: np.dtype = np.dtype(float)  # data may also stand for integers or truth values
    # A loop over scalars makes very many expressions, so each stores only what differs from these.
    model: object = None  # None for data
    piecewise = False  # whether any part may have a kink or a jump
    lifted: Any = None  # the auxiliary variable that stands for it
    uses = height = stencils = 0  # the last two count along the longest path
    longest_sum: float = 0  # the addends in an entry, if its sums were multiplied out
    most_addends = 0  # in any sum that was written with `+`

    def __init__(self, shape: Shape, *operands: Expression) -> None:
        self.shape, self.operands = shape, operands
        for operand in operands:
            if (model := operand.model) is not None:
                if self.model is not model and self.model is not None:
                    raise InputError("an expression cannot mix the variables of two models")
                self.model = model
                if operand.piecewise:
                    self.piecewise = True
            operand.uses += 1
            if operand.height >= self.height:
                self.height = operand.height + 1
            if operand.stencils > self.stencils:
                self.stencils = operand.stencils
            if operand.longest_sum > self.longest_sum:
                self.longest_sum = operand.longest_sum
            if operand.most_addends > self.most_addends:
                self.most_addends = operand.most_addends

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
        return self.transpose()

    def transpose(self, *axes: Any) -> Expression:
        """As for an array. Not collective."""
        return protocol.call("transpose", self, axes[0] if len(axes) == 1 else axes or None)

    def reshape(self, *shape: Any, **keywords: Any) -> Expression:
        """As for an array. Not collective."""
        return protocol.call("reshape", self, shape[0] if len(shape) == 1 else shape, **keywords)

    def between(self, lower: Any, upper: Any) -> Any:
        """The comparison lower <= self <= upper, for `Model.subject_to`. Not collective.

        Args:
            lower: Data that broadcasts with the expression. `-inf` means no limit.
            upper: The same, with `inf` for no limit.
        """
        return protocol.call("between", self, lower, upper)

    sum, mean, prod, var, std = map(_method, ("sum", "mean", "prod", "var", "std"))
    cumsum, cumprod, dot, trace = map(_method, ("cumsum", "cumprod", "dot", "trace"))
    ravel, flatten, copy, squeeze = map(_method, ("ravel", "ravel", "copy", "squeeze"))
    swapaxes, diagonal, repeat, take = map(_method, ("swapaxes", "diagonal", "repeat", "take"))
    max, min, clip, round, astype = map(_method, ("max", "min", "clip", "round", "astype"))
    any, all = map(_method, ("any", "all"))

    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("subtract")
    __mul__, __rmul__ = _both_ways("star")
    __truediv__, __rtruediv__ = _both_ways("divide")
    __pow__, __rpow__ = _both_ways("double_star")
    __matmul__, __rmatmul__ = _both_ways("matmul")
    __mod__, __rmod__ = _both_ways("remainder")
    __floordiv__, __rfloordiv__ = _both_ways("floor_divide")
    __lshift__, __rlshift__ = _both_ways("left_shift")
    __rshift__, __rrshift__ = _both_ways("right_shift")
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __neg__, __pos__ = _operator("negative"), _operator("positive")
    __abs__, __invert__ = _operator("absolute"), _operator("invert")
    __le__, __ge__ = _operator("less_equal"), _operator("greater_equal")
    __lt__, __gt__ = _operator("less"), _operator("greater")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __hash__ = object.__hash__
    __getitem__ = _operator("subscript")

    def __setitem__(self, key: Any, value: Any) -> NoReturn:
        raise InputError(
            "an expression cannot be changed in place. Join its parts by np.concatenate, np.pad or"
            " np.where, or use Model.fix"
        )

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise InputError(protocol.NO_TRUTH)

    def __float__(self) -> NoReturn:
        raise InputError(
            "an expression is not a number: use ptr.exp, not math.exp, and np.stack to make an"
            " array of expressions"
        )

    def __getattr__(self, name: str) -> Any:
        """A ufunc calls the method of its name on each entry of an array of objects."""
        if not isinstance(ufunc := np.__dict__.get(name), np.ufunc):
            raise AttributeError(f"an expression has no attribute {name!r}")
        return lambda *others: ufunc(self, *others)

    def __array__(self, *_: object, **__: object) -> Array:
        """An array of scalar expressions."""
        # SciPy leaves a sparse product to the other operand only if that is opaque to NumPy.
        opaque = sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse")
        if self.size > _MOST_OBJECTS and not opaque:
            raise InputError(
                f"an expression of shape {self.shape} is too large to become a NumPy array. Use it"
                " as it is, and join expressions by np.stack or np.concatenate"
            )
        entries = np.empty(() if opaque else self.shape, dtype=object)
        for flat, index in enumerate(np.ndindex(entries.shape)):
            entries.reshape(-1)[flat] = self[index] if index else self
        return entries

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **extra: Any) -> Any:
        name = ufunc.__name__
        if "out" in extra:
            raise InputError(
                f"numpy.{name} cannot store an expression in an array: write a = a + e, not a += e"
            )
        if (name, method) in _REDUCTIONS:
            return protocol.call(_REDUCTIONS[name, method], *operands, **{"axis": 0, **extra})
        if method == "outer":
            return protocol.call("ufunc.outer", ufunc, *operands, **extra)
        if method != "__call__":
            protocol.refuse(f"{name}.{method}" if protocol.find(name) else name)
        if protocol.find(name):
            return protocol.call(name, *operands, **extra)
        return protocol.call("ufunc", ufunc, *operands, **extra)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        name = function.__name__
        if np.__dict__.get(name) is not function:  # np.linalg.trace is not np.trace
            name = f"{function.__module__.removeprefix('numpy.')}.{name}".removeprefix("numpy.")
        return protocol.call(name, *arguments, **keywords)

    def __repr__(self) -> str:
        return f"<ptr expression of shape {self.shape}>"
