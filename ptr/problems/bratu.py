"""CUTEst's BRATU3D. The size is the number of grid points along an edge."""

from mpi4py import MPI

from ptr.modelling import Model, exp
from ptr.problems.grids import INTERIOR, clamp, laplace


def bratu3d(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    y = model.variables((size,) * 3, name="y")
    clamp(model, y)
    h = 1 / (size - 1)
    model.subject_to(laplace(y) == 6.80812 * h**2 * exp(y[INTERIOR]), name="bratu")
    return model
