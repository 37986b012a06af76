"""An .nl file as a model for `ptr.solve`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.interfaces.ampl.contents import KINDS, Contents
from ptr.interfaces.ampl.names import read_names
from ptr.modelling.declarations import Constraint, Declaration
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Variable
from ptr.modelling.model import checked_comm
from ptr.modelling.scalars.problem import ScalarProblem, UserView
from ptr.modelling.scalars.shares import ScalarShare
from ptr.modelling.scalars.singular import without_singular_parts
from ptr.modelling.splitting.layout import Layout
from ptr.modelling.splitting.partition import Box
from ptr.modelling.splitting.rows import RowPart, Rows
from ptr.modelling.splitting.slabs import Slabs
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, gather

_DEEPEST_WARM = 100  # levels of auxiliary variables: their multipliers take a gradient for each


def read_nl(
    path: str | os.PathLike[str],
    comm: MPI.Intracomm | PETSc.Comm | None = None,
    *,
    objective: int | None = 0,
) -> "NlModel":
    """Reads a text or binary .nl file, with names from any .col and .row beside it. Collective.

    Args:
        path: The file, whose ending `.nl` may be left out. Every rank reads it.
        comm: The MPI or PETSc communicator that solves it. By default PETSc's world.
        objective: Which of the file's objectives to use, counted from 0. None uses none.

    Raises:
        InputError: On every rank, if the file is malformed or needs what ptr does not have.
    """
    return NlModel(path, comm, objective=objective)


class NlModel:
    """What `read_nl` returns. Each rank holds only its share, and it can be solved many times.

    A result's `x`, `multipliers` and `bound_multipliers` are in the file's order.

    Attributes:
        path: The file.
        header: Its sizes and options.
        x: All variables, for `result[model.x]` and `result.multiplier(model.x)`.
        constraints: All rows, for `result[model.constraints]` and their multipliers.
        objective: The number of the objective in use, or None.
        maximize: Whether it is maximised. The multipliers are then those of its negative.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        comm: MPI.Intracomm | PETSc.Comm | None = None,
        *,
        objective: int | None = 0,
    ) -> None:
        """As `read_nl`."""
        self.comm = comm = checked_comm(comm)
        with together(comm):
            self.path = _located(path)
            contents = Contents(self.path)
            self.header = contents.header
            self.objective = _checked_objective(objective, self.header.objectives)
            statement = without_singular_parts(contents.statement(self.objective))
            duals = contents.multipliers()
            names = contents.variable_names, contents.row_names
        if len(set(comm.allgather((contents.checksum, self.objective)))) > 1:
            raise InputError(f"the ranks read different problems from {self.path}")
        self.maximize = contents.maximises(self.objective)
        self._share = share = ScalarShare(comm, statement)
        self.x = Variable(comm, (self.header.variables,), "x")
        rows = (self.header.rows,)
        self.constraints = Constraint("c", rows, Expression(rows), None)
        own = share.unknowns, share.rows
        namers = _namer(names[0], own[0], "x"), _namer(names[1], own[1], "c")
        self._view = UserView(self._layout(), self._rows(), own, namers)
        first, last = self._view.rows.ranges[comm.rank : comm.rank + 2]
        self._duals = None
        if duals.any() and share.depth <= _DEEPEST_WARM:
            self._duals = duals[first:last] * (1 if self.maximize else -1)
        self._suffixes = {
            key: tuple(part[comm.rank :: comm.size].copy() for part in _latest(*pairs))
            for key, pairs in contents.suffixes.items()
        }

    def _layout(self) -> Layout:
        boxes: dict[Variable, Box] = {self.x: (range(self.x.size),)}
        return Layout(self.comm, [Declaration(self.x)], boxes, Slabs(self.comm, boxes))

    def _rows(self) -> Rows:
        ranges = self.header.rows * np.arange(self.comm.size + 1) // self.comm.size
        own = range(*ranges[self.comm.rank : self.comm.rank + 2].tolist())
        part = RowPart("c", self.constraints.shape, (own,), np.arange(len(own)))
        return Rows({self.constraints: part}, ranges, len(own))

    def suffix(self, name: str, of: str = "variables") -> Array | None:
        """A suffix's values on every rank, with zero where it has none. Collective.

        Args:
            name: Such as `scaling_factor`. The result is None if the file has no such suffix.
            of: `variables`, `constraints`, `objectives` or `problem`.
        """
        if of not in KINDS:
            raise InputError(f"a suffix is of {', '.join(KINDS)}: got {of!r}")
        if (own := self._suffixes.get((of, name))) is None:
            return None
        sizes = self.header.variables, self.header.rows, self.header.objectives, 1
        values = np.zeros(sizes[KINDS.index(of)])
        values[own[0]] = own[1]
        self.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def variable_names(self) -> list[str]:
        """All of them, read again from the .col file, or else `x[0]` and so on. Not collective."""
        return self._names(".col", self.header.variables, "x")

    def constraint_names(self) -> list[str]:
        """All of them, read again from the .row file, or else `c[0]` and so on. Not collective."""
        return self._names(".row", self.header.rows, "c")

    def _names(self, ending: str, count: int, fallback: str) -> list[str]:
        found = read_names(self.path.with_suffix(ending), count, fallback)
        return found or [f"{fallback}[{k}]" for k in range(count)]

    def _compile(self) -> "_NlProblem":
        """Collective."""
        return _NlProblem(self._share, self._view, -1 if self.maximize else 1, self._duals)


