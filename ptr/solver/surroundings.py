"""What values and gradients at a few points nearby tell of the kinks and jumps at a point."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.sizes import TypicalSizes
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import TINY, Array, maxima, scramble, sums

_REACH = 1e-4  # of a variable's size: a solution lies well within this of where it would be exact
_MEASURABLE = 1e-10  # of a function's size: the least change that rounding cannot explain
_REFINEMENTS = 3  # of a direction, at every solution: each costs an evaluation and a gradient
_GLANCES = 4  # further pairs of directions, by values alone: jumps may cancel along the first ones
_STARTS = 12  # such pairs at a kink, where only a narrow cone may lead down
_SLIDES = 6  # refinements of those: each kink that they must follow takes about two
_SUDDEN = 1e-2  # of the objective's size: far more than a smooth slope changes within the reach
_GROWTH = 4  # of a step beyond a kink, while the Lagrangian goes on falling
_ZOOM = 10  # from the reach to a distance over which a smooth function changes far less
_ZIGZAG = 100  # times the reach: how far from a kink a method may zigzag across it

Place = tuple[str | None, str | None]  # a row's name, or None for the objective, and a variable's


class _Changes(NamedTuple):
    """From one side of the point to the other, in typical sizes."""

    objective: Array
    slopes: Array
    rows: Array  # in the value or the slope of each row that is near a limit


def _variable_sizes(user: Evaluator, sizes: TypicalSizes, start: PETSc.Vec, point: Point) -> Array:
    """Kinks tend to lie at zero, where the estimates shrink with x. So the start's count too."""
    first = np.where(start.array_r == 0, 1.0, np.minimum(np.abs(start.array_r), 1.0))
    if user.x_scale is not None:
        first = np.where(user.x_scale > 0, user.x_scale, first)
    return np.asarray(np.maximum(sizes.nearby(point.x), np.minimum(first, sizes.width)))


