"""Making the Hessian that an option names."""

from petsc4py import PETSc

from ptr.hessians.base import Evaluated, Hessian
from ptr.hessians.dense import DenseSecant
from ptr.hessians.differences import Differences
from ptr.hessians.limited import LimitedMemory
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.model.sizes import TypicalSizes
from ptr.runtime.archive import Archive
from ptr.runtime.errors import InputError


class _Elements(Evaluated):
    def __init__(self, nlp: StandardForm, user: Evaluator, kind: str) -> None:
        from ptr.hessians.partitioned import partitioned  # loads the modelling layer

        super().__init__(nlp, self._assemble)
        self._user, self._elements = user, self.keep(partitioned(user.problem, kind))

    def _assemble(self, point: Point, sigma: float, y: PETSc.Vec) -> PETSc.Mat:
        matrix = self._user.problem.hessian_matrix
        self._user.call("derivatives", self._elements.hessian, point.x, sigma, y, matrix)
        return matrix

    def persist(self, archive: Archive) -> None:
        if archive.loading:
            elements = self._elements
            restore = elements.restore if archive.version > 1 else elements.restore_version_1
            restore(lambda name, out: archive.vector(f"elements.{name}", out))
            return
        for name, vector in self._elements.vectors().items():
            archive.vector(f"elements.{name}", vector)


def make_hessian(
    kind: str,
    nlp: StandardForm,
    user: Evaluator,
    sizes: TypicalSizes | None = None,
    *,
    damped: bool = True,
    eliminated: bool = False,
) -> Hessian:
    """Collective. `damped` is a setting of `Secant`, and `eliminated` one of the method."""
    if kind == "lbfgs":
        return LimitedMemory(nlp, damped=damped)
    if kind in ("bfgs", "sr1"):
        return DenseSecant(nlp, symmetric_rank_one=kind == "sr1", damped=damped)
    if kind.startswith("partitioned-"):
        return _Elements(nlp, user, kind.removeprefix("partitioned-"))
    if kind == "exact" and not user.exact:
        raise InputError("the problem has no Hessian: use 'lbfgs' or 'differences', not 'exact'")
    if kind == "exact":
        return Evaluated(nlp, user.eliminated_hessian if eliminated else user.exact_hessian)
    differences = Differences(user, sizes)
    hessian = Evaluated(nlp, differences)
    hessian.keep(differences)
    return hessian
