"""The typical size of each variable and constraint, so that nothing depends on their units.

A variable's size is bounded from below by its start, and from above by the width of its bounds and
by its reach. The reach is the least change in it that alters some function by as much as that
function's terms are large. Each of these changes with the unit as the variable does.
"""

import math
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.magnitudes import Magnitudes
from ptr.model.nlp import Point
from ptr.model.probes import gradient_change, row_change
from ptr.model.vanishing import TRACE, VANISHING, Estimate, stand_ins
from ptr.runtime.archive import Archive
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, maxima, scramble, sums

FLAT = 1e-2  # a function that varies by less is scaled up to this, or the others would hide it
_PROBE = 0.1  # of the sizes: far enough to show curvature, near enough to stay in the domain
_OUTGROWN = 1e4  # Newton steps bear a size that is off by less, and a barrier alone gives 100
_NEARBY = 10  # times max(|x|, 1): a size beyond it may come from a slope that vanishes
_SWEEPS = 4  # each carries sizes one row further, from the variables that have one
_DIFFERENCE = 1e-4  # of the sizes: it stays local even where they are far too large
_EQUILIBRATIONS, _SETTLED = 3, 4  # gradients to spend, while sizes still fall by this factor
_SMALLEST, _LARGEST = 1e-60, 1e60  # squares of derivatives in such units are still finite


@dataclass
class _State:
    objective: float = 0.0


