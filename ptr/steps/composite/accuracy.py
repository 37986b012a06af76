"""How accurately a step is computed."""

import math
from dataclasses import dataclass

from ptr.model.nlp import Nlp

_SMALL = 1000


@dataclass(frozen=True)
class Accuracy:
    """Relative tolerances of the normal step, of CG, and of the solves inside CG."""

    normal: float
    tangential: float
    inner: float


@dataclass
class Forcing:
    """Forcing terms after Eisenstat and Walker. Errors are multiples of what the test allows."""

    infeasibility: float = 0.0
    stationarity: float = 0.0

    def next(self, nlp: Nlp, infeasibility: float, stationarity: float) -> Accuracy:
        if nlp.n <= _SMALL and nlp.states is None:  # an exact solve costs next to nothing
            return Accuracy(1e-10, 1e-9, 1e-10)
        normal = _term(infeasibility, self.infeasibility, 0.1)
        tangential = _term(stationarity, self.stationarity, 1e-2)
        self.infeasibility, self.stationarity = infeasibility, stationarity
        # The last iteration need only get below what the test allows.
        enough = 0.2 / max(infeasibility, stationarity, 1.0)
        normal, tangential = max(normal, enough), max(tangential, enough)
        return Accuracy(normal, tangential, min(tangential, 1e-2))


def _term(error: float, previous: float, first: float) -> float:
    if not 0 < previous < math.inf:
        return first
    return min(max((error / previous) ** 2, 1e-4, 0.1 / max(error, 1.0)), 1e-2)
