"""The stopping test's first half: whether a point satisfies the constraints."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Point
from ptr.model.sizes import TypicalSizes
from ptr.model.vanishing import VANISHING
from ptr.runtime.archive import Archive
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import (
    EPSILON,
    ROUNDING,
    Array,
    comm_of,
    length,
    maxima,
    ratio,
    scramble,
    sums,
)

_SHARE = 0.1  # of the tolerance, for the 1-norm: it then gives about six digits of the objective
_SMALL_SYSTEM = 10  # rows; beyond it the 1-norm's floor tightens
_LEAST_FLOOR = 20 * EPSILON  # of the terms: the rounding error of a sum of a few of them


@dataclass
class _State:
    """Attributes:
    largest: The largest 1-norm of the violation so far, for the check of a restart.
    ceiling: The size of the largest row at the first point, or zero before that.
    """

    largest: float = 0.0
    ceiling: float = 0.0


@dataclass(frozen=True)
class Violation:
    """`excess` is how far each of this rank's rows lies beyond its limits."""

    excess: Array
    max_norm: float
    norm: float
    infeasibility: float


class FeasibilityTest(Owner):
    """Each row must hold to the tolerance, and to that share of its size if it is a small row.

    That is too weak on fine grids, where every residual carries a power of the mesh width. So the
    1-norm, which stands for an integral, is also compared with what a relative change of x does.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes) -> None:
        self._user, self._sizes, self._comm = user, sizes, user.run.comm
        self._rows, self._probe = self.new_vector(user.rows), self.new_vector(user.variables)
        self._state = _State()

    @property
    def largest(self) -> float:
        return self._state.largest

    def excess(self, point: Point) -> Array:
        c, limits = point.c.array_r, self._user.limits
        return c if limits is None else c - limits.clip(c)

    def measure(self, point: Point) -> Violation:
        """For the point last differentiated. Collective."""
        options, excess = self._user.run.options, self.excess(point)
        tol, sizes = options.feasibility_tol or options.tol, np.abs(excess)
        worst = maxima(self._comm, [sizes.max(initial=0.0)])[0]
        total, square = sums(self._comm, [sizes.sum(), sizes @ sizes])
        self._state.largest = max(self.largest, total)
        if not self._state.ceiling:
            self._state.ceiling = max(self._sizes.rows.norm(PETSc.NormType.INFINITY), 1.0)
        norm = float(np.sqrt(square))
        if np.isinf(norm):
            self._rows.array[:] = excess
            norm = length(self._rows)
        infeasibility = worst / tol
        if options.stopping_test != "absolute" and total > 0:
            absolute, tol = infeasibility, scaled_tolerance(options, tol)
            by_row = self._by_row(point, sizes, tol)
            if worst <= tol and by_row > 1:  # a row may have been small by chance at the start
                self._sizes.include_rows(point)
                by_row = self._by_row(point, sizes, tol)
            allowed = self._allowed_total(point, total, tol, close=by_row <= 1)
            infeasibility = max(by_row, ratio(total, allowed))
            if options.stopping_test == "both":
                infeasibility = max(infeasibility, absolute)
        return Violation(excess, float(worst), norm, float(infeasibility))

    def _by_row(self, point: Point, violations: Array, tol: float) -> float:
        """No row is asked for more than rounding lets it give at this point.

        That alone would excuse any violation once the iterates have run far enough away. So no
        terms count beyond those of the start, which can only refuse a point and never admit one.
        """
        rows = self._sizes.rows.array_r
        allowed = tol * np.minimum(rows, 1.0)
        parts = ((violations / allowed).max(initial=0.0), rows.max(initial=0.0))
        worst, largest = maxima(self._comm, parts)
        if worst > 1 and ROUNDING * largest > tol:
            with Magnitudes(self._user.jacobian) as jacobian:
                terms = np.minimum(rows, jacobian.rows(np.abs(point.x.array_r)))
            allowed = np.maximum(allowed, ROUNDING * np.minimum(terms, self._state.ceiling))
            worst = maxima(self._comm, [(violations / allowed).max(initial=0.0)])[0]
        return float(worst)

    def _allowed_total(self, point: Point, total: float, tol: float, *, close: bool) -> float:
        """Relative to J x. Where that cancels, it is relative to the terms of J x, but ever
        tighter as m grows, since a discretised operator amplifies residuals by up to m^2."""
        user, rows = self._user, self._rows
        user.jacobian.mult(point.x, rows)
        floor = max(tol * rough_share(user.m), _LEAST_FLOOR)
        sizes, allowed = self._sizes.rows.array_r, _SHARE * tol * rows.norm(PETSc.NormType.N1)
        shares = np.full(len(sizes), VANISHING)  # at a singular root, J vanishes too
        if close and total > allowed:  # a row whose terms have all but gone counts by its size
            with Magnitudes(user.jacobian) as jacobian:
                shares[jacobian.rows(np.abs(point.x.array_r)) < VANISHING**2 * sizes] = _SHARE
        allowed = max(allowed, floor * sums(self._comm, [shares @ sizes])[0])
        if close and total > allowed:
            scramble(self._probe)
            self._probe.array[:] *= np.abs(point.x.array_r) + extent(point, self._sizes)
            user.jacobian.mult(self._probe, rows)
            terms = rows.norm(PETSc.NormType.N1) + point.c.norm(PETSc.NormType.N1)
            allowed = max(allowed, floor * terms)
        return float(allowed)

    def persist(self, archive: Archive) -> None:
        archive.fields("feasibility", self._state)


def rough_share(count: int) -> float:
    """The share of a sum of terms that can stand in for a residual's scale, among so many."""
    return min(1.0, _SMALL_SYSTEM / max(count, 1)) ** 3


def scaled_tolerance(options: Options, tol: float) -> float:
    """Beside the absolute test, the scaled one only guards against misleading units."""
    return max(tol, Options.tol) if options.stopping_test == "both" else tol


def extent(point: Point, sizes: TypicalSizes) -> Array:
    """Stands in for the size of x where the solution is the origin. Collective."""
    least = VANISHING * sizes.variables.array_r
    away = maxima(comm_of(point.x), [(np.abs(point.x.array_r) / least).max(initial=0.0)])[0]
    return least * (away < 1)
