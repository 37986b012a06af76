"""TAO's Hessian callback as the Lagrangian's. It gets the multipliers as TAO's dual variables."""

from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao.callbacks import callback_of
from ptr.interfaces.tao.constraints import Constraints
from ptr.runtime.conversion import Reader, is_stored
from ptr.runtime.matrices import Scaled
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import comm_of, scramble

_WEIGHTLESS = 2.0**-100  # stands in for sigma = 0, as TAO's objective always has the weight 1
_SAME = 1e-10  # relative: two assemblies of one matrix differ by rounding at most


class Hessian(Owner):
    """Every call is collective.

    Attributes:
        matrix: The program's, which is empty if it has none.
    """

    def __init__(self, tao: PETSc.TAO, x: PETSc.Vec, constraints: Constraints) -> None:
        self.matrix, self._source = map(self.keep, tao.getHessian()[:2])
        self._fill = callback_of(tao, "hessian") or tao.computeHessian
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
        with together(comm_of(x)):
            self._fill(x, self.matrix, self._source or self.matrix)
        return self._reader.read(self.matrix) if is_stored(self.matrix) else self.matrix

    def _hessian(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec, _: PETSc.Mat) -> PETSc.Mat:
        sigma = sigma or _WEIGHTLESS
        self._factor.set(sigma)  # on a copy, as many programs fill a constant Hessian only once
        return self._scaled.of(self._call(x, y, 1 / sigma), self._factor, None)

    def reads_multipliers(self, x: PETSc.Vec) -> bool:
        """Whether the dual variables change it at this point, which was the last evaluated."""
        with Owner() as owner:
            y = owner.new_vector(self._constraints.parts["constraint_vector"])
            v, *images = (owner.new_vector(x) for _ in range(3))
            scramble(v)
            scramble(y)
            for multipliers, image in zip((y, None), images, strict=True):
                self._call(x, multipliers).mult(v, image)
            images[0].axpy(-1.0, images[1])
            return bool(images[0].norm() > _SAME * images[1].norm())
