"""Which of NumPy's functions an expression answers to, and what to write in place of the rest."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any, NoReturn, TypeVar

import numpy as np

from ptr.runtime.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
NO_TRUTH = (
    "an expression has no truth value before the solve, so it cannot be used in `if`, `and`, `max`"
    " or a chained comparison. For a <= e <= b, write e.between(a, b). To choose, write np.where"
    " or np.maximum, and join conditions by & and |. To compare an array of expressions, join them"
    " by numpy.stack"
)
_ADVICE = {
    "nanmax nanmin ptp": "is not available. Write np.max and np.min, or add a variable t with"
    " e <= t or e >= t",
    "signbit choose": "is not available. Write np.where",
    "floor ceil rint trunc round around fix floor_divide remainder fmod divmod modf": "is not"
    " smooth, and ptr has no integer variables. Round the result after the solve",
    "sort argsort argmax argmin median percentile quantile unique searchsorted nonzero": "depends"
    " on the order of the values, so it is not smooth. Apply it to result[e] after the solve",
    "lstsq pinv": "is not available. Add a variable z and the constraint A.T @ (A @ z - b) == 0",
    "cholesky eig eigh eigvals eigvalsh svd qr": "is not available. Add variables for the factors,"
    " and constrain their product to equal the matrix",
    "fft ifft rfft irfft fft2 fftn": "is complex. Multiply by matrices of sines and cosines",
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {}
_signature = cache(signature)


def implements(*names: str) -> Callable[[Function], Function]:
    """Has a function stand for NumPy's of these names, or else for that of its own name."""

    def register(function: Function) -> Function:
        _FUNCTIONS.update(dict.fromkeys(names or [function.__name__], function))
        return function

    return register


def find(name: str) -> Callable[..., Any] | None:
    return _FUNCTIONS.get(name)


def call(name: str, /, *arguments: Any, **keywords: Any) -> Any:
    """NumPy's function of this name, with an expression among its arguments."""
    function = find(name) or refuse(name)
    try:
        if keywords.pop("out", None) is not None:
            raise InputError(f"numpy.{name} cannot store an expression in an array")
        if name != "astype" and (dtype := keywords.pop("dtype", None)) is not None:
            if np.dtype(dtype) != float:
                raise InputError(f"numpy.{name} on an expression takes no dtype but float")
            arguments = tuple(map(_as_doubles, arguments))
            keywords = {key: _as_doubles(value) for key, value in keywords.items()}
        try:
            return function(*arguments, **keywords)
        except TypeError:  # if the arguments are at fault, this says so without our function's name
            _signature(function).bind(*arguments, **keywords)
            raise
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"numpy.{name} on an expression: {error}") from error


def _as_doubles(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_doubles, value))
    return value.astype(float) if hasattr(value, "operands") else value


def refuse(name: str) -> NoReturn:
    other = "is not available in a model. Write it with subscripts, sums and smooth functions"
    last = name.rpartition(".")[2]
    advice = next((text for names, text in _ADVICE.items() if last in names.split()), other)
    raise InputError(f"numpy.{name} {advice}")
