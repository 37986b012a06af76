"""A DMDA simulation code, and the few lines that turn it into an optimal control problem.

    mpiexec -n 2 python drivers/dmda_control.py -levels 5 -ptr_monitor

The simulation solves -Δy + y³ = u on the unit square, with y = 0 on its edge. The optimiser finds
the source u that minimises |y - target|²/2 + alpha |u|²/2 in L2.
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

    def __init__(self, levels: int) -> None:
        side = 2 ** (levels + 1) + 1
        self.h = 1 / (side + 1)
        self.grid = PETSc.DMDA().create(
            sizes=(side, side), boundary_type=("ghosted",) * 2, stencil_width=1, setup=False
        )
        self.grid.setFromOptions()
        self.grid.setUp()
        self.ghosted, self.diagonal = self.grid.createLocalVec(), self.grid.createGlobalVec()
        self.matrix = self.laplacian()
        self.multigrid = self.make_multigrid(levels)

    def laplacian(self) -> PETSc.Mat:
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

    def make_multigrid(self, levels: int) -> PETSc.PC:
        pc = PETSc.PC().create(self.grid.comm)
        pc.setOptionsPrefix("simulation_")
        pc.setType("mg")
        pc.setMGLevels(levels)
        fine, matrix = self.grid, self.matrix
        for level in range(levels - 1, 0, -1):
            coarse = fine.coarsen()
            interpolation, _ = coarse.createInterpolation(fine)
            pc.setMGInterpolation(level, interpolation)
            fine, matrix = coarse, matrix.ptap(interpolation)
            pc.getMGSmoother(level - 1).setOperators(matrix)
        pc.setOperators(self.matrix)
        pc.setFromOptions()
        return pc

    def residual(self, y: PETSc.Vec, source: PETSc.Vec, out: PETSc.Vec) -> None:
        self.grid.globalToLocal(y, self.ghosted)
        padded = self.ghosted.array_r.reshape(self.grid.getGhostCorners()[1][::-1])
        neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        reaction = self.h**2 * (y.array_r**3 - source.array_r)
        out.array[:] = 4 * y.array_r - neighbours.ravel() + reaction

    def jacobian(self, y: PETSc.Vec) -> None:
        self.diagonal.array[:] = 4 + 3 * self.h**2 * y.array_r**2
        self.matrix.setDiagonal(self.diagonal)
        self.multigrid.setUp()


class Control:
    """x has y and u at each grid point. The Jacobian [B, -h² I] is a shell around the code's B."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, grid, h = simulation, simulation.grid, simulation.h
        self.start = grid.duplicate(dof=2).createGlobalVec()
        self.y, self.u = grid.createGlobalVec(), grid.createGlobalVec()
        s, t = np.meshgrid(*(h * (1 + np.arange(*extent)) for extent in grid.getRanges()))
        self.target = np.kron(3 * np.exp(-20 * ((s - 0.3) ** 2 + (t - 0.6) ** 2)).ravel(), [1, 0])
        self.weights = np.tile([h**2, ALPHA * h**2], s.size)

    def split(self, x: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        self.y.array[:], self.u.array[:] = x.array_r[::2], x.array_r[1::2]
        return self.y, self.u

    def objective(self, x: PETSc.Vec) -> float:
        return x.comm.tompi4py().allreduce(self.weights @ (x.array_r - self.target) ** 2) / 2

    def gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        g.array[:] = self.weights * (x.array_r - self.target)

    def hessian_product(
        self, x: PETSc.Vec, sigma: float, adjoint: PETSc.Vec, v: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        curvature = sigma * self.weights
        curvature[::2] += 6 * self.simulation.h**2 * adjoint.array_r * x.array_r[::2]
        out.array[:] = curvature * v.array_r

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        y, u = self.split(v)
        self.simulation.matrix.mult(y, out)
        out.axpy(-(self.simulation.h**2), u)

    def multTranspose(self, _: PETSc.Mat, adjoint: PETSc.Vec, out: PETSc.Vec) -> None:
        self.simulation.matrix.multTranspose(adjoint, self.y)
        out.array[::2], out.array[1::2] = self.y.array_r, -(self.simulation.h**2) * adjoint.array_r

    def problem(self) -> ptr.Problem:
        simulation, first = self.simulation, self.start.getOwnershipRange()[0]
        shell = PETSc.Mat().createPython((self.y.getSizes(), self.start.getSizes()), self)
        return ptr.Problem(
            self.start,
            objective=self.objective,
            gradient=self.gradient,
            constraints=lambda x, c: simulation.residual(*self.split(x), c),
            constraint_vector=simulation.grid.createGlobalVec(),
            jacobian=lambda x, _: simulation.jacobian(self.split(x)[0]),
            jacobian_matrix=shell.setUp(),
            hessian_product=self.hessian_product,
            states=PETSc.IS().createStride(self.y.getLocalSize(), first, 2),
            state_preconditioner=simulation.multigrid,
        )


if __name__ == "__main__":
    control = Control(Simulation(PETSc.Options().getInt("levels", 5)))
    with ptr.solve(control.problem()) as result:
        PETSc.Sys.Print(f"status: {result.status}\nback end: {result.backend}")
        PETSc.Sys.Print(f"iterations: {result.iterations}\nobjective: {result.objective:.10g}")
        PETSc.Sys.Print(f"Krylov iterations: {result.linear_iterations}")
    sys.exit(not result.success)
