"""Naming the piecewise expressions in a model, and what to write in their place."""

from collections.abc import Callable, Iterable

from ptr.modelling.declarations import Constraint, Objective
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Join, Operation, Parameter, Sum, Variable, View
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Map
from ptr.modelling.translation import number

_MOST_NAMED = 3
_DEEPEST, _MOST_OPERANDS = 4, 3  # of an expression that is written out: the rest is left as dots
_SIGNS = {
    "add": "+",
    "multiply": "*",
    "divide": "/",
    "power": "**",
    "equal": "==",
    "not_equal": "!=",
}
_SIGNS |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">="}
_ADVICE = {
    "absolute": "Where a smaller abs(e) is better, write a new variable t with -t <= e and e <= t."
    " Otherwise write np.hypot(e, small)",
    "maximum fmax": "Where a smaller maximum(a, b) is better, write a new variable t with t >= a"
    " and t >= b. Otherwise write (a + b + np.hypot(a - b, small)) / 2",
    "minimum fmin": "Where a larger minimum(a, b) is better, write a new variable t with t <= a"
    " and t <= b. Otherwise write (a + b - np.hypot(a - b, small)) / 2",
    "sign copysign heaviside": "Write np.tanh(e / small) for sign(e)",
}
_SWITCH = (
    "Make the pieces meet with one value and one slope, blend them by np.tanh(e / small), or solve"
    " with the condition as a constraint"
)


def namer(
    objective: Objective | None, constraints: list[Constraint]
) -> Callable[[str | None, str | None], tuple[str, str]] | None:
    """For `Problem._name_kink`, or None if the model is smooth."""
    goal = [objective.body] if objective and objective.body.piecewise else []
    rows = [constraint for constraint in constraints if constraint.body.piecewise]

    def name(row: str | None, variable: str | None) -> tuple[str, str]:
        roots = goal if row is None else [one.body for one in rows if _is_entry(row, one.name)]
        every = _switches(roots or [*goal, *(one.body for one in rows)])
        named: dict[str, str] = {}
        for node in (_holding(every, variable) if variable else []) or every:
            named[_written(node, _DEEPEST)] = _advice(node)
            if len(named) == _MOST_NAMED:
                break
        return " or ".join(named), ". ".join(dict.fromkeys(named.values()))

    return name if goal or rows else None


def _is_entry(entry: str, array: str) -> bool:
    return entry == array or entry.startswith(f"{array}[")


def _parts(roots: Iterable[Expression]) -> list[Expression]:
    """All that hold variables, each after its operands."""
    found, pending = {}, list(roots)
    while pending:
        if (node := pending.pop()).model is not None and id(node) not in found:
            found[id(node)] = node
            pending += node.operands[::-1]
    return sorted(found.values(), key=lambda node: node.height)


def _switches(roots: Iterable[Expression]) -> list[Operation]:
    return [node for node in _parts(roots) if isinstance(node, Operation) and node.switches]


def _holding(nodes: list[Operation], variable: str) -> list[Operation]:
    """Those that depend on the array of which `variable` is an entry."""
    holders: set[int] = set()
    for node in _parts(nodes):
        own = isinstance(node, Variable) and _is_entry(variable, node.name)
        if own or any(id(operand) in holders for operand in node.operands):
            holders.add(id(node))
    return [node for node in nodes if id(node) in holders]


def _advice(node: Operation) -> str:
    name = node.function.__name__
    return next((text for names, text in _ADVICE.items() if name in names.split()), _SWITCH)


def _written(node: Expression, depth: int, *, inner: bool = False) -> str:
    """Much as its user wrote it. An `inner` sum needs brackets."""
    if node.model is None and node.size == 1 and not isinstance(node, Parameter):
        return f"{values_at(node, Map.identity(node.shape)).item():g}"
    if isinstance(node, Variable | Parameter):
        return node.name
    if isinstance(node, View):
        whole, at = node.operands[0], node.at
        entry = (
            [str(at.run(axis).start) for axis in range(whole.ndim)] if node.size == 1 else ["..."]
        )
        part = node.size < whole.size and isinstance(whole, Variable | Parameter)
        return _written(whole, depth, inner=inner) + f"[{', '.join(entry)}]" * part
    if node.model is None or not depth or not isinstance(node, Operation | Sum | Join):
        return "data" if node.model is None else "..."
    if (
        reduction := ("sum", node.operands[0])
        if isinstance(node, Sum)
        else vars(node).get("reduction")
    ):
        return f"{reduction[0]}({_written(reduction[1], depth - 1)})"
    name = node.function.__name__ if isinstance(node, Operation) else ""
    if name == "multiply" and number(node.operands[0]) == -1:
        return f"-{_written(node.operands[1], depth, inner=True)}"
    binding = name in ("multiply", "divide", "power")
    parts = [_written(one, depth - 1, inner=binding) for one in node.operands[:_MOST_OPERANDS]]
    parts += ["..."] * (len(node.operands) > _MOST_OPERANDS)
    if not name:
        return f"[{', '.join(parts)}]"
    if name not in _SIGNS:
        return f"{'abs' if name == 'absolute' else name}({', '.join(parts)})"
    text = f" {_SIGNS[name]} ".join(parts).replace("+ -", "- ")
    return f"({text})" if inner and not binding else text
