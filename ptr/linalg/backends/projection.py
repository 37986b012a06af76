"""What the back ends that project orthogonally share: one refinement loop for all."""

import math
from abc import abstractmethod

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.base import Backend
from ptr.linalg.backends.metric import Metric
from ptr.model.nlp import Nlp
from ptr.runtime.vectors import EPSILON, sums

_PASSES = 6  # of refinement: a solver that needs more has hardly a correct digit
_CONTRACTION = 0.5  # a pass that gains less than this has met rounding error
# The share of |c| that a step may leave: at full rank, and at any rank, with room for rounding.
_LEFT_AT_FULL_RANK, _LEFT_AT_ANY_RANK = 0.1, 1.01
_HARMLESS = 1e-4  # of the residual: a range-space part that may stay when refinement stops


class Projection(Backend):
    """Shortest steps, least-squares multipliers and P = I - J' inv(J J') J, in the metric.

    Attributes:
        full_rank: Whether the back end relies on it, so that c + J step must come near zero.
    """

    full_rank = True

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._metric = self.keep(Metric(nlp))
        self._x_work, self._c_work = self.new_vector(nlp.variables), self.new_vector(nlp.rows)
        self._change = self.new_vector(nlp.rows)
        self._error: float | None = None

    def prepare(self, jacobian: PETSc.Mat) -> None:
        self.jacobian, self._error = jacobian, None
        self._factor()

    @abstractmethod
    def _factor(self) -> None: ...

    @abstractmethod
    def _shortest(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        """step = pinv(J) c."""

    @abstractmethod
    def _fit(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        """y = pinv(J') residual."""

    def newton(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        size = before = c.norm()
        self._shortest(c, step, rtol)
        step.scale(-1.0)
        for _ in range(_PASSES):
            self.jacobian.mult(step, self._c_work)
            self._c_work.axpy(1.0, c)
            left = self._c_work.norm()
            if left <= rtol * size or not left < _CONTRACTION * before:
                break
            before = left
            self._shortest(self._c_work, self._x_work, rtol * size / left)
            step.axpy(-1.0, self._x_work)
        if not left <= (_LEFT_AT_FULL_RANK if self.full_rank else _LEFT_AT_ANY_RANK) * size:
            self.fail("the Jacobian is rank deficient or too ill-conditioned")
            if not math.isfinite(left):
                step.zeroEntries()

    def multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        self._project(residual, y, rtol)

    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        self._project(residual, y, rtol)
        return self._metric.solve(residual)

    def _project(self, residual: PETSc.Vec, y: PETSc.Vec | None, rtol: float) -> None:
        """Removes the range-space part until what is left of it is below rtol of the rest.

        Each pass errs by a fraction of what it removes. The first projection at a point measures
        that fraction, so the later ones refine only when cancellation demands it.
        """
        first = previous = math.inf
        for _ in range(_PASSES):
            self._fit(residual, self._change, rtol)
            self.jacobian.multTranspose(self._change, self._x_work)
            square = self._x_work.array_r @ self._x_work.array_r
            # Every rank must write to the residual, or some would keep a cached norm of it.
            if not math.isfinite(square):
                self._x_work.array[:] = 0.0
            residual.axpy(-1.0, self._x_work)
            left = residual.array_r @ residual.array_r
            removed, left = np.sqrt(sums(self.run.comm, [square, left]))
            if not removed < _CONTRACTION * previous:
                residual.axpy(1.0, self._x_work)
                if not removed <= _HARMLESS * math.hypot(first, left) < math.inf:
                    self.fail("refinement does not converge")
                return
            if y is not None:
                y.axpy(-1.0, self._change)
            if previous == math.inf:
                first = removed
            elif self._error is None:
                self._error = max(removed / previous, EPSILON)
            if (self._error or 1.0) * removed <= max(rtol * left, EPSILON * first):
                return
            previous = removed
