"""Recursion without Python's stack, since an expression may be nested thousands deep."""

from collections.abc import Generator
from typing import Any, TypeVar

T = TypeVar("T")
Walk = Generator[Any, Any, T]


def finish(walk: Walk[T]) -> T:
    """Runs a generator that yields others of its kind, and is sent what each of them returns."""
    stack, value = [walk], None
    while True:
        try:
            stack.append(stack[-1].send(value))
            value = None
        except StopIteration as stop:
            stack.pop()
            value = stop.value
            if not stack:
                return value
