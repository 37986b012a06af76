"""The Byrd-Omojokun step: Lalee, Nocedal and Plantenga, (2.4) to (2.11)."""

import math
from dataclasses import dataclass

from petsc4py import PETSc

from ptr.linalg.backends.base import Backend
from ptr.linalg.backends.metric import Metric
from ptr.linalg.curvature import Curvature
from ptr.linalg.selection import Fallbacks
from ptr.model.nlp import Box, Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, dots
from ptr.steps.composite.accuracy import Accuracy
from ptr.steps.composite.direct import DirectStep
from ptr.steps.composite.normal import NormalStep
from ptr.steps.composite.tangential import TangentialStep
from ptr.steps.geometry import to_box
from ptr.steps.steihaug import Steihaug, Stop, Subproblem, iteration_limit

ZETA = 0.8  # the normal step's share of the radius (2.5)
_ON_BOUNDARY, _JUST_OUTSIDE = 0.99, 1.001  # of a radius, as far as rounding and inexact solves tell
_MOST_CG, _SPARE_CG = 2000, 20  # a truncated step is still a good one, so CG need not go on
# The CG iterations that cost about as much as a direct step, with each back end that factors.
_LONG_CG = {"cholesky": 25, "augmented": 3}
_DRIFT_PASSES, _DRIFT_COST = 3, 0.05  # the second is a share of what the tangential step gains
_DRIFT_NOISE, _TIGHTEST_DRIFT = 100 * EPSILON, 1e-8  # relative to w, and to the drift itself


@dataclass(frozen=True)
class LocalModel:
    """Subproblem (2.1) at one point.

    Attributes:
        residual: The gradient plus J'y. It gives the same tangential step with less cancellation.
        hessian: None where there is no objective, so that only the normal step is needed.
        box: Limits on the step, from the fraction to the boundary.
        relaxed: Whether to keep c as it is, with no normal step.
        scale: If given, all the above are for the step divided by it.
        diagonal: A positive diagonal that resembles the Hessian.
        curvature: The Hessian without `scale`, in a form that can be factored.
    """

    c: PETSc.Vec
    violation: float
    gradient: PETSc.Vec
    residual: PETSc.Vec
    hessian: Product | None
    accuracy: Accuracy
    box: Box | None = None
    relaxed: bool = False
    scale: PETSc.Vec | None = None
    diagonal: PETSc.Vec | None = None
    curvature: Curvature | None = None


@dataclass(frozen=True)
class Step:
    """Lengths of a step and its parts, and what the models expect of it.

    Attributes:
        change: g'd + d'Wd/2.
        progress: |c| - |c + J d|.
        limited: Whether the radius or the box cut it short.
        reach: The fraction of the tangential step that the box allowed.
    """

    length: float
    normal: float
    tangential: float
    change: float
    progress: float
    limited: bool
    reach: float = 1.0


@dataclass(frozen=True)
class _Accumulating:
    """A back end's null space, which adds up the multipliers that CG's projections find."""

    backend: Backend
    y: PETSc.Vec | None

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec:
        return self.backend.reduce(residual, rtol, self.y)

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        self.backend.expand(reduced, rtol)


