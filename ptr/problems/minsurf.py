"""The minimum surface over the unit square (Sartenaer, section 5), scaled to be an area.

The boundary is that of CUTEst's LMINSURF. It lies in a plane, so the least area is 9 at every
size. The size is the number of grid points along an edge.
"""

from mpi4py import MPI

from ptr.modelling import Model, sqrt


def minsurf(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    x = model.variables((size, size), name="x")
    h = 1 / (size - 1)
    i, j = model.index(x.shape)
    plane = 1 + 8 * h * i + 4 * h * j
    for end in (0, -1):
        model.fix(x[end], plane[end])
        model.fix(x[:, end], plane[:, end])
    falling, rising = x[:-1, :-1] - x[1:, 1:], x[:-1, 1:] - x[1:, :-1]
    model.minimize(h**2 * sqrt(1 + (falling**2 + rising**2) / (2 * h**2)).sum())
    return model
