"""Handing over a SNES. SciPy finds each answer from the same equations, on one rank."""

import functools
import re

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import ptr
from ptr.runtime.database import defaults
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import gather, scatter

pytestmark = pytest.mark.mpi

POINTS, ALPHA = 33, 1e-3
H = 1 / (POINTS + 1)
TARGET = np.ravel([np.ones(POINTS), np.zeros(POINTS)], "F")
FORCING = sparse.kron(sparse.eye(POINTS), [[-(H**2)], [0]], "csr")


@functools.cache
def operator(points, wind):
    """Two coupled fields in one dimension, the first of which the wind carries."""
    h, second = 1 / (points + 1), sparse.diags([-1.0, 2, -1], [-1, 0, 1], (points, points))
    upwind = wind * h * sparse.diags([-1.0, 1], [-1, 0], (points, points))
    coupling = sparse.kron(sparse.eye(points), h**2 * np.array([[5, -5], [-5, 5]]))
    return (
        sparse.kron(second, np.eye(2)) + sparse.kron(upwind, [[1, 0], [0, 0]]) + coupling
    ).tocsr()


@functools.cache
def optimum(wind, upper=None):
    """In the reduced space, by Newton's method for the state and the adjoint for the gradient."""
    matrix = operator(POINTS, wind)

    def reduced(u):
        y = np.zeros(2 * POINTS)
        for _ in range(8):
            slopes = (matrix + sparse.diags(3 * H**2 * y**2)).tocsc()
            y -= spsolve(slopes, matrix @ y + H**2 * y**3 + FORCING @ u)
        gradient = ALPHA * u - FORCING.T @ spsolve(slopes.T, y - TARGET)
        return (np.sum((y - TARGET) ** 2) + ALPHA * u @ u) / 2, gradient

    bounds, options = [(None, upper)] * POINTS, {"ftol": 1e-14, "gtol": 1e-10}
    best = optimize.minimize(reduced, np.zeros(POINTS), jac=True, bounds=bounds, options=options)
    return H * best.fun, best.x


def fill(matrix, whole):
    own = whole.tocsr()[slice(*matrix.getOwnershipRange())]
    matrix.setValuesCSR(*(a.astype(PETSc.IntType) for a in (own.indptr, own.indices)), own.data)
    matrix.assemble()
    return matrix


