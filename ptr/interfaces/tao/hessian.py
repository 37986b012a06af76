"""TAO's Hessian callback as the Lagrangian's. It gets the multipliers as TAO's dual variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.tao.constraints import Constraints
from ptr.interfaces.tao.terms import Terms
from ptr.model.nlp import Box
from ptr.runtime.conversion import Reader, is_stored
from ptr.runtime.matrices import Scaled
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import scramble

_WEIGHTLESS = 2.0**-100  # stands in for sigma = 0, as TAO's objective always has the weight 1
_NUDGE = 1e-8  # relative, as in a difference, so that the point stays in the functions' domain
_SAME = 1e-10  # relative: two assemblies of one matrix differ by rounding at most


class Hessian(Owner):
    """Every call is collective.

    Attributes:
        matrix: The program's, which is empty if it has none.
    """

    def __init__(self, terms: Terms, x: PETSc.Vec, constraints: Constraints) -> None:
        self.matrix, self._source, self._fill = terms.hessian()
        self._constraints, self._reader = constraints, self.keep(Reader())
        self._factor = self.new_vector(x)
        self._scaled = self.keep(Scaled(x, x))

    @property
    def parts(self) -> dict[str, Any]:
        """Keywords of `Problem`."""
        return {"hessian": self._hessian, "hessian_matrix": self.matrix}

    def _call(self, x: PETSc.Vec, y: PETSc.Vec | None, weight: float = 1.0) -> PETSc.Mat:
        self._constraints.visit(x)
        self._constraints.store_multipliers(y, weight)
        with self._constraints.team.together():
            self._fill(x, self.matrix, self._source or self.matrix)
        return self._reader.read(self.matrix) if is_stored(self.matrix) else self.matrix

    def _hessian(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        sigma = sigma or _WEIGHTLESS
        self._factor.set(sigma)  # on a copy, as many programs fill a constant Hessian only once
        return self._scaled.of(self._call(x, y, 1 / sigma), self._factor, None)

    def reads_multipliers(
        self, start: PETSc.Vec, bounds: Box, objective: Callable[[PETSc.Vec], float]
    ) -> bool:
        """Whether the dual variables change it, beside the start: there, zeros hide curvature."""
        parts, guarded = self._constraints.parts, self._constraints.team.guarded
        with Owner() as owner:
            y = owner.new_vector(parts["constraint_vector"])
            x, v, *images = (owner.new_vector(start) for _ in range(4))
            scramble(v)
            values = bounds.clip(start.array_r)
            x.array[:] = bounds.clip(values + _NUDGE * np.where(values, values, 1.0) * v.array_r)
            guarded(objective)(x)  # the Hessian's callback may use what the others leave
            parts["constraints"](x, y)
            scramble(y)
            for multipliers, image in zip((y, None), images, strict=True):
                self._call(x, multipliers, 1 / _WEIGHTLESS).mult(v, image)
            images[0].axpy(-1.0, images[1])
            return bool(images[0].norm() > _SAME * images[1].norm())
