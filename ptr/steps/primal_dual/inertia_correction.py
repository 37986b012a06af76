"""Shifting the Hessian until the inertia is right: Waechter and Biegler's Algorithm IC."""

from collections.abc import Callable
from dataclasses import dataclass

from ptr.linalg.backends.factors import Inertia
from ptr.model.nlp import RANK_MARGIN
from ptr.runtime.archive import Archive
from ptr.runtime.vectors import EPSILON

_FIRST, _SMALLEST, _LARGEST = 1e-4, 1e-20, 1e20  # their shifts
_RELAXING, _GROWTH, _FIRST_GROWTH = 3, 8, 100  # their factors
_TOO_SHORT = 0.1  # a step length: one that takes four backtracks shows a flat direction
_FADING, _NEGLIGIBLE = 10, 0.1  # the least shift's fall after a whole step, and its share to end at
_REGULARISATION = 1e-9  # of dependent rows: far below the tolerance, far above rounding error
_FEW_ROWS = 1000  # with more, less is tried first: J J' of m stages has eigenvalues near 1 / m^2


@dataclass
class _State:
    """The last shift that was needed, and the least one to try."""

    shift: float = 0.0
    least: float = 0.0


class InertiaCorrection:
    """If it is not `enabled`, only dependent rows are mended."""

    def __init__(self, n: int, m: int, *, enabled: bool) -> None:
        self._n, self._m, self._enabled, self._state = n, m, enabled, _State()

    def search(
        self,
        factor: Callable[[float, float], Inertia],
        error: float = EPSILON,
        refuted: float | None = None,
    ) -> float | None:
        """The shift with which `factor(shift, regularisation)` succeeded, if it did.

        A factorisation cannot tell rows that are dependent to within the Jacobian's `error`, so
        an inexact Jacobian is always regularised. A `refuted` shift is known to be too small.
        """
        last, shift = self._state.shift, self._state.least
        regularisation = _REGULARISATION * (self._m > self._n)
        if error > EPSILON:
            regularisation = max(_REGULARISATION, (RANK_MARGIN * error) ** 2)
        shift = shift if refuted is None else refuted
        while shift <= _LARGEST:
            inertia = Inertia.INDEFINITE if shift == refuted else factor(shift, regularisation)
            if inertia is Inertia.RIGHT:
                self._state.shift = shift or last
                return shift
            if inertia is Inertia.SINGULAR and regularisation < _REGULARISATION and self._m:
                slight = _REGULARISATION * min(1.0, _FEW_ROWS / self._m) ** 2
                regularisation = slight if regularisation < slight else _REGULARISATION
            elif not self._enabled:
                break
            elif shift < (first := max(last / _RELAXING, _SMALLEST) if last else _FIRST):
                shift = max(first, _GROWTH * shift)
            else:
                shift *= _GROWTH if last else _FIRST_GROWTH
        return None

    def follow(self, alpha: float, curvature: float, violation: float) -> None:
        """Takes the line search's length, and the curvature along its step, shift included.

        A step that is far too long runs along a direction without curvature. Backtracking shortens
        all of it, and then crawls, whereas a shift shortens that part alone (Levenberg, 1944). Far
        from feasibility the constraints set the step's length, and no shift helps.
        """
        state = self._state
        if not self._enabled or violation > 1:
            state.least = 0.0
        elif alpha < _TOO_SHORT:
            tried = state.least > 0.5 * curvature
            state.least = 0.0 if tried else min(curvature / alpha, _LARGEST)
        elif alpha == 1:
            matters = state.least > max(_NEGLIGIBLE * curvature, _FIRST**2)
            state.least = state.least / _FADING if matters else 0.0

    def fade(self) -> None:
        """After a whole shifted step: the next search starts lower, at the risk of more trials."""
        self._state.shift /= _FADING

    def persist(self, archive: Archive) -> None:
        archive.fields("inertia_correction", self._state)
