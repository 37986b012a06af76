"""A simulation code that has a SNES, and what it takes to hand that over to ptr.

    mpiexec -n 2 python drivers/snes_control.py -da_refine 4 -pc_type mg -pc_mg_galerkin

The simulation solves -Δy + y³ = u on the unit square, with y = 0 on its edge. The optimiser finds
the source u that minimises |y - target|²/2 + alpha |u|²/2 in L2, with the SNES's own KSP.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

import ptr  # noqa: E402

ALPHA = 1e-4


class Simulation:
    """Knows nothing of optimisation. The grid holds the inner points, and the edge is ghosted."""

    def __init__(self) -> None:
        self.grid = PETSc.DMDA().create(
            sizes=(5, 5), boundary_type=("ghosted",) * 2, stencil_width=1, setup=False
        )
        self.grid.setFromOptions()
        self.grid.setUp()
        self.h = 1 / (self.grid.sizes[0] + 1)
        self.y, self.source, self.work = (self.grid.createGlobalVec() for _ in range(3))
        self.laplacian = self.make_laplacian()
        self.snes = PETSc.SNES().create(self.grid.comm)
        self.snes.setDM(self.grid)
        self.snes.setFunction(self.residual, self.grid.createGlobalVec())
        self.snes.setJacobian(self.jacobian, self.laplacian.copy())
        self.snes.setFromOptions()

    def make_laplacian(self) -> PETSc.Mat:
        matrix, row, column = self.grid.createMat(), PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
        (left, right), (bottom, top) = self.grid.getRanges()
        for j in range(bottom, top):
            for i in range(left, right):
                row.index = (i, j)
                for index in ((i, j), (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)):
                    if min(index) >= 0 and max(index) < self.grid.sizes[0]:
                        column.index = index
                        matrix.setValueStencil(row, column, 4.0 if index == (i, j) else -1.0)
        matrix.assemble()
        return matrix

    def residual(self, _: PETSc.SNES, y: PETSc.Vec, out: PETSc.Vec) -> None:
        self.laplacian.mult(y, out)
        out.array[:] += self.h**2 * (y.array_r**3 - self.source.array_r)

    def jacobian(self, _: PETSc.SNES, y: PETSc.Vec, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
        self.work.array[:] = 4 + 3 * self.h**2 * y.array_r**2
        matrix.setDiagonal(self.work)


def control_problem(code: Simulation) -> ptr.SnesProblem:
    """All that the optimisation adds: the objective, and the residual's derivative in u."""
    h = code.h
    s, t = np.meshgrid(*(h * (1 + np.arange(*extent)) for extent in code.grid.getRanges()))
    target = 3 * np.exp(-20 * ((s - 0.3) ** 2 + (t - 0.6) ** 2)).ravel()

    def objective(y: PETSc.Vec, u: PETSc.Vec) -> float:
        own = np.sum((y.array_r - target) ** 2 + ALPHA * u.array_r**2)
        return h**2 / 2 * y.comm.tompi4py().allreduce(own)

    def gradient(y: PETSc.Vec, u: PETSc.Vec, gy: PETSc.Vec, gu: PETSc.Vec) -> None:
        gy.array[:], gu.array[:] = h**2 * (y.array_r - target), h**2 * ALPHA * u.array_r

    forcing = PETSc.Mat().createAIJ((code.y.getSizes(),) * 2, nnz=1, comm=code.grid.comm)
    forcing.assemble()
    forcing.shift(-(h**2))
    return ptr.SnesProblem(
        code.snes,
        code.y,
        code.source,
        objective=objective,
        gradient=gradient,
        control_jacobian_matrix=forcing,
    )


if __name__ == "__main__":
    simulation = Simulation()
    with ptr.solve(control_problem(simulation)) as result:
        PETSc.Sys.Print(f"status: {result.status}\nback end: {result.backend}")
        PETSc.Sys.Print(f"iterations: {result.iterations}\nobjective: {result.objective:.10g}")
        PETSc.Sys.Print(f"Krylov iterations: {result.linear_iterations}")
    PETSc.Sys.Print(f"largest source: {simulation.source.max()[1]:.6g}")
    sys.exit(not result.success)
