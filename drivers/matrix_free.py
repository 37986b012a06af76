"""A problem with no stored matrix: the ground state of a condensate in a harmonic trap.

    mpiexec -n 2 python drivers/matrix_free.py -points 400 -coupling 10 -ptr_monitor

It minimises the integral of (u'² + t² u² + coupling u⁴) / 2, subject to that of u² being 1.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

import ptr  # noqa: E402

points, coupling = PETSc.Options().getInt("points", 200), PETSc.Options().getReal("coupling", 10.0)
grid = PETSc.DMDA().create(sizes=(points,), boundary_type=("ghosted",), stencil_width=1)
start, work, ghosted = grid.createGlobalVec(), grid.createGlobalVec(), grid.createLocalVec()
h = 12 / (points + 1)
t = -6 + h * (1 + np.arange(*start.getOwnershipRange()))
start.array[:] = 1 / (1 + t**2)


def apply(v: PETSc.Vec, potential: np.ndarray, out: PETSc.Vec) -> None:
    """out = h (-v'' + potential v), with v = 0 beyond both ends."""
    grid.globalToLocal(v, ghosted)
    out.array[:] = h * potential * v.array_r - np.diff(ghosted.array_r, 2) / h


def objective(u: PETSc.Vec) -> float:
    apply(u, t**2 + coupling * u.array_r**2, work)
    return u.dot(work) / 2


def hessian_product(u: PETSc.Vec, sigma: float, y: PETSc.Vec, v: PETSc.Vec, out: PETSc.Vec) -> None:
    apply(v, t**2 + 6 * coupling * u.array_r**2, out)
    out.axpby(2 * h * y.sum(), sigma, v)


class Jacobian:
    """The single row 2 h u'. One rank owns it, and the others own no constraint."""

    def __init__(self) -> None:
        self.row = start.duplicate()

    def update(self, u: PETSc.Vec, _: PETSc.Mat) -> None:
        self.row.array[:] = 2 * h * u.array_r

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        out.set(self.row.dot(v))

    def multTranspose(self, _: PETSc.Mat, y: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = y.sum() * self.row.array_r


jacobian = Jacobian()
problem = ptr.Problem(
    start,
    objective=objective,
    gradient=lambda u, g: apply(u, t**2 + 2 * coupling * u.array_r**2, g),
    constraints=lambda u, c: c.set(h * u.dot(u) - 1),
    jacobian=jacobian.update,
    jacobian_matrix=PETSc.Mat().createPython((1, start.getSizes()), jacobian).setUp(),
    hessian_product=hessian_product,
)
with ptr.solve(problem) as result:
    PETSc.Sys.Print(f"status: {result.status}\nobjective: {result.objective:.10g}")
    PETSc.Sys.Print(f"chemical potential: {-result.multipliers.sum():.10g}")
sys.exit(not result.success)
