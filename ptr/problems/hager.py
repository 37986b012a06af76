"""Hager's control of x' = x/2 + u, from CUTEst. The size is the number of time steps."""

from mpi4py import MPI

from ptr.modelling import Model
from ptr.modelling.language.expressions import Expression


def hager2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    old, new, u = _midpoint_rule(model, size)
    model.minimize(((old**2 + old * new + new**2) / 6 + u**2 / 4).sum() / size)
    return model


def hager3(size: int, comm: MPI.Intracomm | None = None) -> Model:
    model = Model(comm)
    old, new, u = _midpoint_rule(model, size)
    state_cost = 0.625 * (old**2 + old * new + new**2) + (old + new) * u
    model.minimize((state_cost / 8 + u**2 / 4).sum() / size)
    return model


def _midpoint_rule(model: Model, size: int) -> tuple[Expression, Expression, Expression]:
    """States the dynamics. Returns the state before and after each step, and its control."""
    x, u = model.variables(size + 1, name="x"), model.variables(size, name="u")
    model.fix(x[0], 1.0)
    model.subject_to((size - 0.25) * x[1:] == (size + 0.25) * x[:-1] + u, name="step")
    return x[:-1], x[1:], u
