"""An expression as a sum of terms, each one element function applied over a box of points."""

from collections.abc import Hashable, Iterator
from math import prod

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    LONGEST_UNROLLED,
    Constant,
    Join,
    Operation,
    ScatterAdd,
    Sum,
    View,
    lift,
)
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Line, Map, Shape
from ptr.modelling.translation import Factors, Leaf, Term, is_deep, translate

_DEEPEST = 3  # sums within sums: each multiplies the points of a box by its length
_MOST_VISITS = 30  # to each node: multiplying out shared brackets takes exponential time
_LARGEST_DENSE = 1e8  # Jacobian entries from repeating a long sum, which take gigabytes


class _Tangled(Exception):  # noqa: N818
    """Multiplying out is growing faster than the expression."""


def terms_of(expression: Expression) -> list[Term]:
    """The same on every rank. Products over the same box are merged into one term."""
    try:
        products = list(_products(expression, shallow=False))
    except _Tangled:
        products = list(_products(expression, shallow=True))
    groups: dict[Hashable, tuple[Map, list[Factors]]] = {}
    for rows, factors in products:
        groups.setdefault(rows.key, (rows, []))[1].append(factors)
    terms: list[Term] = []
    for rows, some in groups.values():
        looped = rows.size == 1 and len(some) > LONGEST_UNROLLED and not is_deep(some)
        for part in [[factors] for factors in some] if looped else [some]:
            terms += translate(rows, part)
    return _stack_points(terms)


def _stack_points(terms: list[Term]) -> list[Term]:
    """Many terms of one point, from a Python loop, become one for each formula among them."""
    if sum(term.rows.size == 1 for term in terms) <= LONGEST_UNROLLED:
        return terms
    alike: dict[Hashable, list[Term]] = {}
    for term in terms:
        key = (term.kernel, *(id(leaf.variable) for leaf in term.leaves))
        alike.setdefault(key if term.rows.size == 1 else term, []).append(term)
    return [_stacked(some) if some[0].rows.size == 1 else some[0] for some in alike.values()]


def _stacked(terms: list[Term]) -> Term:
    """Terms of one point each, side by side along a new axis."""
    if len({term.rows.key for term in terms}) == 1:
        rows = terms[0].rows.on(Map.identity(terms[0].rows.shape, (len(terms),)))
    else:
        rows = _listed([term.rows for term in terms], (len(terms),))
    leaves = [
        Leaf(same[0].variable, _listed([leaf.at for leaf in same], rows.shape))
        for same in zip(*(term.leaves for term in terms), strict=True)
    ]
    data: Factors = []
    for given in zip(*(term.data for term in terms), strict=True):
        if all(isinstance(node, Constant) for node, _ in given):
            values: Expression = Constant(np.array([values_at(*one).item() for one in given]))
        else:  # a parameter must not be read yet
            values = Join(0, *(View(node, _listed([at], (1,))) for node, at in given))
        data.append((values, Map(rows.shape, (Line(0, 1, len(rows.shape) - 1),))))
    return Term(rows, terms[0].kernel, leaves, data)


def _listed(points: list[Map], shape: Shape) -> Map:
    axes = range(len(points[0].indices))
    tables = (np.reshape([at.run(axis).start for at in points], shape) for axis in axes)
    return Map(shape, tuple(tables))


def scatter_targets(expression: Expression) -> Iterator[tuple[int, Map]]:
    """The length of each scatter_add in an expression, and the entries of it that are used."""
    pending, seen = [(expression, Map.identity(expression.shape))], set()
    while pending:
        node, at = pending.pop()
        if node.longest_sum < np.inf or id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, ScatterAdd):
            yield node.size, at
        elif isinstance(node, View):
            pending.append((node.operands[0], node.at.on(at)))
        elif isinstance(node, Operation):
            pending += [(one, at.broadcast(one.shape)) for one in reversed(node.operands)]


def _products(expression: Expression, *, shallow: bool) -> Iterator[tuple[Map, Factors]]:
    """Multiplies out just far enough to turn sums into axes of the box.

    If `shallow`, it stops at every part that is used twice, and at sums within sums.
    """
    whole = Map.identity(expression.shape)
    pending: list[tuple[Expression, Map, Map, Factors, int]] = [(expression, whole, whole, [], 0)]
    seen, visits = set(), 0
    while pending:
        node, at, rows, rest, depth = pending.pop()
        if not rows.size:
            continue
        seen.add(id(node))
        visits += 1
        if not shallow and (depth > _DEEPEST or visits > _MOST_VISITS * len(seen)):
            raise _Tangled
        summed = isinstance(node, Sum | ScatterAdd)
        if isinstance(node, Sum) and node.model and node.lifted is None and _is_repeated(node, at):
            lift(node)
        stop = shallow and (depth if summed else node.uses > 1 and node is not expression)
        if stop or not _is_expandable(node, rows):
            yield rows, [*rest, (node, at)]
            continue
        for outer, operand, inner, factor in reversed(list(_parts(node, at))):
            factors = rest if outer is None else [(one, where.on(outer)) for one, where in rest]
            target = rows if outer is None else rows.on(outer)
            pending.append((operand, inner, target, factors + factor, depth + summed))


def _is_repeated(node: Sum, at: Map) -> bool:
    """Whether a long sum is in so many entries that it would make the Jacobian dense."""
    length = prod(node.lengths)
    often = min(length, at.size / node.size) > LONGEST_UNROLLED
    return often and (node.shared or at.size * length > _LARGEST_DENSE)


def _is_expandable(node: Expression, rows: Map) -> bool:
    linear = isinstance(node, View | Sum | ScatterAdd | Join) or (
        isinstance(node, Operation) and node.function in (np.add, np.multiply, np.divide)
    )
    looped = rows.size == 1 and node.most_addends > LONGEST_UNROLLED
    open_ = node.model is not None and node.lifted is None
    return linear and open_ and bool(node.longest_sum or looped)


def _parts(node: Expression, at: Map) -> Iterator[tuple[Map | None, Expression, Map, Factors]]:
    """For each addend: any map from its new box, its operand with a map, and any other factor."""
    if isinstance(node, View):
        yield None, node.operands[0], node.at.on(at), []
    elif isinstance(node, Join):
        yield from ((*piece, []) for piece in node.pieces(at))
    elif isinstance(node, Sum | ScatterAdd):
        outer, inner = node.spread(at)
        yield outer, node.operands[0], inner, []
    elif isinstance(node, Operation) and node.function is np.add:
        yield from ((None, one, at.broadcast(one.shape), []) for one in node.addends())
    elif isinstance(node, Operation):
        main, other = node.operands
        if node.function is np.divide:
            other = 1 / other
        elif _reach(other) > _reach(main):
            main, other = other, main
        yield None, main, at.broadcast(main.shape), [(other, at.broadcast(other.shape))]


def _reach(node: Expression) -> tuple[bool, float, int]:
    return node.model is not None, node.longest_sum, node.most_addends
