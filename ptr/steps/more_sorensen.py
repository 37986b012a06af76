"""The trust-region subproblem by factorisations, after Moré and Sorensen (1983)."""

import math
from collections.abc import Callable
from typing import Protocol

from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import dots, scramble
from ptr.steps.geometry import to_sphere

_SLACK = 0.1  # their sigma: the share by which a step may miss the radius, or the least value
_MOST_SHIFTS, _CLOSED = 60, 1e-12  # a bracket that is this narrow holds no better shift
_INVERSE_ITERATIONS = 3  # the matrix is nearly singular in the hard case, so few are needed
_FLAT = 0.9  # the share of the curvature along z that the shift alone accounts for
_SLIGHT, _NOTHING = 1e-3, 1e-25  # the shift's term in the model: beside the slope, and outright
_LEAST_GUESS, _LEAST_RETRY = 1e-30, 1e-8  # shifts to try where the gradient gives no scale
_GROWTH, _INWARDS = 10, 1e-3  # their safeguards, without an upper limit and with one


def hebden(shift: float, length: float, slope: float, radius: float) -> float:
    """Newton's step on 1/|d(shift)| = 1/radius, where slope is the derivative of |d|."""
    return shift - (length / radius) * (length - radius) / slope if slope < 0 else math.nan


class Solve(Protocol):
    """A `rough` solution only steers the search, and its matrix may be nearly singular."""

    def __call__(self, b: PETSc.Vec, out: PETSc.Vec, *, rough: bool) -> None: ...


class MoreSorensen(Owner):
    """Finds a shift >= 0 with H + shift I definite and d = -inv(H + shift I) g of the right length.

    `factor(shift)` tells whether the matrix is definite, and `solve` then applies its inverse.
    """

    def __init__(self, nlp: Nlp, factor: Callable[[float], bool], solve: Solve) -> None:
        self._factor, self._solve = factor, solve
        self._image, self._lowest = self.new_vector(nlp.variables), self.new_vector(nlp.variables)

    def solve(self, gradient: PETSc.Vec, radius: float, d: PETSc.Vec) -> bool:
        """Tells whether it found a step."""
        guess = max(gradient.norm() / radius, _LEAST_GUESS)
        low, high, shift, found = 0.0, math.inf, 0.0, False
        for _ in range(_MOST_SHIFTS):
            proposal = math.nan
            if self._factor(shift):
                self._solve(gradient, d, rough=False)
                d.scale(-1.0)
                length, found = d.norm(), True
                if abs(length - radius) <= _SLACK * radius or (length < radius and shift == 0):
                    break
                if length > radius:
                    low = shift
                else:
                    high = shift
                    finished, singular = self._hard_case(gradient, shift, radius, d)
                    if finished:
                        return True
                    low = max(low, singular)
                self._solve(d, self._image, rough=True)
                if length > 0:
                    proposal = hebden(shift, length, -d.dot(self._image) / length, radius)
            else:
                low = shift
            if high - low <= _CLOSED * low:
                break
            shift = safeguard(proposal, low, high, guess)
        if found:
            d.scale(radius / max(radius, d.norm()))
        return found

    def _hard_case(
        self, gradient: PETSc.Vec, shift: float, radius: float, d: PETSc.Vec
    ) -> tuple[bool, float]:
        """Completes a short step along the lowest eigenvector, if that is nearly optimal.

        Also returns a lower bound on the shift that makes the matrix definite.
        """
        z = self._lowest
        scramble(z)
        for _ in range(_INVERSE_ITERATIONS):
            self._solve(z, self._image, rough=True)
            square, quotient = dots((self._image, self._image), (self._image, z))
            if not 0 < square < math.inf:
                return True, 0.0
            z.axpby(1 / math.sqrt(square), 0.0, self._image)
        curvature = quotient / square  # z'(H + shift I) z
        start, cross, slope = dots((d, d), (d, z), (d, gradient))
        if curvature > _FLAT * shift:  # H is flat along z, so the radius need not be reached
            return shift * radius**2 <= -_SLIGHT * slope or shift * radius**2 < _NOTHING, 0.0
        reach = to_sphere(start, abs(cross), 1.0, radius)
        finished = reach**2 * curvature <= _SLACK * (shift * radius**2 - slope)
        if finished:
            d.axpy(math.copysign(reach, cross), z)
        return finished, shift - curvature


def safeguard(proposal: float, low: float, high: float, guess: float) -> float:
    """The proposed shift if it lies between the known limits, else another one that does."""
    if low < proposal < high:
        return proposal
    if high == math.inf:
        return max(_GROWTH * low, guess, _LEAST_RETRY if low else 0.0)
    return max(math.sqrt(low * high), low + _INWARDS * (high - low))
