"""The stopping test: whether a point and its multipliers solve the user's problem.

Its max norms are (3.22) to (3.24) of Waltz et al., with each variable in units of its typical size.
They are too weak on fine grids, where every residual carries a power of the mesh width. So it also
compares 1-norms, which are the integrals that the sums stand for.

A point passes only by scales that were measured at that point. Measuring costs evaluations, so the
scales last measured screen the points in between.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Point
from ptr.model.probes import gradient_change
from ptr.model.sizes import TypicalSizes
from ptr.model.vanishing import VANISHING
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, ROUNDING, Array, maxima, ratio, sums
from ptr.solver.feasibility import (
    FeasibilityTest,
    extent,
    rough_share,
    scaled_tolerance,
)
from ptr.solver.scrutiny import enlarge_sizes, gain_along_valleys

_NEAR = 0.1  # of a variable's size: a bound that is further away has no multiplier
_GAP_SHARE = 0.1  # of the tolerance: it gives about six digits of the objective
_CANCELLING = 100  # times max(|f|, 1): larger terms cancel each other, and are no scale for others
_UNSETTLED = 1e4  # times the gap: a violation that gains this much leaves under three digits of f
_PROBE = 1e-2  # the relative change of x over which the gradient's change is measured
_ROUGH_PROBE = 0.3  # the same where noise would drown so small a change
_FALLEN = 1e-9  # of the objective's size: below that, the gradient has vanished on any grid
_NEAR_ROUNDING = 1e3 * EPSILON  # of the gradient's scale
_LEFT_BEHIND = 1e8  # a fall by which half of the digits of the old scales say nothing
_UNBALANCED = 1e-3  # of an entry's terms: a residual above it owes nothing to their cancelling
_BLURRED = 1e4 * EPSILON**2  # of the curvature: what x's own rounding error adds to f, with room
_AMPLIFICATION = 100  # the most by which multipliers may magnify the derivatives' own error
_LOOSEST = 1e-2  # the relative error of a gradient that still locates the solution


@dataclass(frozen=True)
class Verdict:
    """Attributes:
    max_violation, optimality: Max norms, as the user sees them.
    violation: The 2-norm of the constraints' excess over their limits.
    infeasibility, stationarity, complementarity: Multiples of what the test allows.
    gap: The sum of complementarity products that the test allows.
    effect: What the violation does to the objective, to first order. Where it raises the
        objective, a lower feasible point is near, so the test fails. Where it lowers the objective
        the test allows far more, since it vanishes slowly where no multipliers exist.
    hidden: Whether the point is as stationary as noise lets one tell, which is not enough.
    far: Whether the point has left behind the one that the sizes came from, and has new ones.
    """

    objective: float
    max_violation: float
    optimality: float
    violation: float
    infeasibility: float
    stationarity: float
    complementarity: float
    gap: float
    effect: float
    hidden: bool = False
    far: bool = False

    @property
    def feasible(self) -> bool:
        return self.infeasibility <= 1

    @property
    def excess(self) -> float:
        """The largest error, as a multiple of what the test allows."""
        return max(self.infeasibility, self.stationarity, self.complementarity)

    @property
    def converged(self) -> bool:
        return self.feasible and self.stationarity <= 1 and self.complementarity <= 1


@dataclass
class Scales:
    """What has been seen since the sizes were estimated.

    Attributes:
        gradient: The largest 1-norm of the gradient, in typical sizes.
        curvature: The scale that stands in for a vanishing gradient. Negative until it is measured.
        variation, violation: The sum of |g x| and the violation at the point of the estimate.
        objective: The largest |f| of the whole solve, for the check of a restart.
    """

    gradient: float = 0.0
    objective: float = 0.0
    curvature: float = -1.0
    variation: float = 0.0
    violation: float = 0.0

    @property
    def slope(self) -> float:
        return max(self.gradient, self.curvature)


class StoppingTest(Owner):
    """Every call is collective, and is for the point last differentiated.

    Attributes:
        y: The multipliers to judge by. Judging zeroes those whose limit is infinite.
        z: After judging, the bound multipliers that fit best.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes) -> None:
        self._user, self._comm, self._options = user, user.run.comm, user.run.options
        self._tol = scaled_tolerance(self._options, self._options.tol)
        self._scaled = self._options.stopping_test != "absolute"
        self._sizes, self.feasibility = sizes, self.keep(FeasibilityTest(user, sizes))
        self.y, self.scales = self.new_vector(user.rows), Scales()
        self.z, self._residual = (self.new_vector(user.variables) for _ in range(2))

    def judge(self, point: Point) -> Verdict:
        """By the scales at hand, unless they let the point pass or it has left them behind."""
        verdict, plausible = self._judge(point, afresh=False)
        if self._left_behind:
            return replace(self.judge_afresh(point), far=True)
        return self.judge_afresh(point) if plausible and self._scaled else verdict

    def judge_afresh(self, point: Point) -> Verdict:
        """By this point alone. It replaces the sizes, and forgets all scales."""
        self._sizes.estimate(point)
        self.scales = Scales(objective=self.scales.objective)
        verdict = self._judge(point, afresh=True)[0]
        if verdict.converged and self._scaled and not self._user.constant_objective:
            return self._scrutinise(point, verdict)
        return verdict

    def _scrutinise(self, point: Point, verdict: Verdict) -> Verdict:
        subject, size = (self._user, self._sizes, point, self.y), np.abs(self._residual.array_r)
        blur = ROUNDING * self.scales.slope / self._sizes.at(point.x)
        suspect = size > np.maximum(_UNBALANCED * self._terms, self._error + blur)
        if enlarge_sizes(*subject, self._residual.array_r * suspect):
            verdict = self._judge(point, afresh=True)[0]
        if not verdict.converged:
            return verdict
        certain = np.array(self._residual.array_r)
        certain -= np.clip(certain, -self._error, self._error)
        allowed = max(verdict.gap / _GAP_SHARE, _BLURRED * self.scales.curvature)
        gain = ratio(gain_along_valleys(*subject, certain, allowed), allowed)
        return replace(verdict, stationarity=max(verdict.stationarity, gain))

    def _judge(self, point: Point, *, afresh: bool) -> tuple[Verdict, bool]:
        """Also tells whether judging afresh is worth its cost."""
        violation, scales = self.feasibility.measure(point), self.scales
        sizes, slopes = self._sizes.at(point.x), np.abs(point.g.array_r)
        terms = np.abs(point.x.array_r)
        terms *= slopes
        slope, variation = sums(self._comm, [slopes @ sizes, terms.sum()]).tolist()
        scales.gradient = max(scales.gradient, slope)
        scales.objective = max(scales.objective, abs(point.f))
        if afresh:
            scales.variation, scales.violation = variation, violation.norm
        falls = scales.variation / max(variation, 1.0), scales.violation / max(violation.norm, 1.0)
        self._left_behind = max(falls) > _LEFT_BEHIND
        if slope == 0:  # then no multipliers are the best ones
            self.y.zeroEntries()
        feasible = violation.infeasibility <= 1
        if self._user.constant_objective:
            facts = violation.max_norm, 0.0, violation.norm, violation.infeasibility
            gap = self._allowed_gap(point, 0.0)
            return Verdict(point.f, *facts, 0.0, 0.0, gap, 0.0), feasible
        if afresh and feasible and self._scaled:
            scales.curvature = self._curvature(point, sizes)
        gap = self._allowed_gap(point, variation)
        products = np.abs(self._fit_multipliers(point, sizes, gap))
        residual, tol = np.abs(self._residual.array_r), self._tol
        worst, product, steepest = maxima(
            self._comm, [a.max(initial=0.0) for a in (residual, products, terms)]
        )
        dual, slack, effect = worst / tol, product / tol, 0.0
        plausible = hidden = False
        if self._scaled:
            steepest = max(1.0, min(steepest, _CANCELLING * max(abs(point.f), 1.0)))
            total, effect = sums(self._comm, [products.sum(), self.y.array_r @ violation.excess])
            slack = max(slack / steepest, ratio(max(total, -effect, effect / _UNSETTLED), gap))
            allowed = np.multiply(slopes, sizes, out=terms)  # in place, as these may be long
            np.maximum(steepest, allowed, out=allowed)
            allowed *= tol
            residual *= sizes
            near = feasible and slack <= 1
            dual, doubt, hidden = self._stationarity(point, residual, allowed, sizes, near=near)
            plausible, dual = near and dual <= 1, max(dual, doubt if doubt > 1 else 0.0)
        if self._options.stopping_test == "both":
            dual = max(dual, worst / self._options.tol)
            slack = max(slack, product / self._options.tol)
            plausible &= max(worst, product) <= self._options.tol or hidden
        verdict = Verdict(
            objective=point.f,
            max_violation=violation.max_norm,
            optimality=float(max(worst, product)),
            violation=violation.norm,
            infeasibility=violation.infeasibility,
            stationarity=float(dual),
            complementarity=float(slack),
            gap=gap,
            effect=float(abs(effect)),
            hidden=hidden and afresh,
        )
        return verdict, plausible

    def _allowed_gap(self, point: Point, variation: float) -> float:
        """The error allowed in f: relative to f, unless that vanishes or is mostly a constant."""
        slope = self.scales.slope
        vanishing = VANISHING * min(1.0, slope or 1.0)
        relative = _GAP_SHARE * self._tol * max(min(abs(point.f), slope), vanishing)
        return float(max(relative, ROUNDING * variation))

    def _stationarity(
        self, point: Point, residual: Array, allowed: Array, sizes: Array, *, near: bool
    ) -> tuple[float, float, bool]:
        """The residual and its error as multiples of what is allowed, and whether noise is why.

        Arrays are in typical sizes. The error is looked at only `near` a solution.
        """
        scales, tol = self.scales, self._tol
        total, worst = sums(self._comm, [residual.sum()])[0], self._worst(residual, allowed)
        noisy = self._user.noise() is not None
        if not (near and (worst <= 1 or total <= _NEAR_ROUNDING * scales.slope or noisy)):
            return max(worst, ratio(total, tol * scales.slope)), 0.0, False
        own, error = self._errors(point, sizes)
        own_total, error_total = sums(self._comm, [own.sum(), error.sum()])
        left = sums(self._comm, [_beyond(residual, error, own).sum()])[0]
        if scales.curvature < 0 and max(left, error_total) > tol * scales.slope:
            scales.curvature = self._curvature(point, sizes)
        scale = scales.slope
        error += ROUNDING * scale  # that of x, carried into the gradient
        within = max(self._worst(_beyond(residual, error, own), allowed), ratio(left, tol * scale))
        # An error in the gradient hides a decrease of about its square over the curvature.
        telling = min(_LOOSEST * scale, math.sqrt(tol * scale * max(scale, abs(point.f))))
        tolerated = max(tol * scale, min(_AMPLIFICATION * own_total, telling))
        hidden = noisy and within <= 1 and own_total > max(telling, tol * scale)
        return within, ratio(error_total, tolerated), bool(hidden)

    def _worst(self, residual: Array, allowed: Array) -> float:
        return float(maxima(self._comm, [(residual / allowed).max(initial=0.0)])[0])

    def _errors(self, point: Point, sizes: Array) -> tuple[Array, Array]:
        """The error in each entry of the gradient, and in that of the Lagrangian's gradient.

        It keeps the latter and its terms, in the user's units, for a point that may pass.
        Rows that are dependent to within their error cancel any gradient, with huge multipliers.
        """
        user, y = self._user, np.abs(self.y.array_r)
        relative, noise = max(user.problem.derivative_error, EPSILON), user.noise()
        with Magnitudes(user.jacobian) as jacobian:
            self._terms = jacobian.columns(y)
        own = np.abs(point.g.array_r)
        self._terms += own
        own *= relative
        error = relative * self._terms
        if noise is not None:
            own, error = own + noise.gradient, error + noise.gradient + noise.rows(self.y)
        self._error = error
        return np.multiply(own, sizes, out=own), error * sizes

    def _curvature(self, point: Point, sizes: Array) -> float:
        """The 1-norm of H x or, where that vanishes too, a share of the objective's size."""
        probe = _ROUGH_PROBE if self._user.value_noise()[0] else _PROBE
        x = (1 - probe) * point.x.array_r + probe * extent(point, self._sizes)
        change = sums(self._comm, [gradient_change(self._user, point, x) @ sizes])[0] / probe
        share = max(rough_share(self._user.n), _FALLEN)
        return max(float(change) if math.isfinite(change) else 0.0, share * self._sizes.objective)

    def _fit_multipliers(self, point: Point, sizes: Array, gap: float) -> Array:
        """Sets z and the residual, and returns each multiplier times its distance from its limit.

        An entry of the Lagrangian's gradient counts as a bound multiplier where the bound is near
        enough that the product is the smaller error.
        """
        user, products = self._user, [np.zeros(0)]
        if user.limits is not None:
            y = self.y.array
            distance = user.limits.room(point.c.array_r, y)
            y[np.isinf(distance)] = 0.0
            products.append(y * np.where(np.isinf(distance) | user.limits.pinned, 0.0, distance))
            del y
        user.lagrangian_gradient(point, self.y, self._residual)
        if user.bounds is not None:
            residual, z = self._residual.array, self.z.array
            distance = user.bounds.room(point.x.array_r, -residual)
            reach = min(_NEAR, ratio(gap, self._tol * self.scales.slope))
            distance = np.where(distance <= reach * sizes, distance, -1.0)
            z[:] = np.where(distance >= 0, -residual, 0.0)
            residual += z
            products.append(z * distance)
        return np.concatenate(products)

    def persist(self, archive: Archive) -> None:
        archive.fields("scales", self.scales)
        self.feasibility.persist(archive)


def _beyond(residual: Array, error: Array, out: Array) -> Array:
    """The part of the residual that its error does not explain."""
    return np.maximum(np.subtract(residual, error, out=out), 0.0, out=out)
