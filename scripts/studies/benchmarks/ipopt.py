"""Ipopt with MUMPS through CasADi, with the best settings known for each problem.

The field problems are ptr's own statements, run on a CasADi model. The others are stated here
again, so that agreement also checks ptr's. Time and peak memory leave out building the model, and
time also leaves out evaluating it.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from studies.benchmarks import casadi_peer, cases, twin
from studies.benchmarks.casadi_peer import Nlp
from studies.benchmarks.worker import Record, serve

CHAIN = {"tol": 1e-10, "mumps_pivot_order": 0, "mumps_scaling": 0, "mumps_permuting_scaling": 0}
CONTROL = {"mumps_pivot_order": 5, "mumps_permuting_scaling": 0}
SQUARE = {
    "mumps_pivot_order": 5,
    "mumps_pivtol": 1e-10,
    "constr_mult_init_max": 0,
    "perturb_always_cd": "yes",
}


class Tuning(NamedTuple):
    """The fastest of the settings that were tried on a problem at its usual size."""

    ordering: int  # MUMPS's ICNTL(7)
    barrier_rule: str
    # The objective's factor over the number of cells, which undoes their volume, or None.
    scale: float | None

    def objective_factor(self, cells: int) -> float:
        return 1.0 if self.scale is None else float(self.scale * cells)


AMD, METIS, QAMD = 0, 5, 6  # QAMD sets dense rows aside, such as a free final time's
TUNINGS = {
    "ROCKET": Tuning(QAMD, "monotone", 1),
    "STEERING": Tuning(QAMD, "adaptive", 1),
    "CHAIN": Tuning(QAMD, "monotone", 1),
    "BEAM": Tuning(AMD, "adaptive", None),
    "OSCILLATOR": Tuning(AMD, "monotone", 1),
    "PREDATOR": Tuning(QAMD, "adaptive", 0.4),
    "MASSES": Tuning(AMD, "monotone", 1),
    "CAR": Tuning(AMD, "adaptive", 1),
    "SCENARIOS": Tuning(QAMD, "monotone", 100),
    "UNDECLARED": Tuning(METIS, "adaptive", 0.914),
    "CEILING": Tuning(METIS, "monotone", 0.903),
    "BUDGET": Tuning(METIS, "adaptive", 0.914),
    "CHEAP": Tuning(METIS, "monotone", 914),
    "BOUNDARY": Tuning(METIS, "adaptive", 0.995),
    "CONVECTION": Tuning(METIS, "adaptive", 903),
    "STOKES": Tuning(METIS, "adaptive", 10),
    "INVERSION": Tuning(METIS, "adaptive", 1000),
    "HELMHOLTZ": Tuning(METIS, "adaptive", 10),
    "OBSTACLE": Tuning(METIS, "adaptive", 0.93),
    "MESH": Tuning(METIS, "monotone", 1),
    "HEAT": Tuning(METIS, "monotone", 10),
    "BURGERS": Tuning(METIS, "adaptive", 1),
    "RADIATION": Tuning(METIS, "adaptive", 10),
}


@dataclass
class Statement:
    """min f(x) subject to c(x) = 0, from zero. A bound is (where in x, lower, upper)."""

    x: Any
    f: Any
    c: Any
    settings: dict[str, Any]
    bounds: list[tuple[int | slice, float, float]] = field(default_factory=list)


def dtoc4(size: int) -> Statement:
    a, x = 5 / size, casadi.MX.sym("x", 3 * size - 1)
    p, q, u = x[0::3], x[1::3], x[2::3]
    weights = casadi.DM(np.r_[0.5, np.ones(size - 2), 0.5])
    f = a * casadi.sumsqr(u) + a * casadi.dot(weights, p**2 + q**2)
    p0, q0 = p[:-1], q[:-1]
    first, second = (1 + a) * p0 - a * q0 + a * u - a * q0**2 * p0 - p[1:], q0 + a * p0 - q[1:]
    return Statement(
        x, f, casadi.vec(casadi.horzcat(first, second).T), CHAIN, [(0, 0, 0), (1, 1, 1)]
    )


def dtoc5(size: int) -> Statement:
    h, x = 1 / size, casadi.MX.sym("x", 2 * size - 1)
    y, u = x[0::2], x[1::2]
    f = h * (casadi.sumsqr(u) + casadi.sumsqr(y[:-1]))
    return Statement(x, f, y[:-1] - h * u + h * y[:-1] ** 2 - y[1:], CHAIN, [(0, 1, 1)])


def laplacian(side: int) -> Any:
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    return casadi.DM(sparse.csc_matrix(sparse.kronsum(sparse.kronsum(line, line), line)))


def bratu3d(size: int) -> Statement:
    y = casadi.MX.sym("y", (size - 2) ** 3)
    c = laplacian(size - 2) @ y - 6.80812 / (size - 1) ** 2 * casadi.exp(y)
    return Statement(y, 0, c, SQUARE)


def control3d(size: int) -> Statement:
    h, points = 1 / (size - 1), (size - 2) ** 3
    x = casadi.MX.sym("x", 2 * points)
    y, u = x[:points], x[points:]
    r = h * (1 + np.indices(3 * [size - 2]).reshape(3, -1).T)
    target = casadi.DM(3 * np.exp(-20 * ((r - [0.3, 0.4, 0.6]) ** 2).sum(axis=1)))
    f = h**3 / 2 * (casadi.sumsqr(y - target) + 1e-4 * casadi.sumsqr(u))
    c = laplacian(size - 2) @ y + h**2 * (y**3 - u)
    return Statement(x, f, c, CONTROL | {"obj_scaling_factor": h**-3})


def control3db(size: int) -> Statement:
    statement = control3d(size)
    statement.bounds.append((slice((size - 2) ** 3, None), 0, 80))
    return statement


STATEMENTS = {f.__name__.upper(): f for f in (dtoc4, dtoc5, bratu3d, control3d, control3db)}


def restated(name: str, size: int) -> tuple[Nlp, dict[str, Any]]:
    problem = STATEMENTS[name](size)
    lower, upper = np.full(problem.x.numel(), -math.inf), np.full(problem.x.numel(), math.inf)
    for where, low, high in problem.bounds:
        lower[where], upper[where] = low, high
    return Nlp(problem.x, problem.f, problem.c, 0, lower, upper, 0, 0), problem.settings


def tuned(name: str, size: int) -> tuple[Nlp, dict[str, Any]]:
    tuning = TUNINGS[name]
    return twin.state(name, size), {
        "mumps_pivot_order": tuning.ordering,
        "mumps_permuting_scaling": 0,
        "mu_strategy": tuning.barrier_rule,
        "obj_scaling_factor": tuning.objective_factor(size ** cases.DIMENSIONS.get(name, 1)),
    }


def solve(name: str, size: int) -> Record:
    startup = casadi_peer.start("ipopt")
    nlp, settings = (tuned if name in TUNINGS else restated)(name, size)
    # The gradient of the Lagrangian serves only sensitivities, and would cost Ipopt memory.
    options = {"ipopt": settings | {"print_level": 0, "sb": "yes"}, "no_nlp_grad": True}
    solution, stats, record = casadi_peer.run("ipopt", nlp, options)
    evaluating = sum(value for key, value in stats.items() if key.startswith("t_wall_nlp_"))
    return record | {
        "answer": float(casadi.mmax(solution["x"]) if name == "BRATU3D" else solution["f"]),
        "seconds": stats["t_wall_total"] - evaluating,
        "startup_memory_mb": [startup],
    }


if __name__ == "__main__":
    serve(solve)
