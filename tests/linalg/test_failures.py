"""Solvers that give no inertia, fail on one rank, or run out of memory."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import ptr
from ptr.linalg.backends import mumps
from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.backends.krylov import Krylov, factorisation
from ptr.linalg.curvature import Curvature
from support.petsc_objects import database, gather
from support.whole_problems import (
    HAS_MUMPS,
    WORLD,
    assert_published,
    bench,
    chain,
    make_matrix,
    nearest,
    needs_mumps,
    published,
    solved,
    spread,
)

pytestmark = pytest.mark.mpi

ROW = np.array([[1.0, 0, 0, 0]])
NO_INERTIA = [{"ptr_kkt_pc_type": "lu"}, {"ptr_kkt_mat_mumps_icntl_13": 0}]


@pytest.fixture(autouse=True)
def unhidden():
    """These tests are about MUMPS, so they use it even when the suite hides it."""
    options = PETSc.Options()
    hidden = options.getString("ptr_hide_packages", "")
    options.delValue("ptr_hide_packages")
    yield
    if hidden:
        options["ptr_hide_packages"] = hidden


def inertia(diagonal, regularisation, **options):
    with bench(nearest(np.zeros(4), ROW), **options) as made:
        kkt = made.keep(KktSolver(made.nlp))
        kkt.load(Curvature(made.matrix(np.diag(diagonal))), made.nlp.jacobian)
        return kkt.factor(0.0, regularisation)


@needs_mumps
@pytest.mark.parametrize("method", ["richardson", "gmres"])
def test_a_krylov_method_around_the_factors_keeps_the_inertia(method):
    with database(ptr_kkt_ksp_type=method):
        assert inertia((1, -2, 3, 4), 0.0) is Inertia.INDEFINITE


@pytest.mark.parametrize("given", [*NO_INERTIA, {}], ids=["lu", "scalapack", "plain"])
def test_without_inertia_only_a_quasi_definite_matrix_is_right(given):
    hidden = {"hide_packages": "" if given else "mumps"}
    with database(**given if HAS_MUMPS else {}):
        assert inertia((1, 2, 3, 4), 0.1, **hidden) is Inertia.RIGHT
        assert inertia((1, -2, 3, 4), 0.1, **hidden) is Inertia.UNKNOWN
        for diagonal in ((1, 0, 3, 4), (1, 2, 3, 0)):
            assert inertia(diagonal, 0.1, **hidden) is not Inertia.RIGHT


def double_wells(n=30):
    """Newton's method without inertia goes from this start to the maximum at zero."""
    tie = sparse.csr_matrix(([1.0, -1.0], ([0, 0], [0, 1])), (1, n))
    return replace(
        nearest(np.zeros(n), tie, bounds=(-30.0, 30.0)),
        start=np.linspace(0.01, 0.3, n),
        f=lambda x: ((x**2 - 1) ** 2).sum(),
        g=lambda x: 4 * x * (x**2 - 1),
        h=lambda x, sigma, y: sparse.diags(sigma * (12 * x**2 - 4)).tocsr(),
    )


@needs_mumps
@pytest.mark.parametrize("given", [{"ptr_kkt_ksp_type": "richardson"}, *NO_INERTIA], ids=str)
def test_interior_finds_the_minimum_with_the_users_solver(given):
    with database(**given):
        outcome = solved(double_wells(), "interior", second_order="no")
    assert outcome.success and outcome.objective < 1e-8
    told = any("gives no inertia, so `interior` takes trust" in note for note in outcome.notes)
    assert told == (given in NO_INERTIA)


@pytest.mark.parametrize(
    "settings", [{"ksp_type": "preonly"}, {"ksp_type": "richardson", "ksp_norm_type": "none"}]
)
def test_all_ranks_learn_of_one_singular_block(settings):
    blocks = {"pc_type": "bjacobi", "sub_pc_type": "lu", "ksp_max_it": 1}
    with bench(nearest(np.zeros(6))) as made:
        solver = made.keep(Krylov(made.nlp.run, "box_", settings | blocks))
        solver.set_up(made.matrix(np.diag([1.0, 1, 1, 1, 1, 0])))
        answers = WORLD.allgather((solver.solve(made.x(1.0), made.x(), 1e-8), solver.reason))
    assert len(set(answers)) == 1
    assert settings["ksp_type"] != "preonly" or not answers[0][0]


@pytest.fixture
def starve(monkeypatch):
    """starve(after) makes MUMPS report that it has no memory, after so many factorisations."""
    build, info, built = Krylov._build, Krylov.mumps_info, []

    def counted(solver, *matrices):
        build(solver, *matrices)
        built.extend([solver.ksp] * solver.by_mumps)

    def begin(after, code=-13):
        def status(solver, place):
            failed = place == mumps.STATUS and any(ksp is solver.ksp for ksp in built[after:])
            return code if failed else info(solver, place)

        monkeypatch.setattr(Krylov, "_build", counted)
        monkeypatch.setattr(Krylov, "mumps_info", status)
        return built

    return begin


