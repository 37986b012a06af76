"""Symmetric eigenproblems from CUTEst: minimise |DQ - QA|² for diagonal D and orthogonal Q."""

import numpy as np
from mpi4py import MPI

from ptr.modelling import Model
from ptr.modelling.language.expressions import Expression
from ptr.runtime import memory


def eigena2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """A is diag(1, ..., size)."""
    model = Model(comm)
    d, q = _eigenpairs(model, size)
    model.minimize((((d[:, None] - (model.index(size) + 1)) * q) ** 2).sum())
    return model


def eigenc2(size: int, comm: MPI.Intracomm | None = None) -> Model:
    """A is Wilkinson's matrix: size, ..., -size on the diagonal, and ones beside it."""
    model = Model(comm)
    d, q = _eigenpairs(model, 2 * size + 1)
    shifted = (d[:, None] - (size - model.index(len(d)))) * q
    inner = shifted[:, 1:-1] - q[:, :-2] - q[:, 2:]
    ends = shifted[:, [0, -1]] - q[:, [1, -2]]
    model.minimize((inner**2).sum() + (ends**2).sum())
    return model


def _eigenpairs(model: Model, order: int) -> tuple[Expression, Expression]:
    """D's diagonal and an orthogonal Q. Both matrices start as the identity."""
    d, q = model.variables(order, start=1.0, name="d"), model.variables((order, order), name="q")
    memory.require_share(model.comm, q.size)  # before the indices take as much
    model.start(q[np.diag_indices(order)], 1.0)
    i, j = np.triu_indices(order)
    model.subject_to((q[:, i] * q[:, j]).sum(0) == (i == j), name="orthogonal")
    return d, q
