"""How accurately a composite step is computed."""

import math
from dataclasses import dataclass

from ptr.model.nlp import Nlp

FIRST_MULTIPLIERS = 1e-4  # they only have to give the first Hessian and penalty

_FIRST_NORMAL, _LOOSEST, _TIGHTEST = 0.1, 1e-2, 1e-4  # forcing terms before and after a first step
_OVERSHOOT, _ENOUGH = 0.1, 0.2  # of what the stopping test allows: no solve aims below these
_LOOSEST_CORRECTION = 1e-3  # the correction is of second order, so its error must be smaller still

# Lalee, Nocedal and Plantenga, section 4.9.
_LEAST_RESIDUAL, _NEWTON, _CORRECTION, _TANGENTIAL = 1e-8, 1e-2, 1e-7, 1e-2
_BASIS_SOLVES = 1e-6


@dataclass(frozen=True)
class Accuracy:
    """Relative tolerances of the normal step, of CG, and of the solves inside CG.

    Attributes:
        published: Whether section 4.9 sets the correction's tolerance, and the Newton step has
            the safeguard of section 4.1.
    """

    normal: float
    tangential: float
    inner: float
    published: bool = False

    def correction(self, size: float) -> float:
        """The tolerance of the second-order correction, for a right-hand side of this norm."""
        if self.published:
            return _relative(_CORRECTION, size)
        return min(self.normal, _LOOSEST_CORRECTION)


_EXACT = Accuracy(1e-10, 1e-9, 1e-10)


def as_published(violation: float) -> Accuracy:
    return Accuracy(_relative(_NEWTON, violation), _TANGENTIAL, _BASIS_SOLVES, published=True)


def _relative(factor: float, size: float) -> float:
    """The paper's tolerances are on the residual itself."""
    size = max(size, _LEAST_RESIDUAL)
    return min(0.5, max(_LEAST_RESIDUAL, factor * min(1, size)) / size)


@dataclass
class ForcingTerms:
    """After Eisenstat and Walker. The fields are the last errors, as multiples of those allowed."""

    infeasibility: float = 0.0
    stationarity: float = 0.0

    def advance(self, nlp: Nlp, infeasibility: float, stationarity: float) -> Accuracy:
        if nlp.n <= nlp.run.thresholds.exact_steps and nlp.states is None:
            return _EXACT
        normal = _term(infeasibility, self.infeasibility, _FIRST_NORMAL)
        tangential = _term(stationarity, self.stationarity, _LOOSEST)
        self.infeasibility, self.stationarity = infeasibility, stationarity
        enough = _ENOUGH / max(infeasibility, stationarity, 1.0)
        normal, tangential = max(normal, enough), max(tangential, enough)
        return Accuracy(normal, tangential, min(tangential, _LOOSEST))


def _term(error: float, previous: float, first: float) -> float:
    if not 0 < previous < math.inf:
        return first
    return min(max((error / previous) ** 2, _TIGHTEST, _OVERSHOOT / max(error, 1.0)), _LOOSEST)
