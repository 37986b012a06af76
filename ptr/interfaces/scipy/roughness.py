"""Measuring the noise in a function's values, by the difference table of Moré and Wild (2011)."""

import math
from collections.abc import Callable

import numpy as np

from ptr.runtime.vectors import Array

_POINTS, _ORDER = 7, 4  # a smooth function's differences of this order vanish at the spacings below
# Spacings, relative to x and for entries that are zero. Each is tried on the rows that were too
# coarsely rounded to change at the one before.
_SPACINGS = ((1e-6, 1e-12), (1e-4, 1e-7), (1e-2, 1e-4), (1e-2, 1e-2))
_SPREAD = math.sqrt(math.comb(2 * _ORDER, _ORDER))  # by which such differences magnify noise
_BOUND = 2.0  # standard deviations, for an error that is seldom exceeded
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples never repeat, so no two variables move alike


def generic_direction(length: int) -> Array:
    """Entries between 1/2 and 1, with no pattern that a function could share."""
    return (1 + np.arange(1, length + 1) * _GOLDEN % 1) / 2


def measure_noise(
    function: Callable[[Array], Array], x: Array, value: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Each row's noise near x, and its change with a relative change of x. Calls stay in bounds."""
    noise, variation = np.zeros((2, len(value)))
    open_rows = np.isfinite(value)
    room = np.maximum(upper - x, x - lower)
    direction = generic_direction(len(x)) * np.where(upper - x < x - lower, -1, 1)
    for relative, absolute in _SPACINGS:
        step = direction * np.minimum(np.where(x == 0, absolute, relative * abs(x)), room / _POINTS)
        table = np.array([value, *(function(x + k * step) for k in range(1, _POINTS))])
        open_rows &= np.isfinite(table).all(axis=0)
        with np.errstate(all="ignore"):
            rises, residue = np.diff(table, axis=0), np.diff(table, _ORDER, axis=0)
            found = _BOUND * np.sqrt(np.mean(residue**2, axis=0)) / _SPREAD
            slope = np.abs(table[-1] - value) / (_POINTS * relative)
        changing = np.count_nonzero(rises, axis=0) > _POINTS / 2
        # A row that starts to change only far away is flat here, and not noisy.
        telling = open_rows & changing
        noise[telling], variation[telling] = found[telling], slope[telling]
        open_rows &= ~changing
        if not open_rows.any():
            break
    return noise, variation
