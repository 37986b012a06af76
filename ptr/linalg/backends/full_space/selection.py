"""Whether to iterate on a KKT matrix, by an estimate of what its factorisation would cost."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.full_space.entries import Entries
from ptr.linalg.backends.full_space.factors import FullSpace
from ptr.linalg.backends.full_space.pairing import pair
from ptr.linalg.backends.full_space.preconditioner import Preconditioner
from ptr.linalg.backends.krylov import is_kkt_solver_given
from ptr.linalg.growth import Growth
from ptr.model.nlp import Nlp
from ptr.runtime.run import Run
from ptr.runtime.sparsity import stored_values

# A factorisation and its solves, in Krylov iterations: MUMPS's cost for each unknown, and the
# cube of the largest front that takes as long as an iteration does for one unknown.
_OVERHEAD, _FRONT_WORK = 80, 100
_PAIRED = 0.5  # of the equations: with fewer states than these, the problem is no PDE


def may_iterate(run: Run, n: int, m: int) -> bool:
    """Whether the options and the problem's size leave it to the sparsity."""
    if run.options.kkt != "auto":
        return run.options.kkt == "full-space"
    sizes = run.thresholds
    least = sizes.direct_kkt if run.has("mumps") else sizes.general_kkt
    return n + m > least and m <= n and not is_kkt_solver_given(run)


def full_space(nlp: Nlp, jacobian: PETSc.Mat, graph: Growth) -> FullSpace | None:
    """The Krylov method, if the problem is one that it suits. Collective."""
    run, forced = nlp.run, nlp.run.options.kkt == "full-space"
    if not (forced or graph.is_grid):
        return None
    entries = Entries(jacobian)
    pairing = pair(nlp, entries, stored_values(jacobian))
    if pairing.count < _PAIRED * pairing.equations and not forced:
        return None
    if pairing.count and nlp.hints.states is None:
        run.note(f"{pairing.count} variables were found to be the states of a PDE")
    worth = _OVERHEAD + graph.separator**3 / (_FRONT_WORK * (nlp.n + nlp.m))
    alternative = run.has("mumps") and not forced
    return FullSpace(nlp, Preconditioner(nlp, entries, pairing), worth if alternative else math.inf)
