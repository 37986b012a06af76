"""Starting an interior method from an earlier solution."""

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.iterate import Iterate
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.resources import Owner
from ptr.steps.primal_dual.multipliers import BoundMultipliers

_ACTIVE = 1e-4  # a bound this near was active in the earlier solution
_PUSH_PER_ERROR, _LARGEST_PUSH = 0.1, 1e-2  # the largest is a cold start's
_MU_PER_SQUARED_PUSH, _LEAST_MU = 10, 1e-9  # s and z are both about as large as the push


def recentre(current: Iterate, barrier: BarrierProblem, z: BoundMultipliers) -> float:
    """Backs away from the bounds in proportion to the KKT error, and returns mu. Collective."""
    point = current.point.inner
    with Owner() as owner:
        work = owner.new_vector(point.x)
        barrier.lagrangian_gradient(point, current.y, work)
        forces = np.maximum(barrier.changes(work), 0) * (barrier.distances(point.x) < _ACTIVE)
        barrier.add_forces(forces, 0.0, work)
        error = max(vector.norm(PETSc.NormType.INFINITY) for vector in (work, point.c))
        push = min(_PUSH_PER_ERROR * error, _LARGEST_PUSH)
        work.array[:] = barrier.box.inside(point.x.array_r, push) - point.x.array_r
        if work.norm() > 0 and current.try_step(work):
            current.accept(0.0)
    mu = barrier.run.options.barrier or max(_MU_PER_SQUARED_PUSH * push**2, _LEAST_MU)
    z.start_warm(forces, current.point, mu)
    return mu
