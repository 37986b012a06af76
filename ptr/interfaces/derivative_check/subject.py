"""The user's own callbacks at one point inside the bounds, as the derivative checker needs them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.scipy.blocks import numbers
from ptr.model.problem import Problem
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.vectors import Array, comm_of, scramble

_SHIFT = 0.05  # relative: off the start's zeros and symmetries, yet likely inside the domain
_SHIFT_SEED = 7  # unlike those of the directions that are tested


class Subject(Owner):
    """Every method is collective, and an exception on one rank is raised on all.

    Attributes:
        rows: A work vector with the constraints' layout, or None without constraints.
    """

    def __init__(self, problem: Problem, x: PETSc.Vec | Array | None) -> None:
        self.problem, self.comm = problem, comm_of(problem.start)
        self.team, self.x = self.keep(Team(self.comm)), self.new_vector(problem.start)
        try:
            with self.team.together():
                self._place(x)
        except BaseException:
            self.destroy()
            raise
        self.rows = None
        if problem.constraint_vector is not None:
            self.rows = self.new_vector(problem.constraint_vector)
        elif problem.constraints and problem.jacobian_matrix is not None:
            self.rows = self.keep(problem.jacobian_matrix.createVecLeft())

    def _place(self, x: PETSc.Vec | Array | None) -> None:
        problem = self.problem
        if problem.objective and not problem.gradient:
            raise InputError("the problem has an objective but no gradient")
        if problem.constraints and problem.jacobian_matrix is None:
            raise InputError("the problem has constraints but no jacobian_matrix")
        self.lower = lower = self._local(problem.lower, -np.inf, "lower")
        self.upper = upper = self._local(problem.upper, np.inf, "upper")
        self._refuse(~(lower <= upper), "has crossed or NaN bounds")
        point = np.clip(self._local(problem.start if x is None else x, 0.0, "x"), lower, upper)
        self._refuse(~np.isfinite(point), "is not finite")
        if x is None:
            scramble(self.x, _SHIFT_SEED)
            size = np.minimum(np.where(point == 0, 1.0, np.abs(point)), upper - lower)
            shift = _SHIFT * size * self.x.array_r
            inside = (lower < point + shift) & (point + shift < upper)
            point = point + np.where(inside, shift, -shift)
        self.x.array[:] = np.clip(point, lower, upper)

    def _local(self, given: Any, absent: float, label: str) -> Array:
        given = given.array_r if isinstance(given, PETSc.Vec) else given
        values, size = numbers(absent if given is None else given, label), self.x.getLocalSize()
        if values.ndim and values.shape != (size,):
            raise InputError(f"{label} must have this rank's {size} entries, not {values.shape}")
        return np.broadcast_to(values, size)

    def _refuse(self, bad: Array, fault: str) -> None:
        for index in self.x.getOwnershipRange()[0] + np.flatnonzero(bad):
            raise InputError(f"{self.problem.variable_name(int(index))} {fault}")

    def objective(self, x: PETSc.Vec) -> float:
        assert self.problem.objective
        with self.team.together():
            return float(self.problem.objective(x))

    def gradient(self, x: PETSc.Vec, out: PETSc.Vec) -> Array:
        return self.apply(self.problem.gradient, x, out)

    def constraints(self, x: PETSc.Vec) -> Array:
        return self.apply(self.problem.constraints, x, self.rows)

    def jacobian(self, x: PETSc.Vec) -> PETSc.Mat:
        return self._matrix(self.problem.jacobian, x, self.problem.jacobian_matrix)

    def hessian(self, x: PETSc.Vec, sigma: float, y: PETSc.Vec) -> PETSc.Mat:
        return self._matrix(self.problem.hessian, x, sigma, y, self.problem.hessian_matrix)

    def apply(self, callback: Callable[..., object] | None, *arguments: Any) -> Array:
        """A copy of this rank's part of what the callback writes into its last argument."""
        out = arguments[-1]
        out.zeroEntries()
        if callback:
            with self.team.together():
                callback(*arguments)
            out.assemble()
        return np.array(out.array_r)

    def _matrix(self, callback: Callable[..., object] | None, *arguments: Any) -> PETSc.Mat:
        with self.team.together():
            returned = callback(*arguments) if callback else None
        matrix = returned if isinstance(returned, PETSc.Mat) else arguments[-1]
        matrix.assemble()
        return matrix
