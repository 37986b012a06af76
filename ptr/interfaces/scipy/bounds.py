"""Bounds in SciPy's forms."""

from typing import Any

import numpy as np

from ptr.interfaces.scipy.blocks import numbers
from ptr.interfaces.scipy.differences import Box
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import Array


def read_bounds(bounds: Any, size: int) -> Box:
    if bounds is None:
        return Box(*limits(None, None, size, "x"))
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return Box(*limits(bounds.lb, bounds.ub, size, "x"))
    if not hasattr(bounds, "__iter__"):
        raise InputError(f"bounds must be a Bounds or a sequence of pairs, not {bounds!r:.80}")
    pairs = list(bounds)
    for index, pair in enumerate(pairs):
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"bounds[{index}] must be a pair (lower, upper), not {pair!r:.80}")
    lower, upper = ([pair[side] for pair in pairs] if pairs else None for side in (0, 1))
    return Box(*limits(lower, upper, size, "x"))


def limits(lower: Any, upper: Any, size: int, name: str) -> tuple[Array, Array]:
    """Checked lower and upper limits of full length."""
    low = _side(lower, -np.inf, size, f"the lower bounds of {name}")
    high = _side(upper, np.inf, size, f"the upper bounds of {name}")
    for index in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
        raise InputError(
            f"no value of {name}[{index}] lies between its lower bound {low[index]:g}"
            f" and its upper bound {high[index]:g}"
        )
    return low, high


def _side(given: Any, absent: float, size: int, label: str) -> Array:
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        items = given.ravel() if isinstance(given, np.ndarray) else given
        given = [absent if item is None else np.squeeze(item) for item in items]
    values = numbers(absent if given is None else given, label).ravel()
    if values.size not in (1, size):
        raise InputError(f"{label} must have length {size}, not {values.size}")
    return np.broadcast_to(values, size).copy()
