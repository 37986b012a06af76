"""CUTEst's GENHS28, a quadratic programme. The size is the number of variables."""

from mpi4py import MPI

from ptr.modelling import Model


def genhs28(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    x = model.variables(size, start=1.0, name="x")
    model.start(x[0], -4.0)
    model.minimize(((x[:-1] + x[1:]) ** 2).sum())
    model.subject_to(x[:-2] + 2 * x[1:-1] + 3 * x[2:] == 1, name="window")
    return model
