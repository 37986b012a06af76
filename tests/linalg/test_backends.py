"""The linear algebra against dense NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ptr import InputError
from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from support.petsc_objects import database, gather
from support.whole_problems import bench, chain, nearest, needs_mumps, solved

pytestmark = pytest.mark.mpi

HIDDEN = pytest.mark.parametrize("hidden", ["", "mumps,hypre"], ids=["packages", "plain"])
LAYOUTS = pytest.mark.parametrize("lopsided", [False, True], ids=["even", "lopsided"])


def laplacian(side, wind=0.0):
    line = sparse.diags([-1 - wind, 2 + wind, -1], [-1, 0, 1], (side, side))
    return sparse.kronsum(line, line).tocsr()


def with_dense_column(jacobian):
    return sparse.hstack([jacobian, np.ones((jacobian.shape[0], 1))]).tocsr()


JACOBIANS = {
    "chain": chain(30, 45),
    "one row": chain(1, 2),
    "dense column": with_dense_column(chain(200, 230)),
    "symmetric": laplacian(8),
    "unsymmetric": laplacian(8, wind=1.0),
    "repeated rows": sparse.vstack([chain(20, 45), 3 * chain(20, 45)[::4]]).tocsr(),
    "zero row": sparse.diags(1.0 * (np.arange(20) != 7)) @ chain(20, 45),
    "tall": chain(20, 30).T.tocsr(),
}
FULL_RANK = ("chain", "one row", "dense column", "symmetric", "unsymmetric")
CASES = [(b, j) for b in ("dense", "cholesky", "cg", "augmented", "lu") for j in JACOBIANS]
CASES += [("multigrid", "symmetric"), ("multigrid", "unsymmetric")]


def check_contract(made, jacobian):
    """A basis gives other steps than a projection, but they solve the same equations."""
    (m, n), random = jacobian.shape, np.random.default_rng(1)
    c, g, inverse = random.normal(size=m), random.normal(size=n), np.linalg.pinv(jacobian)
    backend = made.keep(Fallbacks(made.nlp))
    backend.prepare(made.nlp.jacobian)

    step = made.x()
    backend.newton(made.y(c), step, 1e-10)
    assert jacobian @ gather(step) == pytest.approx(-jacobian @ inverse @ c, abs=1e-5)
    orthogonal = backend.choice not in ("lu", "multigrid")
    if orthogonal:
        assert gather(step) == pytest.approx(-inverse @ c, abs=1e-4)

    residual, y = made.x(jacobian.T @ c), made.y()
    backend.multipliers(residual, y, 1e-10)
    assert jacobian.T @ (gather(y) + c) == pytest.approx(0, abs=1e-6)
    assert gather(residual) == pytest.approx(0, abs=1e-6)

    residual = made.x(g)
    reduced = backend.reduce(residual, 1e-10)
    early, null = residual.dot(reduced), g - inverse @ jacobian @ g
    assert gather(residual) - inverse @ jacobian @ gather(residual) == pytest.approx(null, abs=1e-6)
    backend.expand(reduced, 1e-10)
    t = gather(reduced)
    assert jacobian @ t == pytest.approx(0, abs=1e-6)
    assert early == pytest.approx(g @ t, abs=1e-6)
    assert early >= null @ null - 1e-6
    if orthogonal:
        assert t == pytest.approx(null, abs=1e-6)
    return backend


@HIDDEN
@pytest.mark.parametrize(("name", "kind"), CASES)
def test_every_back_end_keeps_the_contract(name, kind, hidden):
    jacobian = JACOBIANS[kind]
    whole = nearest(np.zeros(jacobian.shape[1]), jacobian)
    with bench(whole, backend=name, hide_packages=hidden) as made:
        backend = check_contract(made, jacobian.toarray())
        assert backend.choice == name or kind not in FULL_RANK
        assert not any(package in backend.name for package in hidden.split(",") if package)


@HIDDEN
@pytest.mark.parametrize("name", ["dense", "cholesky", "cg", "augmented", "lu"])
def test_back_ends_on_ranks_without_rows_or_variables(name, hidden):
    whole = nearest(np.zeros(45), JACOBIANS["chain"])
    with bench(whole, lopsided=True, backend=name, hide_packages=hidden) as made:
        assert check_contract(made, JACOBIANS["chain"].toarray()).choice == name


def test_a_shell_is_solved_by_cg():
    with bench(nearest(np.zeros(45), JACOBIANS["chain"]), shells=True) as made:
        assert check_contract(made, JACOBIANS["chain"].toarray()).choice == "cg"


@pytest.mark.parametrize(
    ("jacobian", "expected"),
    [
        (chain(30, 45), "dense (SVD)"),
        (chain(1500, 2000), "cholesky (J J', substructured)"),
        (with_dense_column(chain(1500, 2000)), "augmented"),
        (chain(1100, 1500).T.tocsr(), "augmented"),
        (laplacian(35), "multigrid (J, cg"),
        (laplacian(35, wind=1.0), "multigrid (J, gmres"),
        (None, "none"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_structure_chooses_the_back_end(jacobian, expected):
    known = np.cos(np.arange(5 if jacobian is None else jacobian.shape[1]))
    right = 0.0 if jacobian is None else jacobian @ known
    outcome = solved(nearest(known, jacobian, right), "sqp")
    assert outcome.backend.startswith(expected)
    assert outcome.success and outcome.x == pytest.approx(known, abs=1e-4)


@pytest.mark.parametrize(
    ("option", "value", "kind", "settings"),
    [
        ("normal_pc_type", "sor", "chain", {"backend": "cg"}),
        ("normal_pc_type", "jacobi", "dense column", {"backend": "cg"}),
        ("normal_pc_type", "redundant", "chain", {"backend": "cholesky"}),
        ("normal_ksp_type", "cr", "chain", {"backend": "cg"}),
        ("state_pc_type", "jacobi", "symmetric", {"backend": "multigrid"}),
        ("state_ksp_type", "bcgs", "unsymmetric", {"backend": "multigrid"}),
        ("box_pc_type", "bjacobi", "chain", {"method": "auglag", "subproblem": "cg"}),
        ("kkt_ksp_type", "gmres", "chain", {"backend": "augmented"}),
    ],
)
def test_nested_options_take_effect(option, value, kind, settings):
    jacobian = JACOBIANS[kind]
    target = np.cos(np.arange(jacobian.shape[1]))
    with database(**{f"ptr_{option}": value}):
        outcome = solved(nearest(target, jacobian, 1.0), **settings)
    shift = jacobian.T @ spsolve(jacobian @ jacobian.T, 1 - jacobian @ target)
    assert value in outcome.backend
    assert outcome.success and outcome.x == pytest.approx(target + shift, abs=1e-4)
    assert not any(key.startswith("ptr_") for key in PETSc.Options().getAll())


@pytest.mark.parametrize(
    ("backend", "shells", "message"),
    [("cholesky", True, "assembled Jacobian"), ("multigrid", False, "square Jacobian")],
)
def test_a_back_end_refuses_what_it_cannot_take(backend, shells, message):
    with pytest.raises(InputError, match=message):
        solved(nearest(np.ones(45), JACOBIANS["chain"]), shells=shells, backend=backend)


ROW = np.array([[1.0, 0, 0, 0]])


@needs_mumps
@LAYOUTS
@pytest.mark.parametrize(
    ("diagonal", "jacobian", "shift", "regularisation", "expected"),
    [
        ((1, 2, 3, 4), ROW, 0, 0, Inertia.RIGHT),
        ((-1, 2, 3, 4), ROW, 0, 0, Inertia.RIGHT),  # the constraint holds the concave variable
        ((1, -2, 3, 4), ROW, 0, 0, Inertia.INDEFINITE),
        ((1, -2, 3, 4), ROW, 2.5, 0, Inertia.RIGHT),
        ((1, 0, 3, 4), ROW, 0, 0, Inertia.SINGULAR),
        ((1, 2, 3, 4), np.vstack([ROW, ROW]), 0, 0, Inertia.SINGULAR),
        ((1, 2, 3, 4), np.vstack([ROW, ROW]), 0, 1e-8, Inertia.RIGHT),
    ],
)
def test_inertia(diagonal, jacobian, shift, regularisation, expected, lopsided):
    with bench(nearest(np.zeros(4), jacobian), lopsided=lopsided) as made:
        kkt = made.keep(KktSolver(made.nlp))
        kkt.load(Curvature(made.matrix(np.diag(diagonal))), made.nlp.jacobian)
        assert kkt.factor(shift, regularisation) is expected


@HIDDEN
@LAYOUTS
@pytest.mark.parametrize("masked", [False, True])
def test_kkt_solve_with_a_low_rank_part(masked, lopsided, hidden):
    random, n, m = np.random.default_rng(2), 9, 4
    jacobian, vectors, b = (random.normal(size=size) for size in ((m, n), (2, n), n + m))
    hessian, middle = laplacian(3).toarray(), np.array([[2.0, 1], [1, -0.1]])
    kept = np.arange(n + m) % 5 != 1 if masked else np.ones(n + m, dtype=bool)
    top = hessian + 1.5 * np.eye(n) + vectors.T @ middle @ vectors
    matrix = np.block([[top, jacobian.T], [jacobian, -0.1 * np.eye(m)]])
    expected = np.zeros(n + m)
    expected[kept] = np.linalg.solve(matrix[kept][:, kept], b[kept])
    with bench(nearest(np.zeros(n), jacobian), lopsided=lopsided, hide_packages=hidden) as made:
        d, y, kkt = made.x(), made.y(), made.keep(KktSolver(made.nlp))
        mine, rows = (slice(*vector.getOwnershipRange()) for vector in (d, y))
        curvature = Curvature(made.matrix(hessian), np.ones(n)[mine])
        kkt.load(replace(curvature, vectors=vectors[:, mine], middle=middle), made.nlp.jacobian)
        masks = (kept[:n][mine], kept[n:][rows]) if masked else ()
        assert kkt.factor(0.5, 0.1, *masks) is Inertia.RIGHT
        assert kkt.solve(made.x(b[:n]), made.y(b[n:]), d, y)
        assert np.r_[gather(d), gather(y)] == pytest.approx(expected, abs=1e-10)
