"""A compiled model's functions and derivatives, as dense arrays in the order of declaration."""

from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from ptr.modelling.splitting import grids, long_sums, meshes
from ptr.runtime.conversion import WholeRows
from ptr.runtime.vectors import comm_of, gather, scatter


@contextmanager
def compiled(model):
    problem = model._compile()
    try:
        yield problem
    finally:
        problem._finish()


def entries(matrix):
    with WholeRows() as whole:
        return whole.of(matrix).getValuesCSR()


def dense(matrix):
    starts, columns, values = entries(matrix)
    own = np.zeros((len(starts) - 1, matrix.getSize()[1]))
    for row in range(len(own)):
        span = slice(starts[row], starts[row + 1])
        assert (np.diff(columns[span]) > 0).all()
        own[row, columns[span]] = values[span]
    return np.vstack(comm_of(matrix).allgather(own))


def stored(matrix):
    return comm_of(matrix).allreduce(len(entries(matrix)[1]))


def names(name, vector):
    own = [name(index) for index in range(*vector.getOwnershipRange())]
    return [one for some in comm_of(vector).allgather(own) for one in some]


def user_order(problem):
    """The names of the unknowns and then of the rows, in the order of a result's vectors."""
    found = []
    for name, like in (
        (problem.variable_name, problem.start),
        (problem.constraint_name, problem.constraint_vector),
    ):
        if like is not None:
            every, numbers = names(name, like), like.duplicate()
            scatter(np.arange(len(every)), numbers)
            seen = problem._exported(numbers, rows=like is not problem.start)
            found += [every[int(number)] for number in gather(seen)]
            numbers.destroy()
            seen.destroy()
    return found


def rearrange_everything(monkeypatch):
    """Has small models take the partitions of large ones."""
    for module, settings in (
        (grids, {"_SMALLEST_GRID": 1, "_NEARLY": 0.5}),
        (meshes, {"_FEWEST_NODES": 10, "_FEWEST_ON_A_RANK": 1, "_SMALL_CUT": -1}),
        (long_sums, {"FEWEST_ADDENDS": 2}),
    ):
        for name, value in settings.items():
            monkeypatch.setattr(module, name, value)


def whole(local):
    return np.concatenate(MPI.COMM_WORLD.allgather(local))


def natural(problem, x):
    """Of a vector in the solver's order."""
    vector = problem.natural(exported := problem._exported(x))
    values = gather(vector)
    vector.destroy()
    exported.destroy()
    return values


def free_positions(problem):
    """Where each unknown lies in the natural order."""
    x = problem.start.duplicate()
    scatter(1e9 + np.arange(x.getSize()), x)
    tags = natural(problem, x)
    positions = np.argsort(tags)[len(tags) - x.getSize() :]
    x.destroy()
    return positions


def row_positions(problem, handles):
    """Where each row lies in the order of declaration."""
    if not handles:
        return np.arange(0)
    y = problem.jacobian_matrix.createVecLeft()
    scatter(np.arange(y.getSize()), y)
    seen = problem._exported(y, rows=True)
    numbers = [problem._lookup(handle, None, seen, None, dual=True).ravel() for handle in handles]
    y.destroy()
    seen.destroy()
    return np.argsort(np.concatenate(numbers))


def evaluate(problem, point, sigma, weights):
    """f, g, c, J and H in the problem's own order."""
    x, g = problem.start.duplicate(), problem.start.duplicate()
    scatter(point, x)
    f, c, jacobian, y = 0.0, np.zeros(0), np.zeros((0, len(point))), None
    if problem.objective:
        f = problem.objective(x)
        problem.gradient(x, g)
    if problem.constraints:
        y = problem.jacobian_matrix.createVecLeft()
        problem.constraints(x, y)
        c = gather(y)
        if problem.jacobian:
            problem.jacobian(x, problem.jacobian_matrix)
        jacobian = dense(problem.jacobian_matrix)
        problem.jacobian_matrix.mult(x, y)
        np.testing.assert_allclose(gather(y), jacobian @ point, atol=1e-10)
        scatter(weights, y)
    problem.hessian(x, sigma, y, problem.hessian_matrix)
    results = f, gather(g), c, jacobian, dense(problem.hessian_matrix)
    for vector in (x, g, y):
        if vector is not None:
            vector.destroy()
    return results
