"""The trust-region radius: Lalee, Nocedal and Plantenga, section 4.8."""

import math
from dataclasses import dataclass

from ptr.linalg.backends.metric import Metric
from ptr.model.nlp import Nlp, Point
from ptr.runtime.archive import Archive
from ptr.runtime.resources import Owner

MOST_REJECTIONS = 60  # each at least halves the radius, so no step is left after these
VERY_SUCCESSFUL, _SUCCESSFUL = 0.9, 0.3  # the paper's ratios for the two rates of growth
_MODEST_GROWTH = 2.0
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5  # the paper's limits on a contraction
_LARGEST = 1e50  # its square, and products with that, stay finite
_CONTROL_REACH = 100  # a PDE damps its controls, so they must move much further than the states


def first_radius(nlp: Nlp, point: Point) -> float:
    """The longer of the start and the vector of ones, so that it grows with the problem."""
    if nlp.run.options.radius:
        return nlp.run.options.radius / nlp.longest_unit()
    with Owner() as owner:
        metric, ones = owner.keep(Metric(nlp)), owner.new_vector(point.x)
        ones.set(1.0)
        size = max(metric.norm(ones), metric.norm(point.x)) or 1.0
    return size if nlp.states is None else _CONTROL_REACH * size


@dataclass
class _State:
    value: float = 1.0
    growth: float = math.inf
    steady: bool = False


class Radius:
    """Settings:
    most: The largest factor by which one step may enlarge it.
    cautious: Whether a rejection limits that factor, which then recovers step by step. A
        tenfold radius that is rejected again costs an evaluation. A radius that gives poor
        steps twice is then halved too, or they would zigzag across a valley.
    """

    def __init__(self, most: float, *, cautious: bool = True) -> None:
        self._most, self._cautious, self._state = most, cautious, _State()

    @property
    def value(self) -> float:
        return self._state.value

    @property
    def steady(self) -> bool:
        """Whether the last expansion left it as it was."""
        return self._state.steady

    def set(self, value: float) -> None:
        self._state.value = min(value, _LARGEST)

    def expand(self, length: float, ratio: float, *, rejected: bool) -> None:
        """After an accepted step. `rejected` tells whether a longer one came first."""
        state, growth, old = self._state, self._most, self.value
        if self._cautious:
            growth = state.growth = min(_MODEST_GROWTH * (1 if rejected else state.growth), growth)
        if ratio >= _SUCCESSFUL:
            factor = growth if ratio >= VERY_SUCCESSFUL else min(_MODEST_GROWTH, growth)
            self.set(max(factor * length, old))
        elif self._cautious and state.steady and not rejected and length > _LONGEST_CUT * old:
            self.set(_LONGEST_CUT * old)
        state.steady = self.value == old

    def contract(self, length: float, ratio: float, acceptance: float) -> None:
        """After a rejected step: to where a ratio that is linear in the length would pass."""
        fraction = (1 - acceptance) / (1 - ratio) if math.isfinite(ratio) and ratio < 1 else 0.0
        self.set(min(length, self.value) * min(max(fraction, _SHORTEST_CUT), _LONGEST_CUT))

    def persist(self, archive: Archive) -> None:
        archive.fields("radius", self._state)
