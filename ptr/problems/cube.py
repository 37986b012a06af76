"""Finite differences on the unit cube."""

from ptr.modelling import Model
from ptr.modelling.expressions import Expression

INTERIOR = (slice(1, -1),) * 3


def field(model: Model, size: int, name: str, *, state: bool = False) -> Expression:
    """Variables on a grid with `size` points along each edge, zero on the boundary."""
    y = model.variables((size, size, size), name=name, state=state)
    for end in (0, -1):
        for face in (y[end], y[:, end], y[:, :, end]):
            model.fix(face, 0.0)
    return y


def stencil(y: Expression) -> Expression:
    """Six times each interior value, less its six neighbours."""
    i = slice(1, -1)
    result: Expression = 6 * y[i, i, i]
    for side in (slice(None, -2), slice(2, None)):
        result = result - y[side, i, i] - y[i, side, i] - y[i, i, side]
    return result
