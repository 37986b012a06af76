"""Steihaug's truncated CG: Lalee, Nocedal and Plantenga, Algorithms 3.2 and 4.1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from petsc4py import PETSc

from ptr.model.nlp import Nlp
from ptr.runtime.matrices import Product
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import dots
from ptr.steps.geometry import to_sphere

_NEARLY_EXACT = 1e-10
_SWEEPS = 5  # CG needs one iteration a dimension in exact arithmetic, and more with rounding


def iteration_limit(dimension: int, spare: int) -> int:
    return _SWEEPS * dimension + spare


class Subspace(Protocol):
    """Where CG moves, and its preconditioner. See `Backend.reduce`."""

    def reduce(self, residual: PETSc.Vec, rtol: float) -> PETSc.Vec: ...

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None: ...


class Stop(Enum):
    SOLVED = auto()
    BOUNDARY = auto()
    NEGATIVE_CURVATURE = auto()
    LEFT_BOX = auto()
    LIMIT = auto()


@dataclass(frozen=True)
class Subproblem:
    """Attributes:
    product: Multiplies by the model's Hessian.
    rtol: CG stops when its preconditioned residual has fallen by this factor,
    patience: for this many iterations in a row.
    inner_rtol: The accuracy of the subspace's solves.
    mass: Multiplies by the inner product that measures the step.
    outside: Tells whether a step has crossed a bound.
    gives_way: Tells whether to stop, given the number of iterations so far.
    """

    product: Product
    space: Subspace
    rtol: float
    limit: int
    inner_rtol: float = _NEARLY_EXACT
    patience: int = 1
    mass: Callable[[PETSc.Vec], PETSc.Vec] = lambda v: v
    outside: Callable[[PETSc.Vec], bool] | None = None
    gives_way: Callable[[int], bool] = lambda iterations: False


class Steihaug(Owner):
    """Two reductions an iteration, beside those of the subspace.

    Attributes:
        direction: The last direction, which has the negative curvature if CG found any.
        decrease: What the last solve took off the model.
    """

    def __init__(self, nlp: Nlp, counter: str = "cg") -> None:
        """`counter` is the run's count that its iterations go to."""
        self._run, self._counter = nlp.run, counter
        self.direction, self._image = (self.new_vector(nlp.variables) for _ in range(2))

    def solve(
        self,
        model: Subproblem,
        gradient: PETSc.Vec,
        radius: float,
        step: PETSc.Vec,
        square: float = 0.0,
    ) -> Stop:
        """Advances `step`, whose squared length is `square`. It uses up the gradient there."""
        r, p, space = gradient, self.direction, model.space
        t = space.reduce(r, model.inner_rtol)
        rho = first = r.dot(t)
        beta, small, self.decrease = 0.0, 0, 0.0
        for iterations in range(model.limit):
            if not rho > 0:
                return Stop.SOLVED
            if model.gives_way(iterations):
                break
            self._run.limits.check()
            self._run.count(self._counter)
            space.expand(t, model.inner_rtol)
            p.axpby(-1.0, beta, t)
            model.product(p, self._image)
            weighed = model.mass(p)
            curvature, cross, length = dots((p, self._image), (step, weighed), (p, weighed))
            if not math.isfinite(curvature + length):
                return Stop.LIMIT
            reach = to_sphere(square, cross, length, radius)
            if curvature * reach <= rho:
                step.axpy(reach, p)
                self.decrease += reach * (rho - 0.5 * reach * curvature)
                return Stop.BOUNDARY if curvature > 0 else Stop.NEGATIVE_CURVATURE
            alpha = rho / curvature
            step.axpy(alpha, p)
            self.decrease += 0.5 * alpha * rho
            square += alpha * (2 * cross + alpha * length)
            if model.outside is not None and model.outside(step):
                return Stop.LEFT_BOX
            r.axpy(alpha, self._image)
            t = space.reduce(r, model.inner_rtol)
            previous, rho = rho, r.dot(t)
            small = small + 1 if rho <= model.rtol**2 * first else 0
            if small == model.patience:
                return Stop.SOLVED
            beta = rho / previous
        return Stop.LIMIT
