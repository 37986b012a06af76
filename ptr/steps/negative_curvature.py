"""Looking for a way down from a stationary point."""

import math

from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import scramble
from ptr.steps.steihaug import Steihaug, Stop, Subproblem, Subspace

_ITERATIONS = 100


def negative_curvature(
    nlp: Nlp, product: Product, space: Subspace, noise: float, direction: PETSc.Vec
) -> float:
    """Finds a unit direction in the subspace, and returns its curvature, or zero if none is found.

    CG from a scrambled right-hand side meets the negative curvature that a symmetric gradient
    hides (Royer, O'Neill and Wright). `noise` is the relative error of the products.
    """
    with Owner() as owner:
        cg, image = owner.keep(Steihaug(nlp)), owner.new_vector(nlp.variables)
        scramble(cg.residual, seed=1)
        product(cg.residual, image)
        margin = noise * image.norm() / cg.residual.norm()
        if not 0 < margin < math.inf:
            return 0.0

        def shifted(v: PETSc.Vec, out: PETSc.Vec) -> None:
            product(v, out)
            out.axpy(margin, v)

        direction.zeroEntries()
        model = Subproblem(shifted, space, 1e-5, min(2 * nlp.n, _ITERATIONS))
        steps = nlp.run.counts["cg"]
        stop = cg.solve(model, 1e50, direction)
        nlp.run.counts["cg"] = steps  # the count is of the work that computes steps
        if stop is not Stop.NEGATIVE_CURVATURE:
            return 0.0
        direction.axpby(1 / cg.direction.norm(), 0.0, cg.direction)
        product(direction, image)
        return float(direction.dot(image))
