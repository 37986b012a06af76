"""The size switches: every size at which ptr leaves a path meant for small problems."""

from dataclasses import dataclass, field, fields
from typing import Any

# `minimize` reads its arguments before any option, so it takes this switch from here.
DENSIFIED_OPERATOR = 200


def _switch(size: float, measure: str, small: str, large: str) -> Any:
    return field(default=size, metadata={"measure": measure, "small": small, "large": large})


@dataclass(frozen=True)
class Thresholds:
    """Each is the largest size that takes the small problems' path. The manual's table is this."""

    dense_secant: float = _switch(
        100, "variables", "Dense BFGS, which needs fewer evaluations", "L-BFGS, which needs no n²"
    )
    densified_operator: float = _switch(
        DENSIFIED_OPERATOR,
        "variables",
        "`minimize` turns a `LinearOperator` into a matrix, at one product a column",
        "It only multiplies by it",
    )
    assembled_differences: float = _switch(
        300,
        "variables",
        "The `differences` Hessian is a matrix that can be factored, at one gradient a column",
        "It is a product, at one gradient each",
    )
    discrete_problem: float = _switch(
        999,
        "variables",
        "Each variable has its own size",
        "The problem may be a discretisation, so a small objective is scaled up, and the rows of"
        " a square Jacobian are left alone",
    )
    dense_jacobian: float = _switch(
        1000, "variables or constraints", "The SVD of J, exact at any rank", "Sparse back ends"
    )
    dense_work: float = _switch(
        30_000_000,
        "as n m min(n, m)",
        "The SVD of J, which takes no longer than a sparse solver's overhead",
        "Sparse back ends",
    )
    exact_steps: float = _switch(
        1000, "variables", "CG runs to full accuracy, which costs little", "Forcing terms stop it"
    )
    general_kkt: float = _switch(
        999,
        "variables plus constraints",
        "MUMPS factors every KKT matrix, and pivots",
        "A chain is factored stage by stage",
    )
    second_order: float = _switch(
        5000,
        "variables",
        "Every solution is checked for negative curvature",
        "Only a stationary start, and where the steps suggest a saddle. Otherwise a note says so",
    )
    direct_kkt: float = _switch(
        10_000,
        "variables plus constraints",
        "A PDE's KKT matrix is factored, or `auto` works in the reduced space",
        "`auto` chooses `interior`, which iterates in the full space if that costs less. Without"
        " MUMPS, `discrete_problem` takes its place",
    )
    least_squares_multipliers: float = _switch(
        20_000,
        "variables",
        "Least-squares multipliers at every point",
        "A whole step's own multipliers, so the last point needs no factorisation",
    )
    direct_subproblem: float = _switch(
        50_000,
        "variables plus constraints",
        "`auglag`, `filter-auglag` and restoration factor their model",
        "They use CG, except on a chain",
    )
    retries: float = _switch(
        200_000,
        "variables plus constraints",
        "`auto` tries other methods after a failure",
        "One attempt, as the others may not fit in memory or in time",
    )
    redundant_factorisation: float = _switch(
        300_000,
        "constraints",
        "Without MUMPS, every rank factors the whole of JJᵀ or of the augmented matrix",
        "CG takes over",
    )

    @classmethod
    def lowered(cls) -> "Thresholds":
        """Every problem counts as large."""
        return cls(**{switch.name: 0 for switch in fields(cls)})
