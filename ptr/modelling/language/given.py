"""A user's own function, with its derivatives."""

from collections.abc import Callable
from typing import Any

from ptr.modelling.calculus.given import Given
from ptr.modelling.language.nodes import apply, holds_expression
from ptr.runtime.errors import InputError


class Elementwise:
    """A smooth function that works entry by entry, to be called on expressions or numbers.

    Each of the three functions gets one vector for each argument, all of one length, and returns
    vectors of that length or numbers. Each rank calls them on its own points, so they must not be
    collective. Nothing here is.

    Args:
        value: The function.
        first: Its derivative. For several arguments, a sequence with the derivative by each.
        second: Its second derivative. For several arguments, a sequence of the Hessian's rows. By
            default ptr takes differences of `first`.
        name: For messages. By default that of `value`.
    """

    def __init__(
        self,
        value: Callable[..., Any],
        first: Callable[..., Any],
        second: Callable[..., Any] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        functions = (value, first) if second is None else (value, first, second)
        if not all(map(callable, functions)):
            raise InputError("ptr.Elementwise takes functions: for the value and its derivatives")
        self._given = Given(functions, name or str(getattr(value, "__name__", "a function")))

    def __call__(self, *arguments: Any) -> Any:
        """The values at these arguments, which broadcast."""
        if not arguments:
            raise InputError(f"{self._given.name} needs an argument")
        if holds_expression(arguments):
            return apply(self._given, *arguments)
        return self._given.table(0, arguments)[()]
