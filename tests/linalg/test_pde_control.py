"""PDE control through ptr.Problem, against direct solves of the KKT conditions by SciPy."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import ptr
from ptr.runtime.resources import Owner
from studies import mesh_independence
from support.petsc_objects import database, gather, put

pytestmark = pytest.mark.mpi

ALPHA = 1e-3


class Products:
    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, v, out):
        self.matrix.mult(v, out)

    def multTranspose(self, _, v, out):
        self.matrix.multTranspose(v, out)


class Counted:
    """A user's preconditioner, which counts how it is used."""

    def __init__(self, inner):
        self.inner, self.forward, self.backward = inner, 0, 0

    def apply(self, _, b, x):
        self.forward += 1
        self.inner.apply(b, x)

    def applyTranspose(self, _, b, x):
        self.backward += 1
        self.inner.applyTranspose(b, x)


class Convection(Owner):
    """-Δy + (20, 10)·∇y = u by upwind differences, with each node's y and u side by side."""

    def __init__(self, size):
        h, eye = 1 / (size + 1), sparse.identity(size)
        second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
        first = h * sparse.diags([-1.0, 1.0], [-1, 0], (size, size))
        self.laplacian = sparse.kronsum(second, second)
        self.block = self.laplacian + 20 * sparse.kron(eye, first) + 10 * sparse.kron(first, eye)
        self.nodes, self.area, t = size**2, h**2, h * np.arange(1, size + 1)
        target = np.exp(-20 * ((t[:, None] - 0.4) ** 2 + (t - 0.6) ** 2)).ravel()
        self.target = np.kron(target, [1, 0])
        self.weights = np.tile([h**2, ALPHA * h**2], self.nodes)
        self.rows = sparse.kron(self.block, [[1, 0]])
        self.rows -= sparse.kron(sparse.identity(self.nodes), [[0, h**2]])
        self.first, self.last = self.keep(PETSc.Vec().createMPI(self.nodes)).getOwnershipRange()
        self.mine = slice(2 * self.first, 2 * self.last)
        self.jacobian = self.matrix(self.rows)

    def matrix(self, whole):
        (down, across), local = np.array(whole.shape) // self.nodes, self.last - self.first
        part = whole.tocsr()[down * self.first : down * self.last]
        part.eliminate_zeros()
        csr = (part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data)
        return self.keep(
            PETSc.Mat().createAIJ(((down * local, None), (across * local, None)), csr=csr)
        )

    def problem(self, *, shell=False, states=True, **parts):
        weights, target, jacobian = self.weights[self.mine], self.target[self.mine], self.jacobian
        total = PETSc.COMM_WORLD.tompi4py().allreduce
        if shell:
            jacobian = self.keep(PETSc.Mat().createPython(jacobian.getSizes(), Products(jacobian)))
            jacobian.setUp()
            parts["hessian_product"] = lambda x, sigma, y, v, out: out.setArray(
                sigma * weights * v.array_r
            )
        else:
            parts["hessian_matrix"] = self.matrix(sparse.diags(self.weights))
            diagonal = self.keep(self.jacobian.createVecRight())
            parts["hessian"] = lambda x, sigma, y, matrix: matrix.setDiagonal(
                put(sigma * self.weights, diagonal)
            )
        if states:
            local = self.last - self.first
            parts["states"] = self.keep(PETSc.IS().createStride(local, 2 * self.first, 2))
        return ptr.Problem(
            self.keep(self.jacobian.createVecRight()),
            objective=lambda x: total(weights @ (x.array_r - target) ** 2) / 2,
            gradient=lambda x, g: g.setArray(weights * (x.array_r - target)),
            constraints=self.jacobian.mult,
            jacobian_matrix=jacobian,
            **parts,
        )

    def solve(self, method=None, **parts):
        return self.keep(ptr.solve(self.problem(**parts), method))

    def preconditioner(self):
        inner, outer = self.keep(PETSc.PC().create()), self.keep(PETSc.PC().create())
        block, counted = self.matrix(self.block), Counted(inner)
        inner.setType("bjacobi")
        outer.setType("python")
        outer.setPythonContext(counted)
        for pc in (inner, outer):
            pc.setOperators(block)
            pc.setUp()
        return outer, counted

    def check(self, result, accuracy=1e-4):
        kkt = sparse.bmat([[sparse.diags(self.weights), self.rows.T], [self.rows, None]], "csc")
        solution = spsolve(kkt, np.concatenate([self.weights * self.target, np.zeros(self.nodes)]))
        x, y = np.split(solution, [2 * self.nodes])
        assert result.status == "converged"
        assert result.objective == pytest.approx(self.weights @ (x - self.target) ** 2 / 2, 1e-6)
        assert gather(result.x) == pytest.approx(x, abs=accuracy * np.abs(x).max())
        assert gather(result.multipliers) == pytest.approx(y, abs=accuracy * np.abs(y).max())


