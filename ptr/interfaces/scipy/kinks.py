"""Finding a kink near a point, from a function's values on a line through it.

Second differences, divided by the spacing, tell by how much the slope changes from one interval to
the next. The search zooms in on the change that stands out most. As the spacing falls, that change
fades if the function is smooth, however sharply it bends, and grows if it is noise or a step. Only
at a kink does it stay the same.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ptr.interfaces.scipy.differences import Box
from ptr.interfaces.scipy.functions import Function, Objective
from ptr.interfaces.scipy.roughness import generic_direction
from ptr.runtime.vectors import Array

ADVICE = (
    "Its slope jumps, and ptr needs smooth functions. Replace abs(e) by a new variable t with"
    " the constraints -t <= e <= t, and a maximum by a t that is at least each of its terms."
    " Or smooth the kink, as in sqrt(e**2 + small**2)"
)
_SHARE_OF_ROOM = 0.5  # a function may be singular at a bound
_ZOOM = 4  # from one spacing to the next, so that two intervals become the whole new line
_MOST_LEVELS = 14  # the spacing is then about 1e-12 of x, and the points' own rounding shows
_LEAST_LEVELS = 6  # the change in slope must stay while the spacing falls a thousandfold
_STEADY = 3.0  # a kink between two points shows half its change, and noise grows by the zoom
_FADED = 1e-2  # of the largest change: less is lost when a cluster of kinks comes apart
_ROUNDING = 64  # times the precision of the values, for a second difference that means nothing


def find_kink(functions: Sequence[Function], x: Array, reach: Array, box: Box) -> str:
    """The name of a function that has a kink within reach of x, or "".

    A smooth function costs about 20 calls, and a kink about 80. All are inside the bounds.
    """
    room = _SHARE_OF_ROOM * np.minimum(box.upper - x, x - box.lower)
    step = generic_direction(len(x)) * np.minimum(reach, room)
    for function in functions:
        try:
            row = None if function.linear else _kinked_row(function, x, step)
        except (ArithmeticError, ValueError):  # the line has left the function's domain
            continue
        if row is not None:
            return f"row {row} of {function.label}" if function.size > 1 else function.label
    return ""


def _kinked_row(function: Function, x: Array, step: Array) -> int | None:
    known: dict[float, Array] = {}

    def line(centre: float, spacing: float) -> Array:
        places = centre + spacing * np.arange(-_ZOOM, _ZOOM + 1)
        known.update({t: function.value(x + t * step) for t in places if t not in known})
        return np.array([known[t] for t in places])

    table = line(0.0, 1 / _ZOOM)
    bends, lowest, highest = _bends(table).max(axis=0), table.min(axis=0), table.max(axis=0)
    suspect = bends > _ROUNDING * function.fun.precision * np.abs(table).max(axis=0)
    if not isinstance(
        function, Objective
    ):  # a constraint that holds with room to spare is no obstacle
        spread = highest - lowest
        suspect &= (lowest - spread <= function.lower) | (highest + spread >= function.upper)
    if not suspect.any():
        return None
    row = int(np.flatnonzero(suspect)[np.argmax(bends[suspect] / (highest - lowest)[suspect])])
    return row if _persists(lambda *at: line(*at)[:, row], function.fun.precision) else None


def _bends(table: Array) -> Array:
    """The second differences' sizes, less the part that all share, which is a smooth curvature."""
    second = np.diff(table, 2, axis=0)
    return np.asarray(np.abs(second - np.clip(0.0, second.min(axis=0), second.max(axis=0))))


def _persists(line: Callable[[float, float], Array], precision: float) -> bool:
    """Whether the sharpest change of slope stays, until noise or rounding drowns it."""
    centre, spacing = 0.0, 1 / _ZOOM
    changes: list[float] = []
    while len(changes) < _MOST_LEVELS:
        values = line(centre, spacing)
        bends = _bends(values)
        change = bends.max() / spacing
        if not np.isfinite(change) or change < _FADED * max(changes, default=0.0):
            return False
        rounded = bends.max() <= _ROUNDING * precision * np.abs(values).max()
        if rounded or change > _STEADY * max(changes, default=np.inf):
            break
        changes.append(change)
        centre, spacing = centre + spacing * int(bends.argmax() + 1 - _ZOOM), spacing / _ZOOM
    runs = [changes[k : k + _LEAST_LEVELS] for k in range(len(changes) + 1 - _LEAST_LEVELS)]
    return any(max(run) <= _STEADY * min(run) for run in runs)
