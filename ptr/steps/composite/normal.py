"""The normal (vertical) step: Lalee, Nocedal and Plantenga, section 4.1."""

import math

from petsc4py import PETSc

from ptr.linalg.backends.base import Backend
from ptr.linalg.backends.metric import Metric
from ptr.model.nlp import Box, Nlp
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import dots
from ptr.steps.composite.accuracy import Accuracy
from ptr.steps.geometry import to_box, to_sphere
from ptr.steps.steihaug import Steihaug, Subproblem, iteration_limit

# CG watches J'(c + J v), which understates the residual when J is ill-conditioned.
_UNDERSTATEMENT, _LOOSEST = 1e-4, 1e-8
_SPARE_ITERATIONS = 20


class _WholeSpace:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
        return self._metric.solve(residual)

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        """Nothing is left to fill in."""


class NormalStep(Owner):
    """Approximately minimises |c + J v| within a radius."""

    def __init__(self, nlp: Nlp, backend: Backend, metric: Metric, cg: Steihaug) -> None:
        self._nlp, self._backend, self._metric, self._cg = nlp, backend, metric, cg
        self._kind = nlp.run.options.normal_step
        self._work = self.new_vector(nlp.variables)
        self._newton, self._image = self.new_vector(nlp.variables), self.new_vector(nlp.rows)
        self._cauchy: PETSc.Vec | None = None

    def prepare(self, jacobian: PETSc.Mat, c: PETSc.Vec, accuracy: Accuracy) -> None:
        """The per-point part."""
        self._jacobian, self._c, self._rtol = jacobian, c, accuracy.normal
        self._cauchy_length: float | None = None
        if self._kind != "steihaug":
            self._backend.newton(c, self._newton, self._rtol)  # (4.4)
            self._newton_length = self._metric.norm(self._newton)
            if accuracy.published:
                self._safeguard()

    def _safeguard(self) -> None:
        """The Cauchy step stands in for a shorter Newton step, which only an error can give."""
        cauchy, length = self._cauchy_point()
        if self._newton_length < length:
            cauchy.copy(self._newton)
            self._newton_length = length

    def compute(self, radius: float, box: Box | None, step: PETSc.Vec) -> float:
        """The per-radius part. Returns the step's length."""
        if self._kind == "steihaug":
            self._steihaug(radius, step)
        elif self._newton_length <= radius:
            self._newton.copy(step)
            if box is None:
                return self._newton_length
        elif self._kind == "dogleg" or not self._backend.damped(self._c, step, radius):
            self._dogleg(radius, step)
        if box is not None:
            self._confine(radius, box, step)
        return self._metric.norm(step)

    @property
    def newton_length(self) -> float:
        return 0.0 if self._kind == "steihaug" else self._newton_length

    def residual(self, step: PETSc.Vec) -> float:
        """|c + J step|."""
        self._jacobian.multAdd(step, self._c, self._image)
        return float(self._image.norm())

    def _cauchy_point(self) -> tuple[PETSc.Vec, float]:
        cauchy = self._cauchy = self._cauchy or self.new_vector(self._newton)
        if self._cauchy_length is None:
            gradient = self._work
            self._jacobian.multTranspose(self._c, gradient)
            self._metric.solve(gradient).copy(cauchy)
            self._jacobian.mult(cauchy, self._image)
            slope, curvature = dots((gradient, cauchy), (self._image, self._image))
            alpha = slope / curvature if curvature > 0 else 0.0
            cauchy.scale(-alpha)
            self._cauchy_length = alpha * math.sqrt(max(slope, 0.0))
        return cauchy, self._cauchy_length

    def _dogleg(self, radius: float, step: PETSc.Vec) -> None:
        cauchy, length = self._cauchy_point()
        if length >= radius:
            step.axpby(radius / length, 0.0, cauchy)
            return
        step.waxpy(-1.0, cauchy, self._newton)
        weighed = self._metric.apply(step)
        cross, square = dots((cauchy, weighed), (step, weighed))
        step.aypx(to_sphere(length**2, cross, square, radius), cauchy)

    def _steihaug(self, radius: float, step: PETSc.Vec) -> None:
        def product(v: PETSc.Vec, out: PETSc.Vec) -> None:
            self._jacobian.mult(v, self._image)
            self._jacobian.multTranspose(self._image, out)

        self._jacobian.multTranspose(self._c, self._work)
        step.zeroEntries()
        rtol = min(_UNDERSTATEMENT * self._rtol, _LOOSEST)
        limit = iteration_limit(self._nlp.m, _SPARE_ITERATIONS)
        space, mass = _WholeSpace(self._metric), self._metric.apply
        self._cg.solve(Subproblem(product, space, rtol, limit, mass=mass), self._work, radius, step)

    def _confine(self, radius: float, box: Box, step: PETSc.Vec) -> None:
        """Takes the best of the step cut back, the step clipped and the Cauchy step cut back."""
        comm, other = self._nlp.run.comm, self._work
        fraction = to_box(comm, box, 0.0, step.array_r)
        if fraction == 1:
            return
        clipped = box.clip(step.array_r)
        step.scale(fraction)
        cauchy, length = self._cauchy_point()
        shortened = cauchy.array_r * (radius / max(radius, length))
        for values in (clipped, shortened * to_box(comm, box, 0.0, shortened)):
            other.array[:] = values
            if self.residual(other) < self.residual(step):
                other.copy(step)
