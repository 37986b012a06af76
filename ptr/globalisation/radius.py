"""Rules for the trust-region radius: Lalee, Nocedal and Plantenga, section 4.8."""

import math

from ptr.linalg.backends.metric import Metric
from ptr.model.nlp import Nlp, Point
from ptr.runtime.resources import Owner

_LARGEST = 1e50


def first_radius(nlp: Nlp, point: Point) -> float:
    """The longer of the start and the vector of ones, so that it grows with the problem."""
    if nlp.run.options.radius:
        return nlp.run.options.radius
    with Owner() as owner:
        metric, ones = owner.keep(Metric(nlp)), owner.new_vector(point.x)
        ones.set(1.0)
        size = max(metric.norm(ones), metric.norm(point.x)) or 1.0
    # A PDE damps its controls, so they must move much further than the states do.
    return size if nlp.states is None else 100 * size


def expand(radius: float, length: float, ratio: float, growth: float) -> float:
    """After an accepted step."""
    factor = growth if ratio >= 0.9 else min(2.0, growth) if ratio >= 0.3 else 0.0
    return min(max(factor * length, radius), _LARGEST)


def earned_growth(previous: float, most: float, *, rejected: bool) -> float:
    """A tenfold radius that is rejected costs an evaluation, so growth must be earned again."""
    return min(2.0 if rejected else 2 * previous, most)


def contract(length: float, ratio: float, acceptance: float) -> float:
    """After a rejected step: where a ratio that is linear in the length would be acceptable."""
    fraction = (1 - acceptance) / (1 - ratio) if math.isfinite(ratio) and ratio < 1 else 0.0
    return length * min(max(fraction, 0.1), 0.5)
