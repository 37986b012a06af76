"""Functions whose derivatives their user computes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptr.modelling.calculus.graph import Formula
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import EPSILON, Array

_STEP = EPSILON ** (1 / 3)  # of a central difference, where rounding and truncation errors meet
_SMALLEST = 1e-3  # an argument's size for that step, if it is nearer to zero
_ORDERS = ("value", "first derivative", "second derivative")
_failures: list[Exception] = []


def reporting(evaluation: Callable[..., Any]) -> Callable[..., Any]:
    """Has an evaluation end by raising what a user's function has raised on this rank, if anything.

    That cannot be raised at once, since the other ranks go on to exchange results.
    """

    def call(*arguments: Any) -> Any:
        result = evaluation(*arguments)
        if _failures:
            raise _failures.pop()
        return result

    return call


def forget_failure() -> None:
    """One that a solve left behind when it ended for another reason."""
    _failures.clear()


@dataclass(frozen=True, eq=False)
class Given:
    """The user's functions for the value, the first derivatives and, if any, the second."""

    functions: tuple[Callable[..., Any], ...]
    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *arguments: Any) -> Any:
        return self.deferring(0, arguments)

    def partials(self, value: Formula, *arguments: Formula) -> tuple[Formula, ...]:
        return _Entry(self, ()).higher(value, arguments)

    def deferring(self, order: int, arguments: tuple[Any, ...]) -> Array:
        """As `table`, but a failure gives NaN, and waits for `reporting`."""
        if not _failures:
            try:
                return self.table(order, arguments)
            except Exception as error:
                _failures.append(error)
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        return np.full((len(arguments),) * order + shape, np.nan)

    def table(self, order: int, arguments: tuple[Any, ...]) -> Array:
        """All derivatives of one order, with that many leading axes."""
        arrays = np.broadcast_arrays(*arguments)
        count, size = len(arrays), arrays[0].size
        table, vectors = np.empty((count,) * order + (size,)), [np.ravel(one) for one in arrays]
        if order == len(self.functions):
            self._difference(vectors, table)
        elif size:
            found = self.functions[order](*(vector.astype(float) for vector in vectors))
            try:
                _fill(table, found, count)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"the {_ORDERS[order]} of {self.name} must be real, with an entry for each"
                    f" point{' and a part for each argument' * (order > 0 and count > 1)}: {error}"
                ) from None
        return table.reshape(table.shape[:-1] + arrays[0].shape)

    def _difference(self, vectors: list[Array], table: Array) -> None:
        """One-sided where the function is undefined on the other side."""
        for k, vector in enumerate(vectors):
            step = _STEP * np.maximum(np.abs(vector), _SMALLEST)
            below, here, above = (
                self.table(1, (*vectors[:k], vector + sign * step, *vectors[k + 1 :]))
                for sign in (-1, 0, 1)
            )
            sided = np.where(np.isfinite(above), above - here, here - below)
            table[k] = np.where(np.isfinite(above - below), (above - below) / 2, sided) / step


def _fill(table: Array, found: Any, count: int) -> None:
    if table.ndim == 1:
        if np.iscomplexobj(found):
            raise TypeError("got complex numbers")
        table[:] = found
    elif count == 1 and not (isinstance(found, list | tuple) and len(found) == 1):
        _fill(table[0], found, count)
    elif len(found) != count or (isinstance(found, np.ndarray) and found.ndim < table.ndim):
        raise ValueError(f"got {len(found)} entries for {count} arguments")
    else:
        for row, part in zip(table, found, strict=True):
            _fill(row, part, count)


@dataclass(frozen=True)
class _Derivatives:
    """All of one order from one call. It is a node of its own, which only an `_Entry` reads."""

    function: Given
    order: int

    def __call__(self, *arguments: Any) -> Array:
        return self.function.deferring(self.order, arguments)

    def partials(self, _: Formula, *arguments: Formula) -> tuple[int, ...]:
        return (0,) * len(arguments)


@dataclass(frozen=True)
class _Entry:
    """The derivative by the arguments in these places."""

    function: Given
    places: tuple[int, ...]

    def __call__(self, table: Array, *_: Any) -> Any:
        return table[self.places]

    def partials(self, value: Formula, _: Formula, *arguments: Formula) -> tuple[Any, ...]:
        return 0, *self.higher(value, arguments)

    def higher(self, value: Formula, arguments: tuple[Formula, ...]) -> tuple[Formula, ...]:
        table = value.call(_Derivatives(self.function, len(self.places) + 1), *arguments)
        entries = (_Entry(self.function, (*self.places, k)) for k in range(len(arguments)))
        return tuple(value.call(entry, table, *arguments) for entry in entries)
