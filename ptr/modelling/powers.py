"""Powers whose derivatives are right at a zero base, and which SymPy does not multiply out."""

from typing import Any

import numpy as np
import sympy

LARGEST_MULTIPLIED_POWER = 8  # each unit of the exponent costs a pass over the array


class Power(sympy.Function):  # type: ignore[misc]
    """`Power(s, b, e, m, k)` is (s b)**e, differentiated m times in b and k times in e.

    The factor s holds no variable.
    """

    def fdiff(self, argindex: int) -> Any:
        scale, base, exponent, in_base, in_exponent = self.args
        by_base = int(argindex == 2)
        return Power(scale, base, exponent, in_base + by_base, in_exponent + 1 - by_base)


def power(base: Any, exponent: Any, variables: list[sympy.Symbol]) -> Any:
    """base**exponent, as SymPy's own power where that is safe, since it gives faster code."""
    if base == 1 or (exponent.is_Number and not _is_fragile(base, exponent)):
        return sympy.Pow(base, exponent)
    scale, rest = base.as_independent(*variables, as_Add=False)
    return Power(scale, rest, exponent, 0, 0)


def _is_fragile(base: Any, exponent: Any) -> bool:
    """SymPy raises each factor of a product apart, and one may overflow where the whole does not.

    It also writes the slope of (a x)**p as p (a x)**p / x, which is NaN at zero.
    """
    if not base.is_Mul:
        return False
    inner = max(abs(f.exp) if f.is_Pow and f.exp.is_Number else 1 for f in base.args)
    large = abs(exponent) * inner > LARGEST_MULTIPLIED_POWER
    return bool(large or (exponent > 1 and not exponent.is_Integer))


def power_values(scale: Any, base: Any, exponent: Any, in_base: int, in_exponent: int) -> Any:
    """`Power` on arrays, up to second derivatives."""
    whole = np.multiply(scale, base, dtype=float)
    raised = whole ** (exponent - in_base)
    if not in_exponent:
        if not in_base:
            return raised
        falling = exponent if in_base == 1 else exponent * (exponent - 1)
        return _times(falling * scale**in_base, raised)
    if not in_base:
        return _times(raised, np.log(whole) ** in_exponent)
    return _times(scale, _times(raised, 1 + exponent * np.log(whole)))


def _times(factor: Any, other: Any) -> Any:
    """Zero wherever `factor` is, which is the limit that 0 * inf stands for in these formulas."""
    return np.where(factor == 0, 0.0, factor * other)


def small_power(base: Any, twice: int) -> Any:
    """base**(twice / 2) by products and a square root."""
    whole, half = divmod(abs(twice), 2)
    result = np.sqrt(base) if half else base
    for _ in range(whole + half - 1):
        result = result * base
    return result if twice > 0 else np.reciprocal(result)
