"""Finite differences on the unit square and cube, for `ptr.Model` and for the benchmark's twin."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ptr.modelling import Model

IN, LEFT, RIGHT = slice(1, -1), slice(None, -2), slice(2, None)
INTERIOR = (IN,) * 3


def clamp(model: Model, y: Any, axes: Iterable[int] | None = None) -> None:
    """Fixes both ends of these axes, or of all, at zero."""
    for axis in range(len(y.shape)) if axes is None else axes:
        for end in (0, -1):
            model.fix(y[(slice(None),) * axis + (end,)], 0.0)


def laplace(y: Any, axes: Sequence[int] | None = None) -> Any:
    """Minus h² times the Laplacian along these axes, or all, at the points inside."""
    axes = range(len(y.shape)) if axes is None else axes
    inside = tuple(IN if axis in axes else slice(None) for axis in range(len(y.shape)))
    total = 2 * len(axes) * y[inside]
    for axis in axes:
        for side in (LEFT, RIGHT):
            total = total - y[(*inside[:axis], side, *inside[axis + 1 :])]
    return total


def places(model: Model, size: int, dimensions: int) -> list[Any]:
    """The nodes' coordinates, of which each rank computes only its own."""
    return [axis * (1 / (size - 1)) for axis in model.index((size,) * dimensions)]


def bump(at: Iterable[Any], centre: Sequence[Any], sharpness: float = 20) -> Any:
    return np.exp(-sharpness * sum((a - c) ** 2 for a, c in zip(at, centre, strict=True)))
