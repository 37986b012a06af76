"""The user's side of a model."""

import os
from collections.abc import Iterator
from functools import partial
from math import prod
from types import SimpleNamespace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.calculus.given import forget_failure, reporting
from ptr.modelling.compiled import CompiledModel
from ptr.modelling.declarations import Constraint, Declaration, Objective, check_limits, entry_name
from ptr.modelling.kinks import namer
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    BOOL,
    Comparison,
    Constant,
    Coordinate,
    Mask,
    Parameter,
    ScatterAdd,
    Variable,
    View,
    as_expression,
)
from ptr.modelling.language.subscripts import common_shape, within
from ptr.modelling.loops import looped_parts
from ptr.modelling.maps import Map, Shape
from ptr.modelling.numbering import Numbering
from ptr.modelling.statement import require_same_model
from ptr.runtime.errors import InputError
from ptr.runtime.indices import check_count
from ptr.runtime.team import together


class Model:
    """A problem stated in array expressions, for `ptr.solve`, which derives and partitions it.

    Every rank makes the same calls with the same data, but no call is collective: the ranks first
    communicate in the solve, which refuses models that differ. A model can be changed and solved
    again.

    Values, such as bounds and starts, are numbers, arrays or expressions without variables. They
    broadcast, they are copied when given, and the latest assignment to an entry holds.

    Args:
        comm: The MPI or PETSc communicator that solves it. By default PETSc's world.
    """

    def __init__(self, comm: MPI.Intracomm | PETSc.Comm | None = None) -> None:
        self.comm = checked_comm(comm)
        self._declarations: dict[Variable, Declaration] = {}
        self._objective: Objective | None = None
        self._constraints: list[Constraint] = []
        self._parameters: list[Parameter] = []
        self._size = self._rows = 0

    def variables(
        self,
        shape: int | Shape = (),
        *,
        start: Any = None,
        lower: Any = None,
        upper: Any = None,
        name: str | None = None,
        state: bool = False,
        scale: Any = None,
    ) -> Variable:
        """Adds an array of variables, and returns it. Not collective.

        Args:
            shape: By default a scalar.
            start: The starting values. By default zero.
            lower: The lower bounds. By default there are none.
            upper: The upper bounds. An entry with equal bounds is fixed.
            name: For messages and output files. By default `x0`, `x1` and so on.
            state: Whether the constraints determine these variables, as a PDE does its solution.
            scale: Their typical sizes. ptr estimates those that are left out or zero.
        """
        shape = _checked_shape(shape)
        check_count(self._size + prod(shape), "variables")
        name = f"x{len(self._declarations)}" if name is None else name
        variable = Variable(self, shape, name, state=state)
        declared = Declaration(variable)
        _assign(declared, Map.identity(shape), start=start, lower=lower, upper=upper, scale=scale)
        self._declarations[variable] = declared
        self._size += variable.size
        return variable

    def parameter(self, value: Any, *, name: str | None = None) -> Parameter:
        """Adds data that can change between solves, by assigning to its `value`. Not collective.

        Args:
            value: A number or an array, which also fixes the shape.
            name: For messages. By default `p0`, `p1` and so on.
        """
        self._parameters.append(Parameter(value, name or f"p{len(self._parameters)}"))
        return self._parameters[-1]

    def data(self, source: Any) -> Expression:
        """An array as an expression, so that each rank computes only what it uses. Not collective.

        Args:
            source: The path of a `.npy` file, of which each rank reads only its own part, or an
                array. The file must not change while the model is in use.
        """
        if isinstance(source, str | os.PathLike):
            try:
                source = np.lib.format.open_memmap(source, mode="r")
            except (OSError, ValueError) as error:
                raise InputError(f"cannot map {source} as a .npy file: {error}") from None
        return self._own(source)

    def bound(self, entries: Expression, lower: Any = None, upper: Any = None) -> None:
        """Sets bounds on variables. Not collective.

        Args:
            entries: A variable, or a subscript of one.
            lower: The lower bounds. None leaves them as they are, and `-inf` removes them.
            upper: The upper bounds. None leaves them as they are, and `inf` removes them.
        """
        _assign(*self._find(entries), lower=lower, upper=upper)

    def fix(self, entries: Expression, value: Any) -> None:
        """Makes variables constants, which the solver does not see. Not collective.

        Args:
            entries: A variable, or a subscript of one.
            value: What both bounds become. `bound` frees the entries again.
        """
        value = as_expression(value)
        self.bound(entries, value, value)

    def start(self, entries: Expression, value: Any) -> None:
        """Sets the point that the solve starts from. Not collective.

        Args:
            entries: A variable, or a subscript of one.
            value: Its starting values.
        """
        _assign(*self._find(entries), start=as_expression(value))

    def inner_product(self, entries: Expression, weights: Any) -> None:
        """Sets diagonal weights in the variables' norm. Not collective.

        Args:
            entries: A variable, or a subscript of one.
            weights: Positive values, such as cell volumes. An entry that is given none has 1.
        """
        _assign(*self._find(entries), weight=as_expression(weights))

    def index(self, shape: int | Shape) -> Any:
        """Positions as data, of which each rank computes only what it uses. Not collective.

        Args:
            shape: A length, or a tuple of them.

        Returns:
            For a length, an expression like `numpy.arange`. For a tuple, one expression for each
            axis, like `numpy.indices`.
        """
        box = _checked_shape(shape)
        check_count(max(box, default=0), "positions")
        axes = tuple(Coordinate(box, axis) for axis in range(len(box)))
        return axes if np.iterable(shape) else axes[0]

    def scatter_add(self, length: int, index: Any, values: Any) -> Expression:
        """The vector whose entry i is the sum of `values` where `index` is i. Not collective.

        This is finite element assembly.

        Args:
            length: The vector's length.
            index: An integer array. Negative entries count from the end.
            values: An expression or data, which broadcasts with `index`.
        """
        if np.iterable(length):
            raise InputError(f"scatter_add makes a vector, so its length cannot be {length}")
        (length,) = _checked_shape(length)
        return ScatterAdd(length, within(np.asarray(index), length), self._own(values))

    def minimize(self, objective: Any) -> None:
        """Sets the objective, in place of any earlier one. It does not solve. Not collective.

        Args:
            objective: An expression with one entry, such as a `ptr.sum`.
        """
        self._set_objective(self._own(objective), 1)

    def maximize(self, objective: Any) -> None:
        """As `minimize`, for the largest value. Results report that value. Not collective.

        Args:
            objective: An expression with one entry. The multipliers are those of its negative.
        """
        self._set_objective(self._own(objective), -1)

    def _set_objective(self, objective: Expression, sense: int) -> None:
        if objective.dtype == BOOL and objective.model is not None:
            raise InputError("the objective is a comparison: give that to subject_to")
        if objective.size != 1:
            raise InputError(f"the objective has shape {objective.shape}: sum it with ptr.sum")
        self._objective = Objective(objective if sense > 0 else -objective, sense)

    def subject_to(self, *comparisons: Any, name: str | None = None, scale: Any = None) -> Any:
        """Adds a constraint for each entry of each comparison. Not collective.

        Args:
            comparisons: Expressions compared by `==`, `<=`, `>=` or `between`, or lists of them.
            name: For messages. Several comparisons become `name.0`, `name.1` and so on.
            scale: The typical size of their terms. ptr estimates one that is left out or zero.

        Returns:
            A handle for `result.multiplier`, or for a list or several comparisons a tuple of them.
        """
        added: list[Constraint] = []
        given, rows = list(_comparisons(comparisons)), self._rows
        single = len(comparisons) == 1 and isinstance(comparisons[0], Comparison | Mask)
        for k, comparison in enumerate(given):
            shape = self._own(comparison.body).shape
            body = comparison.body if shape else View(comparison.body, Map((1,), ()))
            check_count(rows := rows + body.size, "constraints")
            label = name if single else f"{name}.{k}"
            label = label if name and label else f"c{len(self._constraints) + k}"
            sizes = None if scale is None else _checked_scale(scale, label, shape)
            added.append(Constraint(label, shape, body, comparison.limits, sizes))
        self._constraints += added
        self._rows = rows
        return added[0] if single else tuple(added)

    def _compile(self, *, loops: bool = True) -> CompiledModel:
        """Collective. Without `loops`, it never takes the model as a scalar graph."""
        declarations = list(self._declarations.values())
        functions = self._objective, self._constraints
        parts = looped_parts(declarations, *functions) if loops else None
        require_same_model(self.comm, declarations, *functions, looped=parts is not None)
        if not declarations:
            raise InputError("the model has no variables")
        forget_failure()
        with together(self.comm):  # one rank alone may run out of memory
            if parts is not None:
                from ptr.modelling.scalars.looped import looped_problem  # needs the kernels

                looped = looped_problem(
                    self.comm, declarations, *functions, self._parameters, parts
                )
                looped._in_terms = SimpleNamespace(_compile=partial(self._compile, loops=False))
                return self._completed(looped)
            terms = self._objective.terms if self._objective else None
            numbering = Numbering(self.comm, declarations, terms, self._constraints)
            sense = self._objective.sense if self._objective else 1
            return self._completed(CompiledModel(numbering, self._parameters, sense))

    def _completed(self, problem: CompiledModel) -> CompiledModel:
        """Adds what only the expressions know."""
        for name in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            if callback := getattr(problem, name):
                setattr(problem, name, reporting(callback))
        problem._name_kink = namer(self._objective, self._constraints)
        problem._piecewise = problem._name_kink is not None
        return problem

    def _own(self, value: Any) -> Expression:
        expression = as_expression(value)
        if expression.model not in (None, self):
            raise InputError("the expression holds variables of another model")
        return expression

    def _find(self, entries: Any) -> tuple[Declaration, Map]:
        entries = self._own(entries)
        variable = entries.operands[0] if isinstance(entries, View) else entries
        if not isinstance(variable, Variable):
            raise InputError("expected a variable or a subscript of one: for others use subject_to")
        at = entries.at if isinstance(entries, View) else Map.identity(entries.shape)
        return self._declarations[variable], at


