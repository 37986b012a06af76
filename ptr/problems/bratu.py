"""CUTEst's BRATU3D. The size is the number of grid points along an edge."""

from mpi4py import MPI

from ptr.modelling import Model, exp
from ptr.problems.cube import INTERIOR, field, stencil


def bratu3d(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    y = field(model, size, "y")
    h = 1 / (size - 1)
    model.subject_to(stencil(y) == 6.80812 * h**2 * exp(y[INTERIOR]), name="bratu")
    return model