class CompositeStep(Owner):
    """`factor` and `prepare` serve one point, and `compute` each radius tried there.

    Attributes:
        d: The step, in the model's variables.
        dy: If `has_multipliers`, the change to the multipliers that belongs to it.
    """

    def __init__(self, nlp: Nlp, *, multipliers: bool = False) -> None:
        self._nlp = nlp
        self._backend, self._metric = self.keep(Fallbacks(nlp)), self.keep(Metric(nlp))
        self._cg = self.keep(Steihaug(nlp))
        self._normal = self.keep(NormalStep(nlp, self._backend, self._metric, self._cg))
        self._tangential = self.keep(TangentialStep(nlp, self._backend, self._cg))
        self._basis, self._direct = self._tangential.basis, self.keep(DirectStep(nlp))
        self.d, self._w, self._work = (self.new_vector(nlp.variables) for _ in range(3))
        self._drift = self.new_vector(nlp.rows)
        self.dy = self.new_vector(nlp.rows) if multipliers and self._basis is None else None

    @property
    def has_multipliers(self) -> bool:
        return self.dy is not None and self._model.hessian is not None

    @property
    def newton_length(self) -> float:
        """Of the step that would solve the linearised constraints."""
        return self._normal.newton_length

    def radius_for_newton(self, most: float) -> float:
        """A radius that holds that step, or else one of about `most`."""
        return _JUST_OUTSIDE * min(self.newton_length / ZETA, most)

    def factor(self, jacobian: PETSc.Mat) -> None:
        self._jacobian = jacobian
        self._backend.prepare(jacobian)

    def fit_multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        """Improves y, and with it the residual g + J'y."""
        self._backend.multipliers(residual, y, rtol)

    def prepare(self, model: LocalModel) -> None:
        self._model = model
        self._backend.precondition(model.diagonal)
        self._normal.prepare(self._jacobian, model.c, model.accuracy)
        if model.hessian is not None:
            self._tangential.prepare(self._jacobian)
            self._direct.prepare(model.curvature, model.scale)

    def compute(self, radius: float, penalty: float, *, steady: bool = False) -> Step:
        """Leaves the step in `d`. See `TangentialStep.compute` for `steady`."""
        model, d, normal = self._model, self.d, 0.0
        if model.relaxed:
            d.zeroEntries()
        else:
            # A part of the box is kept for the tangential step, as a part of the radius is.
            share = model.box and Box(ZETA * model.box.lower, ZETA * model.box.upper)
            normal = self._normal.compute(ZETA * radius, share, d)
        limited = normal > _ON_BOUNDARY * ZETA * radius
        length, tangential, change, reach = normal, 0.0, 0.0, 1.0
        if model.hessian is not None:
            room = math.sqrt(max(radius**2 - normal**2, 0.0))  # (2.10)
            stop = self._compute_tangential(model.hessian, room, steady)
            self._remove_drift(penalty)
            reach = self._add_tangential()
            limited |= stop in (Stop.BOUNDARY, Stop.NEGATIVE_CURVATURE) or reach < 1
            tangential, length = self._metric.norm(self._w), self._metric.norm(d)
            model.hessian(d, self._w)
            slope, curvature = dots((d, model.gradient), (d, self._w))
            change = slope + 0.5 * curvature
        progress = 0.0 if model.relaxed else model.violation - self._normal.residual(d)
        return Step(length, normal, tangential, change, progress, limited, reach)

    def _compute_tangential(self, hessian: Product, radius: float, steady: bool) -> Stop:
        if not self._direct.active:
            stop = self._iterate(hessian, radius, steady, may_give_way=True)
            if not self._direct.active:
                return stop
        gradient, w = self._tangential_gradient(hessian), self._w
        if (direct := self._direct.compute(gradient, radius, w, self.dy)) is None:
            return self._iterate(hessian, radius, steady, may_give_way=False)
        self._gain = -0.5 * gradient.dot(w)
        return direct

    def _tangential_gradient(self, hessian: Product) -> PETSc.Vec:
        hessian(self.d, self._work)
        self._work.axpy(1.0, self._model.residual)
        if self.dy is not None:
            self.dy.zeroEntries()
        return self._work

    def _iterate(
        self, hessian: Product, radius: float, steady: bool, *, may_give_way: bool
    ) -> Stop:
        accuracy, gradient = self._model.accuracy, self._tangential_gradient(hessian)
        long = _LONG_CG.get(self._backend.choice) if may_give_way and not self._basis else None
        subproblem = Subproblem(
            hessian,
            _Accumulating(self._backend, self.dy),
            accuracy.tangential,
            min(iteration_limit(self._nlp.n, _SPARE_CG), _MOST_CG),
            accuracy.inner,
            mass=self._metric.apply,
            gives_way=lambda iterations: iterations == long and self._direct.take_over(),
        )
        stop = self._tangential.compute(subproblem, gradient, radius, self._w, steady)
        self._gain = self._cg.decrease
        return stop

    def _add_tangential(self) -> float:
        """Returns the fraction of it that the box allows."""
        box, fraction = self._model.box, 1.0
        if box is not None:
            fraction = to_box(self._nlp.run.comm, box, self.d.array_r, self._w.array_r)
            self._w.scale(fraction)
        self.d.axpy(1.0, self._w)
        return fraction

    def _remove_drift(self, penalty: float) -> None:
        """Inexact solves leave J w nonzero. That must cost the merit far less than w gains."""
        w, correction = self._w, self._work
        gain, previous = _DRIFT_COST * self._gain, math.inf
        for _ in range(_DRIFT_PASSES):
            self._jacobian.mult(w, self._drift)
            drift, length = (math.sqrt(s) for s in dots((self._drift, self._drift), (w, w)))
            if penalty * drift <= gain or drift <= _DRIFT_NOISE * length or drift > previous / 2:
                return
            rtol = max(_TIGHTEST_DRIFT, 0.5 * gain / (penalty * drift))
            self._backend.newton(self._drift, correction, rtol)
            w.axpy(1.0, correction)
            previous = drift

    def displacement(self) -> PETSc.Vec:
        """The step in the problem's own variables, valid until the next call."""
        if self._model.scale is None:
            return self.d
        self._work.pointwiseMult(self._model.scale, self.d)
        return self._work

    def progress_at(self, trial: Point) -> float:
        """How much nearer c has come to its target: zero or, if relaxed, the model's c."""
        if not self._model.relaxed:
            return self._model.violation - trial.violation
        self._drift.waxpy(-1.0, self._model.c, trial.c)
        return -float(self._drift.norm())

    def correct(self, c: PETSc.Vec) -> float:
        """Adds the second-order correction (4.16) for c at the trial point. Returns its length.

        What the linearised constraints leave on purpose is not corrected.
        """
        model = self._model
        self._jacobian.multAdd(self.d, model.c, self._drift)
        self._drift.aypx(-1.0, c)
        self._backend.newton(self._drift, self._w, model.accuracy.correction(self._drift.norm()))
        length = self._metric.norm(self._w)
        self.d.axpy(1.0, self._w)
        if model.box is not None:
            self.d.scale(to_box(self._nlp.run.comm, model.box, 0.0, self.d.array_r))
        return length

    def accepted(self, *, freely: bool) -> None:
        """`freely` says that the step was the first tried, and lay inside the trust region."""
        if self._basis is not None:
            self._basis.change.record_step(freely=freely)

    def describe(self) -> str:
        name = self._backend.name + (", direct steps by stages" if self._direct.active else "")
        return name + (f", null space by {self._basis.name}" if self._basis else "")

    def solvers(self) -> list[PETSc.KSP]:
        return self._backend.solvers() + (self._basis.solvers() if self._basis else [])

    def persist(self, archive: Archive) -> None:
        self._backend.persist(archive)
        self._direct.persist(archive)
        if self._basis is not None:
            self._basis.persist(archive)
