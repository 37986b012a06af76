"""Writing a solve's whole state as a checkpoint, and going on from one."""

import math
from dataclasses import asdict, astuple, dataclass, fields
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ptr.runtime import checkpoint
from ptr.runtime.errors import InputError
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, sums
from ptr.solver.supervisor import Supervisor

# Another number of ranks adds in another order: relative to a value, and to its largest terms.
_AGREEMENT, _ROUNDING = 1e-8, 1e-12


@dataclass
class _Record:
    """Beside the algorithms' state: what the user has been told, and what to check on loading."""

    counts: dict[str, int]
    notes: list[str]
    history: list[Any]
    objective: float
    violation: float
    test: list[Any]
    afresh: bool = False  # False where a point may have passed by the scales of its start
    scalar_graph: bool = False  # whether a model in loops was taken as one


class _Archive(Owner):
    """Stores a method's vectors as two in the user's layouts, variables and slacks."""

    def __init__(self, supervisor: Supervisor, saved: checkpoint.Saved | None = None) -> None:
        self._supervisor, self._saved = supervisor, saved
        self.loading = saved is not None
        self.version = checkpoint.VERSION if saved is None else saved.version
        self.values: dict[str, Any] = {}
        self.vectors: dict[str, PETSc.Vec] = {}

    def fields(self, name: str, state: Any) -> None:
        if self._saved is None:
            self.values[name] = asdict(state)
            return
        # A field that an older release did not write keeps its default.
        stored = self._saved.values.get(name, {})
        for declared in fields(state):
            setattr(state, declared.name, stored.get(declared.name, getattr(state, declared.name)))

    def vector(self, name: str, vector: PETSc.Vec, *, optional: bool = False) -> None:
        if self._saved is None:
            self.vectors[name] = vector.copy(self.new_vector(vector))
        elif not optional or name in self._saved.names:
            self._saved.load(name, vector)

    def variables(self, name: str, values: Array) -> None:
        nlp, user = self._supervisor.phase.nlp, self._supervisor.user
        with Owner() as owner:
            whole, x, slacks = (
                owner.new_vector(v) for v in (nlp.variables, user.variables, user.rows)
            )
            whole.array[:] = values
            nlp.split(whole, x, slacks)
            self.vector(name, x)
            if anywhere(user.run.comm, len(nlp.slack_rows) > 0):
                self.vector(f"{name}.slacks", slacks)
            nlp.join(x, slacks, whole)
            values[:] = whole.array_r


def _identity(supervisor: Supervisor) -> dict[str, Any]:
    options = supervisor.run.options
    user = supervisor.user
    sizes: dict[str, Any] = {"variables": user.n, "constraints": user.m}
    for name, box in (("bounds", user.bounds), ("constraint bounds", user.limits)):
        for side in ("lower", "upper"):
            values = np.zeros(0) if box is None else getattr(box, side)
            finite = values[np.isfinite(values)]
            parts = [len(finite), finite[finite > 0].sum(), finite[finite < 0].sum()]
            totals = zip(
                ("number", "positive sum", "negative sum"), sums(user.run.comm, parts), strict=True
            )
            sizes |= {f"{word} of {side} {name}": float(total) for word, total in totals}
    names = ("method", "hessian", "lbfgs_pairs", "scaling", "null_space", "preset", "size_switches")
    return sizes | {name: getattr(options, name) for name in names}


def _test(supervisor: Supervisor) -> list[Any]:
    options = supervisor.run.options
    return [options.tol, options.feasibility_tol, options.stopping_test]


def save(supervisor: Supervisor, history: list[Progress]) -> None:
    """Raises OSError on all ranks if it cannot, and then the previous checkpoint stays."""
    run, verdict = supervisor.run, supervisor.verdict
    rows = [astuple(row) for row in history]
    values = verdict.objective, verdict.violation
    kind = {"afresh": True, "scalar_graph": supervisor.user.problem._in_terms is not None}
    record = _Record(dict(run.counts), run.notes, rows, *values, _test(supervisor), **kind)
    with run.timing("checkpoints"), _Archive(supervisor) as archive:
        archive.fields("record", record)
        supervisor.persist(archive)
        folder = run.options.checkpoint
        checkpoint.write(folder, run.comm, _identity(supervisor), archive.values, archive.vectors)


def is_of_scalar_graph(folder: str, comm: MPI.Intracomm) -> bool:
    """Whether the checkpoint's model was taken as a scalar graph. Collective."""
    return bool(checkpoint.read_values(folder, comm).get("record", {}).get("scalar_graph"))


def load(supervisor: Supervisor) -> list[Progress]:
    """Puts the supervisor where the checkpoint left it, and returns the history so far."""
    run, folder = supervisor.run, supervisor.run.options.restart
    saved = checkpoint.read(folder, run.comm, _identity(supervisor))
    record = _Record({}, [], [], math.nan, math.nan, [])
    with run.timing("checkpoints"), _Archive(supervisor, saved) as archive:
        archive.fields("record", record)
        supervisor.persist(archive)
    trusted = record.afresh or not supervisor.best.converged
    same_test = trusted and record.test == _test(supervisor)
    if not supervisor.resume(same_test=same_test) or not _same(supervisor, record):
        raise InputError(
            f"cannot restart from {folder}: it belongs to another problem, or to one whose order"
            " of unknowns depends on the number of ranks. The objective and the violation at its"
            f" point were {record.objective:.9g} and {record.violation:.3g}, and are no longer."
        )
    run.recall(record.counts, record.notes)
    return [Progress(*row) for row in record.history]


def _same(supervisor: Supervisor, record: _Record) -> bool:
    verdict, rounding = supervisor.verdict, _ROUNDING * supervisor.phase.point.x.norm()
    scale = supervisor.test.scales
    pairs = (
        (verdict.objective, record.objective, _ROUNDING * scale.objective),
        (
            verdict.violation,
            record.violation,
            rounding + _ROUNDING * supervisor.test.feasibility.largest,
        ),
    )
    return all(
        math.isclose(now, then, rel_tol=_AGREEMENT, abs_tol=tiny) for now, then, tiny in pairs
    )