def names_the_failure(outcome, code=-13):
    assert len(set(map(tuple, WORLD.allgather(outcome.notes)))) == 1
    return any(f"INFOG(1) = {code} (" in note and "try" in note for note in outcome.notes)


@needs_mumps
def test_a_real_memory_limit_is_named():
    jacobian = chain(6000, 9000)
    with database(ptr_kkt_mat_mumps_icntl_23=1):
        outcome = solved(
            nearest(np.ones(9000), jacobian), "sqp", backend="augmented", kkt="general"
        )
    assert outcome.success and outcome.backend.startswith("cg")
    assert any("-ptr_kkt_mat_mumps_icntl_" in note and "INFOG(1)" in note for note in outcome.notes)


@needs_mumps
@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("hs71", "interior", {}),
        ("hs71", "auglag", {}),
        ("hs71", "filter-auglag", {}),
        ("hs71", "interior-cg", {"backend": "augmented"}),
        ("hs77", "sqp", {"backend": "lu"}),
        ("hs77", "sqp", {"backend": "cholesky"}),
    ],
)
@pytest.mark.parametrize("after", [0, 2])
def test_a_fallback_follows_a_failure_of_mumps(name, method, options, after, starve):
    built = starve(after)
    with database(ptr_normal_pc_type="cholesky") if "cholesky" in options.values() else database():
        outcome = solved(published(name), method, **options)
    assert names_the_failure(outcome)
    if "cholesky" not in options.values():  # there the user's PC takes CG to MUMPS too
        assert_published(outcome, name)
    assert len(built) <= after + 3


@needs_mumps
@pytest.mark.parametrize(
    ("method", "options"), [("vardi", {}), ("auglag", {"subproblem": "direct"}), ("etr", {})]
)
def test_without_a_fallback_the_solve_ends_by_name_and_can_go_on(
    method, options, starve, monkeypatch, tmp_path
):
    folder, built = WORLD.bcast(str(tmp_path / "saved")), starve(3)
    outcome = solved(published("hs7"), method, checkpoint=folder, **options)
    assert outcome.status == "stalled" and len(built) == 4
    assert "INFOG(1) = -13" in outcome.message and names_the_failure(outcome)
    assert any((outcome.x == x).all() for x in outcome.iterates.values())
    monkeypatch.undo()
    assert_published(solved(published("hs7"), method, restart=folder, **options), "hs7")


@needs_mumps
def test_a_failure_at_the_start_keeps_the_earlier_checkpoint(starve, tmp_path):
    folder, whole = WORLD.bcast(tmp_path / "saved"), published("hs77")
    solved(whole, "sqp", max_it=2, checkpoint=str(folder))
    before = (folder / "ptr-checkpoint.json").read_bytes()
    starve(0)
    with spread(whole) as plain:
        metric = make_matrix(sparse.eye(5), plain.start, plain.start)
        problem = replace(plain, inner_product=metric)
        with ptr.solve(problem, "sqp", checkpoint=str(folder)) as result:
            assert result.status == "stalled" and "INFOG(1) = -13" in result.message
            assert (gather(result.x) == whole.start).all()
        metric.destroy()
    assert (folder / "ptr-checkpoint.json").read_bytes() == before


@needs_mumps
@pytest.mark.parametrize(("given", "attempts"), [({}, 8), ({"ptr_kkt_mat_mumps_icntl_14": 5}, 1)])
def test_the_workspace_grows_a_few_times_unless_it_is_the_users(given, attempts, starve):
    built = starve(0, -9)
    with database(**given):
        assert names_the_failure(solved(published("hs71"), "interior"), -9)
    assert len(built) == attempts


@needs_mumps
def test_a_singular_matrix_is_no_failure_and_spoils_no_later_one():
    with bench(nearest(np.zeros(4))) as made:
        run, matrix = made.nlp.run, made.matrix(np.diag([1.0, 1, 1, 0]))
        solver = made.keep(Krylov(run, "state_", factorisation(run, "lu")))
        solver.set_up(matrix)
        assert not solver.solve(made.x(1.0), made.x(), 1e-8)
        matrix.shift(1.0)
        solver.set_up(matrix)
        assert solver.solve(made.x(1.0), made.x(), 1e-8)


@needs_mumps
@pytest.mark.parametrize("shared", [False, True])
def test_dense_rows_get_the_ordering_that_sets_them_aside(shared):
    m, used_ordering, qamd = 6000, 7, 6
    jacobian = sparse.hstack([chain(m, m + 1), np.ones((m, 1)) * shared]).tocsr()
    with bench(nearest(np.zeros(m + 2), jacobian), kkt="general") as made:
        kkt = made.keep(KktSolver(made.nlp))
        kkt.load(Curvature(), made.nlp.jacobian)
        assert kkt.factor(1.0, 0.0) is Inertia.RIGHT
        factor = made.keep(kkt.solvers()[0].getPC().getFactorMatrix())
        assert (factor.getMumpsIcntl(used_ordering) == qamd) == shared