class TypicalSizes(Owner):
    """Every call is collective.

    Attributes:
        variables: Each variable's size, which is never zero.
        rows: The size of each constraint's terms, at those sizes. It is never zero.
    """

    def __init__(self, user: Evaluator) -> None:
        self._user, self._comm = user, user.run.comm
        self.variables, self.rows = self.new_vector(user.variables), self.new_vector(user.rows)
        self.variables.set(1.0)
        self.rows.set(1.0)
        self._state = _State()
        self._large = user.n > user.run.thresholds.discrete_problem
        self.width = np.inf if user.bounds is None else user.bounds.upper - user.bounds.lower

    @property
    def objective(self) -> float:
        """How much it varies over the variables' sizes, or zero if that is not known."""
        return self._state.objective

    def guess(self, x: PETSc.Vec) -> None:
        """Before the functions are known: from the start and the bounds alone."""
        sizes = np.abs(x.array_r)
        sizes[sizes == 0] = 1.0
        self._settle(sizes)

    def estimate(self, point: Point) -> None:
        """From the point last differentiated, and from nothing that went before."""
        user = self._user
        start = self._shared(np.minimum(np.abs(point.x.array_r), self.width))
        if user.x_scale is not None:
            start = np.where(user.x_scale > 0, user.x_scale, start)
        with Magnitudes(user.jacobian) as jacobian:
            diagonal = self._curvature(point, 1.0, 0.0)
            bend = self._equilibrate(point, start, jacobian, diagonal)
            lifted, first = np.zeros(()), None
            # A slope that vanishes overrates a stand-in, so they are first capped at 1. A tiny row
            # that still fails may hold larger variables, which vanish in a large unit.
            for cap in (1.0, np.inf):
                if not self._may_vanish(point, cap):
                    continue
                own, rows = self.variables.array_r, self.rows.array_r
                first = first or Estimate(np.array(own), np.array(rows), self.objective, bend)
                if (sizes := self._stand_ins(point, jacobian, first, cap)) is not None:
                    lifted = self._shared(np.maximum(lifted, sizes))
                    self._equilibrate(point, np.maximum(start, lifted), jacobian, diagonal)
        if anywhere(self._comm, 0 < self.objective < FLAT or (self.rows.array_r < FLAT).any()):
            self._probe(point, np.maximum(self.nearby(point.x), lifted))

    def _equilibrate(self, point: Point, start: Array, jacobian: Magnitudes, bend: Array) -> Array:
        """Sets all sizes, with `start` as the variables' least. Returns the curvature used."""
        slopes, most = np.abs(point.g.array_r), np.full((), np.inf)
        self._choose(point, start, jacobian, bend, most)
        if self._lacks_diagonal and anywhere(self._comm, self.at(point.x) > self.nearby(point.x)):
            bend, most = self._near_stationary(point, start, jacobian)
            self._choose(point, start, jacobian, bend, most)
        least = bend
        for _ in range(_EQUILIBRATIONS if self._may_probe_objective else 0):
            before = np.array(self.variables.array_r)
            if not anywhere(self._comm, before > _SETTLED * start):
                break
            x = self._displaced(point.x, before)
            bend = np.maximum(
                least, _rate(gradient_change(self._user, point, x), x - point.x.array_r)
            )
            self._choose(point, start, jacobian, bend, most)
            if not anywhere(self._comm, before > _SETTLED * self.variables.array_r):
                break
        self.rows.zeroEntries()
        self._include_rows(point, jacobian)
        sizes = self.variables.array_r
        variation = np.maximum(slopes, bend * sizes) @ sizes
        self._state.objective = float(sums(self._comm, [variation])[0])
        return bend

    def _may_vanish(self, point: Point, cap: float) -> bool:
        if math.isfinite(cap):
            return anywhere(self._comm, self.variables.array_r < VANISHING * cap)
        if self._large:  # the mesh width in its derivatives would make every field look tiny
            return False
        rows = self.rows.array_r
        failing = self._user.distances(point)[0] > TRACE * rows
        return anywhere(self._comm, failing & (rows < VANISHING))

    def _stand_ins(
        self, point: Point, jacobian: Magnitudes, first: Estimate, cap: float
    ) -> Array | None:
        """A vanishing variable's size is the change in it that alters a function by 1."""
        objective, rows, bend = max(first.objective, 1.0), first.rows, first.bend
        rate = np.maximum(np.abs(point.g.array_r) / objective, np.sqrt(bend / objective))
        rate = self._shared(np.maximum(rate, jacobian.leading(1 / np.maximum(rows, 1.0))))
        ordinary = np.minimum(np.where(rate > 0, np.minimum(1 / rate, cap), 1.0), self.width)
        return stand_ins(self._user, point, jacobian, first, ordinary)

    def nearby(self, x: PETSc.Vec) -> Array:
        """The sizes, cut to where the functions can be trusted to be defined."""
        return np.asarray(np.minimum(self.at(x), _NEARBY * np.maximum(np.abs(x.array_r), 1.0)))

    def _choose(
        self, point: Point, start: Array, jacobian: Magnitudes, bend: Array, most: Array
    ) -> None:
        reach = np.minimum(self._reach(point, start, jacobian, bend), most)
        if self._large:
            # The mesh width in a derivative looks like a unit, so 1 stays while it is credible.
            # A field that starts at zero adds up the changes of many cells.
            reach = np.where(start > 0, reach, reach * math.sqrt(self._user.n))
            sizes = np.maximum(start, np.minimum(reach, 1.0))
        else:
            sizes = np.where(np.isinf(reach), start, np.maximum(reach, start))
            sizes = np.where(sizes > 0, sizes, np.where(np.isinf(self.width), 1.0, self.width))
        self._settle(sizes)

    @property
    def _has_diagonal(self) -> bool:
        """Whether the solve uses the problem's own Hessian matrix."""
        user, matrix = self._user, self._user.problem.hessian_matrix
        wanted = user.run.options.hessian in ("auto", "exact")
        return wanted and matrix is not None and is_assembled(matrix)

    @property
    def _lacks_diagonal(self) -> bool:
        """Whether curvature must come from differences. A large problem does without."""
        return not (self._large or self._has_diagonal)

    @property
    def _may_probe_objective(self) -> bool:
        user = self._user
        return self._lacks_diagonal and not (user.constant_objective or user.value_noise()[0])

    def _near_stationary(
        self, point: Point, start: Array, jacobian: Magnitudes
    ) -> tuple[Array, Array]:
        """A slope that a short step reverses is near its zero, and overrates the reach.

        For such slopes, returns the objective's curvature and the reach by the rows' curvature.
        """
        user, x = self._user, self._displaced(point.x, self.nearby(point.x))
        step, bend = x - point.x.array_r, np.zeros(len(x))
        if not user.constant_objective:
            change = gradient_change(user, point, x)
            bend = _rate(change * (change > np.abs(point.g.array_r)), step)
        with Owner() as owner:
            y = owner.new_vector(user.rows)
            scramble(y)  # equal weights could cancel
            y.array[:] = (1 + y.array_r / 2) * self._row_weights(point, start, jacobian)
            change = row_change(user, point, x, y)
            return bend, _rate(change * (change > jacobian.columns(y.array_r)), step) ** -0.5

    def _displaced(self, x: PETSc.Vec, sizes: Array) -> Array:
        """A point at a small step along the sizes, to whichever side the bounds allow."""
        with Owner() as owner:
            scramble(signs := owner.new_vector(x))
            moved = x.array_r + _DIFFERENCE * np.copysign(sizes, signs.array_r)
        if (bounds := self._user.bounds) is not None:
            moved = bounds.clip(np.where(bounds.clip(moved) != moved, 2 * x.array_r - moved, moved))
        return np.asarray(moved)

    def _probe(self, point: Point, sizes: Array) -> None:
        """A function may be flat at one point by chance. Its values nearby tell its size."""
        user, given = self._user, self._user.constraint_scale
        with Owner() as owner:
            trial = user.new_point(owner)
            scramble(trial.x)
            trial.x.array[:] = point.x.array_r + _PROBE * trial.x.array_r * sizes
            user.confine(trial.x)
            finite = user.evaluate(trial)
            change = np.abs(trial.c.array_r - point.c.array_r) / _PROBE if finite else FLAT
            rows = np.maximum(self.rows.array_r, np.minimum(change, FLAT))
            self.rows.array[:] = rows if given is None else np.where(given > 0, given, rows)
            change = abs(trial.f - point.f) / _PROBE if finite else FLAT
            self._state.objective = max(self.objective, min(change, FLAT))

    def _settle(self, sizes: Array) -> None:
        sizes = self._shared(np.minimum(sizes, self.width))
        if self._user.x_scale is not None:
            sizes = np.where(self._user.x_scale > 0, self._user.x_scale, sizes)
        np.clip(sizes, _SMALLEST, _LARGEST, out=self.variables.array)[~(sizes > 0)] = 1.0

    def _reach(self, point: Point, start: Array, jacobian: Magnitudes, bend: Array) -> Array:
        """Infinite where the derivatives tell nothing."""
        user, slopes = self._user, np.abs(point.g.array_r)
        known, reach = start, np.full(len(start), np.inf)
        for _ in range(_SWEEPS):
            weights = self._row_weights(point, known, jacobian)
            objective = self._objective_size(point, known, slopes, bend)
            rate = np.maximum(slopes / objective, np.sqrt(bend / objective))
            if not self._large:
                rate = np.maximum(rate, jacobian.leading(weights))
                if user.m:
                    rate = np.maximum(rate, np.sqrt(self._curvature(point, 0.0, weights)))
            elif user.fields is not None:
                rate = np.maximum(rate, self._shared(jacobian.leading(weights), mean=True))
            found = 1 / self._shared(rate, mean=True)
            reach = np.where(np.isinf(reach), found, reach)
            if self._large:
                break
            new = (known == 0) & np.isfinite(reach)
            known = np.where(new, np.minimum(reach, self.width), known)
            if not (
                anywhere(self._comm, new)
                and anywhere(self._comm, np.isinf(reach) & (self.width > 0))
            ):
                break
        return reach

    def _row_weights(self, point: Point, known: Array, jacobian: Magnitudes) -> Array:
        """One over each row's size at the known sizes, or zero where that tells nothing."""
        violation, distance = self._user.distances(point)
        rows = np.maximum(jacobian.rows(known), violation)
        rows = np.where(rows > 0, rows, distance)
        return np.divide(1, rows, out=np.zeros_like(rows), where=rows > 0)

    def _objective_size(self, point: Point, known: Array, slopes: Array, bend: Array) -> float:
        """Its variation over the known sizes, else what Newton steps would gain, else its value."""
        if variation := sums(self._comm, [np.maximum(slopes, bend * known) @ known])[0]:
            return float(variation)
        newton = np.divide(slopes**2, bend, out=np.zeros_like(bend), where=bend > 0)
        return float(sums(self._comm, [newton.sum()])[0] or abs(point.f) or np.inf)

    def _curvature(self, point: Point, sigma: float, weights: Array | float) -> Array:
        """The Hessian's diagonal in size, or zero if that is not at hand."""
        user = self._user
        with Owner() as owner:
            y, diagonal = owner.new_vector(user.rows), owner.new_vector(user.variables)
            if self._has_diagonal and not (sigma and user.constant_objective):
                y.array[:] = weights
                matrix = user.hessian(point, sigma, y, user.exact_hessian)
                if matrix is not None and is_assembled(matrix):
                    matrix.getDiagonal(diagonal)
            return np.abs(diagonal.array_r)

    def _shared(self, values: Array, *, mean: bool = False) -> Array:
        """Gives all the variables of a field their largest value, or their geometric mean."""
        fields = self._user.fields
        if fields is None:
            return values
        ends = [fields.max(initial=-1), values.max(initial=0.0), -values.min(initial=np.inf)]
        last, highest, negated = maxima(self._comm, ends)
        if highest == -negated:
            return values
        count = int(last) + 2
        labels = np.add(fields, 1, dtype=np.intp)
        if mean:
            logs = np.log(values, out=np.zeros_like(values), where=values > 0)
            totals = [
                np.bincount(labels, logs, count),
                np.bincount(labels[values > 0], None, count),
            ]
            total, members = sums(self._comm, totals)
            common = np.where(members > 0, np.exp(total / np.maximum(members, 1)), 0.0)
        else:
            common = np.zeros(count)
            np.maximum.at(common, labels, values)
            common = maxima(self._comm, common)
        result = common[labels]
        return result if labels.all() else np.where(labels, result, values)

    def at(self, x: PETSc.Vec) -> Array:
        """The sizes, raised where x has outgrown them."""
        sizes = np.abs(x.array_r)
        if self._user.bounds is not None:
            np.minimum(sizes, self.width, out=sizes)
        return np.asarray(np.maximum(self.variables.array_r, sizes, out=sizes))

    def enlarge(self, sizes: Array) -> None:
        """For evidence that some variables are larger than they were taken to be."""
        larger = self._shared(np.minimum(sizes, self.width))
        self.variables.array[:] = np.clip(larger, self.variables.array_r, _LARGEST)

    def include_rows(self, point: Point) -> None:
        """Raises the rows' sizes to those at the point last differentiated."""
        with Magnitudes(self._user.jacobian) as jacobian:
            self._include_rows(point, jacobian)

    def _include_rows(self, point: Point, jacobian: Magnitudes) -> None:
        given, (violation, distance) = self._user.constraint_scale, self._user.distances(point)
        rows = np.maximum(jacobian.rows(self.at(point.x)), np.minimum(distance, 1.0))
        rows = np.maximum(self.rows.array_r, np.maximum(rows, violation))
        rows = np.where(rows > 0, rows, 1.0)
        self.rows.array[:] = rows if given is None else np.where(given > 0, given, rows)

    def assign(self, other: "TypicalSizes") -> None:
        other.variables.copy(self.variables)
        other.rows.copy(self.rows)
        self._state.objective = other.objective

    def outgrown_by(self, other: "TypicalSizes", x: PETSc.Vec) -> bool:
        """Whether x, or a later estimate, shows one of these sizes to be far too small."""
        return anywhere(self._comm, other.at(x) > _OUTGROWN * self.variables.array_r)

    def dwarfs(self, other: "TypicalSizes") -> bool:
        """Whether a later estimate shows one of these sizes to be far too large.

        A function that shrinks below 1 may just vanish at the solution, which is no such sign.
        """
        variables = self.variables.array_r > _OUTGROWN * other.variables.array_r
        rows = self.rows.array_r > _OUTGROWN * np.maximum(other.rows.array_r, 1.0)
        objective = self.objective > _OUTGROWN * max(other.objective, 1.0)
        return anywhere(self._comm, variables.any() or rows.any() or objective)

    def persist(self, archive: Archive, name: str) -> None:
        archive.fields(name, self._state)
        archive.vector(f"{name}.variables", self.variables, optional=True)
        archive.vector(f"{name}.rows", self.rows, optional=True)


def _rate(change: Array, step: Array) -> Array:
    """Of a derivative, in size. It is zero where the step tells nothing."""
    rate = change / np.abs(step)
    return np.where(np.isfinite(rate), rate, 0.0)
