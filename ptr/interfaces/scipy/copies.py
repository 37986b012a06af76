"""Checking that the ranks' copies of a function return the same.

Each rank contributes its own slice of what its copy returns, so copies that differ would make up a
problem that no rank has stated. Their arguments may differ, as when each rank holds a part of the
data and the function adds up the parts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from ptr.interfaces.scipy.functions import Function
from ptr.runtime.agreement import require_same
from ptr.runtime.vectors import EPSILON, Array, anywhere

_RELATIVE = 1e-10  # what another processor, or another order of a long sum, does to a value
_CANCELLED = 1e-13  # what it does to a value that vanishes, relative to the size that it had
_LARGEST_SIZE = 1e6  # a far start must not excuse real differences later on
_ADVICE = (
    "Each rank evaluates the whole problem, so all need the same data:"
    " seed random numbers alike, or broadcast them"
)


class Copies:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._sizes: dict[str, Array] = {}

    def compare(self, what: str, results: Sequence[tuple[Function, Array]]) -> None:
        """Raises an `InputError` on all ranks if these arrays differ between them. Collective."""
        if self._comm.size == 1:
            return
        firsts = self._comm.bcast([array for _, array in results])
        labelled: dict[str, Any] = {}
        differing = np.zeros(len(results), dtype=bool)
        for k, ((function, array), first) in enumerate(zip(results, firsts, strict=True)):
            label = f"the {what} of {function.label}"
            # Differences magnify the rounding error of the values.
            factor = function.error / EPSILON if what in ("gradient", "Jacobian") else 1.0
            close = self._close(label, array, first, factor)
            labelled[label], differing[k] = np.where(close, first, array), not close.all()
        if not anywhere(self._comm, differing):
            return
        self._comm.Allreduce(MPI.IN_PLACE, differing, MPI.LOR)
        for (function, _), differs in zip(results, differing, strict=True):
            if differs and not function.linear:
                labelled[f"`args` of {function.label}"] = function.fun.args
        require_same(self._comm, labelled, what="the ranks have different problems", advice=_ADVICE)

    def _close(self, label: str, array: Array, first: Array, factor: float) -> Array:
        sizes = np.fmax(self._sizes.get(label, 1.0), np.minimum(np.abs(first), _LARGEST_SIZE))
        self._sizes[label] = sizes
        with np.errstate(all="ignore"):
            close = np.abs(array - first) <= factor * (_RELATIVE * abs(first) + _CANCELLED * sizes)
        return np.where(np.isfinite(first), close, ~np.isfinite(array))
