"""The Krylov method on the primal-dual system, against SciPy's direct solves."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import ptr
from ptr import problems
from ptr.linalg.backends.full_space import selection
from ptr.linalg.growth import growth
from ptr.problems import grids, stationary
from ptr.runtime.resources import Owner
from support.compiled_models import compiled
from support.petsc_objects import database, gather
from support.whole_problems import HAS_MUMPS, WORLD, make_matrix, quadratic, spread

SIDE = 9
NODES, AREA = SIDE**2, 1 / (SIDE + 1) ** 2
EYE, LINE = sparse.identity(NODES), sparse.diags([-1.3, 2.3, -1.0], [-1, 0, 1], (SIDE, SIDE))
OPERATOR = sparse.kronsum(LINE, LINE).tocsr()
TARGET = np.sin(np.arange(NODES) / 20)
COSTS = np.repeat([1.0, 1e-3], NODES)
PDE = sparse.hstack([OPERATOR, -AREA * EYE]).tocsr()
FORCED = {"method": "interior", "kkt": "full-space", "second_order": "no"}
needs_mumps = pytest.mark.skipif(not HAS_MUMPS, reason="needs MUMPS")


def tracking(rows, right=0.0, **rest):
    """All states come first and all controls next, so that rows and states are on other ranks."""
    return quadratic(sparse.diags(COSTS).tocsr(), np.r_[-TARGET, 0 * TARGET], rows, right, **rest)


def exact(rows, right=0.0):
    kkt = sparse.bmat([[sparse.diags(COSTS), rows.T], [rows, None]], "csc")
    return spsolve(kkt, np.r_[TARGET, 0 * TARGET, np.broadcast_to(right, rows.shape[0])])


def owned(indices, vector, owner):
    first, last = vector.getOwnershipRange()
    mine = [k for k in indices if first <= k < last]
    return owner.keep(PETSc.IS().createGeneral(np.array(mine, dtype=PETSc.IntType)))


def solve(whole, states=None, rows=None, **options):
    with spread(whole) as problem, Owner() as owner:
        if states is not None:
            problem.states = owned(states, problem.start, owner)
        if rows is not None:
            problem.state_rows = owned(rows, problem.jacobian_matrix, owner)
        with ptr.solve(problem, **FORCED | options) as result:
            assert result.success, result.notes
            return result, np.r_[gather(result.x), gather(result.multipliers)]


def assert_close(found, expected):
    assert found == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


@pytest.mark.mpi
class TestPairing:
    @pytest.mark.parametrize("declared", [False, True])
    def test_rows_in_any_order_and_of_either_sign(self, declared):
        random = np.random.default_rng(0)
        rows = sparse.diags(random.choice([-1.0, 1.0], NODES)) @ PDE[random.permutation(NODES)]
        result, found = solve(tracking(rows), random.permutation(NODES) if declared else None)
        assert_close(found, exact(rows))
        assert "states by multigrid" in result.backend and result.linear_iterations < 60
        assert (
            f"{NODES} variables were found to be the states of a PDE" in result.notes
        ) != declared

    @pytest.mark.parametrize("named", [False, True])
    def test_a_volume_and_values_at_points(self, named):
        side = [np.r_[np.full(NODES, AREA), 0 * TARGET], *np.eye(2 * NODES)[[12, 40]]]
        rows, right = sparse.vstack([side, PDE]).tocsr(), np.r_[0.1, 0.2, 0.3, 0 * TARGET]
        pde = range(3, 3 + NODES) if named else None
        result, found = solve(tracking(rows, right), range(NODES), pde)
        assert_close(found, exact(rows, right))
        assert result.linear_iterations < 80

    def test_mixed_constraints_at_every_point(self):
        rows = sparse.vstack([PDE, sparse.hstack([EYE, 0.01 * EYE])]).tocsr()
        limits = np.repeat([0, -np.inf], NODES), np.repeat([0, 0.5], NODES)
        _, found = solve(tracking(rows, limits=limits), range(NODES))
        # In v = y + u / 100, this is least squares within bounds.
        states = AREA * np.linalg.inv(OPERATOR.toarray())
        both = np.vstack([states, np.eye(NODES)]) @ np.linalg.inv(states + 0.01 * np.eye(NODES))
        weighted, wanted = np.sqrt(COSTS)[:, None] * both, np.r_[TARGET, 0 * TARGET]
        best = optimize.lsq_linear(weighted, wanted, (-np.inf, 0.5), "bvls", tol=1e-14)
        assert best.active_mask.any()
        assert found[:NODES] == pytest.approx((both @ best.x)[:NODES], abs=1e-4)

    def test_states_that_determine_nothing_are_only_a_hint(self):
        assert_close(solve(tracking(PDE), range(NODES - 7, NODES + 2))[1], exact(PDE))


@pytest.mark.mpi
def test_the_users_preconditioner_serves_a_bounded_state():
    upper, applied = np.tile([0.5, np.inf], NODES), []
    order = np.arange(2 * NODES).reshape(2, -1).T.ravel()
    hessian, slopes = sparse.diags(COSTS[order]).tocsr(), np.r_[-TARGET, 0 * TARGET][order]
    whole = quadratic(hessian, slopes, PDE[:, order], bounds=(-np.inf, upper))
    inverse = np.linalg.inv(OPERATOR.toarray())

    class Exact:
        def apply(self, _, b, x, matrix=inverse):
            applied.append(matrix is inverse)
            x.array[:] = (matrix @ gather(b))[slice(*x.getOwnershipRange())]

        def applyTranspose(self, pc, b, x):
            self.apply(pc, b, x, inverse.T)

    with spread(whole, lopsided=False) as problem, Owner() as owner:
        rows = owner.keep(problem.jacobian_matrix.createVecLeft())
        pc = owner.keep(PETSc.PC().createPython(Exact()))
        pc.setOperators(owner.keep(make_matrix(OPERATOR, rows, rows)))
        states = owned(range(0, 2 * NODES, 2), problem.start, owner)
        assert WORLD.allreduce(states.getLocalSize() != rows.getLocalSize()) == 0
        given = replace(problem, states=states, state_preconditioner=pc)
        with ptr.solve(given, **FORCED) as ours, ptr.solve(problem, "auglag") as other:
            assert ours.success and "the user's PC" in ours.backend
            assert ours.objective == pytest.approx(other.objective, rel=1e-5)
    assert set(applied) == {False, True}


def coupled(model, size, *, aligned):
    """Two diffusing fields. The second is on a smaller grid unless they are `aligned`."""
    y, u = model.variables((size, size), state=True), model.variables((size - 2, size - 2))
    z = model.variables((size, size - 1 + aligned), state=True)
    grids.clamp(model, y)
    grids.clamp(model, z)
    h, inside = 1 / (size - 1), (grids.IN, slice(1, size - 2 + aligned))
    model.subject_to(grids.laplace(y) == h**2 * u)
    model.subject_to(grids.laplace(z) + h**2 * z[grids.IN, grids.IN] == 9 * h**2 * y[inside])
    model.minimize(((y - 1) ** 2).sum() + (z**2).sum() + 1e-3 * (u**2).sum())
    return model


@pytest.mark.mpi
@pytest.mark.parametrize("aligned", [False, True])
def test_coupled_fields_get_splits_or_a_block_size(aligned, capfd):
    model = coupled(ptr.Model(), 18, aligned=aligned)
    with (
        ptr.solve(model, view=True, **FORCED) as ours,
        ptr.solve(model, backend="cholesky") as other,
    ):
        assert ours.objective == pytest.approx(other.objective, rel=1e-6)
        assert ("fieldsplit" in ours.backend) != aligned
    assert ("bs=2" in WORLD.bcast(capfd.readouterr().out)) == aligned


def test_the_users_options_choose_the_states_solver():
    model = coupled(ptr.Model(), 18, aligned=True)
    with database(ptr_state_pc_type="fieldsplit"), ptr.solve(model, **FORCED) as result:
        assert result.success and "gmres + fieldsplit" in result.backend


def iterations_a_step(state, size, **options):
    model = ptr.Model()
    state(model, size, **options)
    with ptr.solve(model, **FORCED) as result:
        assert result.success
        return result.linear_iterations / result.iterations


def test_iterations_stay_flat_under_refinement_and_as_the_cost_falls():
    cases = [(size, cost) for size in (10, 24) for cost in (1e-2, 1e-5, 1e-8)]
    counts = [iterations_a_step(stationary.semilinear, size, cost=cost) for size, cost in cases]
    assert max(counts) <= 13


def test_and_as_the_barrier_vanishes():
    assert max(iterations_a_step(stationary.ceiling, size) for size in (12, 22)) <= 25


@pytest.mark.mpi
@pytest.mark.parametrize(("side", "solver"), [(12, "LU"), (68, "multigrid")])
def test_a_pde_in_time_is_solved_step_by_step(side, solver):
    model, steps = ptr.Model(), 3
    y, u = model.variables((steps + 1, side, side), state=True), model.variables((steps, 1, 1))
    grids.clamp(model, y, (1, 2))
    model.fix(y[0], 0.0)
    model.subject_to((y[1:] - y[:-1])[:, 1:-1, 1:-1] + grids.laplace(y[1:], (1, 2)) == u)
    model.minimize(((y[1:, 1:-1, 1:-1] - 1) ** 2).sum() + (u**2).sum())
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side - 2,) * 2)
    step, response = (sparse.kronsum(line, line) + sparse.identity((side - 2) ** 2)).tocsc(), [1.0]
    for _ in range(steps):
        response.append(spsolve(step, response[-1] * np.ones(step.shape[0])))
    columns = [
        np.concatenate([0 * response[1]] * k + response[1 : steps + 1 - k]) for k in range(3)
    ]
    matrix = np.array(columns).T
    with ptr.solve(model, **FORCED) as result:
        assert f"step by step, by {solver}" in result.backend
        best = np.linalg.solve(matrix.T @ matrix + np.eye(steps), matrix.sum(axis=0))
        assert result[u].ravel() == pytest.approx(best, rel=1e-5)


@pytest.mark.mpi
def test_a_wave_gets_the_preconditioners_other_form():
    """The matched form alone takes thousands of iterations."""
    model, steps, side = ptr.Model(), 80, 40
    y, u = model.variables((steps + 1, side), state=True), model.variables((steps - 1, side - 2))
    grids.clamp(model, y, (1,))
    model.fix(y[:2, 1:-1], np.sin(np.arange(side - 2) / 4))
    acceleration = np.diff(y[:, 1:-1], 2, axis=0)
    model.subject_to(acceleration + 0.5 * grids.laplace(y[1:-1], (1,)) == u / side**2)
    model.minimize((y**2).sum() + 1e-2 * (u**2).sum())
    with ptr.solve(model, **FORCED) as ours, ptr.solve(model, "sqp", backend="cholesky") as other:
        assert ours.success and ours.objective == pytest.approx(other.objective, rel=1e-6)
        assert ours.linear_iterations < 100


@pytest.mark.mpi
@pytest.mark.parametrize("floor", [None, -3.0])
def test_newton_steps_do_not_zigzag_towards_scherks_surface(floor):
    model, side, half = ptr.Model(), 70, 1.3
    line, h = np.linspace(-half, half, side, retstep=True)
    scherk = np.log(np.cos(line) / np.cos(line)[:, None])
    z = model.variables((side, side), lower=floor)
    for edge in (np.s_[[0, -1]], np.s_[:, [0, -1]]):
        model.fix(z[edge], scherk[edge])
    p, q = (np.diff(z, axis=axis) / h for axis in (0, 1))
    slopes = p[:, :-1] ** 2 + q[:-1] ** 2, p[:, 1:] ** 2 + q[1:] ** 2
    model.minimize(h**2 / 2 * sum(np.sqrt(1 + slope).sum() for slope in slopes))
    with ptr.solve(model, **FORCED) as result:
        assert result.success and result.iterations <= 30
        assert result[z] == pytest.approx(scherk, abs=2e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.slow
def test_negative_curvature_is_noticed_without_the_inertia(constrained):
    """Newton's method alone would go to the maximum of the double well, at zero."""
    model = ptr.Model()
    y, u = model.variables((12, 12), state=constrained, start=0.01), model.variables((10, 10))
    grids.clamp(model, y)
    wells = ((y[1:-1, 1:-1] ** 2 - 1) ** 2).sum() + 1e-3 * (u**2).sum()
    model.minimize(wells + 1e-2 * ((y[1:] - y[:-1]) ** 2).sum())
    if constrained:
        model.subject_to(grids.laplace(y) == u)
    with ptr.solve(model, **FORCED | {"second_order": "auto"}) as result:
        first_run = result.history[:20]  # before any search for a saddle could have helped
        assert min(row.objective for row in first_run) < 0.2 * result.history[0].objective
        assert result.success and np.abs(result[y][1:-1, 1:-1]).min() > 0.9


