"""Small PETSc programs' common parts, as a user of ptr would write them."""

from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

import ptr


def gather(vector):
    return np.concatenate(vector.comm.tompi4py().allgather(vector.array_r.copy()))


def put(whole, vector):
    vector.array[:] = whole[slice(*vector.getOwnershipRange())]
    return vector


def fill(entries, matrix):
    first, last = matrix.getOwnershipRange()
    for row in range(first, last):
        matrix.setValues(row, range(entries.shape[1]), entries[row])
    matrix.assemble()
    return matrix


@contextmanager
def database(**values):
    options = PETSc.Options()
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]


@contextmanager
def nearest_on_sphere(target, comm=PETSc.COMM_WORLD, **parts):
    """min |x - target|^2 / 2 subject to |x|^2 = 1, whose solution is target / |target|."""
    n = len(target)
    start = put(np.full(n, 0.5), PETSc.Vec().createMPI(n, comm=comm))
    jacobian = PETSc.Mat().createAIJ((1, n), nnz=(n, n), comm=comm)
    hessian = PETSc.Mat().createAIJ((n, n), nnz=(n, n), comm=comm)
    stated = {
        "objective": lambda x: np.sum((gather(x) - target) ** 2) / 2,
        "gradient": lambda x, g: put(gather(x) - target, g),
        "constraints": lambda x, c: c.set(x.dot(x) - 1),
        "jacobian": lambda x, matrix: fill(2 * gather(x)[None, :], matrix),
        "hessian": lambda x, sigma, y, matrix: fill((sigma + 2 * y.sum()) * np.eye(n), matrix),
    }
    try:
        yield ptr.Problem(start, jacobian_matrix=jacobian, hessian_matrix=hessian, **stated | parts)
    finally:
        for thing in (start, jacobian, hessian):
            thing.destroy()
