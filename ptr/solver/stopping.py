"""The stopping test. It reads the user's problem, a point and multipliers, and nothing else.

A point must pass two tests. The absolute one, on max norms, is (3.22) to (3.24) of Waltz et al.
It is too weak on fine grids, where every residual carries a power of the mesh width. So the
scaled one compares 1-norms, which are the integrals that the sums stand for, with the change that
a relative change of x would make.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Box, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, Array, maxima, scramble, sums

_NEAR = 0.1


@dataclass(frozen=True)
class Verdict:
    """Attributes:
    max_violation, optimality: Max norms, as the user sees them.
    violation: The 2-norm of the constraints' excess over their limits.
    infeasibility, stationarity, complementarity: Multiples of what the test allows.
    gap: The sum of complementarity products that the test allows.
    effect: What the violation does to the objective, to first order. Where it raises the
        objective, a lower feasible point is near, so the test fails. Where it lowers the objective
        it is no part of the test, since it need not vanish where no multipliers exist.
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

    @property
    def feasible(self) -> bool:
        return self.infeasibility <= 1

    @property
    def converged(self) -> bool:
        return self.feasible and self.stationarity <= 1 and self.complementarity <= 1


@dataclass
class Scales:
    """The largest sizes seen, for quantities that vanish at the solution.

    `curvature` is the last |H x| measured, if any.
    """

    violation: float = 0.0
    gradient: float = 0.0
    objective: float = 0.0
    x: float = 0.0
    curvature: float = -1.0

    def include(self, violation: float, gradient: float, objective: float, x: float) -> None:
        self.violation, self.gradient = max(self.violation, violation), max(self.gradient, gradient)
        self.objective, self.x = max(self.objective, objective), max(self.x, x)


