"""Reading the arguments of a solve, on which the ranks must agree."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ptr.model.problem import Problem
from ptr.runtime.agreement import require_same
from ptr.runtime.database import read_options
from ptr.runtime.errors import InputError
from ptr.runtime.options import Options
from ptr.runtime.team import together
from ptr.runtime.vectors import maxima

_PRINTING = ("monitor", "view", "converged_reason")  # any rank may ask for these alone
# The parts of a problem whose use is collective. Bounds and sizes may be left out on some ranks.
_SHARED_PARTS = (
    *("objective", "gradient", "constraints", "constraint_vector", "jacobian", "jacobian_matrix"),
    *("hessian", "hessian_matrix", "hessian_product", "inner_product", "derivative_error"),
    *("states", "state_rows", "state_preconditioner"),
)


def agreed_options(
    comm: MPI.Intracomm,
    problem: Problem,
    keywords: Mapping[str, Any],
    prefix: str,
    starts: Mapping[str, Any],
) -> tuple[Options, int]:
    """The options, which are the same on every rank, and the rank that prints the monitor.

    Raises:
        InputError: On every rank, if an option is wrong or the ranks disagree.
    """
    with together(comm):
        if not isinstance(prefix, str):
            raise InputError(f"`prefix` must be text, not {prefix!r}")
        options = read_options(keywords, prefix)
    shared = {name: value for name, value in vars(options).items() if name not in _PRINTING}
    shared |= {name: type(value).__name__ for name, value in starts.items()} | {"prefix": prefix}
    facts = {f"`{name}`": value for name, value in shared.items()}
    facts |= {f"the problem's `{name}`": getattr(problem, name) for name in _SHARED_PARTS}
    stem = f"{prefix}ptr_".lower()
    for key, value in PETSc.Options().getAll().items():
        if key.lower().startswith(stem) and key[len(stem) :].lower() not in vars(options):
            facts[f"-{key}"] = value
    require_same(comm, facts)
    nearness = (comm.size - comm.rank) * options.monitor
    *wanted, nearest = maxima(comm, [*(getattr(options, name) for name in _PRINTING), nearness])
    printing: dict[str, Any] = {name: bool(on) for name, on in zip(_PRINTING, wanted, strict=True)}
    return replace(options, **printing), (comm.size - int(nearest)) % comm.size
