"""A CUTEst problem whose variables are measured in other units."""

import zlib
from typing import Any

import numpy as np
from scipy import sparse

from ptr.problems.cutest import Array, S2mpj

DECADES = 6  # each way, from micro to mega
_SEEDS = 2**32  # RandomState takes no larger seed


class InOtherUnits(S2mpj):
    """The problem in z = x / unit, where each variable's unit is a random power of ten.

    The units depend only on the problem's name and the seed. `problem` does all the evaluating,
    so its counts stay right.
    """

    def __init__(self, problem: S2mpj, seed: int = 0) -> None:
        self._problem, self.name, self.n, self.m = problem, problem.name, problem.n, problem.m
        random = np.random.RandomState((zlib.crc32(self.name.encode()) + seed) % _SEEDS)
        self.unit = 10.0 ** random.randint(-DECADES, DECADES + 1, self.n)
        self._stretch = sparse.diags(self.unit)
        self.x0, self.xl, self.xu = (x / self.unit for x in (problem.x0, problem.xl, problem.xu))
        self.cl, self.cu = problem.cl, problem.cu

    def original(self, z: Array) -> Array:
        return self.unit * z

    def f(self, x: Array) -> float:
        return self._problem.f(self.original(x))

    def c(self, x: Array) -> Array:
        return self._problem.c(self.original(x))

    def gradient(self, x: Array) -> Array:
        return self.unit * self._problem.gradient(self.original(x))

    def jacobian(self, x: Array) -> Any:
        return sparse.csr_matrix(self._problem.jacobian(self.original(x)) @ self._stretch)

    def hessian(self, x: Array, sigma: float, y: Array) -> Any:
        inner = self._problem.hessian(self.original(x), sigma, y)
        return sparse.csr_matrix(self._stretch @ inner @ self._stretch)

    def patterns(self) -> tuple[Any, Any]:
        return self._problem.patterns()