def checked_comm(comm: MPI.Intracomm | PETSc.Comm | None) -> MPI.Intracomm:
    comm = PETSc.COMM_WORLD if comm is None else comm
    found = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(found, MPI.Intracomm):
        raise InputError(f"comm must be an MPI or PETSc communicator: got {comm!r}")
    return found


def _comparisons(items: Any) -> Iterator[Comparison]:
    for item in items:
        if isinstance(item, Mask) and item.comparison is not None:
            item = item.comparison
        if isinstance(item, Comparison):
            yield item
        elif isinstance(item, Expression) and item.dtype == BOOL:
            raise InputError(
                "a constraint is written with ==, <= or >=, never with <, > or !=. List several,"
                " and do not join them by & or |"
            )
        elif np.iterable(item) and not isinstance(item, Expression | str | dict):
            yield from _comparisons(item)
        else:
            raise InputError(
                "subject_to takes comparisons of expressions, such as x + y <= 1, or lists of them:"
                f" got {type(item).__name__}"
            )


def _checked_shape(shape: Any) -> Shape:
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    for length in lengths:
        if isinstance(length, bool) or not isinstance(length, int | np.integer) or length < 1:
            raise InputError(f"a size must be a positive integer: got {shape!r}")
    return tuple(map(int, lengths))


