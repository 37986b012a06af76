"""The .sol file that answers an .nl file (Gay, "Hooking Your Solver to AMPL")."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

import ptr
from ptr.interfaces.ampl.header import Header
from ptr.interfaces.ampl.model import NlModel
from ptr.runtime.status import Status
from ptr.runtime.vectors import Array
from ptr.solver.result import Result

# AMPL's `solve_result_num`. Callers take 100 to 199 for a solution, so no status has those.
RESULT_CODES = {
    Status.CONVERGED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.ITERATION_LIMIT: 400,
    Status.TIME_LIMIT: 401,
    Status.INTERRUPTED: 402,
    Status.STALLED: 500,
    Status.EVALUATION_ERROR: 501,
}
_USUAL_OPTIONS = (1, 1, 0)  # for a file that has fewer, which Pyomo and JuMP would not read
_TOLERANCE_COUNTS_AS = 2  # options, where their number is written
_WANTS_SUFFIXES = 1  # a bit of the header's flags
_REAL_ON_VARIABLES = 4  # the kind of a suffix


def solution_text(model: NlModel, result: Result, *, coded: bool = False) -> bytes:
    """The whole file on rank 0, and nothing on the others. Collective.

    AMPL's dual is the rate at which the optimal objective changes with the limit. ptr's multiplier
    is minus that rate, for the function that it minimises.

    Args:
        model: What was solved.
        result: Its result.
        coded: Write the result code even if the header does not ask. CasADi, which does not,
            takes the file's last lines for the variables.
    """
    comm, header, sign = model.comm, model.header, 1 if model.maximize else -1

    def lines(own: Iterable[object]) -> str:
        return "".join(comm.gather("".join(f"{item}\n" for item in own)) or ())

    def suffix(name: str, values: Array, like: PETSc.Vec) -> str:
        places = np.flatnonzero(values)
        numbers, count = places + like.getOwnershipRange()[0], comm.allreduce(len(places))
        entries = lines(map("{} {}".format, numbers.tolist(), values[places].tolist()))
        heading = f"suffix {_REAL_ON_VARIABLES} {count} {len(name) + 1} 0 0\n{name}\n"
        return heading + entries if count else ""

    parts = [f"{_message(result)}\n\n", *(f"{item}\n" for item in _preamble(header))]
    parts += [lines((sign * result.multipliers.array_r + 0.0).tolist())]
    parts += [lines(result.x.array_r.tolist())]
    if coded or header.flags & _WANTS_SUFFIXES:
        parts.append(f"objno {model.objective or 0} {RESULT_CODES[result.status]}\n")
    if header.flags & _WANTS_SUFFIXES:
        z = result.bound_multipliers.array_r
        # Pyomo's scripts and JuMP know the multipliers of the two sides by Ipopt's names only.
        sides = {"rc": z, "ipopt_zL_out": np.minimum(z, 0), "ipopt_zU_out": np.maximum(z, 0)}
        parts += [suffix(name, sign * values, result.x) for name, values in sides.items()]
    return "".join(parts).encode() if comm.rank == 0 else b""


def _message(result: Result) -> str:
    """An empty line would end it early. It is in ASCII, since the caller's encoding is unknown."""
    lines = [
        f"ptr {ptr.__version__}: {result.status}. {result.message}",
        f"Objective {result.objective:.12g} after {result.iterations} iterations"
        f" of {result.method}, with a violation of {result.constraint_violation:.2g}.",
        *(f"Note: {note}" for note in result.notes),
    ]
    text = "\n".join(" ".join(line.split()) for line in lines)
    return text.encode("ascii", "backslashreplace").decode()


def _preamble(header: Header) -> list[object]:
    """The header's options, and then the counts of the duals and of the variables, each twice."""
    options = (*header.options, *_USUAL_OPTIONS[len(header.options) :])
    counts = [header.rows, header.rows, header.variables, header.variables]
    if header.tolerance is None:
        return ["Options", len(options), *options, *counts]
    return ["Options", len(options) + _TOLERANCE_COUNTS_AS, *options, *counts, header.tolerance]
