"""Shifting the Hessian until the inertia is right: Waechter and Biegler's Algorithm IC."""

from collections.abc import Callable
from dataclasses import dataclass

from ptr.linalg.backends.factors import Inertia
from ptr.model.nlp import RANK_MARGIN
from ptr.runtime.archive import Archive
from ptr.runtime.vectors import EPSILON

_FIRST, _SMALLEST, _LARGEST = 1e-4, 1e-20, 1e20  # their shifts
_RELAXING, _GROWTH, _FIRST_GROWTH = 3, 8, 100  # their factors
_REGULARISATION = 1e-9  # of dependent rows: far below the tolerance, far above rounding error


@dataclass
class _State:
    """The last shift that was needed."""

    shift: float = 0.0


class InertiaCorrection:
    """If it is not `enabled`, only dependent rows are mended."""

    def __init__(self, n: int, m: int, *, enabled: bool) -> None:
        self._n, self._m, self._enabled, self._state = n, m, enabled, _State()

    def search(
        self, factor: Callable[[float, float], Inertia], error: float = EPSILON
    ) -> float | None:
        """The shift with which `factor(shift, regularisation)` succeeded, if it did.

        A factorisation cannot tell rows that are dependent to within the Jacobian's `error`, so
        an inexact Jacobian is always regularised.
        """
        last, shift, regularisation = self._state.shift, 0.0, _REGULARISATION * (self._m > self._n)
        if error > EPSILON:
            regularisation = max(_REGULARISATION, (RANK_MARGIN * error) ** 2)
        while shift <= _LARGEST:
            inertia = factor(shift, regularisation)
            if inertia is Inertia.RIGHT:
                self._state.shift = shift or last
                return shift
            if inertia is Inertia.SINGULAR and not regularisation and self._m:
                regularisation = _REGULARISATION
            elif not self._enabled:
                break
            elif shift == 0:
                shift = max(last / _RELAXING, _SMALLEST) if last else _FIRST
            else:
                shift *= _GROWTH if last else _FIRST_GROWTH
        return None

    def persist(self, archive: Archive) -> None:
        archive.fields("inertia_correction", self._state)
