"""Powers that are quick for small exponents, and whose derivatives are right at a zero base."""

from dataclasses import dataclass
from operator import mul
from typing import Any

import numpy as np

from ptr.modelling.calculus.graph import ONE, Formula, Graph

_LARGEST_MULTIPLIED = 8  # each unit of the exponent costs a pass over the array


def times(factor: Any, other: Any) -> Any:
    """Zero wherever `factor` is, which is the limit that 0 * inf stands for in derivatives."""
    product = factor * other
    return np.where(factor == 0, 0.0, product) if np.isnan(product).any() else product


@dataclass(frozen=True)
class Raised:
    """To a fixed exponent. NumPy is quick at products and square roots, and slow at powers."""

    exponent: float

    def __call__(self, base: Any) -> Any:
        whole, half = divmod(abs(2 * self.exponent), 2)
        if whole > _LARGEST_MULTIPLIED or half not in (0, 1):
            return np.power(base, self.exponent)
        result = np.sqrt(base) if half else base
        for _ in range(int(whole + half) - 1):
            result = result * base
        return result if self.exponent > 0 else np.reciprocal(result)

    def partials(self, _: Formula, base: Formula) -> tuple[Formula]:
        lower = raised(base.graph, base.node, self.exponent - 1)
        return (self.exponent * Formula(base.graph, lower),)


@dataclass(frozen=True)
class Power:
    """(s b)**e, differentiated so often in b and in e, up to twice. s holds no variable."""

    in_base: int = 0
    in_exponent: int = 0

    def __call__(self, scale: Any, base: Any, exponent: Any) -> Any:
        whole = np.multiply(scale, base, dtype=float)
        result = whole ** (exponent - self.in_base)
        if not self.in_exponent:
            if not self.in_base:
                return result
            falling = exponent if self.in_base == 1 else exponent * (exponent - 1)
            return times(falling * scale**self.in_base, result)
        if not self.in_base:
            return times(result, np.log(whole) ** self.in_exponent)
        return times(scale, times(result, 1 + exponent * np.log(whole)))

    def partials(self, value: Formula, *arguments: Formula) -> tuple[Any, ...]:
        m, k = self.in_base, self.in_exponent
        return 0, value.call(Power(m + 1, k), *arguments), value.call(Power(m, k + 1), *arguments)


def raised(graph: Graph, base: int, exponent: float) -> int:
    if exponent in (0, 1):
        return base if exponent else ONE
    return graph.call(Raised(exponent), base)


def power(graph: Graph, base: int, exponent: int) -> int:
    """A factor of data is kept apart: where it is zero, so are the derivatives."""
    record, fixed, scale, rest = graph.records[base], graph.value(exponent), ONE, base
    if record[0] is mul:
        first, second = sorted(record[1:], key=lambda factor: bool(graph.reach[factor]))
        scale, rest = (scale, rest) if graph.reach[first] else (first, second)
    if fixed is not None and (scale == ONE or fixed.is_integer()):
        return raised(graph, base, fixed)
    return graph.call(Power(), scale, rest, exponent)
