"""Ill-conditioned control of a spring with drag, by Lalee, Nocedal and Plantenga.

The size is the number of time steps.
"""

from mpi4py import MPI

from ptr.modelling import Model


def optctrl3(size: int, comm: MPI.Intracomm | None = None) -> Model:
    return _spring(size, comm, weight=1e3)


def optctrl6(size: int, comm: MPI.Intracomm | None = None) -> Model:
    return _spring(size, comm, weight=1e6)


def _spring(size: int, comm: MPI.Intracomm | None, weight: float) -> Model:
    model = Model(comm)
    x, y = model.variables(size + 1, name="x"), model.variables(size + 1, start=-1.0, name="y")
    u = model.variables(size, name="u")
    model.fix(x[0], 10.0)
    model.fix(y[[0, -1]], 0.0)
    model.minimize((x**2).sum() / 2 + weight * ((u[1:] - 0.2) ** 2).sum())
    model.subject_to(x[1:] == (x + 0.2 * y)[:-1], name="x_step")
    model.subject_to(y[1:] == (y - 0.004 * x - 0.01 * y**2)[:-1] + 0.2 * u, name="y_step")
    return model
