"""A SciPy script in which only the import of `minimize` has changed.

    mpiexec -n 2 python drivers/scipy_script.py

It hangs a chain of equal links between two hooks, above a floor. Every rank gets the whole answer.
"""

import sys

import numpy as np
from mpi4py import MPI
from scipy.optimize import NonlinearConstraint

from ptr import minimize

LINKS, LENGTH, FLOOR = 20, 1.5, -0.4
# Takes the joints' coordinates to the links' extents. The hooks are at (0, 0) and (1, 0).
DIFFERENCE = np.diff(np.eye(LINKS + 1)[:, 1:-1], axis=0)


def links(joints: np.ndarray) -> np.ndarray:
    extents = joints.reshape(2, -1) @ DIFFERENCE.T
    extents[0, -1] += 1
    return extents


def energy(joints: np.ndarray) -> float:
    return joints[LINKS - 1 :].sum() / LINKS


rigid = NonlinearConstraint(
    lambda joints: (links(joints) ** 2).sum(axis=0),
    (LENGTH / LINKS) ** 2,
    (LENGTH / LINKS) ** 2,
    jac=lambda joints: np.hstack([2 * extent[:, None] * DIFFERENCE for extent in links(joints)]),
    hess=lambda joints, y: np.kron(np.eye(2), 2 * DIFFERENCE.T * y @ DIFFERENCE),
)
across = np.arange(1, LINKS) / LINKS
result = minimize(
    energy,
    np.concatenate([across, across * (across - 1)]),
    jac=lambda joints: np.repeat([0, 1 / LINKS], LINKS - 1),
    hess=lambda joints: np.zeros((len(joints), len(joints))),
    bounds=[(None, None)] * (LINKS - 1) + [(FLOOR, None)] * (LINKS - 1),
    constraints=rigid,
)
if MPI.COMM_WORLD.rank == 0:
    print(f"status: {result.reason}\nobjective: {result.fun:.10g}")
sys.exit(not result.success)
