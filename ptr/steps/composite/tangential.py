"""The tangential (horizontal) step: Lalee, Nocedal and Plantenga, section 4.2."""

from dataclasses import replace

from petsc4py import PETSc

from ptr.linalg.backends.base import Backend, Breakdown
from ptr.linalg.backends.basis import Basis
from ptr.model.nlp import Nlp
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.steps.steihaug import Steihaug, Stop, Subproblem


class TangentialStep(Owner):
    """Steihaug's iteration in the null space: the back end's own, or that of a basis.

    Attributes:
        steady: Whether the last step was accepted and left the radius alone. Only then is the
            unscaled iteration tried.
    """

    def __init__(self, nlp: Nlp, backend: Backend, cg: Steihaug) -> None:
        self._run, self._backend, self._cg = nlp.run, backend, cg
        self.basis: Basis | None = None
        self.steady = self._usable = False
        if nlp.run.options.null_space != "backend" and 0 < nlp.m < nlp.n:
            if not is_assembled(nlp.jacobian):
                raise InputError("a null-space basis needs an assembled Jacobian: use method 'sqp'")
            self.basis = self.keep(Basis(nlp, iterative=False))
            self.basis.projection = backend
            self._gradient = self.new_vector(nlp.variables)

    def prepare(self, jacobian: PETSc.Mat) -> None:
        """The per-point part."""
        if self.basis is not None:
            self._usable = True
            try:
                self.basis.prepare(jacobian)
            except Breakdown as reason:
                self._give_up(reason)

    def _give_up(self, reason: Breakdown) -> None:
        assert self.basis is not None
        self._run.note(f"a projection stood in for the basis: {reason}")
        self.basis.distrust()
        self._usable = False

    def compute(self, model: Subproblem, radius: float, step: PETSc.Vec) -> Stop:
        """The per-radius part. The model's gradient is in `Steihaug.residual`."""
        if self.basis is not None and self._usable:
            self._cg.residual.copy(self._gradient)
            try:
                return self._on_basis(self.basis, replace(model, space=self.basis), radius, step)
            except Breakdown as reason:
                self._give_up(reason)
                self._gradient.copy(self._cg.residual)
        step.zeroEntries()
        return self._cg.solve(model, radius, step)

    def _on_basis(self, basis: Basis, model: Subproblem, radius: float, step: PETSc.Vec) -> Stop:
        if self.steady and self._run.options.null_space == "unscaled":
            basis.orthogonal = False
            step.zeroEntries()
            # Its iterates need not grow in length, so it counts only if it stays inside.
            if self._cg.solve(replace(model, patience=2), radius, step) is Stop.SOLVED:
                return Stop.SOLVED
            self._gradient.copy(self._cg.residual)
        basis.orthogonal = True  # Algorithm 4.1
        step.zeroEntries()
        return self._cg.solve(model, radius, step)
