"""Which of a model's variables are values of one function on a grid, and so share a unit."""

from collections.abc import Iterable, Iterator
from math import prod

import numpy as np

from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Shape
from ptr.modelling.splitting.layout import Layout
from ptr.runtime.vectors import Array

_SHORTEST_GRID = 16  # a shorter axis is more likely to list components, such as a stage's states
_ASPECT = 8  # and so is one that the longest axis exceeds by this factor
_MOST_COMPONENTS = 256  # more than these are a grid after all


def field_numbers(layout: Layout) -> Array:
    """For `Problem.fields`."""
    numbers = np.empty(layout.size, dtype=np.int32)
    for part, labels in zip(layout.parts.values(), field_labels(layout.parts), strict=True):
        part.store(part.at.take(labels), numbers)
    return numbers


def field_labels(variables: Iterable[Variable]) -> Iterator[Array]:
    """For each variable, the fields' numbers in an array that broadcasts to its grid."""
    first = 0
    for variable in variables:
        shape = _components(variable.grid)
        yield np.arange(first, first := first + prod(shape), dtype=np.int32).reshape(shape)


def _components(grid: Shape) -> Shape:
    """The shape with 1 in place of each axis that is a direction of a grid."""
    least = max(_SHORTEST_GRID, max(grid) / _ASPECT)
    shape = tuple(1 if length >= least else length for length in grid)
    return shape if prod(shape) <= _MOST_COMPONENTS else (1,) * len(grid)
