"""A plain TAO program. It never imports ptr: two options choose it.

    mpiexec -n 2 python drivers/tao_program.py -tao_type python -tao_python_type ptr.Tao \
        -tao_ptr_linear_constraints -tao_monitor

It finds the distribution on [0, 1] of greatest entropy that has mean 0.3 and density at most 2.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

cells = PETSc.Options().getInt("cells", 100)
density = PETSc.Vec().createMPI(cells)
lower, upper, work = density.duplicate(), density.duplicate(), density.duplicate()
density.set(1.0)
lower.set(1e-12)
upper.set(2.0)

mine = np.arange(*density.getOwnershipRange(), dtype=PETSc.IntType)
moments = PETSc.Mat().createAIJ((2, density.getSizes()), nnz=(cells, cells))
moments.setValues([0, 1], mine, np.array([np.ones(len(mine)), (mine + 0.5) / cells]) / cells)
moments.assemble()
wanted = moments.createVecLeft()
wanted.array[:] = [1.0, 0.3][slice(*wanted.getOwnershipRange())]


def objective_and_gradient(tao: PETSc.TAO, p: PETSc.Vec, g: PETSc.Vec) -> float:
    g.array[:] = (np.log(p.array_r) + 1) / cells
    return p.dot(g) - p.sum() / cells


def hessian(tao: PETSc.TAO, p: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
    work.array[:] = 1 / (cells * p.array_r)
    matrix.setDiagonal(work)


def constraints(tao: PETSc.TAO, p: PETSc.Vec, c: PETSc.Vec) -> None:
    moments.mult(p, c)
    c.axpy(-1.0, wanted)


tao = PETSc.TAO().create()
tao.setType("almm")
tao.setObjectiveGradient(objective_and_gradient, density.duplicate())
tao.setHessian(hessian, PETSc.Mat().createAIJ((density.getSizes(),) * 2, nnz=1))
tao.setVariableBounds((lower, upper))
tao.setEqualityConstraints(constraints, wanted.duplicate())
tao.setJacobianEquality(lambda tao, p, matrix, _: None, moments)
tao.setFromOptions()
tao.solve(density)

iterations, objective, *_, reason = tao.getSolutionStatus()
PETSc.Sys.Print(f"reason: {reason}\niterations: {iterations}\nobjective: {objective:.10g}")
tao.destroy()
sys.exit(reason <= 0)
