"""A quadratic model of an augmented Lagrangian, and its minimisation over the free variables."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.backends.penalised import PenaltyPreconditioner
from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Box, Nlp
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, dots, sums
from ptr.steps.more_sorensen import MoreSorensen
from ptr.steps.steihaug import Steihaug, Stop, Subproblem, iteration_limit

_MOST_CG, _SPARE_CG = 5000, 10  # the penalty makes CG slow, and a truncated step still descends


class PenaltyModel(Owner):
    """q(d) = g'd + d'(W + penalty J'AJ)d / 2, where A picks the active rows."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self._rows, self._term, self._image = (
            self.new_vector(template) for template in (nlp.rows, nlp.variables, nlp.variables)
        )

    def set(
        self, gradient: PETSc.Vec, curvature: Curvature, penalty: float, active: Array | None
    ) -> None:
        self.gradient, self.curvature, self.penalty = gradient, curvature, penalty
        self.active, self.jacobian = active, self._nlp.jacobian

    def product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self.curvature.mult(v, out)
        self.jacobian.mult(v, self._rows)
        if self.active is not None:
            self._rows.array[:] *= self.active
        self.jacobian.multTranspose(self._rows, self._term)
        out.axpy(self.penalty, self._term)

    def value(self, d: PETSc.Vec) -> float:
        self.product(d, self._image)
        slope, curvature = dots((d, self.gradient), (d, self._image))
        return float(slope + 0.5 * curvature)


class FreeStep(Owner):
    """By Moré-Sorensen on the augmented form of the Hessian, which avoids J'J, or else by CG."""

    def __init__(self, nlp: Nlp, model: PenaltyModel) -> None:
        self._nlp, self._model = nlp, model
        self._cg, self._preconditioner = (
            self.keep(Steihaug(nlp)),
            self.keep(PenaltyPreconditioner(nlp)),
        )
        self._kkt = self.keep(KktSolver(nlp, essential=nlp.run.options.subproblem == "direct"))
        self._exact = self.keep(MoreSorensen(nlp, self._factor, self._solve))
        self._gradient, self._free_part = (self.new_vector(nlp.variables) for _ in range(2))
        self._part, self._unused = self.new_vector(nlp.variables), self.new_vector(nlp.rows)
        self._free: Array = np.zeros(0)
        self.direct = False

    @property
    def name(self) -> str:
        if self.direct:
            return f"Moré-Sorensen ({self._kkt.describe()})"
        return f"truncated CG ({self._preconditioner.name})"

    def prepare(self) -> None:
        nlp, model, wanted = self._nlp, self._model, self._nlp.run.options.subproblem
        possible = self._kkt.obstacle(model.curvature, model.jacobian) is None
        if wanted == "direct" and not possible:
            raise InputError("direct subproblems need MUMPS and assembled derivatives: use 'cg'")
        affordable = self._kkt.is_cheap or nlp.n + nlp.m <= nlp.run.thresholds.direct_subproblem
        self.direct = wanted == "direct" or (wanted == "auto" and possible and affordable)
        if self.direct:
            self._kkt.load(model.curvature, model.jacobian)
        else:
            self._preconditioner.load(model.curvature, model.jacobian, model.penalty, model.active)

    def improve(self, d: PETSc.Vec, free: Array, radius: float, box: Box, rtol: float) -> bool:
        """Changes the free entries of d, perhaps beyond the box. Tells whether it finished."""
        self._free, comm = free, self._nlp.run.comm
        model, gradient = self._model, self._gradient
        if self.direct:
            self._part.array[:] = d.array_r * ~free
            model.product(self._part, gradient)
            gradient.array[:] = (gradient.array_r + model.gradient.array_r) * free
            room = radius**2 - self._part.dot(self._part)
            if room <= 0 or not self._exact.solve(gradient, math.sqrt(room), self._free_part):
                return False
            d.waxpy(1.0, self._part, self._free_part)
            return True

        def outside(step: PETSc.Vec) -> bool:
            return anywhere(comm, (step.array_r < box.lower) | (step.array_r > box.upper))

        self._preconditioner.restrict(free)
        model.product(d, gradient)
        gradient.axpy(1.0, model.gradient)
        limit = min(iteration_limit(int(sums(comm, [free.sum()])[0]), _SPARE_CG), _MOST_CG)
        check = outside if self._nlp.bounds or self._nlp.run.options.region == "inf" else None
        subproblem = Subproblem(model.product, self._preconditioner, rtol, limit, outside=check)
        return self._cg.solve(subproblem, gradient, radius, d, d.dot(d)) is not Stop.LIMIT

    def _factor(self, shift: float) -> bool:
        model = self._model
        return self._kkt.factor(shift, 1 / model.penalty, self._free, model.active) is Inertia.RIGHT

    def _solve(self, b: PETSc.Vec, out: PETSc.Vec, *, rough: bool) -> None:
        self._kkt.solve(b, None, out, self._unused, rough=rough)

    def solvers(self) -> list[PETSc.KSP]:
        return self._kkt.solvers() if self.direct else self._preconditioner.solvers()
