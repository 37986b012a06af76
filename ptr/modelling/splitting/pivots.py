"""The variables that a constraint's rows may belong with."""

from collections import Counter
from collections.abc import Iterator

from ptr.modelling.declarations import Constraint
from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Line, Map
from ptr.modelling.splitting.partition import Box
from ptr.modelling.terms import scatter_targets
from ptr.modelling.translation import Leaf


def direct_leaves(constraint: Constraint) -> list[Leaf]:
    """Those of the terms whose first axis is the constraint's."""
    return [
        leaf
        for term in constraint.terms
        if term.rows.regular and term.rows.run(0) == range(len(constraint.body))
        for leaf in term.leaves
    ]


def assembled_leaves(constraint: Constraint, variables: list[Variable]) -> Iterator[Leaf]:
    """An entry of a scatter_add goes with that entry of a variable of the same length."""
    for length, at in scatter_targets(constraint.body):
        yield from (Leaf(variable, at) for variable in variables if variable.grid == (length,))


def pivots(constraint: Constraint, boxes: dict[Variable, Box]) -> list[Leaf]:
    """Candidates for the diagonal. An equation's own field is the one that it uses most."""
    shape = constraint.body.shape
    uses = Counter(leaf.variable for term in constraint.terms for leaf in term.leaves)
    boxes = {variable: box for variable, box in boxes.items() if variable in uses}
    leaves = list(assembled_leaves(constraint, list(boxes)))
    direct = [leaf for leaf in direct_leaves(constraint) if leaf.at.shape == shape]
    leaves += sorted(direct, key=lambda leaf: not leaf.at.regular)
    for variable, box in boxes.items():
        if tuple(map(len, box)) == shape:
            lines = tuple(Line(run.start, 1, axis) for axis, run in enumerate(box))
            leaves.append(Leaf(variable, Map(shape, lines)))
    leaves = [leaf for leaf in leaves if leaf.variable in boxes]
    return sorted(leaves, key=lambda leaf: -uses[leaf.variable])
