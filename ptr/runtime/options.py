"""Every option, declared once. The options database, `--help` and the docs come from here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

METHODS = ("auto", "sqp", "etr", "interior", "interior-cg", "auglag", "filter-auglag", "vardi")

NESTED_PREFIXES = {
    "normal_": "The solve with J J' in the `cholesky` and `cg` back ends.",
    "state_": "The solves with a PDE's operator or a basis, by multigrid or LU.",
    "basis_": "The solve with Z'Z in Algorithm 4.1.",
    "kkt_": "The factorisation of augmented and primal-dual systems.",
    "full_space_": "The Krylov method on the primal-dual system of a PDE problem.",
    "control_": "Its multigrid cycle on the Hessian of an energy, or of a penalty on roughness.",
    "metric_": "The solves with the inner product.",
    "box_": "The preconditioner of CG on the free variables, in `auglag`.",
}


def _option(default: Any, text: str, *choices: str, low: float = 0, high: float = math.inf) -> Any:
    """A number must lie in [low, high], and a word among the choices if there are any."""
    return field(default=default, metadata={"help": text, "choices": choices, "range": (low, high)})


@dataclass(frozen=True)
class Options:
    """A field `name` is the keyword `name` of `ptr.solve` and the PETSc option `-ptr_name`."""

    method: str = _option("auto", "The algorithm.", *METHODS)
    preset: str = _option(
        "default",
        "`published` runs the method as its paper has it, without ptr's heuristics.",
        *("default", "published"),
    )
    max_it: int = _option(3000, "Stop after this many iterations, over all methods tried.")
    time_limit: float = _option(math.inf, "Stop after this many seconds, even inside a step.")
    tol: float = _option(1e-6, "Tolerance of the stopping test.", low=1e-16, high=1)
    feasibility_tol: float = _option(0.0, "Tolerance for the constraints. 0 means `tol`.", high=1)
    objective_limit: float = _option(
        -1e20, "A feasible point below this objective is `unbounded`.", low=-math.inf
    )
    least_objective: float = _option(
        -math.inf, "A known lower bound on the objective, at which `vardi` stops.", low=-math.inf
    )
    stopping_test: str = _option(
        "scaled",
        "`absolute` compares max norms with `tol` alone. `both` adds the scaled test to that.",
        *("scaled", "absolute", "both"),
    )
    monitor: bool = _option(False, "Print a line for each iteration.")
    view: bool = _option(False, "After the solve, print the options and the linear solvers.")
    converged_reason: bool = _option(False, "After the solve, print why it ended.")
    checkpoint: str = _option("", "Write checkpoints into this folder.")
    checkpoint_interval: float = _option(600.0, "Seconds between checkpoints. 0: every iteration.")
    restart: str = _option("", "Continue from the checkpoint in this folder.")
    signals: str = _option(
        "auto",
        "Stop cleanly on SIGTERM, SIGUSR1 and Ctrl-C. `auto`: when writing checkpoints.",
        *("auto", "yes", "no"),
    )
    error_timeout: float = _option(
        30.0, "Seconds that a failed rank waits for the others before it aborts the job."
    )
    scaling: bool = _option(True, "Scale the objective and constraints by their first gradients.")
    radius: float = _option(0.0, "The first trust-region radius. 0 takes it from the problem.")
    radius_growth: float = _option(10.0, "The most that one step multiplies the radius by.", low=1)
    hessian: str = _option(
        "auto",
        "Second derivatives. `auto` is `exact` where the problem has them, else `differences` if"
        " its constraints are a PDE with declared states, else quasi-Newton.",
        *("auto", "exact", "differences", "lbfgs", "bfgs", "sr1"),
        *("partitioned-sr1", "partitioned-bfgs"),
    )
    lbfgs_pairs: int = _option(20, "Correction pairs that `lbfgs` keeps.", low=1)
    second_order: str = _option(
        "auto",
        "Search for negative curvature before `converged`. `auto`: up to 5000 variables, and"
        " at any size where the start or the steps suggest a saddle.",
        *("auto", "yes", "no"),
    )
    backend: str = _option(
        "auto",
        "How systems with the Jacobian are solved.",
        *("auto", "cholesky", "cg", "augmented", "multigrid", "lu", "dense"),
    )
    kkt: str = _option(
        "auto",
        "How KKT systems are solved: stage by stage, by MUMPS, or by a Krylov method.",
        *("auto", "chain", "general", "full-space"),
    )
    hide_packages: str = _option("", "PETSc packages to do without, such as `mumps,hypre`.")
    size_switches: str = _option(
        "default",
        "`lowered` treats every problem as large, so that a small one tests those paths.",
        *("default", "lowered"),
    )
    normal_step: str = _option(
        "auto",
        "The step towards feasibility. `auto` is `levenberg` on the `dense` back end, else"
        " `dogleg`.",
        *("auto", "dogleg", "steihaug", "levenberg"),
    )
    null_space: str = _option(
        "backend",
        "Tangential steps by the back end's own means, by Algorithm 4.1 on a basis, or by the"
        " unscaled Steihaug iteration on a basis.",
        *("backend", "basis", "unscaled"),
    )
    basis_change: str = _option(
        "heuristic", "When a basis is chosen anew (Heuristic I).", "heuristic", "always", "never"
    )
    penalty_rule: str = _option(
        "adaptive",
        "The merit function's penalty: ptr's rule, rule (4.14), or Heuristic II.",
        *("adaptive", "simple", "heuristic"),
    )
    barrier: float = _option(0.0, "The first barrier parameter. 0 takes it from the start.")
    barrier_update: str = _option(
        "adaptive", "By a predictor step, or by the paper's fixed factors.", "adaptive", "monotone"
    )
    inertia: str = _option(
        "shift",
        "On wrong inertia `interior` shifts the Hessian, or hands over to a trust-region step.",
        *("shift", "trust-region"),
    )
    subproblem: str = _option(
        "auto",
        "How `auglag` and `filter-auglag` minimise their model: by factorisations or by CG.",
        *("auto", "direct", "cg"),
    )
    region: str = _option("2", "The norm of `auglag`'s trust region.", "2", "inf")
    filter_hessian: str = _option(
        "lagrangian", "The Hessian (2.5) or (2.6) in `filter-auglag`.", "lagrangian", "augmented"
    )


_PLAIN = {"stopping_test": "absolute", "scaling": False, "second_order": "no"}
_ETR = _PLAIN | {
    "tol": 1e-5,
    "radius": 1.0,
    "lbfgs_pairs": 10,
    "normal_step": "dogleg",
    "null_space": "unscaled",
    "penalty_rule": "heuristic",
}
_KNITRO = {
    "scaling": False,
    "second_order": "no",
    "barrier_update": "monotone",
    "inertia": "trust-region",
    "normal_step": "dogleg",
    "penalty_rule": "simple",
}
# The defaults of each method's `published` preset. An option that the user sets still wins.
PUBLISHED: Mapping[str, Mapping[str, Any]] = {
    "sqp": _ETR,
    "etr": _ETR,
    "interior": _KNITRO,
    "interior-cg": _KNITRO,
    "auglag": _PLAIN | {"tol": 1e-5},
    "filter-auglag": _PLAIN | {"tol": 1e-5, "radius": 1.0},
    "vardi": _PLAIN | {"tol": 1e-5, "feasibility_tol": 1e-6, "radius": 1.0},
}
