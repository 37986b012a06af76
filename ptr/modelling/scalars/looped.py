"""A model that was written in Python loops, as a scalar problem in the model's own order."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from mpi4py import MPI

from ptr.kernels.scalar_graph import Op
from ptr.kernels.scalar_passes import count_along_paths
from ptr.modelling.declarations import (
    ATTRIBUTES,
    Constraint,
    Declaration,
    Objective,
    check_limits,
    entry_name,
)
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Parameter, Variable
from ptr.modelling.maps import whole
from ptr.modelling.scalars.problem import ScalarProblem, UserView
from ptr.modelling.scalars.recording import Recording, data
from ptr.modelling.scalars.shares import ScalarShare
from ptr.modelling.scalars.whole import Statement
from ptr.modelling.splitting.fields import field_labels
from ptr.modelling.splitting.layout import FIXED, Layout, owners
from ptr.modelling.splitting.partition import Box
from ptr.modelling.splitting.rows import RowPart, Rows
from ptr.modelling.splitting.slabs import Slabs
from ptr.runtime.team import together
from ptr.runtime.vectors import Array


class _Arrays:
    """Some named arrays, end to end.

    Attributes:
        ends: Where each begins, and the total.
    """

    def __init__(self, arrays: Sequence[Variable | Constraint]) -> None:
        self._arrays = arrays
        self.ends: list[int] = np.cumsum([0, *(prod(one.shape) for one in arrays)]).tolist()

    def parts(self, flat: Array) -> list[Array]:
        """Views of an array of all entries, with at least one axis each."""
        spans = zip(self._arrays, self.ends, self.ends[1:], strict=False)
        return [flat[first:last].reshape(one.shape or (1,)) for one, first, last in spans]

    def name(self, place: int) -> str:
        array = self._arrays[k := int(owners(np.array(self.ends), np.array(place)))]
        return entry_name(array.name, array.shape, place - self.ends[k])


def looped_problem(
    comm: MPI.Intracomm,
    declarations: list[Declaration],
    objective: Objective | None,
    constraints: list[Constraint],
    parameters: list[Parameter],
    parts: list[Expression],
) -> ScalarProblem:
    """Collective. `parts` has the model's expressions, each after its operands."""
    variables = [declared.variable for declared in declarations]
    columns, rows = _Arrays(variables), _Arrays(constraints)
    with together(comm):
        recording = Recording(variables, parts)
        last = (
            recording.roots([objective.body])
            if objective
            else recording.builder.close(Op.NUMBER, 0)
        )
        roots = np.r_[recording.roots([one.body for one in constraints]), last]
        given = _variable_values(declarations, columns)
        fixed = given["lower"] == given["upper"]
        graph, limits = recording.builder.graph(), _row_values(constraints, rows)
    statement = Statement(graph, recording.functions, roots, bool(objective), given, limits, fixed)
    share = ScalarShare(comm, statement)
    boxes = dict(zip(variables, map(_free_box, columns.parts(fixed)), strict=True))
    layout = Layout(comm, declarations, boxes, slabs := Slabs(comm, boxes))
    stages = _row_stages(statement, slabs, columns, rows, variables)
    user_rows, row_numbers = _user_rows(comm, slabs.stage_ranks(stages), stages, constraints, rows)
    places = (
        _with_auxiliary(_user_numbers(layout, len(fixed)), int(layout.ranges[-1]), share.unknowns),
        _with_auxiliary(row_numbers, len(row_numbers), share.rows),
    )
    names: tuple[Callable[[int], str], Callable[[int], str]] = columns.name, rows.name
    view = UserView(layout, user_rows, places, names)
    return ScalarProblem(share, view, parameters, objective.sense if objective else 1)


def _variable_values(declarations: list[Declaration], columns: _Arrays) -> dict[str, Array]:
    given = {}
    for name in ATTRIBUTES:
        attributes = [getattr(declared, name) for declared in declarations]
        if name in ("lower", "upper") or any(attributes):
            given[name] = values = np.full(columns.ends[-1], attributes[0].default)
            for attribute, part in zip(attributes, columns.parts(values), strict=True):
                if attribute:
                    part[...] = attribute.values(whole(part.shape))
    check_limits(given["lower"], given["upper"], columns.name)
    given["field"] = np.empty(columns.ends[-1], dtype=np.int32)
    labels = field_labels(declared.variable for declared in declarations)
    for part, own in zip(columns.parts(given["field"]), labels, strict=True):
        part[...] = own
    if any(states := [bool(declared.variable.state) for declared in declarations]):
        given["state"] = np.repeat(states, np.diff(columns.ends))
    return given


