"""The one problem form that methods see. The user's problem and each reformulation have it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.model.hints import Hints
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.vectors import Array

RANK_MARGIN = 10  # a singular value must exceed the Jacobian's error by this factor to count
_NO_ROOM = 4  # units in the last place: a barrier term needs a few on each side


@dataclass(eq=False)
class Point:
    """A point with its values. `parent` is the same point in the problem underneath."""

    x: PETSc.Vec
    c: PETSc.Vec
    g: PETSc.Vec
    parent: "Point | None" = None
    f: float = math.nan
    violation: float = math.nan
    """The 2-norm of c."""

    @property
    def inner(self) -> "Point":
        """`parent`, for a point that is known to have one."""
        assert self.parent is not None
        return self.parent

    @property
    def original(self) -> "Point":
        """The same point in the user's problem."""
        return self if self.parent is None else self.parent.original


@dataclass(frozen=True)
class Box:
    """This rank's lower and upper limits, with infinities where there are none."""

    lower: Array
    upper: Array

    @property
    def pinned(self) -> Array:
        """Where the limits leave no room for a point strictly between them."""
        width = self.upper - self.lower
        return np.asarray(np.isfinite(width) & (width <= _NO_ROOM * np.spacing(np.abs(self.lower))))

    def clip(self, values: Array) -> Array:
        return np.asarray(np.clip(values, self.lower, self.upper))

    def room(self, values: Array, directions: Array) -> Array:
        """The distance to the limit that each direction's sign points at."""
        return np.maximum(np.where(directions > 0, self.upper - values, values - self.lower), 0.0)

    def inside(self, values: Array, push: float, sizes: Array | float = 1.0) -> Array:
        """Clips to a margin of `push` times the larger of size and limit, or times the width."""
        width = self.upper - self.lower
        lower, upper = (
            np.where(np.isfinite(limit), push * np.minimum(np.maximum(sizes, abs(limit)), width), 0)
            for limit in (self.lower, self.upper)
        )
        return np.asarray(np.clip(values, self.lower + lower, self.upper - upper))


HessianSource = Callable[[Point, float, PETSc.Vec], PETSc.Mat]
"""Gives the Hessian of sigma f + y'c at a point of the user's problem."""


class Nlp(Owner, ABC):
    """min f(x) subject to c(x) in `limits` and x in `bounds`. Every method is collective.

    Attributes:
        variables, rows: Vectors whose layouts are those of x and c.
        bounds: None if no rank has a bound.
        limits: None if every constraint is c(x) = 0.
        jacobian: At the point last differentiated. The object may change from point to point.
        states: This rank's local indices of the PDE states, if each of its rows has one.
        hints: All that the problem says about its PDE.
        metric: The inner product of the variables.
        has_sums: Whether `eliminate` has anything to do.
    """

    run: Run
    variables: PETSc.Vec
    rows: PETSc.Vec
    bounds: Box | None
    limits: Box | None
    jacobian: PETSc.Mat
    states: Array | None
    hints: Hints
    preconditioner: PETSc.PC | PETSc.KSP | PETSc.Mat | None
    metric: PETSc.Mat | None
    constant_objective: bool
    has_sums = False

    @property
    def n(self) -> int:
        return int(self.variables.getSize())

    @property
    def m(self) -> int:
        return int(self.rows.getSize())

    @abstractmethod
    def new_point(self, owner: Owner) -> Point: ...

    @abstractmethod
    def evaluate(self, point: Point) -> bool:
        """Sets f and c, and tells whether they are finite."""

    @abstractmethod
    def differentiate(self, point: Point) -> bool:
        """Sets g and `jacobian` at an evaluated point, and tells whether they are finite."""

    @abstractmethod
    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        """The Hessian of sigma f + y'c, valid until the next call. None if it is not finite."""

    @property
    @abstractmethod
    def jacobian_error(self) -> float:
        """Relative. Rows that are dependent to within it count as dependent."""

    def longest_unit(self) -> float:
        """The most that a step of length one can measure in the user's units. Collective."""
        return 1.0

    @abstractmethod
    def value_noise(self) -> tuple[float, float]:
        """The errors in f and in |c|, beyond rounding."""

    def confine(self, x: PETSc.Vec) -> None:
        """Moves x to where the functions may be called."""
        if self.bounds is not None:
            x.array[:] = self.bounds.clip(x.array_r)

    def eliminate(self, point: Point) -> None:
        """Gives the variables that stand for long sums their values."""

    def lagrangian_gradient(self, point: Point, y: PETSc.Vec, out: PETSc.Vec) -> None:
        """g + J'y at the point last differentiated."""
        self.jacobian.multTranspose(y, out)
        out.axpy(1.0, point.g)


class Reformulation(Nlp):
    """A problem defined by another with the same rows. It shares the vectors it leaves alone."""

    def __init__(self, parent: Nlp) -> None:
        self.parent = parent
        self.run, self.variables, self.rows = parent.run, parent.variables, parent.rows
        self.bounds, self.limits, self.metric = parent.bounds, parent.limits, parent.metric
        self.states, self.preconditioner = parent.states, parent.preconditioner
        self.constant_objective, self.hints = parent.constant_objective, parent.hints
        self.has_sums = parent.has_sums

    def new_point(self, owner: Owner) -> Point:
        return self._around(self.parent.new_point(owner), owner)

    def adopt(self, inner: Point, owner: Owner) -> Point:
        """The point for the parent's last differentiated one, at no cost in evaluations."""
        point = self._around(inner, owner)
        self._pull_variables(point, inner)
        self._pull_values(point, inner)
        self._pull_derivatives(point, inner)
        return point

    def evaluate(self, point: Point) -> bool:
        self._push_variables(point, point.inner)
        if not self.parent.evaluate(point.inner):
            return False
        self._pull_values(point, point.inner)
        return math.isfinite(point.violation)

    def eliminate(self, point: Point) -> None:
        if self.has_sums:
            self._push_variables(point, point.inner)
            self.parent.eliminate(point.inner)
            self._pull_eliminated(point, point.inner)

    def differentiate(self, point: Point) -> bool:
        if not self.parent.differentiate(point.inner):
            return False
        self._pull_derivatives(point, point.inner)
        return True

    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        return self.parent.hessian(point.inner, sigma, y, source)

    @property
    def jacobian_error(self) -> float:
        return self.parent.jacobian_error

    def longest_unit(self) -> float:
        return self.parent.longest_unit()

    def value_noise(self) -> tuple[float, float]:
        return self.parent.value_noise()

    @abstractmethod
    def _around(self, inner: Point, owner: Owner) -> Point: ...

    def _push_variables(self, point: Point, inner: Point) -> None:
        """Nothing to do where x is shared."""

    def _pull_variables(self, point: Point, inner: Point) -> None:
        """Nothing to do where x is shared."""

    def _pull_eliminated(self, point: Point, inner: Point) -> None:
        self._pull_variables(point, inner)

    @abstractmethod
    def _pull_values(self, point: Point, inner: Point) -> None: ...

    @abstractmethod
    def _pull_derivatives(self, point: Point, inner: Point) -> None: ...
