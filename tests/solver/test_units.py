"""Variables and constraints in units far from 1. The answers follow by hand."""

import numpy as np
import pytest
from mpi4py import MPI

import ptr
from ptr.model.sizes import TypicalSizes
from support.whole_problems import GENERAL, INF, bench, formulas, refusal, solved, spread

pytestmark = [pytest.mark.mpi, pytest.mark.spread]

CIRCUIT = formulas("(x1/1e9 - 1)**2 + (x2/1e-12 - 2)**2 + (x3 - 3)**2", (), (3e8, 3e-12, 3))


@pytest.mark.parametrize("hessian", ["exact", "lbfgs", "differences"])
@pytest.mark.parametrize("method", [*GENERAL, "sqp"])
def test_ohms_beside_farads(method, hessian):
    outcome = solved(CIRCUIT, method, hessian=hessian)
    assert outcome.success and outcome.x == pytest.approx([1e9, 2e-12, 3], rel=1e-5, abs=0)


@pytest.mark.parametrize("start", [0.0, 1.0, 1e-3])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_start_that_tells_nothing_of_the_unit(unit, start):
    result = ptr.minimize(
        lambda x: (x[0] / unit - 1) ** 2 + (x[1] - 1) ** 2,
        [start, 3],
        jac=lambda x: 2 * (x / [unit, 1] - 1) / [unit, 1],
    )
    assert result.success and result.x == pytest.approx([unit, 1], rel=1e-4, abs=0)


def test_powers_of_two_as_units_leave_the_iterates_as_they_are():
    def iterates(a, b):
        u, v = f"(x1/{a!r})", f"(x2/{b!r})"
        whole = formulas(f"{u}**4 + exp({v})", (f"{u}*{v}",), (3 * a, 2 * b), (0, INF), (1, INF))
        return np.array(list(solved(whole).iterates.values())) / [a, b]

    assert iterates(2.0**20, 2.0**-12) == pytest.approx(iterates(1.0, 1.0), rel=1e-8)


def test_a_tiny_row_must_still_hold():
    outcome = solved(formulas("x1**2 + x2**2", ("1e-12*(x1 + x2 - 2)",), (0, 0)))
    assert outcome.success and outcome.x == pytest.approx([1, 1], rel=1e-5)


@pytest.mark.parametrize(
    ("objective", "start", "least"),
    [
        ("-1/(1 + (x1/2e-7 - 1)**2)", 2e-7, -1.0),
        ("-log(x1) - 3*log(4e-4 - x1)", 3e-4, -np.log(1e-4) - 3 * np.log(3e-4)),
    ],
    ids=["its scale", "the domain"],
)
def test_the_push_from_a_bound_leaves_neither(objective, start, least):
    outcome = solved(formulas(objective, (), (start,), (0, INF)))
    assert outcome.success and outcome.objective == pytest.approx(least, rel=1e-6)


def test_the_users_own_start_counts_as_the_best_point():
    outcome = solved(formulas("x1 + x2", (), (0, 0), (0, 1)), "interior", max_it=0)
    assert outcome.objective == 0 and not outcome.x.any()


def test_a_start_at_the_tip_of_a_cone():
    whole = formulas("x1 + x2", ("sqrt(x1**2 + x2**2)",), (0, 0), limits=(-INF, 2))
    outcome = solved(whole)
    assert outcome.success and outcome.objective == pytest.approx(-2 * 2**0.5, rel=1e-6)


def test_given_sizes_replace_the_estimates():
    with (
        spread(CIRCUIT, x_scale=7.0) as problem,
        bench(CIRCUIT) as made,
        TypicalSizes(made.user) as sizes,
    ):
        sizes.estimate(made.point.original)
        first, last = sizes.variables.getOwnershipRange()
        ratios = sizes.variables.array_r / np.array([1e9, 1e-12, 1])[first:last]
        assert ((ratios > 0.1) & (ratios < 10)).all()
        with ptr.solve(problem, "sqp", max_it=1, radius=1e-3) as result:
            assert result.history[1].step <= 1e-3 / 8 * 1.01


def test_a_constraints_given_size_tightens_its_test():
    """The start violates the row by 10⁻⁷, which is nothing beside its terms."""
    steps = []
    for scale in (None, 1e-4):
        model = ptr.Model()
        x = model.variables(2, start=[1, 1 + 1e-7], scale=1.0)
        model.subject_to(x[0] + x[1] == 2, scale=scale)
        with ptr.solve(model) as result:
            steps.append(result.iterations)
        constraint = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2, "jac": lambda x: [1, 1]}
        options = {"constraint_scale": scale, "x_scale": 1.0, "comm": MPI.COMM_WORLD}
        found = ptr.minimize(lambda x: 0, [1, 1 + 1e-7], constraints=constraint, options=options)
        steps.append(found.nit)
    assert steps == [0, 0, 1, 1]


@pytest.mark.parametrize("size", [-1.0, np.nan, np.inf])
def test_a_bad_size_is_refused(size):
    with spread(CIRCUIT, x_scale=size) as problem:
        assert "x_scale" in refusal(problem)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_field_in_another_unit_keeps_its_multigrid(unit):
    def solve(unit, points=34):
        model, h = ptr.Model(), 1 / (points - 1)
        y = model.variables((points, points), start=0.5 * unit, state=True) / unit
        u = model.variables((points, points))[1:-1, 1:-1]
        inner = y[1:-1, 1:-1]
        flux = 4 * inner - y[:-2, 1:-1] - y[2:, 1:-1] - y[1:-1, :-2] - y[1:-1, 2:]
        model.subject_to(flux == h**2 * u, y[0] == 0, y[-1] == 0, y[1:-1, 0] == 0, y[1:-1, -1] == 0)
        model.minimize(h**2 * ptr.sum((inner - 1) ** 2 + 1e-3 * u**2))
        with ptr.solve(model) as result:
            assert result.success and result.backend.startswith("multigrid")
            return result.objective, result.linear_iterations

    (expected, effort), (objective, cycles) = solve(1.0), solve(unit)
    assert objective == pytest.approx(expected, rel=1e-6) and cycles <= 2 * effort
