"""The kinds of expression, of which every other is composed."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NoReturn

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.protocol import NO_TRUTH
from ptr.modelling.language.subscripts import common_shape
from ptr.modelling.maps import Line, Map, Shape, replaced, restrict
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

LONGEST_UNROLLED = 32  # entries; a nonlinear function of a sum has their square in its Hessian
MOST_COMPONENTS = 20  # of a state. A longer axis runs over points
# Stencils of stencils, as in explicit time steps, read ever more entries. After so many, and so
# many operations in a row, each further one reads an auxiliary variable.
_MOST_STENCILS, _FEWEST_OPERATIONS = 5, 20
_LARGEST_EXACT = 2**53  # of the integers that a double holds
# What data may stand for. Where two kinds meet, the later one holds.
_DTYPES = BOOL, INTEGER, UNSIGNED, FLOAT = tuple(map(np.dtype, "?qQd"))


def held_as(dtype: np.dtype) -> np.dtype:
    """The widest type of the same kind."""
    return {"b": BOOL, "i": INTEGER, "u": UNSIGNED}.get(dtype.kind, FLOAT)


def promoted(*operands: Expression, least: np.dtype = BOOL) -> np.dtype:
    return max(least, *(operand.dtype for operand in operands), key=_DTYPES.index)


class Variable(Expression):
    """An array of unknowns, which `Model.variables` makes.

    Attributes:
        name: Its name in messages and output files.
        state: Whether the constraints determine it.
    """

    def __init__(self, model: object, shape: Shape, name: str, *, state: bool = False) -> None:
        super().__init__(shape)
        self.model, self.name, self.state = model, name, state
        self.grid = shape or (1,)  # as stored: a scalar has one stage

    def entries(self, at: Map) -> Map:
        """Turns `at`, a map into the variable, into a map into its grid. Not collective."""
        return at if self.shape else Map(at.shape, (Line(0),))

    def __repr__(self) -> str:
        return f"<ptr variable {self.name} of shape {self.shape}>"


class Auxiliary(Variable):
    """A variable of ptr's own, which a constraint holds equal to `source`."""

    def __init__(self, source: Expression) -> None:
        super().__init__(source.model, source.shape, "auxiliary")
        self.source = copy(source)  # which, unlike the original, does not stand for this variable
        self.definition: Any = None  # that constraint, once a solve has needed it


def lift(node: Expression) -> Expression:
    """From now on, terms use an auxiliary variable in the node's place."""
    node.lifted = Auxiliary(node)
    return node.lifted


class Data(Expression):
    """Numbers in an array, which is read only where it is used."""

    def __init__(self, values: Array) -> None:
        super().__init__(values.shape)
        self.values, self.dtype = values, held_as(values.dtype)


class Constant(Data):
    def __init__(self, values: Array) -> None:
        super().__init__(values)
        self.values = np.array(distinct(values), dtype=float)  # the caller may reuse its array


class Number(Constant):
    """One of Python's, which needs none of the checks that an array does."""

    def __init__(self, value: float) -> None:
        self.shape, self.operands, self.values = (), (), np.array(value, dtype=float)
        self.dtype = INTEGER if type(value) is int else FLOAT


def is_number(value: Any) -> bool:
    kind = type(value)
    return kind is float or kind is np.float64 or (kind is int and abs(value) <= _LARGEST_EXACT)


def distinct(values: Array) -> Array:
    """An array without the repetitions that broadcasting gave it."""
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]


class Parameter(Data):
    """Data that can change between solves, which `Model.parameter` makes.

    Attributes:
        name: Its name in messages.
    """

    def __init__(self, value: Any, name: str) -> None:
        self.name = name
        super().__init__(self._checked(value := as_expression(value)))
        self.dtype = BOOL if value.dtype == BOOL else FLOAT  # a 0 may well give way to 0.5

    @property
    def value(self) -> Array:
        """The present values, to be read only. Assign to it for others, which broadcast."""
        return self.values

    @value.setter
    def value(self, value: Any) -> None:
        given = self._checked(value)
        if common_shape(f"{self.name} and its new value", self.shape, given.shape) != self.shape:
            raise InputError(f"{self.name} has shape {self.shape}, and its new value {given.shape}")
        self.values = np.broadcast_to(given, self.shape)

    def _checked(self, value: Any) -> Array:
        given = as_expression(value)
        if not isinstance(given, Data):
            raise InputError(f"the value of {self.name} must be a number or an array")
        return np.broadcast_to(given.values, given.shape)

    def __repr__(self) -> str:
        return f"<ptr parameter {self.name} of shape {self.shape}>"


