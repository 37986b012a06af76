"""Distributed control of -Δy + y³ = u. The size is the number of grid points along an edge."""

from mpi4py import MPI

from ptr.modelling import Model, exp
from ptr.problems.cube import INTERIOR, field, stencil


def control3d(
    size: int,
    comm: MPI.Intracomm | None = None,
    lower: float | None = None,
    upper: float | None = None,
) -> Model:
    model = Model(comm)
    y = field(model, size, "y", state=True)
    u = model.variables(y[INTERIOR].shape, lower=lower, upper=upper, name="u")
    h = 1 / (size - 1)
    i, j, k = model.index(y.shape)
    target = 3 * exp(-20 * ((h * i - 0.3) ** 2 + (h * j - 0.4) ** 2 + (h * k - 0.6) ** 2))
    model.minimize(h**3 / 2 * ((y - target)[INTERIOR] ** 2 + 1e-4 * u**2).sum())
    model.subject_to(stencil(y) + h**2 * (y[INTERIOR] ** 3 - u) == 0, name="pde")
    return model


def control3db(size: int, comm: MPI.Intracomm | None = None) -> Model:
    return control3d(size, comm, lower=0.0, upper=80.0)