class Surroundings:
    """Of the point last differentiated. Directions are in units of the reach. Collective."""

    def __init__(
        self,
        user: Evaluator,
        sizes: TypicalSizes,
        start: PETSc.Vec,
        point: Point,
        y: PETSc.Vec,
        owner: Owner,
    ) -> None:
        self._user, self._comm, self.point, self._y = user, user.run.comm, point, y
        self._sizes, self._row_sizes = (
            _variable_sizes(user, sizes, start, point),
            np.array(sizes.rows.array_r),
        )
        self._work, self._rows = owner.new_vector(user.variables), owner.new_vector(user.rows)
        self._trial, self._defined = user.new_point(owner), False
        self._is_kinked = False  # whether a visit has seen more change than curvature explains
        self._visited: Array | None = None
        self._gradient = self._lagrangian_gradient(point)
        slope = sums(self._comm, [np.abs(point.g.array_r) @ self._sizes])[0]
        self._size = float(max(abs(point.f), slope, sizes.objective, TINY))
        self.least_fall = _MEASURABLE * self._size
        scramble(self._work)
        # It crosses every kink through the point.
        self._generic = (self._work.array_r + np.copysign(1.0, self._work.array_r)) / 2

    def _lagrangian_gradient(self, point: Point) -> Array:
        self._user.lagrangian_gradient(point, self._y, self._work)
        return np.array(self._work.array_r)

    def _visit(self, direction: Array) -> bool:
        if direction is not self._visited:
            x, bounds = self.point.x.array_r + _REACH * self._sizes * direction, self._user.bounds
            self._trial.x.array[:] = x if bounds is None else bounds.clip(x)
            self._visited, self._defined = direction, self._user.evaluate(self._trial)
        return self._defined

    def fall(self, direction: Array | None = None) -> float:
        """Of the Lagrangian, beyond what its gradient explains. By default at the last visit."""
        if not (self._defined if direction is None else self._visit(direction)):
            return -math.inf
        trial, point = self._trial, self.point
        rows = self._y.array_r @ (trial.c.array_r - point.c.array_r)
        rows, slope = sums(self._comm, [rows, self._gradient @ (trial.x.array_r - point.x.array_r)])
        return float(point.f - trial.f - rows + min(slope, 0.0))

    def is_better(self) -> bool:
        """Whether the point last visited has a lower objective, and no more violation."""
        here, there = (self._user.distances(one)[0].sum() for one in (self.point, self._trial))
        as_feasible = sums(self._comm, [there - here])[0] <= 0
        return bool(as_feasible and self._trial.f < self.point.f - self.least_fall)

    def descents(self) -> Iterator[Array]:
        """Visits directions in which the Lagrangian may fall: a few, or at a kink many."""
        generic = self._generic
        # An interior method ends a little off a bound that holds weakly, so these go onto it.
        up = np.ones(len(generic))
        onto = self._held(up, _REACH) - 1.0 * self._held(-up, _REACH)
        free = [np.where(onto, onto, side) for side in (generic, -generic)]
        for direction in (*free, abs(generic), -abs(generic)):
            yield from self._refined(direction, _REFINEMENTS, self._agreeing)
        for seed in range(_STARTS):
            if seed >= _GLANCES and not self._is_kinked:
                return
            scramble(self._work, 1 + seed)
            uneven = self._work.array_r**3  # so that each variable has its turn to lead
            for direction in (uneven, -uneven):
                yield from self._refined(direction, _SLIDES * self._is_kinked, self._between)

    def _refined(
        self, direction: Array, times: int, combine: Callable[[Array, Array], Array]
    ) -> Iterator[Array]:
        """Beyond a kink that turns downwards, steepest descent leads further out.

        At one that turns upwards it leads back across, where it points the other way or vanishes.
        `combine` cancels that part, from the pulls on the two sides.
        """
        pull = None
        for refinement in range(times + 1):
            if not self._visit(direction):
                return
            self._is_kinked |= abs(self.fall()) > _SUDDEN * self._size
            yield direction
            if refinement == times or (new := self._pull(direction)) is None:
                return
            pull = new if pull is None else combine(pull, new)
            if not (largest := maxima(self._comm, [np.abs(pull).max(initial=0.0)])[0]):
                return
            direction = pull / largest

    @staticmethod
    def _agreeing(old: Array, new: Array) -> Array:
        """Entry by entry, which serves any number of kinks in variables of their own."""
        return np.where(old * new > 0, new, 0.0)

    def _between(self, old: Array, new: Array) -> Array:
        """The shortest vector between the two, which leads along a kink in several variables."""
        gap = old - new
        along, square = sums(self._comm, [old @ gap, gap @ gap])
        return np.asarray(old - np.clip(along / max(square, TINY), 0.0, 1.0) * gap)

    def _held(self, direction: Array, within: float = _REACH / _ZOOM) -> Array:
        """Where a bound is in its way."""
        bounds, x = self._user.bounds, self.point.x.array_r
        if bounds is None:
            return np.zeros(len(x), dtype=bool)
        room = np.where(direction > 0, bounds.upper - x, x - bounds.lower)
        return np.asarray(room < within * self._sizes)

    def _pull(self, direction: Array) -> Array | None:
        """Steepest descent at the end of a direction, but for what the bounds hold back."""
        if not (self._visit(direction) and self._user.differentiate(self._trial)):
            return None
        gradient = self._lagrangian_gradient(self._trial)
        turn = sums(self._comm, [np.abs(gradient - self._gradient) @ self._sizes])[0]
        self._is_kinked |= bool(turn > _SUDDEN * self._size)
        return np.where(self._held(-gradient), 0.0, -self._sizes * gradient)

    def follow(self, direction: Array, out: PETSc.Vec) -> None:
        """Goes on while the Lagrangian falls, so that a method does not slip back over the kink."""
        length, most = 1.0, -math.inf
        while length * _REACH < 1 and (fall := self.fall(length * direction)) > most:
            length, most = _GROWTH * length, fall
            self._trial.x.copy(out)

    def find_kink(self) -> Place | None:
        """One at the point, or else one near enough for a method to zigzag across it."""
        return self._kink_within(1.0) or self._kink_within(_ZIGZAG)

    def _kink_within(self, length: float) -> Place | None:
        """The change in a value or a slope across it stays the same as the distance shrinks."""
        wide, narrow = (self._changes(self._generic * part) for part in (length, length / _ZOOM))
        if wide is None or narrow is None:
            return None
        objective, slopes, rows = (
            np.where((close > far / 2) & (close > _MEASURABLE), close, 0.0)
            for far, close in zip(wide, narrow, strict=True)
        )
        problem = self._user.problem
        found: list[tuple[float, Place]] = [(float(objective), (None, None))]
        if slopes.any():
            name = problem.variable_name(self._work.getOwnershipRange()[0] + int(slopes.argmax()))
            found.append((float(slopes.max()), (None, name)))
        if rows.any():
            name = problem.constraint_name(self._rows.getOwnershipRange()[0] + int(rows.argmax()))
            found.append((float(rows.max()), (name, None)))
        score, place = max(self._comm.allgather(max(found, key=itemgetter(0))), key=itemgetter(0))
        return place if score else None

    def _changes(self, direction: Array) -> _Changes | None:
        user, trial, sides = self._user, self._trial, []
        self._work.array[:] = self._sizes * self._generic
        for side in (direction, -direction):
            if not (self._visit(side) and user.differentiate(trial)):
                return None
            user.jacobian.mult(self._work, self._rows)
            vectors = (trial.g, trial.c, self._rows)
            sides.append([np.array(trial.f), *(np.array(vector.array_r) for vector in vectors)])
        objective, slopes, values, turns = (np.abs(a - b) for a, b in zip(*sides, strict=True))
        violation, distance = user.distances(self.point)
        near = (violation > 0) | (distance <= values + _REACH * self._row_sizes)
        rows = near * np.maximum(values, turns) / self._row_sizes
        return _Changes(objective / self._size, slopes * self._sizes / self._size, rows)
