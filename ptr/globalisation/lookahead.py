"""How far an interior method may iterate on its quadratic model, without new evaluations.

Most interior iterations only move mu down and the point along the central path. Where the problem
is nearly quadratic, the model can do that as well as the functions can. Its KKT residuals err by a
multiple of the squared distance, and each step that is evaluated measures that multiple.
"""

import math
from dataclasses import dataclass

from ptr.globalisation.barrier_update import BarrierErrors
from ptr.runtime.archive import Archive

_FEW = 2  # on a large problem, whose factorisations cost more than the evaluations saved


@dataclass
class _State:
    """The last three are what the model expected of the last step, if there was one."""

    warm: bool = False
    nonlinearity: float = math.inf
    dual: float = 0.0
    primal: float = 0.0
    length: float = 0.0


class Lookahead:
    """`most` is the number of further steps on one model. With none, the lookahead is off."""

    def __init__(self, most: int, *, large: bool) -> None:
        self._most, self._large, self._state = most, large, _State()

    @property
    def enabled(self) -> bool:
        return self._most > 0

    def allows(self, taken: int, predicted: BarrierErrors, length: float) -> bool:
        """Whether to go on after `taken` further steps, at this max-norm distance."""
        error = self._state.nonlinearity * length**2
        most = min(self._most, _FEW) if self._large and not self._state.warm else self._most
        return taken < most and error < max(predicted.dual, predicted.primal, predicted.mean)

    def expect(self, predicted: BarrierErrors, length: float) -> None:
        """For a step that was accepted whole."""
        state = self._state
        state.dual, state.primal, state.length = predicted.dual, predicted.primal, length

    def compare(self, actual: BarrierErrors) -> None:
        """At the start of each iteration. Any other step leaves the model untrusted."""
        state = self._state
        error = max(actual.dual - state.dual, actual.primal - state.primal, 0.0)
        state.nonlinearity = error / state.length**2 if state.length**2 else math.inf
        state.length = 0.0

    def start_warm(self) -> None:
        """Near a solution, the first model is trusted without a measurement."""
        self._state = _State(warm=True, dual=math.inf, primal=math.inf, length=1.0)

    def distrust(self) -> None:
        self._state.nonlinearity = math.inf

    def persist(self, archive: Archive) -> None:
        archive.fields("lookahead", self._state)