class Coordinate(Expression):
    """The position along one axis."""

    dtype = INTEGER

    def __init__(self, shape: Shape, axis: int) -> None:
        super().__init__(shape)
        self.axis = axis


class View(Expression):
    at: Map

    def __init__(self, operand: Expression, at: Map) -> None:
        self.dtype = operand.dtype
        if isinstance(operand, View):
            at = operand.at.on(at)
            operand.operands[0].uses += 1
            operand = operand.operands[0]
        super().__init__(at.shape, operand)
        self.at = at
        if operand.model is not None and _is_stencil(at, operand.shape):
            self.stencils += 1
            nested = self.stencils > _MOST_STENCILS and self.height > _FEWEST_OPERATIONS
            if nested and operand.lifted is None:
                lift(operand)


class Matrix(View):
    """Computed from a `np.matrix`, so that `*` and `**` on it are those of matrices."""


def is_matrix(value: Any) -> bool:
    return isinstance(value, (np.matrix, Matrix))


def like_matrix(result: Expression, operands: Iterable[Any]) -> Expression:
    if len(result.shape) == 2 and any(map(is_matrix, operands)):
        return Matrix(result, Map.identity(result.shape))
    return result


def _is_stencil(at: Map, shape: Shape) -> bool:
    """Whether a map reads points other than its own."""
    return bool(at.shape) and any(
        length > MOST_COMPONENTS
        and at.moving(axis)
        and not (isinstance(index, Line) and at.shape[index.axis] == length)
        for axis, (index, length) in enumerate(zip(at.indices, shape, strict=True))
    )


class Operation(Expression):
    """A function, entry by entry. `np.add` takes any number of operands."""

    switches = False  # whether the function itself has a kink or a jump
    reduction: tuple[str, Expression] | None = None  # what it is a step of, such as an array's max

    def __init__(self, function: Callable[..., Any], *operands: Expression) -> None:
        shape = operands[0].shape
        for operand in operands:
            if operand.shape != shape:
                shapes = {operand.shape: None for operand in operands}
                shape = common_shape(f"the operands of {function.__name__}", *shapes)
                break
        Expression.__init__(self, shape, *operands)
        self.function, count = function, len(operands)
        if operands[-1].dtype is not FLOAT and function in (np.add, np.multiply):
            self.dtype = promoted(*operands, least=INTEGER)
        if function is np.add and _is_addition(first := operands[0]):
            count += first.count - 1  # type: ignore[attr-defined]
        self.count: int = count
        if count > self.most_addends:
            self.most_addends = count

    def addends(self) -> list[Expression]:
        """Of a + b + c and so on, which Python nests to the left."""
        node: Expression = self
        found: list[Expression] = []
        while _is_addition(node) and (node is self or node.lifted is None):
            found += node.operands[:0:-1]
            node = node.operands[0]
        return [node, *found[::-1]]


def _is_addition(node: Expression) -> bool:
    return isinstance(node, Operation) and node.function is np.add


class Join(Expression):
    """The operands, end to end along an axis."""

    def __init__(self, axis: int, *operands: Expression) -> None:
        if len({replaced(operand.shape, axis, 0) for operand in operands}) > 1:
            shapes = " and ".join(map(str, dict.fromkeys(one.shape for one in operands)))
            raise InputError(f"cannot join the shapes {shapes} along axis {axis}")
        self.axis, self._ends = axis, np.cumsum([0, *(one.shape[axis] for one in operands)])
        super().__init__(replaced(operands[0].shape, axis, int(self._ends[-1])), *operands)
        self.dtype = promoted(*operands)

    def pieces(self, at: Map) -> Iterator[tuple[Map, Expression, Map]]:
        """For each operand that `at` reaches: a map into its box, the operand, and one into it."""
        run = at.run(self.axis) if at.size else range(0)
        first, last = np.searchsorted(self._ends, [run.start, run.stop - 1], "right") - 1
        for k in range(first, last + 1):
            own = range(*self._ends[k : k + 2].tolist())
            inner = restrict(at, [None] * self.axis + [own if first < last else None])
            if inner.size:
                yield inner, self.operands[k], at.on(inner).shifted(self.axis, own.start)


