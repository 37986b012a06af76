"""BRATU3D as a PETSc user would solve it: inexact Newton-CG with one BoomerAMG hierarchy.

The time includes assembly.
"""

import time
from typing import Any

import numpy as np
from petsc4py import PETSc

from studies.benchmarks.worker import Record, peak_memory_mb, serve

BOOMERAMG = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "agg_nl": 1,
    "P_max": 4,
    "relax_type_down": "SOR/Jacobi",
    "relax_type_up": "backward-SOR/Jacobi",
    "no_CF": True,
}
REDUCTION, MAX_ITERATIONS = 1e-8, 30


def laplacian(side: int, layout: Any) -> Any:
    rows = np.arange(*layout.getOwnershipRange(), dtype=PETSc.IntType)
    present = np.ones((rows.size, 7), dtype=bool)
    for axis, stride in enumerate((side**2, side, 1)):
        position = rows // stride % side
        present[:, axis], present[:, 6 - axis] = position > 0, position < side - 1
    offsets = np.array([-(side**2), -side, -1, 0, 1, side, side**2], dtype=PETSc.IntType)
    starts = np.zeros(rows.size + 1, dtype=PETSc.IntType)
    np.cumsum(present.sum(axis=1), out=starts[1:])
    values = np.broadcast_to(np.where(offsets == 0, 6.0, -1.0), present.shape)[present]
    csr = starts, (rows[:, None] + offsets)[present], values
    return PETSc.Mat().createAIJ((layout.getSizes(), layout.getSizes()), csr=csr)


def multigrid_cg(matrix: Any) -> Any:
    options = PETSc.Options("pc_hypre_boomeramg_")
    for name, value in BOOMERAMG.items():
        options.setValue(name, value)
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.getPC().setType("hypre")
    ksp.getPC().setReusePreconditioner(True)
    ksp.setFromOptions()
    return ksp


def solve(_name: str, size: int) -> Record:
    comm = PETSc.COMM_WORLD.tompi4py()
    comm.Barrier()
    start = time.perf_counter()
    y = PETSc.Vec().createMPI((size - 2) ** 3)
    residual, step, diagonal = y.duplicate(), y.duplicate(), y.duplicate()
    jacobian = laplacian(size - 2, y)
    ksp = multigrid_cg(jacobian)
    norms: list[float] = []
    linear_iterations = 0
    while True:
        # J = L - diag(s) with s the source term, so one matrix also gives Ly - s = Jy + s(y - 1).
        source = 6.80812 / (size - 1) ** 2 * np.exp(y.array_r)
        diagonal.array = 6 - source
        jacobian.setDiagonal(diagonal)
        jacobian.mult(y, residual)
        residual.array += source * (y.array_r - 1)
        norms.append(residual.norm())
        target = REDUCTION * norms[0]
        if norms[-1] <= target or len(norms) > MAX_ITERATIONS:
            break
        # Solve no further than Newton's own quadratic error, or than the stopping test needs.
        ksp.setTolerances(rtol=0.3 * min(1, norms[-1] / norms[0]), atol=0.5 * target)
        ksp.solve(residual, step)
        linear_iterations += ksp.getIterationNumber()
        y.axpy(-1, step)
    seconds, answer = time.perf_counter() - start, y.max()[1]
    for made in (ksp, jacobian, y, residual, step, diagonal):
        made.destroy()
    return {
        "status": "converged" if norms[-1] <= target else "iteration_limit",
        "success": norms[-1] <= target,
        "answer": answer,
        "iterations": len(norms) - 1,
        "linear_iterations": linear_iterations,
        "seconds": seconds,
        "peak_memory_mb": comm.allgather(peak_memory_mb()),
    }


if __name__ == "__main__":
    if not PETSc.Sys.hasExternalPackage("hypre"):
        raise SystemExit("this PETSc has no hypre")
    serve(solve, PETSc.COMM_WORLD.rank)
