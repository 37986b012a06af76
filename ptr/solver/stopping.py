"""The stopping test. It reads the user's problem, a point and multipliers, and nothing else.

Its max norms are (3.22) to (3.24) of Waltz et al., with each variable in units of its typical size.
They are too weak on fine grids, where every residual carries a power of the mesh width. So it also
compares 1-norms, which are the integrals that the sums stand for.
"""

import math
from dataclasses import dataclass

import numpy as np

from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Box, Point
from ptr.model.sizes import TypicalSizes
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, ROUNDING, Array, anywhere, maxima, ratio, sums
from ptr.solver.feasibility import VANISHING, FeasibilityTest, Violation, extent, scaled_tolerance

_NEAR = 0.1  # of a variable's size: a bound that is further away has no multiplier
_GAP_SHARE = 0.1  # of the tolerance: it gives about six digits of the objective
_UNSETTLED = 1e4  # times the gap: a violation that gains this much leaves under three digits of f
_PROBE = 1e-2  # the relative change of x over which the gradient's change is measured
_ROUGH_PROBE = 0.3  # the same where noise would drown so small a change
_FALLEN = 1e-9  # of the largest gradient seen: below that, the gradient has vanished
_NEAR_ROUNDING = 1e3 * EPSILON  # of the largest gradient seen
_REDUCED = 1e-3  # of its largest term so far: an entry that fell below it has been worked on
_CARRIED = 100  # rows that grow this much with one variable were too small for the others as well
_MOST_GROWTH = 1e12  # of a size, where the gradient's change is too small to measure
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

    @property
    def feasible(self) -> bool:
        return self.infeasibility <= 1

    @property
    def converged(self) -> bool:
        return self.feasible and self.stationarity <= 1 and self.complementarity <= 1


@dataclass
class Scales:
    """The largest sizes seen, for quantities that vanish at the solution.

    `gradient` is a 1-norm in typical sizes, and `curvature` its last measured change with x.
    """

    gradient: float = 0.0
    objective: float = 0.0
    curvature: float = -1.0


