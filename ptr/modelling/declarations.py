"""What a model has been told about its variables and constraints."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Variable
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Map, Region, Shape, restrict
from ptr.modelling.terms import terms_of
from ptr.modelling.translation import Term
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array

ATTRIBUTES = "start", "lower", "upper", "weight", "scale"  # of a Declaration


class Attribute:
    """A number for each entry of a variable, kept as the assignments that were made to it."""

    def __init__(self, variable: Variable, default: float) -> None:
        self._variable, self.default = variable, default
        self._assignments: dict[object, tuple[Map, Expression]] = {}

    def __bool__(self) -> bool:
        return bool(self._assignments)

    @property
    def assignments(self) -> list[tuple[Map, Expression]]:
        return list(self._assignments.values())

    def assign(self, at: Map, value: Expression) -> None:
        self._assignments.pop(at.key, None)  # a loop of re-solves must not pile them up
        self._assignments[at.key] = at, value

    def values(self, region: Region) -> Array:
        """Not to be written to."""
        shape = tuple(map(len, region))
        result = np.broadcast_to(self.default, shape)
        for at, value in self._assignments.values() if all(shape) else ():
            if at.key == self._variable.entries(Map.identity(self._variable.shape)).key:
                part = Map.over(region).broadcast(value.shape)
                result = np.broadcast_to(values_at(value, part), shape)
            elif (part := restrict(at, region)).size:
                result = result if result.flags.writeable else result.copy()
                given = values_at(value, part.broadcast(value.shape))
                at.on(part).within(region).put(result, given)
        return result


class Declaration:
    def __init__(self, variable: Variable) -> None:
        self.variable = variable
        self.lower, self.upper = Attribute(variable, -np.inf), Attribute(variable, np.inf)
        self.start, self.weight = Attribute(variable, 0.0), Attribute(variable, 1.0)
        self.scale = Attribute(variable, 0.0)


@dataclass(frozen=True, eq=False)
class Constraint:
    """A handle for `result.multiplier`. Its body has at least one axis."""

    name: str
    shape: Shape
    body: Expression = field(repr=False)
    limits: tuple[Expression, Expression] | None = field(repr=False)
    scale: Expression | None = field(default=None, repr=False)

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.body)


@dataclass(frozen=True, eq=False)
class Objective:
    """What is minimised. The sense is -1 if that is the negative of what the user maximises."""

    body: Expression
    sense: int

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.body.sum())


class Block(NamedTuple):
    """Where a variable lies in the natural order."""

    name: str
    shape: Shape
    offset: int


def entry_name(name: str, shape: Shape, flat: int) -> str:
    return f"{name}[{', '.join(map(str, np.unravel_index(flat, shape)))}]" if shape else name


def check_limits(lower: Array, upper: Array, name: Callable[[int], str]) -> None:
    """`name` takes a position in C order."""
    good = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not good.all():
        first = int(good.argmin())
        low, high = (np.broadcast_to(limit, good.shape).flat[first] for limit in (lower, upper))
        fault = "a NaN bound" if np.isnan([low, high]).any() else "bounds that no number satisfies"
        raise InputError(f"{name(first)} has {fault}: lower {low}, upper {high}")
