"""How to cut a structured grid: along its stages, along time, or into compact boxes."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Line, Map
from ptr.modelling.splitting.boxes import Space
from ptr.modelling.splitting.partition import Box
from ptr.modelling.translation import Term

_SMALLEST_GRID = 64  # entries: with fewer, no cut matters
_WIDEST_STAGE, _ASPECT = 100, 4  # of a chain: its entries, and how many times longer it is
_FACE_COST = 4  # entries inside a box that take as long as one on a face, which must be sent
_NEARLY = 1.25  # slabs that cost up to this much more are kept, since they need no reordering


def grid_space(
    ranks: int, variable: Variable, box: Box, objective: list[Term], constraints: list[Term]
) -> Space | None:
    """For a model's largest variable, with the box of its free entries. None if slabs will do."""
    lengths = [len(run) for run in box]
    if prod(lengths) < _SMALLEST_GRID or len(box) == 1:
        return None
    balanced = -(-lengths[0] // ranks) * ranks <= _NEARLY * lengths[0]
    if balanced and not any(_couples_slabs(term, variable) for term in objective + constraints):
        return None
    longest, across = int(np.argmax(lengths)), prod(lengths) // max(lengths)
    chain = across <= _WIDEST_STAGE and max(lengths) >= _ASPECT * across
    leading = longest if chain else _time_axis(variable, box, constraints)
    first = leading or 0
    if chain or (leading is not None and ranks <= lengths[first]):
        counts = [ranks if axis == first else 1 for axis in range(len(box))]
    else:
        counts = _compact(lengths, ranks)
    if first == 0 and counts[0] == ranks:
        return None
    order = sorted(
        range(len(box)),
        key=lambda axis: (axis != leading, _ASPECT * _ASPECT * lengths[axis] < max(lengths)),
    )
    cuts = [box[k].start - (-lengths[k] * np.arange(1, counts[k]) // counts[k]) for k in order]
    positions = Map(variable.grid, tuple(Line(0, 1, axis) for axis in order))
    return Space(cuts, {variable: positions}, causal=leading is not None)


def _compact(lengths: list[int], ranks: int) -> list[int]:
    """The number of boxes along each axis."""

    def cost(counts: Sequence[int]) -> float:
        sides = [-(-length // count) for length, count in zip(lengths, counts, strict=True)]
        faces = sum(min(count - 1, 2) / side for count, side in zip(counts, sides, strict=True))
        busy = prod(map(min, lengths, counts))
        return prod(sides) * (1 + _FACE_COST * faces) * ranks / busy

    slabs = [ranks, *[1] * (len(lengths) - 1)]
    best = min(_factorings(ranks, len(lengths)), key=cost)
    return slabs if cost(slabs) <= _NEARLY * cost(best) and ranks <= lengths[0] else best


def _factorings(number: int, factors: int) -> Iterator[list[int]]:
    if factors == 1:
        yield [number]
        return
    for first in (k for k in range(number, 0, -1) if number % k == 0):
        yield from ([first, *rest] for rest in _factorings(number // first, factors - 1))


def _couples_slabs(term: Term, variable: Variable) -> bool:
    """Whether the term keeps the positions on the first axis from being independent scenarios."""
    own = [at for one, at in term.leaves if one is variable]
    if len({at.run(0) for at in own}) > 1 or not all(at.regular for at in own):
        return True
    return any(not at.moving(0) for at in own) and term.rows.size > 1


def _time_axis(variable: Variable, box: Box, constraints: list[Term]) -> int | None:
    """The axis on which the equations tie two levels together, or which starts from fixed ones."""
    spans = np.zeros(len(box), dtype=int)
    large = 0.5 * max((term.rows.size for term in constraints), default=0)
    for term in constraints:
        own = [at for one, at in term.leaves if one is variable and at.regular]
        for axis in range(len(box) * (term.rows.size >= large)):
            starts = [at.run(axis).start for at in own if at.moving(axis)]
            spans[axis] = max(spans[axis], max(starts, default=0) - min(starts, default=0))
    open_ended = [run.stop == length for run, length in zip(box, variable.grid, strict=True)]
    steps = [axis for axis, span in enumerate(spans) if span == 1 and open_ended[axis]]
    if spans[0] and open_ended[0] and box[0].start:
        return 0
    return steps[0] if steps else None
