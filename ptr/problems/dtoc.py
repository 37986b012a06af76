"""Discrete-time optimal control problems from CUTEst. The size is the number of time stages."""

from mpi4py import MPI

from ptr.model.arrays import Model


def dtoc4(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    u = model.variables(size - 1, name="u")
    p, q = model.variables(size, name="p"), model.variables(size, name="q")
    model.fix(p[0], 0.0)
    model.fix(q[0], 1.0)
    a = 5 / size
    energy = p**2 + q**2
    model.minimize(a * (u**2 + energy[1:]).sum() + a / 2 * (energy[0] - energy[-1]))
    model.subject_to(p[1:] == ((1 + a - a * q**2) * p - a * q)[:-1] + a * u, name="p_step")
    model.subject_to(q[1:] == (q + a * p)[:-1], name="q_step")
    return model


def dtoc5(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    u, y = model.variables(size - 1, name="u"), model.variables(size, name="y")
    model.fix(y[0], 1.0)
    h = 1 / size
    model.minimize(h * (u**2 + y[:-1] ** 2).sum())
    model.subject_to(y[1:] == y[:-1] - h * u + h * y[:-1] ** 2, name="step")
    return model
