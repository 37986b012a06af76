"""All that a model was told, as plain labelled values, by which the ranks compare their models."""

import mmap
from collections import Counter
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ptr.modelling.declarations import Attribute, Constraint, Declaration, Objective
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    Constant,
    Coordinate,
    Data,
    Join,
    Operation,
    Parameter,
    Scan,
    ScatterAdd,
    Sum,
    View,
    distinct,
)
from ptr.modelling.maps import Line, Map
from ptr.runtime.agreement import require_same
from ptr.runtime.vectors import Array

_SAMPLES = 32  # places in a file that are compared: no rank may read a large one whole
_SAMPLE_LENGTH = 512  # entries, which fill a page


def require_same_model(
    comm: MPI.Intracomm,
    declarations: list[Declaration],
    objective: Objective | None,
    constraints: list[Constraint],
    *,
    looped: bool,
) -> None:
    """Raises an `InputError` on every rank, which names what differs. Collective.

    A `looped` model has no terms to compare.
    """
    if comm.size == 1:
        return
    statement = _Statement(looped=looped)
    variables = [statement.variable(declared) for declared in declarations]
    for label, declared in zip(variables, declarations, strict=True):
        statement.attributes(f"a bound or fixed value of {label}", declared.lower, declared.upper)
        statement.attributes(f"the start of {label}", declared.start)
        statement.attributes(f"the scale of {label}", declared.scale)
        statement.attributes(f"the inner product of {label}", declared.weight)
    if objective is not None:
        statement.values["the choice of minimize or maximize"] = str(objective.sense)
        statement.function("the objective", [objective.body], objective)
    rows = [statement.constraint(constraint) for constraint in constraints]
    lists = {"the list of variables": str(variables), "the list of constraints": str(rows)}
    require_same(
        comm,
        statement.values | lists,
        what="the ranks stated different models",
        advice="Each must state the whole model, with the same data and the same random seeds",
        rounding=True,
    )


class _Statement:
    """A part that is used twice is written out once, under the first label that reaches it.

    Attributes:
        values: By label: its structure as text, and then its numbers and arrays.
    """

    def __init__(self, *, looped: bool) -> None:
        self._looped = looped
        self.values: dict[str, Any] = {}
        self._known: dict[int, str] = {}
        self._uses: Counter[str] = Counter()

    def variable(self, declared: Declaration) -> str:
        variable = declared.variable
        self._known[id(variable)] = label = self._unique(f"variable {variable.name}")
        self.values[label] = str((variable.shape, bool(variable.state)))
        return label

    def attributes(self, label: str, *attributes: Attribute) -> None:
        if not any(attributes):
            return
        assignments = [pair for attribute in attributes for pair in attribute.assignments]
        data: list[Any] = []
        places = [_outline(at, data) for at, _ in assignments]
        counts = [len(attribute.assignments) for attribute in attributes]
        self._write(label, [value for _, value in assignments], [counts, places], data)

    def constraint(self, constraint: Constraint) -> str:
        label = self._unique(f"constraint {constraint.name}")
        self.function(label, [constraint.body, *(constraint.limits or ())], constraint)
        if constraint.scale is not None:
            self._write(f"the scale of {label}", [constraint.scale], [], [])
        return label

    def function(self, label: str, roots: list[Expression], of: Objective | Constraint) -> None:
        """Its terms count too, since the last bit of a factor or exponent can change a pattern."""
        terms = [] if self._looped else of.terms
        patterns = [(one.rows.shape, list(one.kernel.slopes), one.kernel.varying) for one in terms]
        self._write(label, roots, [patterns], [])

    def _unique(self, label: str) -> str:
        self._uses[label] += 1
        return label if self._uses[label] == 1 else f"{label} (number {self._uses[label]})"

    def _write(self, label: str, roots: list[Expression], text: list[Any], data: list[Any]) -> None:
        found: list[Expression] = []

        def name(node: Expression) -> str:
            if id(node) in self._known:
                return self._known[id(node)]
            if isinstance(node, Parameter):
                self.values[own := self._unique(f"parameter {node.name}")] = _compared(node.values)
            else:
                own = f"{label} {len(found)}"
                found.append(node)
            self._known[id(node)] = own
            return own

        text += map(name, roots)
        for node in found:  # which grows meanwhile
            kind = Constant if isinstance(node, Constant) else type(node)
            text += kind.__name__, node.shape, self._own(node, data)
            text += map(name, node.operands)
        self.values[label] = [str(text), *data]

    def _own(self, node: Expression, data: list[Any]) -> Any:
        """What tells a node from others of its kind. Its numbers and arrays go into `data`."""
        if isinstance(node, Operation):
            if is_dataclass(node.function) and id(node.function) not in self._known:
                self._known[id(node.function)] = self._unique(node.function.__name__)
                data.append(_contents(node.function))
            return self._known.get(id(node.function), node.function.__name__)
        if isinstance(node, View):
            return _outline(node.at, data)
        if isinstance(node, Data | ScatterAdd):
            data.append(_compared(node.values if isinstance(node, Data) else node.index))
        if isinstance(node, Scan):
            return node.function.__name__, node.axis
        if isinstance(node, Coordinate | Join):
            return node.axis
        return node.axes if isinstance(node, Sum) else None


def _outline(at: Map, data: list[Any]) -> list[Any]:
    """Its tables go into `data`."""
    data += (index for index in at.indices if not isinstance(index, Line))
    return [at.shape, *(index[:] if isinstance(index, Line) else None for index in at.indices)]


def _contents(item: Any) -> Any:
    """Of a function that holds data, such as a table."""
    if is_dataclass(item):
        return [_contents(getattr(item, field.name)) for field in fields(item)]
    return item


def _compared(values: Array) -> Any:
    """The entries, or for a file a sample of them."""
    if values.size == 1:
        return values.item()
    values = base = distinct(values)
    while isinstance(base, np.ndarray):
        base = base.base  # type: ignore[assignment]
    if not isinstance(base, mmap.mmap) or values.size <= _SAMPLES * _SAMPLE_LENGTH:
        return values
    firsts = np.linspace(0, values.size - _SAMPLE_LENGTH, _SAMPLES).astype(np.intp)
    return values.flat[firsts[:, None] + np.arange(_SAMPLE_LENGTH)]
