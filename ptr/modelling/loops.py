"""Telling a model that was written in Python loops from one that was written in arrays."""

from collections.abc import Iterable

from ptr.modelling.declarations import Constraint, Declaration, Objective
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import LONGEST_UNROLLED, Operation, Variable

# With fewer small constraints and small expressions, terms take a few hundredths of a second.
_FEWEST_CONSTRAINTS, _FEWEST_PARTS = 33, 300
# Scalar operations that take as long to prepare as a term takes for an expression, and for a row.
_ENTRIES_A_PART, _ENTRIES_A_CONSTRAINT = 100, 2000


def looped_parts(
    declarations: list[Declaration], objective: Objective | None, constraints: list[Constraint]
) -> list[Expression] | None:
    """The model's expressions, each after its operands, if it is better taken as a scalar graph.

    Every rank builds that graph whole, so it must not be much larger than the expressions are.
    """
    bodies = [one.body for one in (*constraints, objective) if one is not None]
    parts = in_order(bodies)
    sizes = [part.size for part in parts if part.model is not None and type(part) is not Variable]
    small_rows = sum(one.body.size <= LONGEST_UNROLLED for one in constraints)
    small_parts = sum(size <= LONGEST_UNROLLED for size in sizes)
    entries = sum(sizes) + sum(one.variable.size for one in declarations)
    entries += sum(body.size for body in bodies if body.model is None)
    looped = small_rows >= _FEWEST_CONSTRAINTS or small_parts >= _FEWEST_PARTS
    affordable = entries <= _ENTRIES_A_PART * len(sizes) + _ENTRIES_A_CONSTRAINT * small_rows
    return parts if looped and affordable else None


def is_opened(node: Expression) -> bool:
    """Whether a scalar graph has the node's operands. Of arrays of data, it has only the values."""
    return node.model is not None or (not node.shape and isinstance(node, Operation))


def in_order(roots: Iterable[Expression]) -> list[Expression]:
    found: list[Expression] = []
    seen: set[int] = set()
    path, pending = [], iter(roots)
    while True:
        for node in pending:
            if id(node) not in seen:
                seen.add(id(node))
                if node.operands and is_opened(node):
                    path.append((node, pending))
                    pending = iter(node.operands)
                    break
                found.append(node)
        else:
            if not path:
                return found
            node, pending = path.pop()
            found.append(node)