class StoppingTest(Owner):
    """Every call is collective.

    Attributes:
        y: The multipliers to judge by. `judge` zeroes those whose limit is infinite.
        z: After `judge`, the bound multipliers that fit best.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes) -> None:
        self._user, self._comm, self._options = user, user.run.comm, user.run.options
        self._tol = scaled_tolerance(self._options, self._options.tol)
        self._sizes, self.feasibility = sizes, self.keep(FeasibilityTest(user, sizes))
        self.y, self.scales = self.new_vector(user.rows), Scales()
        self.z, self._residual, self._largest = (self.new_vector(user.variables) for _ in range(3))

    def judge(self, point: Point) -> Verdict:
        """For the point last differentiated."""
        violation = self.feasibility.measure(point)
        if self._user.constant_objective:  # zero multipliers make every point stationary
            self.y.zeroEntries()
            sizes = violation.max_norm, 0.0, violation.norm, violation.infeasibility
            return Verdict(point.f, *sizes, 0.0, 0.0, self._allowed_gap(point, 0.0), 0.0)
        verdict = self._judge(point, violation)
        if verdict.converged and self._options.stopping_test != "absolute" and self._resize(point):
            return self._judge(point, violation)
        return verdict

    def _judge(self, point: Point, violation: Violation) -> Verdict:
        sizes, scales, tol = self._sizes.at(point.x), self.scales, self._tol
        slopes = np.abs(point.g.array_r)
        terms = np.abs(point.x.array_r)
        terms *= slopes
        slope, variation = sums(self._comm, [slopes @ sizes, terms.sum()])
        scales.gradient, scales.objective = (
            max(scales.gradient, slope),
            max(scales.objective, abs(point.f)),
        )
        gap = self._allowed_gap(point, variation)
        if slope == 0:  # then no multipliers are the best ones
            self.y.zeroEntries()
        products = np.abs(self._fit_multipliers(point, sizes, gap))
        residual = np.abs(self._residual.array_r)
        # Multipliers may blow up on the way, so they count only where the objective has no slope.
        seen = slopes if slopes.all() else np.where(slopes > 0, slopes, residual)
        np.maximum(self._largest.array_r, seen, out=self._largest.array)
        worst, product, steepest = maxima(
            self._comm, [a.max(initial=0.0) for a in (residual, products, terms)]
        )
        dual, slack, effect, hidden = worst / tol, product / tol, 0.0, False
        if self._options.stopping_test != "absolute":
            total, effect = sums(self._comm, [products.sum(), self.y.array_r @ violation.excess])
            slack = max(
                slack / max(1.0, steepest), ratio(max(total, -effect, effect / _UNSETTLED), gap)
            )
            near = max(violation.infeasibility, slack) <= 1
            allowed = np.multiply(slopes, sizes, out=terms)  # in place, as these may be long
            np.maximum(max(1.0, steepest), allowed, out=allowed)
            allowed *= tol
            residual *= sizes
            dual, hidden = self._stationarity(point, residual, allowed, slope, sizes, near=near)
        if self._options.stopping_test == "both":
            dual, slack = (
                max(dual, worst / self._options.tol),
                max(slack, product / self._options.tol),
            )
        return Verdict(
            objective=point.f,
            max_violation=violation.max_norm,
            optimality=float(max(worst, product)),
            violation=violation.norm,
            infeasibility=violation.infeasibility,
            stationarity=float(dual),
            complementarity=float(slack),
            gap=gap,
            effect=float(abs(effect)),
            hidden=hidden,
        )

    def _allowed_gap(self, point: Point, variation: float) -> float:
        """The error allowed in f: relative to f, unless that vanishes or is mostly a constant."""
        seen = self.scales.gradient
        vanishing = VANISHING * min(1.0, seen or 1.0)
        relative = _GAP_SHARE * self._tol * max(min(abs(point.f), seen), vanishing)
        return float(max(relative, ROUNDING * variation))

    def _stationarity(
        self,
        point: Point,
        residual: Array,
        allowed: Array,
        slope: float,
        sizes: Array,
        *,
        near: bool,
    ) -> tuple[float, bool]:
        """The residual as a multiple of what is allowed, and whether noise hides the answer.

        Arrays are in typical sizes. The gradient's 1-norm is the scale or, where that vanishes, its
        change with x. That costs a gradient, so it is measured only when it may end the solve.
        """
        scales, tol = self.scales, self._tol
        total, worst = sums(self._comm, [residual.sum()])[0], self._worst(residual, allowed)
        scale, hoped = max(slope, _FALLEN * scales.gradient), max(scales.gradient, scales.curvature)
        noisy = self._user.noise() is not None
        plausible = worst <= 1 or total <= _NEAR_ROUNDING * scales.gradient or noisy
        if not (near and plausible):
            return max(worst, ratio(total, tol * hoped)), False
        own, error = self._errors(point, sizes)
        own_total, error_total = sums(self._comm, [own.sum(), error.sum()])
        left = sums(self._comm, [_beyond(residual, error, own).sum()])[0]
        if (worst > 1 or max(total, error_total) > tol * scale) and (
            scales.curvature < 0 or left <= tol * hoped
        ):
            scales.curvature = self._curvature(point, sizes)
            scale = max(scale, scales.curvature)
        elif total > tol * scale:
            scale = max(scale, scales.curvature)
        error += ROUNDING * max(scales.curvature, 0.0)
        within = max(self._worst(_beyond(residual, error, own), allowed), ratio(left, tol * scale))
        # An error in the gradient hides a decrease of about its square over the curvature.
        telling = min(_LOOSEST * scale, math.sqrt(tol * scale * max(scale, abs(point.f))))
        tolerated = max(tol * scale, min(_AMPLIFICATION * own_total, telling))
        doubt = ratio(error_total, tolerated)
        return max(within, doubt if doubt > 1 else 0.0), bool(
            noisy and within <= 1 and own_total > max(telling, tol * scale)
        )

    def _worst(self, residual: Array, allowed: Array) -> float:
        return float(maxima(self._comm, [(residual / allowed).max(initial=0.0)])[0])

    def _errors(self, point: Point, sizes: Array) -> tuple[Array, Array]:
        """The error in each entry of the gradient, and in that of the Lagrangian's gradient.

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
        return np.multiply(own, sizes, out=own), np.multiply(error, sizes, out=error)

    def _gradient_change(self, point: Point, x: Array) -> Array:
        user = self._user
        with Owner() as owner:
            moved, g = owner.new_vector(point.x), owner.new_vector(point.g)
            moved.array[:] = x
            user.confine(moved)
            user.gradient(moved, g)
            error = 0.0 if (noise := user.noise()) is None else 2 * noise.gradient
            return np.asarray(np.maximum(np.abs(g.array_r - point.g.array_r) - error, 0.0))

    def _curvature(self, point: Point, sizes: Array) -> float:
        """The 1-norm of H x."""
        probe = _ROUGH_PROBE if self._user.value_noise()[0] else _PROBE
        x = (1 - probe) * point.x.array_r + probe * extent(point, self._sizes)
        change = sums(self._comm, [self._gradient_change(point, x) @ sizes])[0] / probe
        return float(change) if math.isfinite(change) else 0.0

    def _resize(self, point: Point) -> bool:
        """Enlarges sizes that the point shows to be too small, and tells whether there were any.

        An entry of the residual that never fell may pass only because its variable's size was
        underestimated. If so, the gradient hardly changes over that size.
        """
        user, residual, sizes = self._user, self._residual.array_r, self._sizes.at(point.x)
        suspect = np.abs(residual) > _REDUCED * np.maximum(self._largest.array_r, self._terms)
        if not anywhere(self._comm, suspect):
            return False
        downhill = -np.sign(residual) * suspect
        change = self._gradient_change(point, point.x.array_r + _PROBE * sizes * downhill) / _PROBE
        reach = sizes * np.minimum(np.abs(residual) / change, _MOST_GROWTH)
        by_rows = self._reach_in_rows()
        reach = np.where(change > 0, reach, np.minimum(reach, by_rows))
        if user.bounds is not None:
            reach = np.minimum(reach, _distance(user.bounds, point.x.array_r, downhill))
        larger = suspect & (reach > 2 * sizes)
        if not anywhere(self._comm, larger):
            return False
        self._sizes.enlarge(np.where(larger, reach, 0.0))
        self._sizes.include_rows(point)
        carried = self._reach_in_rows()
        self._sizes.enlarge(np.where(carried > _CARRIED * by_rows, carried, 0.0))
        return True

    def _reach_in_rows(self) -> Array:
        """The change in each variable that alters one of its rows by that row's size."""
        with Magnitudes(self._user.jacobian) as jacobian:
            return 1 / jacobian.leading(1 / self._sizes.rows.array_r)

    def _fit_multipliers(self, point: Point, sizes: Array, gap: float) -> Array:
        """Sets z and the residual, and returns each multiplier times its distance from its limit.

        An entry of the Lagrangian's gradient counts as a bound multiplier where the bound is near
        enough that the product is the smaller error.
        """
        user, products = self._user, [np.zeros(0)]
        if user.limits is not None:
            y = self.y.array
            distance = _distance(user.limits, point.c.array_r, y)
            y[np.isinf(distance)] = 0.0
            products.append(y * np.where(np.isinf(distance) | user.limits.pinned, 0.0, distance))
            del y
        user.lagrangian_gradient(point, self.y, self._residual)
        if user.bounds is not None:
            residual, z = self._residual.array, self.z.array
            distance = _distance(user.bounds, point.x.array_r, -residual)
            reach = min(_NEAR, ratio(gap, self._tol * self.scales.gradient))
            distance = np.where(distance <= reach * sizes, distance, -1.0)
            z[:] = np.where(distance >= 0, -residual, 0.0)
            residual += z
            products.append(z * distance)
        return np.concatenate(products)

    def persist(self, archive: Archive) -> None:
        archive.fields("scales", self.scales)
        archive.vector("largest_terms", self._largest, optional=True)
        self.feasibility.persist(archive)


def _beyond(residual: Array, error: Array, out: Array) -> Array:
    """The part of the residual that its error does not explain."""
    return np.maximum(np.subtract(residual, error, out=out), 0.0, out=out)


def _distance(box: Box, values: Array, multipliers: Array) -> Array:
    """To the limit that each multiplier's sign points at."""
    return np.maximum(np.where(multipliers > 0, box.upper - values, values - box.lower), 0.0)