def _checked_scale(scale: Any, name: str, shape: Shape) -> Expression:
    sizes = as_expression(scale)
    if sizes.model is not None:
        raise InputError(f"the scale of {name} must be data")
    if common_shape(f"{name} and its scale", shape, sizes.shape) != shape:
        raise InputError(f"{name} has shape {shape}, and its scale {sizes.shape}")
    return sizes


def _assign(declared: Declaration, at: Map, **given: Any) -> None:
    variable = declared.variable
    values = {name: as_expression(value) for name, value in given.items() if value is not None}
    for name, value in values.items():
        what = f"the entries of {variable.name} and their {name} values"
        if value.model is not None:
            raise InputError(f"{name} values of {variable.name} must be data: use subject_to")
        if common_shape(what, at.shape, value.shape) != at.shape:
            raise InputError(f"{what} have shapes {at.shape} and {value.shape}, which do not match")
    if "lower" in values or "upper" in values:
        _check_early(variable, at, values.get("lower"), values.get("upper"))
    for name, value in values.items():
        getattr(declared, name).assign(variable.entries(at), value)


def _check_early(variable: Variable, at: Map, *limits: Expression | None) -> None:
    """Reports plain numbers and arrays at the line that gave them. The rest waits for the solve."""
    lower, upper = (
        limit.values if isinstance(limit, Constant) else np.array(default)
        for limit, default in zip(limits, (-np.inf, np.inf), strict=True)
    )

    def name(flat: int) -> str:
        given = np.broadcast_shapes(lower.shape, upper.shape, (1,) * len(at.shape))
        point = at.on(Map.listing(np.array([flat]), given))
        return entry_name(variable.name, variable.shape, point.flat(variable.shape).item())

    if at.size:
        check_limits(lower, upper, name)