class _NlProblem(ScalarProblem):
    def __init__(self, share: ScalarShare, view: UserView, sense: int, duals: Array | None) -> None:
        super().__init__(share, view, [], sense)
        self._duals = duals

    def _imported(
        self, x: PETSc.Vec | None, y: PETSc.Vec | None, owner: Owner
    ) -> tuple[PETSc.Vec | None, PETSc.Vec | None]:
        """The file's multipliers belong with the file's start."""
        if x is None and y is None and self._duals is not None:
            sizes = len(self._duals), self._share.stated[1]
            y = owner.keep(PETSc.Vec().createWithArray(self._duals, sizes, comm=self._comm))
        return super()._imported(x, y, owner)

    def _lookup(
        self, key: Any, x: PETSc.Vec, y: PETSc.Vec, z: PETSc.Vec, *, dual: bool, local: bool = False
    ) -> Any:
        numbering = self._numbering
        if dual or local or not (isinstance(key, Constraint) and key in numbering.user_rows.parts):
            return super()._lookup(key, x, y, z, dual=dual, local=local)
        with (
            Owner() as owner
        ):  # the rows have no expression, so the solver's own terms compute them
            point, c = owner.keep(numbering.imported(x)), owner.keep(numbering.vector(rows=True))
            numbering.complete(evaluation := owner.keep(numbering.evaluation()), point)
            evaluation.constraints(point, c)
            return gather(owner.keep(numbering.exported(c, rows=True)))


def _located(path: Any) -> Path:
    """AMPL names a file by its stub, without the ending."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of an .nl file: got {path!r:.60}")
    stub = f"{os.fspath(path)}.nl"
    return Path(stub if not os.path.isfile(path) and os.path.isfile(stub) else path)


def _checked_objective(number: Any, count: int) -> int | None:
    whole = isinstance(number, int | np.integer) and not isinstance(number, bool)
    if number is None or (whole and number == 0 == count):
        return None
    if not (whole and 0 <= number < count):
        raise InputError(f"the file has {count} objectives, counted from 0, and so no {number!r}")
    return int(number)


def _namer(names: list[str] | None, own: Array, fallback: str) -> Callable[[int], str]:
    kept = {k: names[k] for k in own.tolist() if k < len(names)} if names else {}
    return lambda k: kept.get(k) or f"{fallback}[{k}]"


def _latest(positions: Array, values: Array) -> tuple[Array, Array]:
    """Where a position repeats, the last value holds."""
    found, places = np.unique(positions[::-1], return_index=True)
    return found, values[::-1][places]