def _row_values(constraints: list[Constraint], rows: _Arrays) -> dict[str, Array]:
    given = {}
    for name, sources in (
        ("lower", [one.limits and one.limits[0] for one in constraints]),
        ("upper", [one.limits and one.limits[1] for one in constraints]),
        ("scale", [one.scale for one in constraints]),
    ):
        if any(source is not None for source in sources):
            given[name] = values = np.zeros(rows.ends[-1])
            for part, source in zip(rows.parts(values), sources, strict=True):
                if source is not None:
                    part[...] = data(source)
    if "lower" in given:
        check_limits(given["lower"], given["upper"], rows.name)
    return given


def _free_box(fixed: Array) -> Box:
    if not np.count_nonzero(fixed):
        return tuple(map(range, fixed.shape))
    return tuple(
        range(free.min(), free.max() + 1) if len(free) else range(0) for free in np.nonzero(~fixed)
    )


def _row_stages(
    statement: Statement, slabs: Slabs, columns: _Arrays, rows: _Arrays, variables: list[Variable]
) -> Array:
    """As `Slabs` places rows: each slab goes with its latest long variable, if that moves."""
    merits = np.zeros(len(statement.graph.ops), dtype=np.intc)
    for variable, part in zip(variables, columns.parts(merits), strict=True):
        part.T[...] = slabs.merits(variable)
    latest = count_along_paths(statement.graph, merits)[statement.roots[:-1]]
    stages = slabs.merit_stages(latest)
    for merit, part in zip(rows.parts(latest), rows.parts(stages), strict=True):
        if part.size > 1:
            own = merit.reshape(len(part), -1).max(axis=1)
            moves = len(own) == 1 or own.min() < own.max()
            part.T[...] = slabs.merit_stages(own) if moves else slabs.spread(len(own))
    return stages


def _user_rows(
    comm: MPI.Intracomm, ranks: Array, stages: Array, constraints: list[Constraint], rows: _Arrays
) -> tuple[Rows, Array]:
    """Returns every row's global number too."""
    numbers = np.empty(len(stages), dtype=np.intp)
    numbers[np.argsort(stages, kind="stable")] = np.arange(len(stages))
    ranges = np.r_[0, np.cumsum(np.bincount(ranks, minlength=comm.size))]
    local, parts = np.where(ranks == comm.rank, numbers - ranges[comm.rank], FIXED), {}
    for constraint, part in zip(constraints, rows.parts(local), strict=True):
        region = whole(part.shape)
        if comm.size > 1 and part.size and part.min() == FIXED:
            own = np.flatnonzero(part.reshape(len(part), -1)[:, 0] != FIXED)
            region, part = (own if len(own) else range(0), *region[1:]), part[own]
        parts[constraint] = RowPart(constraint.name, constraint.shape, region, part)
    return Rows(parts, ranges, int(np.diff(ranges)[comm.rank])), numbers


def _user_numbers(layout: Layout, count: int) -> Array:
    """The global number of every entry that is not fixed. Collective."""
    numbers = np.zeros(count, dtype=np.int64)
    for part in layout.parts.values():
        if part.numbers.size:
            first = part.offset + part.region[0][0] * prod(part.numbers.shape[1:])
            numbers[first : first + part.numbers.size] = part.numbers.ravel() + 1
    numbers[numbers > 0] += layout.ranges[layout.comm.rank]
    layout.comm.Allreduce(MPI.IN_PLACE, numbers)
    return numbers - 1


def _with_auxiliary(numbers: Array, total: int, own: Array) -> Array:
    """The numbers of this rank's items. Auxiliary ones go on from the total."""
    result, stated = own - len(numbers) + total, own < len(numbers)
    result[stated] = numbers[own[stated]]
    return np.asarray(result)
