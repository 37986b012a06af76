"""The tangential (horizontal) step: Lalee, Nocedal and Plantenga, section 4.2."""

from dataclasses import replace

from petsc4py import PETSc

from ptr.linalg.backends.base import Backend, Breakdown
from ptr.linalg.backends.basis import Basis
from ptr.linalg.selection import null_space_basis
from ptr.model.nlp import Nlp
from ptr.runtime.conversion import WholeRows
from ptr.runtime.resources import Owner
from ptr.steps.steihaug import Steihaug, Stop, Subproblem

_UNSCALED_PATIENCE = 2  # its residuals are erratic, so the paper wants two small ones in a row


class TangentialStep(Owner):
    """Steihaug's iteration in the null space: the subproblem's own, or that of `basis`."""

    def __init__(self, nlp: Nlp, backend: Backend, cg: Steihaug) -> None:
        self._run, self._cg, self._usable = nlp.run, cg, False
        self.basis = null_space_basis(nlp, backend)
        if self.basis is not None:
            self.keep(self.basis)
            self._whole = self.keep(WholeRows())
            self._gradient = self.new_vector(nlp.variables)

    def prepare(self, jacobian: PETSc.Mat) -> None:
        """The per-point part."""
        if self.basis is not None:
            self._usable = True
            try:
                self.basis.prepare(self._whole.of(jacobian))
            except Breakdown as reason:
                self._give_up(self.basis, reason)

    def _give_up(self, basis: Basis, reason: Breakdown) -> None:
        self._run.note(f"a projection stood in for the basis: {reason}")
        basis.distrust()
        self._usable = False

    def compute(
        self, model: Subproblem, gradient: PETSc.Vec, radius: float, step: PETSc.Vec, steady: bool
    ) -> Stop:
        """The per-radius part, which uses up the model's gradient.

        `steady` says that the last step was accepted and left the radius alone. Only then is the
        unscaled iteration tried.
        """
        if self.basis is not None and self._usable:
            try:
                if steady and self._run.options.null_space == "unscaled":
                    unscaled = replace(model, space=self.basis, patience=_UNSCALED_PATIENCE)
                    # Its iterates need not grow in length, so it counts only if it stays inside.
                    if self._attempt(unscaled, gradient, radius, step) is Stop.SOLVED:
                        return Stop.SOLVED
                scaled = replace(model, space=self.basis.orthogonal())  # Algorithm 4.1
                return self._attempt(scaled, gradient, radius, step)
            except Breakdown as reason:
                self._give_up(self.basis, reason)
        step.zeroEntries()
        return self._cg.solve(model, gradient, radius, step)

    def _attempt(
        self, model: Subproblem, gradient: PETSc.Vec, radius: float, step: PETSc.Vec
    ) -> Stop:
        gradient.copy(self._gradient)
        step.zeroEntries()
        return self._cg.solve(model, self._gradient, radius, step)
