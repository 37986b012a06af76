"""The bound-constrained trust-region step of LANCELOT: Sartenaer, sections 3.2 and 4.2."""

import math

import numpy as np
from petsc4py import PETSc

from ptr.linalg.curvature import Curvature
from ptr.model.nlp import Box, Nlp
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, dots, maxima, sums
from ptr.steps.bound_constrained.free import FreeStep, PenaltyModel
from ptr.steps.geometry import to_box

_RESTARTS = 40  # each may fix or free many variables, so a few usually do
_WORTHWHILE = 1e-3  # of the decrease so far: a restart that gains less is the last
_SEARCHES, _STRIDE, _ARMIJO = 40, 4.0, 0.01  # the Cauchy search of Lin and Moré (1999)
_FRACTIONS = (1.0, 0.5, 0.1)  # of the way to the target, tried before the first bound on it
# Rounding must neither put the first trial outside the radius nor keep a step off its bound.
_RADIUS_SLACK, _OVERSHOOT = 1.0001, 1 + 1e-12


class BoundedStep(Owner):
    """The generalised Cauchy point, then minimisation over the variables that it leaves free.

    Attributes:
        finished: Whether the last step minimised the model, and was not merely cut off.
    """

    def __init__(self, nlp: Nlp) -> None:
        self._nlp, self._comm, self._cube = nlp, nlp.run.comm, nlp.run.options.region == "inf"
        self.model = self.keep(PenaltyModel(nlp))
        self._free = self.keep(FreeStep(nlp, self.model))
        self.d, self._target, self._trial = (self.new_vector(nlp.variables) for _ in range(3))
        self.finished = False

    def prepare(
        self,
        x: PETSc.Vec,
        gradient: PETSc.Vec,
        curvature: Curvature,
        penalty: float,
        active: Array | None,
    ) -> None:
        """The per-point part. See `PenaltyModel` for the arguments."""
        self.model.set(gradient, curvature, penalty, active)
        self._room = room(self._nlp, x)
        self._free.prepare()

    def length(self, d: PETSc.Vec) -> float:
        """In the trust region's norm."""
        return float(d.norm(PETSc.NormType.INFINITY if self._cube else PETSc.NormType.NORM_2))

    def compute(self, radius: float, rtol: float) -> float:
        """The per-radius part. Leaves the step in `d`, and returns the model's decrease."""
        box = self._room
        if self._cube:  # this region is one more box
            box = Box(np.maximum(box.lower, -radius), np.minimum(box.upper, radius))
            radius *= math.sqrt(self._nlp.n)
        value, self.finished = self._cauchy(box, radius), True
        released = np.zeros(len(box.lower), dtype=bool)
        for _ in range(_RESTARTS):
            free = released | ((self.d.array_r > box.lower) & (self.d.array_r < box.upper))
            if not anywhere(self._comm, free):
                break
            self.d.copy(self._target)
            self.finished = self._free.improve(self._target, free, radius, box, rtol)
            before, (value, blocked) = value, self._search(box, value)
            released = np.zeros_like(free) if blocked else self._wrongly_fixed(box)
            if value >= before or not (blocked or anywhere(self._comm, released)):
                break
            if not blocked and value > before + _WORTHWHILE * before:
                break
        return -value

    def _cauchy(self, box: Box, radius: float) -> float:
        """Searches the projected gradient path both ways from the first segment's minimiser."""
        g, trial = self.model.gradient.array_r, self._trial
        self.d.zeroEntries()
        trial.array[:] = np.where(np.where(g < 0, box.upper, box.lower) != 0, g, 0.0)
        self.model.product(trial, self._target)
        square, curvature = dots((trial, trial), (trial, self._target))
        if not square > 0:
            return 0.0
        t = min(radius / math.sqrt(square), square / curvature if curvature > 0 else math.inf)
        best = 0.0
        for attempt in range(_SEARCHES):
            trial.array[:] = box.clip(-t * g)
            slope, length = dots((trial, self.model.gradient), (trial, trial))
            value = self.model.value(trial)
            good = value <= _ARMIJO * slope and value < best and length <= _RADIUS_SLACK * radius**2
            if good:
                best = value
                trial.copy(self.d)
            if attempt == 0:
                growing = good
            if good != growing:
                break
            t *= _STRIDE if growing else 1 / _STRIDE
        return best

    def _search(self, box: Box, value: float) -> tuple[float, bool]:
        """Moves towards the target along the projected path. Tells whether a bound was met."""
        start = self.d.array_r.copy()
        direction = self._target.array_r - start
        first = to_box(self._comm, box, start, direction)
        for fraction in [t for t in _FRACTIONS if t > first] + [first]:
            self._trial.array[:] = box.clip(start + fraction * _OVERSHOOT * direction)
            trial = self.model.value(self._trial)
            if trial < value:
                self._trial.copy(self.d)
                return trial, first < 1
        return value, first < 1

    def _wrongly_fixed(self, box: Box) -> Array:
        """The variables on a bound that the model's gradient at d pulls away from it."""
        self.model.product(self.d, self._trial)
        gradient, d = self._trial.array_r + self.model.gradient.array_r, self.d.array_r
        return np.asarray(((d <= box.lower) & (gradient < 0)) | ((d >= box.upper) & (gradient > 0)))

    def describe(self) -> str:
        return self._free.name

    def solvers(self) -> list[PETSc.KSP]:
        return self._free.solvers()


def room(nlp: Nlp, x: PETSc.Vec) -> Box:
    """The steps that stay within the bounds."""
    lower, upper = (-np.inf, np.inf) if nlp.bounds is None else (nlp.bounds.lower, nlp.bounds.upper)
    return Box(lower - x.array_r, upper - x.array_r)


def projected_gradient(nlp: Nlp, x: PETSc.Vec, gradient: PETSc.Vec) -> tuple[float, float]:
    """The max norm and the 2-norm of the projected steepest-descent step."""
    step = room(nlp, x).clip(-gradient.array_r)
    largest = maxima(nlp.run.comm, [np.abs(step).max(initial=0.0)])[0]
    return float(largest), math.sqrt(sums(nlp.run.comm, [step @ step])[0])
