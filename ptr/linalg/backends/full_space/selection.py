"""Whether to iterate on a KKT matrix, by an estimate of what its factorisation would cost."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.full_space.factors import FullSpace
from ptr.linalg.backends.full_space.pairing import Pairing, pair
from ptr.linalg.backends.full_space.preconditioner import Preconditioner
from ptr.linalg.backends.krylov import is_kkt_solver_given
from ptr.linalg.growth import Growth
from ptr.model.nlp import Nlp
from ptr.runtime.entries import Entries
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import column_lengths, stored_values
from ptr.runtime.vectors import Array, comm_of, gather_maxima, sums

# A factorisation and its solves, in Krylov iterations: MUMPS's cost for each unknown, and the
# cube of the largest front that takes as long as an iteration does for one unknown.
_OVERHEAD, _FRONT_WORK = 80, 100
_MANY = 0.1  # of the states: the Krylov method takes fewer coefficients one by one
_PAIRED = 0.5  # of the equations: with fewer states than these, the problem is no PDE


def may_iterate(run: Run, n: int, m: int) -> bool:
    """Whether the options and the problem's size leave it to the sparsity."""
    if run.options.kkt != "auto":
        return run.options.kkt == "full-space"
    sizes = run.thresholds
    least = sizes.direct_kkt if run.has("mumps") else sizes.discrete_problem
    return n + m > least and m <= n and not is_kkt_solver_given(run)


def has_coefficients(hessian: PETSc.Mat, jacobian: PETSc.Mat, states: Array) -> bool:
    """Whether many controls multiply the states' derivatives, as a conductivity does. Collective.

    Such a control is in several rows, and shares entries of the Hessian with the states. No
    diagonal stands for its effect, so the preconditioner does not suit it.
    """
    entries, comm = Entries(hessian), comm_of(hessian)
    mixed = np.bincount(entries.rows, entries.extended(states)[entries.columns], len(states)) > 1
    found = np.count_nonzero(mixed & ~states & (column_lengths(jacobian) > 1))
    coefficients, count = sums(comm, [found, np.count_nonzero(states)])
    return bool(coefficients > _MANY * count)


def _states(jacobian: PETSc.Mat, pairing: Pairing) -> Array:
    with Owner() as owner:
        work = owner.keep(jacobian.createVecRight())
        return gather_maxima(work, pairing.columns, np.ones(len(pairing.columns))) > 0


def full_space(
    nlp: Nlp, hessian: PETSc.Mat | None, jacobian: PETSc.Mat, graph: Growth
) -> FullSpace | None:
    """The Krylov method, if the problem is one that it suits. Collective."""
    run, forced = nlp.run, nlp.run.options.kkt == "full-space"
    if not (forced or graph.is_grid):
        return None
    entries = Entries(jacobian)
    pairing = pair(nlp, entries, stored_values(sparse_part(jacobian)))
    if pairing.count < _PAIRED * pairing.equations and not forced:
        return None
    worth = _OVERHEAD + graph.separator**3 / (_FRONT_WORK * (nlp.n + nlp.m))
    alternative = run.has("mumps") and not forced
    if pairing.count and nlp.hints.states is None:
        run.note(f"{pairing.count} variables were found to be the states of a PDE")

    planar = alternative and not graph.is_solid
    if planar and pairing.saddle:
        run.note(
            "the PDE is a saddle-point system in two dimensions, so the KKT matrix is factored"
        )
        return None
    if planar and hessian and has_coefficients(hessian, jacobian, _states(jacobian, pairing)):
        run.note("the controls are coefficients of a PDE in two dimensions, so it is factored")
        return None
    return FullSpace(nlp, Preconditioner(nlp, entries, pairing), worth if alternative else math.inf)