@pytest.mark.parametrize(
    ("name", "size", "low", "high"),
    [("DTOC4", 5000, 1, 1.2), ("HELMHOLTZ", 150, 1.8, 2.3), ("CEILING", 26, 2.7, 3.5)],
)
def test_growth_tells_the_dimension(name, size, low, high):
    with compiled(problems.build(name, size)) as problem:
        if problem.jacobian:
            problem.jacobian(problem.start, problem.jacobian_matrix)
        assert low <= growth(None, problem.jacobian_matrix).dimension <= high


@pytest.mark.mpi
def test_growth_is_not_measured_from_variables_that_act_on_nothing():
    line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (100, 100))
    rows = sparse.hstack([sparse.kronsum(line, line), sparse.csr_matrix((100**2, 60_000))]).tocsr()
    n = rows.shape[1]
    with spread(quadratic(sparse.identity(n, format="csr"), np.zeros(n), rows)) as problem:
        problem.jacobian(problem.start, problem.jacobian_matrix)
        assert growth(None, problem.jacobian_matrix).is_grid


def membrane(model, *, declared, controls_first, controlled=True):
    """A cube with over 10,000 unknowns, held near a target by a bounded source or by nothing."""
    side, h = 24 - 5 * controlled, 1 / 18
    shapes = {"u": (side - 2,) * 3, "y": (side,) * 3} if controlled else {"y": (side,) * 3}
    order = sorted(shapes, reverse=not controls_first)
    made = {n: model.variables(shapes[n], state=declared and n == "y") for n in order}
    y = made["y"]
    if controlled:
        model.bound(made["u"], 0.0, 50.0)
        model.subject_to(grids.laplace(y) + h**2 * y[1:-1, 1:-1, 1:-1] == h**2 * made["u"])
        model.minimize(h**3 * (((y - 1) ** 2).sum() + 1e-4 * (made["u"] ** 2).sum()))
    else:
        model.bound(y, upper=0.03)
        energy = sum((np.diff(y, axis=axis) ** 2).sum() for axis in range(3))
        model.minimize(h * energy / 2 - h**3 * y.sum())
    grids.clamp(model, y)
    return model


