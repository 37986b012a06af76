"""Element functions: SymPy differentiates each once, and writes the NumPy code."""

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.printing.numpy import NumPyPrinter

from ptr.modelling.powers import LARGEST_MULTIPLIED_POWER, power_values, small_power

Function = Callable[..., list[Any]]
Symbols = tuple[sympy.Symbol, ...]
_WEIGHT = sympy.Symbol("b")
_LARGEST_INTEGER = 2**53  # doubles hold all integers up to this, and NumPy refuses much larger ones
_KERNELS_KEPT = 512  # a model that is solved again skips SymPy, and memory stays bounded


class _Printer(NumPyPrinter):  # type: ignore[misc]
    def _print_Pow(self, power: Any, rational: bool = False) -> str:  # noqa: N802
        """NumPy is quick at squares and square roots, and slow at every other power."""
        twice = 2 * power.exp
        if twice.is_Integer and abs(twice) <= 2 * LARGEST_MULTIPLIED_POWER and twice not in (1, 4):
            return f"small_power({self._print(power.base)}, {twice})"
        return str(super()._print_Pow(power, rational))

    def _print_Power(self, power: Any) -> str:  # noqa: N802
        return f"power_values({', '.join(map(self._print, power.args))})"

    def _print_Rational(self, number: Any) -> str:  # noqa: N802
        if number.is_Integer and abs(number) <= _LARGEST_INTEGER:
            return str(number)
        return repr(float(number)).replace("inf", "numpy.inf")

    _print_Integer = _print_Rational  # noqa: N815

    def _print_ImaginaryUnit(self, _: Any) -> str:  # noqa: N802
        return "numpy.nan"


class Kernel:
    """An element function. Its functions take a weight, the variables, and then the data.

    Attributes:
        slopes: The first derivatives that are not zero, by argument.
        constant, varying: The arguments whose slopes do not, and do, depend on the variables.
        curvatures: The second derivatives that are not zero, by pair of arguments, in one triangle.
    """

    def __init__(self, formula: Any, variables: Symbols, data: Symbols) -> None:
        self._formula, self._variables, self._data = formula, variables, data
        self._position = {symbol: k for k, symbol in enumerate(variables)}
        self.slopes = self._derivatives(formula, 0)
        self.varying = [k for k, slope in self.slopes.items() if self._arguments(slope)]
        self.constant = sorted(self.slopes.keys() - self.varying)

    @cached_property
    def curvatures(self) -> dict[tuple[int, int], Any]:
        return {
            (row, column): entry
            for row in self.varying
            for column, entry in self._derivatives(self.slopes[row], row).items()
        }

    @cached_property
    def value(self) -> Function:
        return self._function([self._formula])

    @cached_property
    def constant_slopes(self) -> Function:
        return self._function(self.slopes[k] for k in self.constant)

    @cached_property
    def varying_slopes(self) -> Function:
        return self._function(self.slopes[k] for k in self.varying)

    @cached_property
    def weighted_curvatures(self) -> Function:
        return self._function(_WEIGHT * entry for entry in self.curvatures.values())

    @cached_property
    def nonlinear_parts(self) -> list["Kernel"]:
        """The addends that are not linear, merged where one's arguments include another's."""
        addends = sorted(_addends(self._formula), key=lambda part: -len(self._arguments(part)))
        groups: dict[frozenset[int], Any] = {}
        for addend in addends:
            if kernel(addend, self._variables, self._data).varying:
                own = frozenset(self._arguments(addend))
                home = next((arguments for arguments in groups if own <= arguments), own)
                groups[home] = groups.get(home, 0) + addend
        return [kernel(formula, self._variables, self._data) for formula in groups.values()]

    def _arguments(self, formula: Any) -> list[int]:
        return sorted(self._position[s] for s in formula.free_symbols if s in self._position)

    def _derivatives(self, formula: Any, first: int) -> dict[int, Any]:
        """Addend by addend, so that a long sum costs time in proportion to its length."""
        parts: dict[int, list[Any]] = {}
        for addend in sympy.Add.make_args(formula):
            for k in self._arguments(addend):
                if k >= first:
                    parts.setdefault(k, []).append(addend.diff(self._variables[k]))
        totals = {k: sympy.Add(*parts[k]) for k in sorted(parts)}
        return {k: total for k, total in totals.items() if total != 0}

    def _function(self, formulas: Iterable[Any]) -> Function:
        outputs = [formula.xreplace({sympy.zoo: sympy.nan}) for formula in formulas]
        if not outputs:
            return lambda *_: []
        function: Function = sympy.lambdify(
            [_WEIGHT, *self._variables, *self._data],
            outputs,
            modules=[{"numpy": np, "small_power": small_power, "power_values": power_values}],
            printer=_Printer(),
            use_imps=False,
            cse=True,
        )
        return function


def _addends(formula: Any) -> list[Any]:
    """Multiplies out a factor before one bracket, as in h (u**2 + y**2)."""
    if formula.is_Add:
        return [part for addend in formula.args for part in _addends(addend)]
    brackets = [factor for factor in sympy.Mul.make_args(formula) if factor.is_Add]
    if len(brackets) != 1:
        return [formula]
    rest = sympy.Mul(*(factor for factor in formula.args if factor is not brackets[0]))
    return [rest * part for part in _addends(brackets[0])]


@lru_cache(maxsize=_KERNELS_KEPT)
def kernel(formula: Any, variables: Symbols, data: Symbols) -> Kernel:
    return Kernel(formula, variables, data)


# SymPy imports much of itself on first use. That belongs to importing ptr, not to a solve.
Kernel(_WEIGHT + sympy.exp(sympy.Symbol("v") ** 2), (sympy.Symbol("v"),), ()).varying_slopes(1, 1)
