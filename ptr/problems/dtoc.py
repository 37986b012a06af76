"""Discrete-time optimal control problems from CUTEst. The size is the number of time stages."""

import numpy as np
from mpi4py import MPI

from ptr.modelling import Model, exp, sin


def dtoc1nd(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """With two controls and four states."""
    model = Model(comm)
    u, y = model.variables((size - 1, 2), name="u"), model.variables((size, 4), name="y")
    model.fix(y[0], 0.0)
    model.minimize(((u + 0.5) ** 4).sum() + ((y + 0.25) ** 4).sum())
    j, i = np.indices((2, 4)) + 1
    drift = 0.5 * np.eye(4) + 0.25 * (np.eye(4, k=-1) - np.eye(4, k=1))
    bilinear = (u[:, :, None] * y[:-1, None] * ((i + j) / 6)).sum((1, 2))
    model.subject_to(y[1:] == y[:-1] @ drift + u @ ((i - j) / 6) + bilinear[:, None], name="step")
    return model


def dtoc2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """With two controls and four states."""
    model = Model(comm)
    u, y = model.variables((size - 1, 2), name="u"), model.variables((size, 4), name="y")
    model.fix(y[0], np.arange(1, 5) / 8)
    energy = (y**2).sum(1)
    model.minimize((energy[:-1] * (sin((u**2).sum(1) / 2) ** 2 + 1)).sum() + energy[-1])
    j, i = np.indices((2, 4)) + 1
    model.subject_to(y[1:] == sin(y[:-1]) + sin(u) @ ((i + j) / 8), name="step")
    return model


def dtoc3(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    u = model.variables(size - 1, name="u")
    p, q = model.variables(size, name="p"), model.variables(size, name="q")
    model.fix(p[0], 15.0)
    model.fix(q[0], 5.0)
    h = 1 / size
    model.minimize(h / 2 * (2 * p[1:] ** 2 + q[1:] ** 2 + 6 * u**2).sum())
    model.subject_to(p[1:] == (p + h * q)[:-1], name="p_step")
    model.subject_to(q[1:] == (q - h * p)[:-1] + h * u, name="q_step")
    return model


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


def dtoc6(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    u, y = model.variables(size - 1, name="u"), model.variables(size, name="y")
    model.fix(y[0], 0.0)
    following = y[:-1] + exp(u)
    model.minimize((following**2 + u**2).sum() / 2)
    model.subject_to(y[1:] == following, name="step")
    return model