class Code(Owner):
    """Its callbacks serve any level of its grid."""

    def __init__(self, wind=0):
        self.wind, keep = wind, self.keep
        self.grid = keep(PETSc.DMDA().create(sizes=(POINTS,), dof=2, stencil_width=1))
        self.y = keep(self.grid.createGlobalVec())
        self.u = keep(PETSc.Vec().createMPI((self.y.getLocalSize() // 2, POINTS)))
        self.snes = keep(PETSc.SNES().create())
        self.snes.setOptionsPrefix("code_")
        self.snes.setDM(self.grid)
        self.snes.setFunction(self.residual, keep(self.grid.createGlobalVec()))
        self.snes.setJacobian(self.jacobian, keep(self.grid.createMat()))
        self.forcing, self.levels = fill(self.matrix(self.y, self.u), FORCING), set()

    def matrix(self, left, right):
        return self.keep(PETSc.Mat().createAIJ((left.getSizes(), right.getSizes()), nnz=(2, 2)))

    def residual(self, _, y, out):
        y, points = gather(y), y.getSize() // 2
        forcing = FORCING @ gather(self.u) if points == POINTS else 0
        scatter(operator(points, self.wind) @ y + y**3 / (points + 1) ** 2 + forcing, out)

    def jacobian(self, _, y, matrix, __):
        y, points = gather(y), y.getSize() // 2
        self.levels.add(points)
        slopes = operator(points, self.wind) + sparse.diags(3 * (y / (points + 1)) ** 2)
        fill(matrix, slopes * (points + 1) * H)

    def objective(self, y, u):
        return H / 2 * (np.sum((gather(y) - TARGET) ** 2) + ALPHA * u.dot(u))

    def gradient(self, y, u, gy, gu):
        scatter(H * (gather(y) - TARGET), gy)
        gu.axpy(H * ALPHA, u)

    def second_derivatives(self):
        blocks = self.matrix(self.y, self.y), None, self.matrix(self.u, self.u)

        def hessian(y, _, sigma, adjoint):
            fill(blocks[0], sparse.diags(sigma * H + 6 * H**2 * gather(y) * gather(adjoint)))
            fill(blocks[2], sigma * H * ALPHA * sparse.eye(POINTS))

        return {"hessian": hessian, "hessian_matrices": blocks}

    def problem(self, **more):
        parts = {"objective": self.objective, "gradient": self.gradient}
        parts["control_jacobian_matrix"] = self.forcing
        return ptr.SnesProblem(self.snes, self.y, self.u, **parts | more)


MULTIGRID = {"pc_type": "mg", "pc_mg_levels": 3}
GALERKIN = MULTIGRID | {"pc_mg_galerkin": "both"}
SPLIT = {"pc_type": "fieldsplit", "pc_fieldsplit_block_size": 2}
SCHUR = SPLIT | {"pc_fieldsplit_type": "schur", "ksp_type": "fgmres"}


@pytest.mark.spread
@pytest.mark.parametrize(
    ("wind", "settings", "upper"),
    [
        (0, MULTIGRID, None),
        (20, MULTIGRID, None),
        (20, SPLIT, 30),
        (0, SCHUR, None),
        (20, GALERKIN, None),
    ],
    ids=["multigrid", "multigrid-wind", "fieldsplit-wind-bound", "schur", "galerkin-wind"],
)
@pytest.mark.slow
def test_the_codes_own_ksp_finds_the_optimum(wind, settings, upper):
    objective, control = optimum(wind, upper)
    with Code(wind) as code, defaults("code_", settings):
        code.snes.setFromOptions()
        ksp = code.keep(code.snes.getKSP())
        tolerances = ksp.getTolerances()
        with ptr.solve(code.problem(upper=upper), second_order="no") as result:
            assert result.success and "the user's KSP" in result.backend
            assert result.objective == pytest.approx(objective, 1e-5)
        assert gather(code.u) == pytest.approx(control, abs=0.2)
        assert code.levels == ({9, 17, 33} if settings is MULTIGRID else {33})
        assert ksp.getTolerances() == tolerances
        code.snes.setTolerances(atol=1e-6)
        code.snes.solve(None, code.y)
        assert code.snes.getIterationNumber() == 0


def test_fields_and_types_that_no_option_names_serve_the_adjoint_too():
    with Code(20) as code:
        pc, (first, last) = code.keep(code.keep(code.snes.getKSP()).getPC()), code.y.owner_range
        pc.setType("fieldsplit")
        pc.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
        for offset, name in enumerate(("carried", "resting")):
            rows = PETSc.IS().createStride((last - first) // 2, first + offset, 2)
            pc.setFieldSplitIS((name, code.keep(rows)))
        with ptr.solve(code.problem(), second_order="no") as result:
            assert result.objective == pytest.approx(optimum(20)[0], 1e-5)
            assert result.success and "the user's KSP" in result.backend


@pytest.mark.slow
def test_a_hessian_masses_and_a_bound_on_the_state():
    with Code() as code:
        masses = [fill(code.matrix(v, v), H * sparse.eye(v.getSize())) for v in (code.y, code.u)]
        problem = code.problem(**code.second_derivatives(), inner_product=masses)
        assert ptr.check_derivatives(problem).ok and code.y.norm() == 0
        with ptr.solve(problem) as result:
            assert result.hessian_evaluations > 0
            assert result.objective == pytest.approx(optimum(0)[0], 1e-5)
        problem.state_upper = 0.5
        with ptr.solve(problem, kkt="full-space") as result:
            assert result.success and "the user's KSP" in result.backend
        assert code.y.max()[1] == pytest.approx(0.5, 1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: {"control_jacobian_matrix": None}, "`control_jacobian_matrix` must be"),
        (lambda c: {"control_jacobian_matrix": c.matrix(c.y, c.y)}, "Jacobian in the control has"),
        (lambda c: {"gradient": None}, "`gradient` must be a function"),
        (lambda c: {"hessian": print}, "need each other"),
        (lambda c: {"inner_product": c.forcing}, "`inner_product` must hold two Mats"),
        (lambda c: {"lower": np.zeros(1000)}, "`lower` has shape"),
        (lambda c: {"lower": 1, "upper": 0}, "control[0] cannot lie between"),
        (lambda c: c.snes.setUseMF() or {}, "needs the transpose"),
    ],
)
def test_bad_input_is_refused_and_loses_nothing(spoil, message):
    with Code() as code:
        code.u.set(2.0)
        with pytest.raises(ptr.InputError, match=re.escape(message)):
            ptr.solve(code.problem(**spoil(code)))
        assert code.u.min()[1] == code.u.max()[1] == 2


def test_an_exception_on_one_rank_reaches_all():
    with Code() as code, pytest.raises(ZeroDivisionError):
        ptr.solve(code.problem(control_jacobian=lambda *_: 1 / PETSc.COMM_WORLD.rank))
