"""The Byrd-Omojokun step: Lalee, Nocedal and Plantenga, (2.4) to (2.11)."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.linalg.backends.metric import Metric
from ptr.linalg.selection import Fallbacks
from ptr.model.nlp import Box, Nlp
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, dots
from ptr.steps.composite.accuracy import Accuracy
from ptr.steps.composite.normal import NormalStep
from ptr.steps.composite.tangential import TangentialStep
from ptr.steps.geometry import to_box
from ptr.steps.steihaug import Steihaug, Stop, Subproblem

ZETA = 0.8


@dataclass(frozen=True)
class LocalModel:
    """Subproblem (2.1) at one point.

    Attributes:
        residual: The gradient plus J'y. It gives the same tangential step with less cancellation.
        hessian: None where there is no objective, so that only the normal step is needed.
        box: Limits on the step, from the fraction to the boundary.
        holding: Whether to keep c as it is, with no normal step.
    """

    c: PETSc.Vec
    violation: float
    gradient: PETSc.Vec
    residual: PETSc.Vec
    hessian: Product | None
    accuracy: Accuracy
    box: Box | None = None
    holding: bool = False


@dataclass(frozen=True)
class Step:
    """Lengths of a step and its parts, and what the models expect of it.

    Attributes:
        change: g'd + d'Wd/2.
        progress: |c| - |c + J d|.
        limited: Whether the radius or the box cut it short.
    """

    length: float
    normal: float
    tangential: float
    change: float
    progress: float
    limited: bool


class CompositeStep(Owner):
    """`factor` and `prepare` serve one point, and `compute` each radius tried there."""

    def __init__(self, nlp: Nlp) -> None:
        self._nlp = nlp
        self.backend, self.metric = self.keep(Fallbacks(nlp)), self.keep(Metric(nlp))
        self._cg = self.keep(Steihaug(nlp))
        self.normal = self.keep(NormalStep(nlp, self.backend, self.metric, self._cg))
        self.tangential = self.keep(TangentialStep(nlp, self.backend, self._cg))
        self.d, self._w = self.new_vector(nlp.variables), self.new_vector(nlp.variables)
        self._drift = self.new_vector(nlp.rows)
        self.reach = 1.0

    def factor(self, jacobian: PETSc.Mat) -> None:
        self._jacobian = jacobian
        self.backend.prepare(jacobian)

    def prepare(self, model: LocalModel) -> None:
        self._model = model
        self.normal.prepare(self._jacobian, model.c, model.accuracy.normal)
        if model.hessian is not None:
            self.tangential.prepare(self._jacobian)

    def compute(self, radius: float, penalty: float) -> Step:
        """Leaves the step in `d`."""
        model, d = self._model, self.d
        # A part of the box is kept for the tangential step, as a part of the radius is.
        share = model.box and Box(ZETA * model.box.lower, ZETA * model.box.upper)
        normal = 0.0 if model.holding else self.normal.compute(ZETA * radius, share, d)
        if model.holding:
            d.zeroEntries()
        limited = normal > 0.99 * ZETA * radius
        length, tangential, change = normal, 0.0, 0.0
        if model.hessian is not None:
            room = math.sqrt(max(radius**2 - normal**2, 0.0))  # (2.10)
            limited |= self._add_tangential(model.hessian, room, penalty)
            tangential, length = self.metric.norm(self._w), self.metric.norm(d)
            model.hessian(d, self._w)
            slope, curvature = dots((d, model.gradient), (d, self._w))
            change = slope + 0.5 * curvature
        progress = 0.0 if model.holding else model.violation - self.normal.residual(d)
        return Step(length, normal, tangential, change, progress, limited)

    def _add_tangential(self, hessian: Product, radius: float, penalty: float) -> bool:
        model, w, gradient = self._model, self._w, self._cg.residual
        hessian(self.d, gradient)
        gradient.axpy(1.0, model.residual)
        limit = min(5 * self._nlp.n + 20, 2000)
        rtol, inner = model.accuracy.tangential, model.accuracy.inner
        subproblem = Subproblem(hessian, self.backend, rtol, limit, inner, mass=self.metric.apply)
        if self.backend.tally is not None:
            self.backend.tally.zeroEntries()
        stop = self.tangential.compute(subproblem, radius, w)
        self._remove_drift(penalty)
        fraction = 1.0
        if model.box is not None:
            fraction = to_box(self._nlp.run.comm, model.box, self.d.array_r, w.array_r)
            w.scale(fraction)
            self.reach = fraction
        self.d.axpy(1.0, w)
        return stop in (Stop.BOUNDARY, Stop.NEGATIVE_CURVATURE) or fraction < 1

    def _remove_drift(self, penalty: float) -> None:
        """Inexact solves leave J w nonzero. That must cost the merit far less than w gains."""
        w, correction = self._w, self._cg.direction
        gain, previous = 0.05 * self._cg.decrease, math.inf
        for _ in range(3):
            self._jacobian.mult(w, self._drift)
            drift, length = (math.sqrt(s) for s in dots((self._drift, self._drift), (w, w)))
            if penalty * drift <= gain or drift <= 100 * EPSILON * length or drift > previous / 2:
                return
            self.backend.newton(self._drift, correction, max(1e-8, 0.5 * gain / (penalty * drift)))
            w.axpy(1.0, correction)
            previous = drift

    def departure(self, c: PETSc.Vec) -> float:
        """The distance of c from the model's."""
        self._drift.waxpy(-1.0, self._model.c, c)
        return float(self._drift.norm())

    def correct(self, c: PETSc.Vec) -> float:
        """Adds the second-order correction (4.16) for c at the trial point. Returns its length.

        What the linearised constraints leave on purpose is not corrected.
        """
        model = self._model
        self._jacobian.multAdd(self.d, model.c, self._drift)
        self._drift.aypx(-1.0, c)
        self.backend.newton(self._drift, self._w, min(model.accuracy.normal, 1e-3))
        length = self.metric.norm(self._w)
        self.d.axpy(1.0, self._w)
        if model.box is not None:
            self.d.scale(to_box(self._nlp.run.comm, model.box, 0.0, self.d.array_r))
        return length
