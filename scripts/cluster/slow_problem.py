"""For check-slurm: two Rosenbrock functions tied by x0 = x2, slow on the job's first start."""

import os
import time

from mpi4py import MPI
from petsc4py import PETSc

import ptr

FIRST_START = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ


def objective(x: PETSc.Vec) -> float:
    time.sleep(3 if FIRST_START else 0)
    a, b = x.array_r.reshape(-1, 2).T
    return 1 + MPI.COMM_WORLD.allreduce(float(sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)))


def gradient(x: PETSc.Vec, g: PETSc.Vec) -> None:
    a, b = x.array_r.reshape(-1, 2).T
    g.array[0::2], g.array[1::2] = -400 * a * (b - a**2) - 2 * (1 - a), 200 * (b - a**2)


start = PETSc.Vec().createMPI(4, bsize=2)
start.array[0::2], start.array[1::2] = -1.2, 1.0
tie = PETSc.Mat().createAIJ((1, start.getSizes()), nnz=(2, 2))
tie.setValues(0, [0, 2], [1.0, -1.0])
tie.assemble()
problem = ptr.Problem(
    start, objective=objective, gradient=gradient, constraints=tie.mult, jacobian_matrix=tie
)
