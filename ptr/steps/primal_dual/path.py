"""Several primal-dual steps on one quadratic model, joined into one."""

import numpy as np
from petsc4py import PETSc

from ptr.model.nlp import Point
from ptr.model.reformulations.barrier import BarrierProblem
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array
from ptr.steps.primal_dual.step import Linearisation, PrimalDualStep


class Path(Owner):
    """It has a step's attributes. The bounds have already cut it, so its fractions are 1.

    Attributes:
        at: Where the next step starts.
        steps: How many steps lead there.
    """

    primal = dual = 1.0

    def __init__(self, barrier: BarrierProblem, step: PrimalDualStep) -> None:
        self._barrier, self._step, none = barrier, step, np.zeros(0)
        self.at, self._next = (
            Linearisation(
                self.new_vector(barrier.variables), self.new_vector(barrier.rows), none, none
            )
            for _ in range(2)
        )
        self.d, self._d = (self.new_vector(barrier.variables) for _ in range(2))
        self.dy, self._dy = (self.new_vector(barrier.rows) for _ in range(2))
        self.steps = 0

    def begin(self, point: Point, y: PETSc.Vec, z: Array, *, relaxed: bool) -> None:
        """At a point without the logarithms."""
        barrier, gradient, c = self._barrier, self.at.gradient, self.at.c
        barrier.lagrangian_gradient(point, y, gradient)
        c.axpby(0.0 if relaxed else 1.0, 0.0, point.c)
        self.at, self._z, self.steps = (
            Linearisation(gradient, c, barrier.distances(point.x), z),
            z,
            0,
        )
        self._d.zeroEntries()
        self._dy.zeroEntries()

    def extend(self) -> tuple[float, float, float, float]:
        """Ends with the step just solved for, and returns the errors predicted at that end."""
        self._join()
        return self._step.predict(self._next)

    def advance(self) -> None:
        """Makes its end the start of another step."""
        self.at, self._next, self.steps = self._next, self.at, self.steps + 1
        self.d.copy(self._d)
        self.dy.copy(self._dy)

    def _join(self) -> None:
        step = self._step
        self.d.waxpy(step.primal, step.d, self._d)
        self.dy.waxpy(step.primal, step.dy, self._dy)
        self.dz = self.at.z + step.dual * step.dz - self._z

    def correct(self, c: PETSc.Vec) -> bool:
        """The second-order correction, which changes the last step alone."""
        corrected = self._step.correct(c)
        if corrected:
            self._join()
        return corrected

    def undo_correction(self) -> None:
        self._step.undo_correction()
        self._join()
