"""Looking for a way down from a stationary point."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, scramble
from ptr.steps.steihaug import Steihaug, Stop, Subproblem, Subspace

ITERATIONS = 100  # enough to meet any eigenvalue that is not small beside the largest
_TOLERANCE = 1e-5  # CG that gets this far without meeting negative curvature has none to meet
_NO_RADIUS = 1e50


@dataclass(frozen=True)
class Coordinates:
    """The subspace of the variables in a mask."""

    mask: Array

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
        residual.array[:] *= self.mask
        return residual

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        """The other variables stay at zero."""


def negative_curvature(
    nlp: Nlp,
    product: Product,
    space: Subspace,
    noise: float,
    direction: PETSc.Vec,
    most: int = ITERATIONS,
) -> float:
    """Finds a unit direction in the subspace, and returns its curvature, or zero if none is found.

    CG from a scrambled right-hand side meets the negative curvature that a symmetric gradient
    hides (Royer, O'Neill and Wright). `noise` is the relative error of the products.
    """
    with Owner() as owner:
        cg = owner.keep(Steihaug(nlp, "curvature cg"))
        probe, image = owner.new_vector(nlp.variables), owner.new_vector(nlp.variables)
        scramble(probe, seed=1)
        product(probe, image)
        margin = noise * image.norm() / probe.norm()
        if not 0 < margin < math.inf:
            return 0.0

        def shifted(v: PETSc.Vec, out: PETSc.Vec) -> None:
            product(v, out)
            out.axpy(margin, v)

        direction.zeroEntries()
        model = Subproblem(shifted, space, _TOLERANCE, min(2 * nlp.n, most))
        if cg.solve(model, probe, _NO_RADIUS, direction) is not Stop.NEGATIVE_CURVATURE:
            return 0.0
        direction.axpby(1 / cg.direction.norm(), 0.0, cg.direction)
        product(direction, image)
        return float(direction.dot(image))