class Sum(Expression):
    """`shared` says that it is meant for use in many entries, as a mean is."""

    def __init__(self, operand: Expression, axes: list[int], *, shared: bool = False) -> None:
        self.kept = [axis for axis in range(operand.ndim) if axis not in axes]
        self.axes, self.lengths = axes, tuple(operand.shape[axis] for axis in axes)
        super().__init__(tuple(operand.shape[axis] for axis in self.kept), operand)
        self.longest_sum = max(self.longest_sum, 1.0) * max(prod(self.lengths), 1)
        self.shared, self.dtype = shared, promoted(operand, least=INTEGER)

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


class Scan(Expression):
    """The running sums or products along an axis."""

    def __init__(self, function: np.ufunc, operand: Expression, axis: int) -> None:
        super().__init__(operand.shape, operand)
        self.function, self.axis, self.dtype = function, axis, promoted(operand, least=INTEGER)


@dataclass(frozen=True, eq=False)
class Comparison:
    """lower <= body <= upper, or body == 0 if there are no limits.

    Anywhere but in `subject_to` it stands for its `condition`, which is made only then.
    """

    body: Expression
    limits: tuple[Expression, Expression] | None
    make_condition: Callable[[], Expression] = field(repr=False)
    __pandas_priority__ = Expression.__pandas_priority__

    @cached_property
    def condition(self) -> Expression:
        return self.make_condition()

    def __bool__(self) -> NoReturn:
        raise InputError(NO_TRUTH)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"a comparison has no attribute {name!r}")
        return getattr(self.condition, name)


def _for_condition(name: str) -> Callable[..., Any]:
    def resolved(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(resolved, value))
        return value.condition if isinstance(value, Comparison) else value

    return lambda *given, **keywords: getattr(Expression, name)(*resolved(given), **keywords)


_OPERATORS = "add sub mul truediv floordiv mod pow matmul lshift rshift and or xor".split()  # noqa: SIM905
_OTHERS = "neg abs invert eq ne lt le gt ge getitem array_ufunc array_function".split()  # noqa: SIM905
for _name in (*_OPERATORS, *(f"r{name}" for name in _OPERATORS), *_OTHERS):
    setattr(Comparison, f"__{_name}__", _for_condition(f"__{_name}__"))


class Mask(Operation):
    """A comparison of data. It is 1 where that holds, and can also serve as a constraint."""

    dtype = BOOL
    comparison: Comparison | None = None


def apply(function: Callable[..., Any], *operands: Any) -> Expression:
    return Operation(function, *map(as_expression, operands))


def switch(function: Callable[..., Any], *operands: Any) -> Operation:
    """As `apply`, for a function with a kink or a jump."""
    result = Operation(function, *map(as_expression, operands))
    result.switches = any(one.model is not None and one.dtype == FLOAT for one in result.operands)
    result.piecewise |= result.switches
    return result


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return View(value, Map.identity(value.shape)) if type(value) is Matrix else value
    if is_number(value):
        return Number(value)
    if isinstance(value, Comparison):
        return value.condition
    if isinstance(value, list | tuple) and holds_expression(value):
        return _stacked(value)
    if isinstance(value, np.memmap) and value.mode == "r" and value.dtype.kind in "biuf":
        return Data(np.asarray(value))
    if is_sparse(value):
        raise InputError("a sparse matrix can only stand beside @. Otherwise use its .toarray()")
    values = _as_array(value)
    if values.dtype == object and any(isinstance(item, Expression) for item in values.flat):
        return _stacked(values.tolist()) if values.ndim else values.item()
    if values.dtype.kind not in "biuf":
        kind = f"array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
        raise InputError(f"expected an expression, a real number or an array of them: got {kind}")
    return Constant(values)


def is_sparse(value: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices, without importing SciPy."""
    return hasattr(type(value), "tocsr")


def _as_array(value: Any) -> Array:
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    try:
        values = np.asarray(value)
        if values.dtype == object and all(isinstance(item, numbers.Real) for item in values.flat):
            return values.astype(float)  # integers beyond 64 bits, and fractions
    except OverflowError:
        raise InputError("a number in the model is too large for double precision") from None
    except ValueError:
        return np.asarray(None)
    return values


def holds_expression(items: Any) -> bool:
    return any(
        holds_expression(item)
        if isinstance(item, list | tuple)
        else isinstance(item, Expression | Comparison)
        for item in items
    )


def _stacked(items: Any) -> Expression:
    return Join(0, *(as_expression(item)[None] for item in items))
