"""Directional differences inside the bounds, and the search for where a derivative is wrong."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.runtime.resources import Owner
from ptr.runtime.vectors import EPSILON, Array, comm_of, maxima, scramble

_STEP = 1e-4  # near the fourth root of the rounding error, which suits a third-order formula
_REACH = 4  # steps that must fit before a bound: the formula takes 3
_STEPS_IN_RANGE = 2 * _REACH  # so that the reach fits on at least one side of any point
_FINE_SHARE = 2.0**-6  # of the step, for a second opinion; a power of 2 scales without rounding
_NOISE_MARGIN = 50  # the formula's weights add up to about 7, and each value has several roundings
_TRUNCATION_MARGIN = 4  # the gap between two orders of formula only estimates the error
_DIRECTION_SEED, _SIZE_SEEDS = 1, (2, 3)  # terms that cancel along one direction show along another


@dataclass(frozen=True)
class Claim:
    """That `product` applies the derivative of `function`. Both return this rank's rows.

    Attributes:
        error: The relative error of the function's values.
    """

    function: Callable[[PETSc.Vec], Array]
    product: Callable[[PETSc.Vec], Array]
    error: float = EPSILON


@dataclass(frozen=True)
class Comparison:
    """A product and its estimate by differences, for this rank's rows."""

    given: Array
    expected: Array
    noise: Array
    wrong: Array


def bisect(size: int, suspect: Callable[[int, int], bool], budget: int) -> Iterator[int]:
    """The suspect indices in order, found with at most `budget` tests of a range."""
    ranges = [(0, size)] if size else []
    for _ in range(budget):
        if not ranges:
            return
        low, high = ranges.pop()
        if not suspect(low, high):
            continue
        if high - low == 1:
            yield low
        else:
            middle = (low + high) // 2
            ranges += [(middle, high), (low, middle)]


def uneven(vector: PETSc.Vec, seed: int) -> Array:
    """Fills the vector with entries between 1/2 and 1 in size, and returns a copy of them."""
    scramble(vector, seed)
    vector.array[:] = 0.5 * (vector.array_r + np.copysign(1.0, vector.array_r))
    return np.array(vector.array_r)


def restrict(vector: PETSc.Vec, values: Array, low: int, high: int) -> PETSc.Vec:
    """Stores the values whose global index lies in [low, high), and zero elsewhere."""
    index = np.arange(*vector.getOwnershipRange())
    vector.array[:] = np.where((low <= index) & (index < high), values, 0.0)
    return vector


class Probe(Owner):
    """Tests one claim along a random direction, cut to a range of columns. All is collective."""

    def __init__(
        self, claim: Claim, x: PETSc.Vec, lower: Array, upper: Array, tolerance: float
    ) -> None:
        self._claim, self._x, self._tolerance = claim, x, tolerance
        self._lower, self._upper = lower, upper
        self._direction, self._trial = self.new_vector(x), self.new_vector(x)
        point, random = x.array_r, uneven(self._direction, _DIRECTION_SEED)
        size = np.maximum(np.abs(point), np.minimum(upper - lower, 1.0))
        step = np.minimum(_STEP * size, (upper - lower) / _STEPS_IN_RANGE) * random
        ahead = point + _REACH * step
        step = np.where((lower < ahead) & (ahead < upper), step, -step)
        self.step = (point + step) - point
        self._base = claim.function(x)
        # A row that is near zero may be the sum of large terms, which set its rounding error.
        terms = np.abs(self._base)
        for seed in _SIZE_SEEDS:
            self._direction.array[:] = uneven(self._direction, seed) * size
            terms = terms + np.abs(claim.product(self._direction))
        self.undefined = ~np.isfinite(terms)
        self._noise = _NOISE_MARGIN * claim.error * terms

    def suspect(self, low: int, high: int) -> bool:
        return bool(maxima(comm_of(self._x), [self._compare(low, high, 1.0).wrong.any()])[0])

    def column(self, index: int) -> Comparison:
        """The rows' changes over this variable's step. A finer step overrules a coarse one."""
        coarse, fine = (self._compare(index, index + 1, share) for share in (1.0, _FINE_SHARE))
        overruled = ~(np.abs(coarse.expected - fine.expected) <= fine.noise)
        expected = np.where(overruled, fine.expected, coarse.expected)
        wrong = coarse.wrong & (fine.wrong | ~overruled)
        return Comparison(coarse.given, expected, coarse.noise, wrong)

    def _compare(self, low: int, high: int, share: float) -> Comparison:
        restrict(self._direction, self.step, low, high)
        given, values = self._claim.product(self._direction), []
        for multiple in (1, 2, 3):
            moved = self._x.array_r + multiple * share * self._direction.array_r
            self._trial.array[:] = np.clip(moved, self._lower, self._upper)
            values.append(self._claim.function(self._trial))
        with np.errstate(all="ignore"):
            one, two, three = ((value - self._base) / share for value in values)
            expected, rougher = 3 * one - 1.5 * two + three / 3, 2 * one - 0.5 * two
            noise = self._noise / share
            truncation = _TRUNCATION_MARGIN * np.abs(expected - rougher)
            allowed = noise + truncation + self._tolerance * np.abs(expected)
            return Comparison(given, expected, noise, np.abs(given - expected) > allowed)
