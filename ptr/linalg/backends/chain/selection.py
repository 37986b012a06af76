"""Whether a KKT matrix is a chain, by an estimate of what its factorisation would cost."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.chain.elimination import is_readable
from ptr.linalg.backends.chain.factors import ChainFactors
from ptr.linalg.backends.chain.gathered import GatheredFactors, Gathering
from ptr.linalg.backends.chain.structure import Stages
from ptr.linalg.backends.factors import Factors
from ptr.linalg.backends.krylov import is_kkt_solver_given
from ptr.linalg.growth import Growth
from ptr.runtime.run import Run
from ptr.runtime.vectors import maxima

# PETSc's LDL' takes about front^2 operations an unknown. MUMPS takes as long as a front of 70 needs
# before it does any, gains nothing from more ranks on a chain, and then works in fast dense blocks.
_EVEN_FRONT = 70
_WIDEST_FRONT = 500  # 100 states a stage on a rank with two neighbours; beyond it, memory runs out
_MOST_SEPARATORS = 700  # on one rank: three for each state at each end, and the border
_NEIGHBOURS = 3  # one on each side, and the other end of a periodic condition
_LARGEST_GATHERED = 5_000_000  # unknowns, which take about 2 GB on the first rank


def may_be_chain(run: Run, n: int, m: int) -> bool:
    """Whether the options and the problem's size leave it to the sparsity."""
    small = n + m <= run.thresholds.general_kkt
    if run.options.kkt == "auto" and (small or is_kkt_solver_given(run)):
        return False
    return run.options.kkt in ("auto", "chain") and m <= n and is_readable()


def chain_factors(
    run: Run, hessian: PETSc.Mat | None, jacobian: PETSc.Mat, graph: Growth | None = None
) -> Factors | None:
    """Factors that go stage by stage, if they are the cheapest. Collective.

    With a `graph`, the Krylov method is a rival as MUMPS is.
    """
    (m, n), ranks = jacobian.getSize(), run.comm.size
    rival = (graph is not None or run.has("mumps")) and run.options.kkt == "auto"
    widest = [min(_EVEN_FRONT * math.sqrt(k), _WIDEST_FRONT) for k in (ranks, 1)]
    shared, alone = widest if rival else (_WIDEST_FRONT, _WIDEST_FRONT)
    least = graph.least_front if graph else 0.0
    if not may_be_chain(run, n, m) or least > shared:
        return None
    stages = Stages(hessian, jacobian)
    separators, neighbours = stages.interface()
    # The coarse system is a chain only if the ranks form one. Otherwise it may fill in.
    most = _MOST_SEPARATORS if neighbours <= _NEIGHBOURS else 2 * _MOST_SEPARATORS // ranks
    if stages.is_complete and separators <= most and (found := _if_narrow(run, stages, shared)):
        return found
    if ranks == 1 or n + m > _LARGEST_GATHERED or least > alone:
        return None
    gathering = Gathering(hessian, jacobian)
    if found := _if_narrow(run, Stages(gathering.hessian, gathering.jacobian), alone):
        return GatheredFactors(gathering, found)
    gathering.destroy()
    return None


def _if_narrow(run: Run, stages: Stages, widest: float) -> ChainFactors | None:
    key, work = stages.order()
    front = math.sqrt(maxima(run.comm, [work])[0])
    return ChainFactors(run, stages, key) if front <= widest else None
