"""A SNES's equation F(y, u) = b, evaluated as the SNES's own Newton method would."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.control.coupling import update_ghosts
from ptr.interfaces.control.snes_settings import (
    refuse_bounds,
    refuse_other_equations,
    without_shortcuts,
)
from ptr.model import checks
from ptr.model.problem import Bound
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.vectors import anywhere, comm_of, scramble

_STEP = 1e-5  # relative; of the differences that test the Jacobian
_NOISE_MARGIN = 100  # times the gap between the two one-sided differences, which a kink opens
_WRONG = 1e-3  # of the product: a Jacobian that errs by less hardly moves the optimum
_DIFFERENCED = 1e-6  # of a rough product: what a Jacobian from -snes_fd may err by
_UNCHANGED = 1e-10  # relative: two values of the objective that differ by rounding alone


class Equation(Owner):
    """It works at the present values of the state and the control. Every call is collective.

    Attributes:
        rows: A vector like the residual.
        jacobian, ksp: The SNES's.
        notes: What the user should know about the translation.
    """

    def __init__(self, snes: PETSc.SNES, y: PETSc.Vec, u: PETSc.Vec, rhs: Bound) -> None:
        self._snes, self._point = snes, (y, u)
        self._team = self.keep(Team(comm_of(y)))
        self.notes: list[str] = []
        with self._team.together():
            refuse_other_equations(snes)
        if y != self.keep(snes.getSolution()):  # multigrid restricts it to its coarse levels
            snes.setSolution(y)
        snes.setUp()
        refuse_bounds(snes)
        self.rows = self.new_vector(self.keep(snes.getFunction()[0]))
        self.jacobian, self._source = map(self.keep, snes.getJacobian()[:2])
        if not self.jacobian or self.jacobian.getType() == "mffd":
            raise InputError(
                "the adjoint needs the transpose of the SNES's Jacobian, which differences of its"
                " residual cannot give: set a Jacobian, without -snes_mf or -snes_mf_operator"
            )
        self.ksp = self.keep(snes.getKSP())
        with self._team.together():
            self._read_right_side(rhs)
        self._seen = [self.new_vector(vector) for vector in self._point]
        self._seen[0].set(np.nan)
        self._loan = ExitStack()
        self._loan.enter_context(without_shortcuts(snes))

    def destroy(self) -> None:
        self.__dict__.pop("_loan", ExitStack()).close()
        super().destroy()

    def _read_right_side(self, rhs: Bound) -> None:
        """`SNESComputeFunction` subtracts the b of the last solve, which no call can remove."""
        self._last, self._rhs = self.keep(self._snes.getRhs()), rhs
        if rhs is not None:
            checks.read_entries("`rhs`", rhs, self.rows)
        elif self._last:
            self.notes.append("the PDE is F(y, u) = b, with the b of the SNES's last solve")
        elif not self._snes.getConvergedReason():
            self.notes.append(
                "the PDE is F(y, u) = 0: if the code calls snes.solve(b, y), give that b as `rhs`"
            )

    def residual(self, out: PETSc.Vec) -> None:
        self._snes.computeFunction(self._point[0], out)
        for vector, seen in zip(self._point, self._seen, strict=True):
            vector.copy(seen)
        if self._rhs is not None:  # it is read each time, since it may be the control
            last = self._last.array_r if self._last else 0.0
            out.array[:] += last - checks.read_entries("`rhs`", self._rhs, out)

    def differentiate(self) -> None:
        """A SNES promises its Jacobian's callback that the residual's has seen the point."""
        pairs = zip(self._point, self._seen, strict=True)
        moved = [not np.array_equal(vector.array_r, seen.array_r) for vector, seen in pairs]
        if anywhere(comm_of(self.rows), any(moved)):
            self._team.guarded(self.residual)(self.rows)
        self._snes.computeJacobian(self._point[0], self.jacobian, self._source)
        self.ksp.setOperators(self.jacobian, self._source)

    def refuse_free_modes(self, objective: Callable[[], float]) -> None:
        """The KSP keeps y from moving in the Jacobian's null space, and the PDE alone does not."""
        y = self._point[0]
        if not (modes := self.keep(self.jacobian.getNullSpace())):
            return
        with Owner() as owner:
            mode, rest = owner.new_vector(y), owner.new_vector(y)
            scramble(mode)
            modes.remove(mode.copy(rest))
            mode.axpy(-1.0, rest)
            mode.scale((1 + y.norm()) / mode.norm())
            before, after = (self._beside(mode, step, objective) for step in (0.0, 1.0))
        if not abs(after - before) <= _UNCHANGED * abs(before):
            raise InputError(
                "the Jacobian has a null space (MatSetNullSpace) in which the objective changes, so"
                " the PDE does not determine it: fix a value of y in the residual instead"
            )

    def _beside(self, direction: PETSc.Vec, step: float, function: Callable[[], Any]) -> Any:
        """Calls it with the state moved, and moves the state back."""
        y = self._point[0]
        values = y.array_r.copy()
        try:
            y.axpy(step, direction)
            update_ghosts(y)
            return self._team.guarded(function)()
        finally:
            y.array[:] = values
            update_ghosts(y)

    def refuse_wrong_jacobian(self) -> None:
        """Newton's method converges with an approximate Jacobian, but the adjoint is then wrong.

        The test is along y itself, which is smooth, so that a Laplacian hides no other term.
        """
        y = self._point[0]
        with Owner() as owner:
            along, rough = y.copy(owner.new_vector(y)), owner.new_vector(y)
            behind, here, ahead, product = (owner.new_vector(self.rows) for _ in range(4))
            for step, out in ((-_STEP, behind), (_STEP, ahead), (0.0, here)):
                self._beside(along, step, partial(self.residual, out))
            self._team.guarded(self.differentiate)()
            self.jacobian.assemble()
            scramble(rough)
            rough.pointwiseMult(rough, along)
            self._team.guarded(self.jacobian.mult)(rough, product)
            allowed = _DIFFERENCED * product.norm()
            self._team.guarded(self.jacobian.mult)(along, product)
            size = product.norm()
            product.maxpy([-0.5 / _STEP, 0.5 / _STEP], [ahead, behind])
            ahead.maxpy([-2.0, 1.0], [here, behind])
            allowed += _WRONG * size + _NOISE_MARGIN * ahead.norm() / _STEP
            error = product.norm()
        if error > allowed:
            raise InputError(
                f"the SNES's Jacobian is not its residual's: a product of size {size:.3g} errs by"
                f" {error:.3g}. The optimum needs the exact one, so give an approximation, such as"
                " Picard's, only as the second matrix of setJacobian"
            )