class StoppingTest(Owner):
    """Attributes:
    y: The multipliers to judge by. `judge` zeroes those whose limit is infinite.
    z: After `judge`, the bound multipliers that fit best.
    """

    def __init__(self, user: Evaluator) -> None:
        self._user, self._comm, self._options = user, user.run.comm, user.run.options
        self.y, self._rows = self.new_vector(user.rows), self.new_vector(user.rows)
        self.z, self._residual = self.new_vector(user.variables), self.new_vector(user.variables)
        self.scales = Scales()

    def judge(self, point: Point) -> Verdict:
        """For the point last differentiated. Collective."""
        options, excess = self._options, self.excess(point)
        tolerance = options.feasibility_tol or options.tol
        worst, total, square = self._norms(excess, self._rows)
        steepest, slope, _ = self._norms(point.g.array_r, self._residual)
        self.scales.include(total, slope, abs(point.f), point.x.norm(PETSc.NormType.INFINITY))
        gap, product, product_sum, residual, residual_sum = (
            self._allowed_gap(point),
            0.0,
            0.0,
            0.0,
            0.0,
        )
        if slope == 0:  # then no multipliers are the best ones
            self.y.zeroEntries()
            self.z.zeroEntries()
        else:
            product, product_sum, _ = self._norms(self._fit_multipliers(point, gap), None)
            residual, residual_sum, _ = self._norms(self._residual.array_r, self._residual)
            # Multipliers that cancel only to rounding error show nothing.
            residual += 10 * EPSILON * self.z.norm(PETSc.NormType.INFINITY)
        scaled = options.stopping_test == "scaled"
        allowed = options.tol * (max(1.0, steepest) if scaled else 1.0)
        if scaled and allowed < residual <= 1e3 * EPSILON * self.scales.gradient:
            allowed = max(allowed, 10 * EPSILON * self._curvature(point))  # g's rounding error
        primal, dual, slack, effect = worst / tolerance, residual / allowed, product / allowed, 0.0
        if scaled:
            close = max(primal, dual, slack) <= 1
            violation = self._allowed_violation(point, total, tolerance, close=primal <= 1)
            primal = max(primal, _ratio(total, violation))
            scale = self._gradient_scale(point, residual_sum, slope, close=close and primal <= 1)
            dual = max(dual, _ratio(residual_sum, options.tol * scale))
            effect = float(sums(self._comm, [self.y.array_r @ excess])[0])
            slack = max(slack, _ratio(product_sum, gap), _ratio(max(-effect, 0.0), gap))
        optimality, norm = max(residual, product), math.sqrt(square)
        return Verdict(point.f, worst, optimality, norm, primal, dual, slack, gap, abs(effect))

    def persist(self, archive: Archive) -> None:
        archive.fields("scales", self.scales)

    def excess(self, point: Point) -> Array:
        """How far each of this rank's constraints lies beyond its limits."""
        c, limits = point.c.array_r, self._user.limits
        return c if limits is None else c - limits.clip(c)

    def _norms(self, values: Array, work: PETSc.Vec | None) -> tuple[float, float, float]:
        """The max norm, the 1-norm and the squared 2-norm."""
        sizes = np.abs(values, out=None if work is None else work.array)
        largest = maxima(self._comm, [sizes.max(initial=0.0)])[0]
        total, square = sums(self._comm, [sizes.sum(), sizes @ sizes])
        return float(largest), float(total), float(square)

    def _allowed_gap(self, point: Point) -> float:
        """The error allowed in f: a tenth of the tolerance, relative to f unless f vanishes."""
        scales = self.scales
        vanishing = 1e-2 * min(1.0, max(scales.objective, scales.gradient * scales.x) or 1.0)
        return 0.1 * self._options.tol * max(abs(point.f), vanishing)

    def _allowed_violation(self, point: Point, total: float, tol: float, *, close: bool) -> float:
        """Relative to J x. Where that cancels, it is relative to the terms of J x, but ever
        tighter as m grows, since a discretised operator amplifies residuals by up to m^2."""
        user = self._user
        if total == 0:
            return 1.0
        user.jacobian.mult(point.x, self._rows)
        floor = max(tol * min(1.0, 10 / user.m) ** 3, 20 * EPSILON)
        vanishing = 1e-2 * floor * self.scales.violation  # at a singular root, J vanishes too
        allowed = max(0.1 * tol * self._rows.norm(PETSc.NormType.N1), vanishing)
        if close and total > allowed:
            scramble(self._residual)
            self._residual.array[:] *= np.abs(point.x.array_r) + self._extent(point)
            user.jacobian.mult(self._residual, self._rows)
            terms = self._rows.norm(PETSc.NormType.N1) + point.c.norm(PETSc.NormType.N1)
            allowed = max(allowed, floor * terms)
        return float(allowed)

    def _extent(self, point: Point) -> float:
        """Stands in for the size of x where the solution is the origin."""
        size = 1e-2 * (self.scales.x or 1.0)
        return size if point.x.norm(PETSc.NormType.INFINITY) < size else 0.0

    def _gradient_scale(self, point: Point, residual: float, slope: float, *, close: bool) -> float:
        """The gradient's 1-norm or, where that vanishes, its change with x, which is |H x|.

        The second costs a gradient, so it is measured only when it may end the solve.
        """
        scales, tol = self.scales, self._options.tol
        scale, hoped = max(slope, 1e-9 * scales.gradient), max(scales.gradient, scales.curvature)
        if not close or residual <= tol * scale:
            return scale if close else hoped
        if scales.curvature < 0 or residual <= tol * hoped:
            scales.curvature = self._curvature(point)
        return max(scale, scales.curvature)

    def _curvature(self, point: Point) -> float:
        user = self._user
        with Owner() as owner:
            x, g = owner.new_vector(point.x), owner.new_vector(point.g)
            x.array[:] = 0.99 * point.x.array_r + 0.01 * self._extent(point)
            if user.bounds is not None:
                x.array[:] = user.bounds.clip(x.array_r)
            user.run.count("gradients")
            user.call("derivatives", user.problem.gradient, x, g)
            g.axpy(-1.0, point.g)
            change = 100 * float(g.norm(PETSc.NormType.N1))
        return change if math.isfinite(change) else 0.0

    def _fit_multipliers(self, point: Point, gap: float) -> Array:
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
            reach = min(_NEAR, _ratio(gap, self._options.tol * self.scales.gradient))
            distance = np.where(distance <= reach, distance, -1.0)
            z[:] = np.where(distance >= 0, -residual, 0.0)
            residual += z
            products.append(z * distance)
        return np.concatenate(products)


def _distance(box: Box, values: Array, multipliers: Array) -> Array:
    """To the limit that each multiplier's sign points at."""
    return np.maximum(np.where(multipliers > 0, box.upper - values, values - box.lower), 0.0)


def _ratio(error: float, allowed: float) -> float:
    return error / allowed if allowed > 0 else math.inf if error else 0.0
