"""Random problems built around a known solution, which restating them must not move."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import ptr

pytestmark = [pytest.mark.mpi, pytest.mark.spread]


@dataclass
class Built:
    """With d = x - solution: min g'd + d'Hd/2 + quartic |d|^4, lower <= Ad + bend |d|^2 <= upper.

    It is strictly convex, so the point that meets its optimality conditions is the only solution.
    """

    solution: np.ndarray
    start: np.ndarray
    bounds: Bounds
    g: np.ndarray
    hessian: np.ndarray
    quartic: float
    matrix: np.ndarray
    bend: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray | float = 1.0
    factor: float = 1.0
    constant: float = 0.0

    def rows(self, chosen, scale=1.0):
        scale = np.broadcast_to(scale, len(chosen))
        limits = np.sort([scale * self.lower[chosen], scale * self.upper[chosen]], axis=0)
        matrix, bend = scale[:, None] * self.matrix[chosen], scale * self.bend[chosen]
        return replace(self, matrix=matrix, bend=bend, lower=limits[0], upper=limits[1])


def limits(random, sides):
    """Limits around 0 with multipliers: `=` an equation, `<` and `>` active, `.` inactive."""
    sides, size = np.array(list(sides)), len(sides)
    gaps = np.where(random.random((2, size)) < 0.5, np.inf, random.uniform(0.5, 2, (2, size)))
    lower = np.where(np.isin(sides, ["=", ">"]), 0, -gaps[0])
    upper = np.where(np.isin(sides, ["=", "<"]), 0, gaps[1])
    signs = np.select([sides == "=", sides == "<", sides == ">"], [random.choice([-1, 1]), 1, -1])
    return lower, upper, signs * random.uniform(0.5, 2, size)


def build(seed, curved, equations_only):
    random = np.random.default_rng([seed, curved, equations_only])
    n = (2, 5, 12)[seed % 3]  # the smallest leaves a rank without variables
    sides = ("=" * n if equations_only else "<=>=<=>=")[: max(1, n // 2)]
    sides += "" if equations_only else ".."
    lower, upper, y = limits(random, sides)
    low, high, z = limits(random, (".>.<.=" + "." * n)[:n] if n > 2 else "..")
    if equations_only:
        low, high, z = np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n)
    # A curved row keeps the feasible set convex if it bends towards its only limit.
    bend = curved * np.array([{"<": 0.3, ">": -0.3}.get(side, 0.0) for side in sides])
    lower, upper = np.where(bend > 0, -np.inf, lower), np.where(bend < 0, np.inf, upper)
    solution, factor = random.normal(size=n), random.normal(size=(n, n))
    matrix = random.normal(size=(len(sides), n))
    return Built(
        *(solution, solution + 2 * random.normal(size=n), Bounds(solution + low, solution + high)),
        *(-matrix.T @ y - z, factor @ factor.T / n + np.eye(n), 0.1 * curved),
        *(matrix, bend, lower, upper),
    )


def solve(p):
    """The solver sees the variables x * units, and the objective times factor plus constant."""
    u = np.broadcast_to(p.units, len(p.g))

    def at(function, factor=1.0, divisor=1.0):
        return lambda x, *rest: factor * function(x / u - p.solution, *rest) / divisor

    identity, shift, uu = np.eye(len(p.g)), p.matrix @ p.solution, np.outer(u, u)
    constraint = LinearConstraint(p.matrix / u, p.lower + shift, p.upper + shift)
    if p.bend.any():
        constraint = NonlinearConstraint(
            *(at(lambda d: p.matrix @ d + p.bend * (d @ d)), p.lower, p.upper),
            jac=at(lambda d: p.matrix + 2 * np.outer(p.bend, d), divisor=u),
            hess=at(lambda d, v: 2 * (p.bend @ v) * identity, divisor=uu),
        )
    objective = at(lambda d: p.g @ d + d @ p.hessian @ d / 2 + p.quartic * (d @ d) ** 2, p.factor)
    return ptr.minimize(
        lambda x: objective(x) + p.constant,
        p.start * u,
        jac=at(lambda d: p.g + p.hessian @ d + 4 * p.quartic * (d @ d) * d, p.factor, u),
        hess=at(
            lambda d: p.hessian + 4 * p.quartic * (d @ d * identity + 2 * np.outer(d, d)),
            *(p.factor, uu),
        ),
        bounds=Bounds(p.bounds.lb * u, p.bounds.ub * u),
        constraints=constraint,
        options={"comm": MPI.COMM_WORLD},
    )


RESTATEMENTS = {
    "as built": lambda p, m, random: p,
    "permuted": lambda p, m, random: p.rows(random.permutation(m)),
    "rescaled": lambda p, m, random: p.rows(
        np.arange(m), random.choice([-1, 1], m) * 10 ** random.uniform(-3, 3, m)
    ),
    "duplicated": lambda p, m, random: p.rows(random.permutation(2 * m) % m),
    "other units": lambda p, m, random: replace(p, units=10 ** random.uniform(-9, 9, len(p.g))),
    "small objective": lambda p, m, random: replace(p, factor=1e-9),
    "large objective": lambda p, m, random: replace(p, factor=1e9),
    "shifted objective": lambda p, m, random: replace(p, constant=1e7),
}


@pytest.mark.parametrize("restatement", RESTATEMENTS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("equations_only", [True, False], ids=["equations", "general"])
@pytest.mark.parametrize("curved", [False, True], ids=["qp", "nonlinear"])
def test_the_known_solution_is_found(curved, equations_only, seed, restatement):
    p = build(seed, curved, equations_only)
    p = RESTATEMENTS[restatement](p, len(p.matrix), np.random.default_rng(seed))
    result = solve(p)
    assert result.reason == "converged", result.message
    assert result.x / p.units == pytest.approx(p.solution, abs=1e-4)
    residual = p.g + (p.matrix.T @ result.v[0] + result.bound_multipliers * p.units) / p.factor
    assert residual == pytest.approx(0, abs=1e-3)
    assert all((other == result.x).all() for other in MPI.COMM_WORLD.allgather(result.x))
