"""Iteration counts under refinement of a graded mesh, with and without the inner product.

The problem is min |y - target|^2 / 2 + alpha |u|^2 / 2 in L2, subject to -Δy + y³ = u on the unit
square with y = 0 on its edge. The elements are bilinear, with nodes at (i / cells)^3 on each axis.
It also runs under mpiexec.
"""

import argparse
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

import ptr
from ptr.runtime.resources import Owner

ALPHA, GRADING, TOLERANCE = 1e-3, 3, 1e-10


def discretise(cells: int, lines: slice = slice(None)) -> tuple[Any, Any, Any]:
    """The rows of the stiffness matrix, mass matrix and target for these lines of inner nodes."""
    nodes = np.linspace(0, 1, cells + 1) ** GRADING
    h, inner = np.diff(nodes), nodes[1:-1]
    bands = [-1, 0, 1]
    stiffness = sparse.diags([-1 / h[1:-1], 1 / h[:-1] + 1 / h[1:], -1 / h[1:-1]], bands).tocsr()
    mass = sparse.diags([h[1:-1] / 6, (h[:-1] + h[1:]) / 3, h[1:-1] / 6], bands).tocsr()
    target = 3 * np.exp(-10 * ((inner[lines, None] - 0.3) ** 2 + (inner - 0.4) ** 2))
    laplacian = sparse.kron(stiffness[lines], mass) + sparse.kron(mass[lines], stiffness)
    return laplacian.tocsr(), sparse.kron(mass[lines], mass).tocsr(), target.ravel()


class GradedControl(Owner):
    """Each node has its y and u side by side. The cubic term uses the lumped mass matrix."""

    def __init__(self, cells: int) -> None:
        rank, ranks = PETSc.COMM_WORLD.rank, PETSc.COMM_WORLD.size
        lines = slice((cells - 1) * rank // ranks, (cells - 1) * (rank + 1) // ranks)
        stiffness, mass, target = discretise(cells, lines)
        self.local, self.areas = len(target), mass @ np.ones(mass.shape[1])
        self.linear = self.matrix(sparse.kron(stiffness, [[1, 0]]) - sparse.kron(mass, [[0, 1]]))
        self.weights = self.matrix(sparse.kron(mass, sparse.diags([1, ALPHA])))
        self.mass = self.matrix(sparse.kron(mass, sparse.identity(2)))
        self.start = self.keep(self.mass.createVecRight())
        self.target, self.error, self.work = (self.new_vector(self.start) for _ in range(3))
        self.target.array[::2] = target
        first, last = self.start.getOwnershipRange()
        self.states = np.arange(first, last, 2, dtype=PETSc.IntType)

    def matrix(self, rows: Any) -> PETSc.Mat:
        rows = rows.tocsr()
        rows.eliminate_zeros()
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        sizes = ((rows.shape[0], None), (2 * self.local, None))
        return self.keep(PETSc.Mat().createAIJ(sizes, csr=csr))

    def objective(self, x: PETSc.Vec) -> float:
        self.gradient(x, self.work)
        return self.error.dot(self.work) / 2

    def gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        self.error.waxpy(-1.0, self.target, x)
        self.weights.mult(self.error, g)

    def constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        self.linear.mult(x, c)
        c.array[:] += self.areas * x.array_r[::2] ** 3

    def jacobian(self, x: PETSc.Vec, matrix: PETSc.Mat) -> None:
        self.linear.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        starts = np.arange(self.local + 1, dtype=PETSc.IntType)
        matrix.setValuesCSR(starts, self.states, 3 * self.areas * x.array_r[::2] ** 2, addv=True)
        matrix.assemble()

    def product(self, x: PETSc.Vec, sigma: float, y: Any, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self.weights.mult(v, out)
        out.scale(sigma)
        out.array[::2] += 6 * self.areas * y.array_r * x.array_r[::2] * v.array_r[::2]

    def solve(self, *, weighted: bool) -> Any:
        problem = ptr.Problem(
            self.start,
            objective=self.objective,
            gradient=self.gradient,
            constraints=self.constraints,
            jacobian=self.jacobian,
            jacobian_matrix=self.keep(self.linear.copy()),
            hessian_product=self.product,
            states=self.keep(PETSc.IS().createGeneral(self.states)),
            inner_product=self.mass if weighted else None,
        )
        # The curvature search would add CG iterations that have nothing to do with the steps.
        return self.keep(ptr.solve(problem, tol=TOLERANCE, second_order="no"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/study mesh-independence", description=__doc__)
    parser.add_argument("cells", nargs="*", type=int, default=[8, 16, 32, 64], help="along an edge")
    sizes = parser.parse_args().cells
    if min(sizes) < 3:
        parser.error("a mesh needs at least 3 cells along an edge")
    say = PETSc.Sys.Print
    say("| Cells | Variables | Inner product | Status | Iterations | CG iterations | Objective |")
    say("| --- " * 7 + "|")
    for weighted in (True, False):
        for cells in sizes:
            with GradedControl(cells) as control:
                result = control.solve(weighted=weighted)
                say(
                    f"| {cells}² | {result.x.getSize()} | {'mass' if weighted else 'none'}"
                    f" | {result.status} | {result.iterations} | {result.cg_iterations}"
                    f" | {result.objective:.7f} |"
                )


if __name__ == "__main__":
    main()
