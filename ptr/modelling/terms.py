"""An expression as a sum of terms, each one element function applied over a box of points."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy

from ptr.modelling.expressions import (
    Constant,
    Expression,
    Operation,
    ScatterAdd,
    Sum,
    Variable,
    View,
)
from ptr.modelling.kernels import Kernel, kernel
from ptr.modelling.maps import Line, Map
from ptr.modelling.powers import power
from ptr.modelling.values import values_at
from ptr.runtime.errors import InputError

LONGEST_UNROLLED = 32  # entries; a nonlinear function of a sum has their square in its Hessian
_MOST_ARGUMENTS = 500  # in one formula; SymPy's time grows faster than their number
_LARGEST_LITERAL_EXPONENT = 1e6  # a larger one stays data, as SymPy works out exact powers
_EXPONENT_DIGITS = 20  # more than a double's 17, so the printed code loses none
_WORKAROUND = "Add a variable s, constrain it to equal the sum, and use s in the sum's place"

Factors = list[tuple[Expression, Map]]


class Leaf(NamedTuple):
    """One argument of an element function."""

    variable: Variable
    at: Map


@dataclass(frozen=True, eq=False)
class Term:
    """At each point of a box, adds `kernel(leaves, data)` to the entry that `rows` refers to."""

    rows: Map
    kernel: Kernel
    leaves: list[Leaf]
    data: Factors

    def on(self, inner: Map) -> "Term":
        leaves = [Leaf(variable, at.on(inner)) for variable, at in self.leaves]
        data = [(node, at.on(inner)) for node, at in self.data]
        return Term(self.rows.on(inner), self.kernel, leaves, data)


def terms_of(expression: Expression) -> list[Term]:
    """The same on every rank. Products over the same box are merged into one term."""
    whole = Map.identity(expression.shape)
    groups: dict[Hashable, tuple[Map, list[Factors]]] = {}
    try:
        for rows, factors in _products(expression, whole, whole, []):
            if rows.size:
                groups.setdefault(rows.key, (rows, []))[1].append(factors)
        return [term for rows, products in groups.values() for term in _terms(rows, products)]
    except RecursionError:
        raise InputError(
            "the expression is nested too deeply. Give its intermediate results variables of their"
            " own, with constraints that define them"
        ) from None


def _terms(rows: Map, products: list[Factors]) -> list[Term]:
    """A long sum of scalars, from a Python loop, becomes one term for each formula in it."""
    if rows.size > 1 or len(products) <= LONGEST_UNROLLED:
        return [_Translation().term(rows, products)]
    alike: dict[Hashable, list[Term]] = {}
    for factors in products:
        term = _Translation().term(rows, [factors])
        alike.setdefault((term.kernel, *(id(leaf.variable) for leaf in term.leaves)), []).append(
            term
        )
    return [_stacked(terms) for terms in alike.values()]


def _stacked(terms: list[Term]) -> Term:
    """Terms of one point each, side by side along a new axis."""
    rows = terms[0].rows.on(Map.identity(terms[0].rows.shape, (len(terms),)))
    leaves = []
    for same in zip(*(term.leaves for term in terms), strict=True):
        variable = same[0].variable
        flat = np.reshape([leaf.at.flat(variable.grid).item() for leaf in same], rows.shape)
        leaves.append(Leaf(variable, Map(rows.shape, np.unravel_index(flat, variable.grid))))
    data: Factors = []
    for given in zip(*(term.data for term in terms), strict=True):
        values = np.reshape([values_at(node, at).item() for node, at in given], rows.shape)
        data.append((Constant(values), Map.identity(rows.shape)))
    return Term(rows, terms[0].kernel, leaves, data)


def scatter_targets(node: Expression, at: Map) -> Iterator[tuple[int, Map]]:
    """The length of each scatter_add in an expression, and the entries of it that are used."""
    if isinstance(node, ScatterAdd):
        yield node.size, at
    elif isinstance(node, View):
        yield from scatter_targets(node.operands[0], node.at.on(at))
    elif isinstance(node, Operation) and node.longest_sum == np.inf:
        for operand in node.operands:
            yield from scatter_targets(operand, at.broadcast(operand.shape))


def _products(node: Expression, at: Map, rows: Map, rest: Factors) -> Iterator[tuple[Map, Factors]]:
    """Expands `node` times `rest` just far enough to turn its sums into axes of the box."""
    name = node.name if isinstance(node, Operation) else None
    linear = name in (None, "add", "multiply", "divide")
    looped = rows.size == 1 and node.most_operands > LONGEST_UNROLLED
    if node.model is None or not linear or not (node.longest_sum or looped):
        yield rows, [*rest, (node, at)]
    elif isinstance(node, View):
        yield from _products(node.operands[0], node.at.on(at), rows, rest)
    elif isinstance(node, Sum | ScatterAdd):
        outer, inner = node.spread(at)
        rest = [(factor, where.on(outer)) for factor, where in rest]
        yield from _products(node.operands[0], inner, rows.on(outer), rest)
    elif name == "add":
        for operand in node.operands:
            yield from _products(operand, at.broadcast(operand.shape), rows, rest)
    else:
        main, other = node.operands
        if name == "divide":
            other = 1 / other
        elif _reach(other) > _reach(main):
            main, other = other, main
        rest = [*rest, (other, at.broadcast(other.shape))]
        yield from _products(main, at.broadcast(main.shape), rows, rest)


def _reach(node: Expression) -> tuple[bool, float, int]:
    return node.model is not None, node.longest_sum, node.most_operands


def _number(node: Expression) -> float | None:
    while isinstance(node, View):
        node = node.operands[0]
    return node.values.item() if isinstance(node, Constant) and node.values.size == 1 else None


class _Translation:
    """To SymPy. Numbers become symbols too: they keep every bit, and kernels can be reused."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self._leaves: dict[sympy.Symbol, Leaf] = {}
        self._data: dict[sympy.Symbol, tuple[Expression, Map]] = {}

    def term(self, rows: Map, products: list[Factors]) -> Term:
        formula = sympy.Add(
            *(sympy.Mul(*(self._formula(*factor) for factor in factors)) for factors in products)
        )
        if len(self._leaves) > _MOST_ARGUMENTS:
            raise InputError(
                f"one formula holds more than {_MOST_ARGUMENTS} different subscripts of variables."
                " Use ptr.sum over an axis in place of a Python loop, and give a long sum inside a"
                " nonlinear function a variable of its own"
            )
        function = kernel(formula, tuple(self._leaves), tuple(self._data))
        return Term(rows, function, list(self._leaves.values()), list(self._data.values()))

    def _formula(self, node: Expression, at: Map) -> Any:
        number = _number(node)
        if number in (-1, 0, 1):
            return sympy.Integer(int(number))
        key = (id(node), at.key) if number is None else number
        if key not in self._known:
            self._known[key] = self._translate(node, at)
        return self._known[key]

    def _translate(self, node: Expression, at: Map) -> Any:
        if node.model is None:
            # Products are written in alphabetical order, so scalars meet before arrays do.
            symbol = sympy.Symbol(f"{'d' if _number(node) is None else 'a'}{len(self._data)}")
            self._data[symbol] = node, at
            return symbol
        if isinstance(node, Variable):
            symbol = sympy.Symbol(f"v{len(self._leaves)}")
            self._leaves[symbol] = Leaf(node, node.entries(at))
            return symbol
        if isinstance(node, View):
            return self._formula(node.operands[0], node.at.on(at))
        if isinstance(node, Operation):
            return self._operation(node, at)
        return self._unrolled(node, at)

    def _operation(self, node: Operation, at: Map) -> Any:
        parts = [self._formula(part, at.broadcast(part.shape)) for part in node.operands]
        if node.name == "divide":
            return parts[0] / parts[1]
        if node.name == "power":
            base, exponent, number = *parts, _number(node.operands[1])
            if number is not None and abs(number) < _LARGEST_LITERAL_EXPONENT:
                exact = (2 * number).is_integer()
                exponent = (
                    sympy.Rational(number) if exact else sympy.Float(number, _EXPONENT_DIGITS)
                )
            return power(base, exponent, list(self._leaves))
        names = {"add": "Add", "multiply": "Mul"}
        return getattr(sympy, names.get(node.name, node.name.replace("arc", "a")))(*parts)

    def _unrolled(self, node: Expression, at: Map) -> Any:
        if not isinstance(node, Sum):
            raise InputError(f"the result of scatter_add can only be used linearly. {_WORKAROUND}")
        if node.longest_sum > LONGEST_UNROLLED:
            raise InputError(
                f"a nonlinear function of a sum of more than {LONGEST_UNROLLED} entries has a dense"
                f" Hessian. {_WORKAROUND}"
            )
        inner, same = node.spread(at)[1], Map.identity(at.shape).indices
        points = (Map(at.shape, (*same, *map(Line, point))) for point in np.ndindex(node.lengths))
        return sympy.Add(*(self._formula(node.operands[0], inner.on(point)) for point in points))