@pytest.mark.parametrize(
    "form",
    [
        {"declared": True, "controls_first": False},
        {"declared": False, "controls_first": False},
        {"declared": False, "controls_first": True},
        {"declared": False, "controls_first": False, "controlled": False},
    ],
    ids=str,
)
def test_a_large_grid_in_three_dimensions_is_not_factored_however_it_is_stated(form):
    """Its factors would fill in, and multigrid needs a few dozen iterations a step at any size."""
    with ptr.solve(membrane(ptr.Model(), **form)) as result:
        assert result.success and "multigrid" in result.backend
        assert result.iterations <= result.linear_iterations <= 40 * result.iterations


@pytest.mark.slow
@needs_mumps
@pytest.mark.parametrize(
    ("state", "size"),
    [(stationary.boundary, 150), (stationary.stokes, 50), (stationary.inversion, 64)],
    ids=["controls on the boundary", "a saddle point", "controls as coefficients"],
)
def test_a_large_grid_in_two_dimensions_is_solved_without_a_crawl_or_a_second_try(state, size):
    """Iterating and factoring may both win there, so the choice is free."""
    state(model := ptr.Model(), size)
    with ptr.solve(model) as result:
        assert result.success and result.iterations <= 60
        assert result.linear_iterations <= 100 * result.iterations
        assert not any("auto tried" in note or "took over" in note for note in result.notes)


@needs_mumps
@pytest.mark.mpi
def test_it_gives_way_once_it_has_cost_more_than_factoring(monkeypatch):
    monkeypatch.setattr(selection, "_OVERHEAD", 1)
    monkeypatch.setattr(selection, "_FRONT_WORK", np.inf)
    with ptr.solve(problems.build("ceiling"), size_switches="lowered") as result:
        assert result.objective == pytest.approx(0.0310761585, rel=1e-6)
        assert "mumps" in result.backend and result.linear_iterations
        assert any("cost more than factoring" in note for note in result.notes)


def test_a_pde_problem_gets_a_second_attempt():
    """A radius that cannot grow stalls `sqp`, and not a line search."""
    model = problems.build("control3d", 6)
    with ptr.solve(model) as expected, ptr.solve(model, radius=1e-300, radius_growth=1) as result:
        assert any("so auto tried interior" in note for note in result.notes)
        assert result.objective == pytest.approx(expected.objective, rel=1e-6)
