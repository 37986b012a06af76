"""Reading the element matrices of a checkpoint in format version 1.

It holds a term's elements in the order in which SymPy sorts their formulas, so only SymPy can tell
which is which. Nothing else in ptr imports it.
"""

from operator import add, mul, neg, sub, truediv
from typing import Any

import sympy

from ptr.modelling.calculus.graph import NUMBER, VARIABLE
from ptr.modelling.calculus.powers import Power, Raised
from ptr.modelling.translation import Term, number

_EXPONENT_DIGITS = 20  # as version 1 held an exponent that is no multiple of a half


def stored_elements(term: Term) -> list[list[int]]:
    """The arguments of each of a term's elements, in the order of version 1."""
    variables = sympy.symbols(f"v:{len(term.leaves)}")

    def arguments(formula: Any) -> frozenset[int]:
        return frozenset(k for k, symbol in enumerate(variables) if formula.has(symbol))

    def varying(formula: Any) -> list[int]:
        return [k for k in sorted(arguments(formula)) if arguments(formula.diff(variables[k]))]

    groups: dict[frozenset[int], Any] = {}
    for addend in sorted(_addends(_formula(term)), key=lambda part: -len(arguments(part))):
        if varying(addend):
            own = arguments(addend)
            home = next((others for others in groups if own <= others), own)
            groups[home] = groups.get(home, 0) + addend
    return list(map(varying, groups.values()))


def _formula(term: Term) -> Any:
    graph, known = term.kernel.graph, {}
    for node in graph.needed([term.kernel.root]):
        function, *rest = graph.records[node]
        if function is NUMBER:
            known[node] = _number(rest[0])
        elif function is VARIABLE:
            known[node] = sympy.Symbol(f"v{rest[0]}")
        elif isinstance(function, str):
            kind = "d" if number(term.data[rest[0]][0]) is None else "a"
            known[node] = sympy.Symbol(f"{kind}{rest[0]}")
        else:
            known[node] = _call(function, [known[argument] for argument in rest])
    return known[term.kernel.root]


def _number(value: float) -> Any:
    exact = (2 * value).is_integer()
    return sympy.Rational(value) if exact else sympy.Float(value, _EXPONENT_DIGITS)


def _call(function: Any, arguments: list[Any]) -> Any:
    if function in (add, sub, neg, mul, truediv):
        return function(*arguments)
    if isinstance(function, Raised):
        return arguments[0] ** _number(function.exponent)
    if isinstance(function, Power):
        return sympy.Function("Power")(*arguments, 0, 0)
    return getattr(sympy, function.__name__.replace("arc", "a"))(*arguments)


def _addends(formula: Any) -> list[Any]:
    if formula.is_Add:
        return [part for addend in formula.args for part in _addends(addend)]
    brackets = [factor for factor in sympy.Mul.make_args(formula) if factor.is_Add]
    if len(brackets) != 1:
        return [formula]
    rest = sympy.Mul(*(factor for factor in formula.args if factor is not brackets[0]))
    return [rest * part for part in _addends(brackets[0])]