@pytest.fixture
def pde():
    with Convection(20) as made:
        yield made


def check_multigrid(result, *words):
    assert result.backend.startswith("multigrid"), result.notes
    assert all(word in result.backend for word in words)


def test_default_multigrid(pde):
    result = pde.solve()
    pde.check(result)
    check_multigrid(result, "gmres")
    assert result.iterations <= 8


@pytest.mark.parametrize("shell", [False, True])
def test_the_users_pc_and_its_transpose(pde, shell):
    pc, counted = pde.preconditioner()
    result = pde.solve(shell=shell, state_preconditioner=pc)
    pde.check(result)
    check_multigrid(result, "the user's PC")
    assert min(counted.forward, counted.backward) > 0


@pytest.mark.parametrize("shell", [False, True])
def test_a_matrix_as_the_preconditioners_source(pde, shell):
    exact, rough = (
        pde.solve(shell=shell, state_preconditioner=pde.matrix(source))
        for source in (pde.block, pde.laplacian)
    )
    for result in (exact, rough):
        pde.check(result)
        check_multigrid(result)
    assert exact.linear_iterations < rough.linear_iterations


def test_shell_without_a_preconditioner(pde):
    result = pde.solve(shell=True)
    pde.check(result)
    check_multigrid(result, "none")


def test_nested_options_follow_the_prefix(pde):
    with database(a_ptr_state_pc_type="jacobi", a_ptr_state_ksp_type="bcgs", b_ptr_backend="lu"):
        a, b, plain = (pde.keep(ptr.solve(pde.problem(), prefix=p)) for p in ("a_", "b_", ""))
    check_multigrid(a, "bcgs + jacobi")
    assert b.backend.startswith("lu")
    check_multigrid(plain, "gmres")
    assert "jacobi" not in plain.backend
    for result in (a, b, plain):
        pde.check(result)


@pytest.mark.parametrize("shell", [False, True])
def test_bounds_on_the_controls_keep_multigrid(shell):
    with Convection(14) as pde:
        lower, upper = (np.tile(side, pde.nodes)[pde.mine] for side in ([-np.inf, 0], [np.inf, 6]))
        source = pde.matrix(pde.block) if shell else None
        result = pde.solve(shell=shell, lower=lower, upper=upper, state_preconditioner=source)
        response = pde.area * np.linalg.inv(pde.block.toarray())
        stacked = np.vstack([response, np.sqrt(ALPHA) * np.eye(pde.nodes)])
        wanted = np.concatenate([pde.target[::2], np.zeros(pde.nodes)])
        best = optimize.lsq_linear(stacked, wanted, (0, 6), "bvls", tol=1e-14)
        assert {-1, 0, 1} == set(best.active_mask)
        assert result.status == "converged"
        check_multigrid(result)
        assert result.objective == pytest.approx(pde.area * best.cost, 1e-6)
        assert gather(result.x)[1::2] == pytest.approx(best.x, abs=2e-2)


def test_auglag_without_any_matrix():
    with Convection(8) as pde:
        result = pde.solve("auglag", shell=True, states=False)
        pde.check(result, 1e-3)
        assert result.method == "auglag"


def graded_solution(cells):
    """Newton's method on the KKT conditions."""
    stiffness, mass, target = mesh_independence.discretise(cells)
    alpha, areas = mesh_independence.ALPHA, mass @ np.ones(len(target))
    y, p = np.zeros((2, len(target)))
    for _ in range(10):  # with u = p / alpha
        block = stiffness + sparse.diags(3 * areas * y**2)
        kkt = [[mass + sparse.diags(6 * areas * y * p), block], [block, -mass / alpha]]
        residual = [
            mass @ (y - target) + block @ p,
            stiffness @ y + areas * y**3 - mass @ p / alpha,
        ]
        y, p = [y, p] - spsolve(sparse.bmat(kkt, "csc"), np.concatenate(residual)).reshape(2, -1)
    return np.column_stack([y, p / alpha]).ravel()


def test_the_inner_product_makes_iterations_independent_of_the_mesh():
    counts = []
    for cells in (8, 16, 32):
        with mesh_independence.GradedControl(cells) as control:
            result, x = control.solve(weighted=True), graded_solution(cells)
            assert result.status == "converged"
            assert gather(result.x) == pytest.approx(x, abs=1e-6 * np.abs(x).max())
            counts.append((result.iterations, result.cg_iterations))
    outer, inner = np.transpose(counts)
    assert outer.max() <= outer[0] + 2
    assert inner.max() <= 1.5 * inner[0]


def test_iterations_grow_without_the_inner_product():
    counts = []
    for cells in (6, 32):
        with mesh_independence.GradedControl(cells) as control:
            counts.append(control.solve(weighted=False).cg_iterations)
    assert counts[1] > 4 * counts[0]
