"""The PDE's operator plus a diagonal, and the choice of how to solve with it."""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.block import is_symmetric
from ptr.linalg.backends.full_space.solvers import (
    Cycle,
    Factorisation,
    Given,
    StateSolver,
    is_chosen,
)
from ptr.linalg.backends.full_space.stepping import Stepping, time_steps
from ptr.model.nlp import Nlp
from ptr.runtime.entries import Block
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, maxima, scramble, sums

_MOST_CYCLES = 4  # they leave a ten-thousandth of the error
_PENALTY = 1e-10  # of the pivot that a row would get from its neighbours
_CHANGE = 0.3  # of the added diagonal: a solver for an operator that differs by less is as good


class StateOperator(Owner):
    """F = B + diag(signs * shift). Its solvers see it with rows whose diagonal is positive.

    Arrays hold this rank's entries, and every call is collective.

    Attributes:
        cycles: How often a solve applies the solver.
        signs, row_sums: After `load`, those of B's diagonal, and of B's rows times them.
    """

    def __init__(self, nlp: Nlp, block: Block, fields: Array | None, *, saddle: bool) -> None:
        self._run, self._block, self._fields, self._saddle = (
            nlp.run,
            self.keep(block),
            fields,
            saddle,
        )
        self._b, self._x = map(self.keep, block.matrix.createVecs())
        self._probe, self._wanted, self._change = (self.new_vector(self._b) for _ in range(3))
        self.cycles = 1
        scramble(self._probe)
        self.solver: StateSolver | None = None
        self._given = nlp.hints.preconditioner
        self._factored, self._image = saddle, np.zeros(0)

    def load(self, values: Array) -> None:
        matrix = self._block.load(values)
        diagonal = self._block.values[self._block.diagonal]
        self.signs, self._diagonal = np.where(diagonal < 0, -1.0, 1.0), np.abs(diagonal)
        if self._saddle:  # a penalty on the divergence, with which LU need not pivot
            size = maxima(self._run.comm, [self._diagonal.max(initial=0.0)])[0]
            largest = matrix.norm(PETSc.NormType.INFINITY)
            self._diagonal[diagonal == 0] = _PENALTY * largest**2 / (size or largest)
        if anywhere(self._run.comm, diagonal < 0):
            self._b.array[:] = self.signs
            matrix.diagonalScale(self._b)
        self._b.set(1.0)
        matrix.mult(self._b, self._x)
        self.row_sums = self._x.array_r * (not self._saddle)

    def set_up(self, shift: Array) -> None:
        block, matrix = self._block, self._block.matrix
        block.values[block.diagonal] = self._diagonal + shift
        matrix.assemble()
        symmetric = is_symmetric(matrix, self._probe, self._b, self._x)
        image = np.array([self._b.array_r, self.row_sums + shift])
        if self.solver is None:
            self.solver = self.keep(self._choose(shift, symmetric=symmetric))
        elif not anywhere(self._run.comm, np.abs(image - self._image) > _CHANGE * np.abs(shift)):
            return
        self._image = image
        if isinstance(self.solver, Given):
            total = self._diagonal + np.abs(shift)
            share = np.divide(self._diagonal, total, out=np.ones_like(total), where=total > 0)
            self.solver.weigh(self.signs, share)
        self.solver.set_up(symmetric=symmetric)

    def _choose(self, shift: Array, *, symmetric: bool) -> StateSolver:
        run, matrix = self._run, self._block.matrix
        if self._given is not None and not self._factored:
            return Given(run, matrix, self._given)
        if is_chosen(run) and not self._factored:
            return Cycle(run, matrix, self._fields)
        if not (symmetric or self._factored) and (cuts := time_steps(matrix)) is not None:
            return Stepping(run, self._block, cuts)
        # If the vector of ones has negative energy, the operator is not definite.
        parts = [(self.row_sums + shift).sum(), np.count_nonzero(self._diagonal == 0)]
        energy, zeros = sums(run.comm, parts)
        if self._factored or energy < 0 or zeros:
            return Factorisation(run, matrix, pivoting=not self._saddle)
        return Cycle(run, matrix, self._fields)

    def add_cycle(self) -> None:
        if self.solver is not None and not self.solver.exact:
            self.cycles = min(self.cycles + 1, _MOST_CYCLES)

    def factor_instead(self) -> bool:
        """Has the next `set_up` turn to a factorisation, unless the solves are exact already."""
        if self.solver is None or self.solver.exact or self._factored:
            return False
        self.release(self.solver)
        self.solver, self._factored, self.cycles = None, True, 1
        return True

    def solve(self, b: Array, *, transposed: bool = False) -> Array:
        """The result is valid until the next call."""
        assert self.solver is not None
        np.multiply(b, 1.0 if transposed else self.signs, out=self._b.array)
        if self.cycles > 1:
            self._b.copy(self._wanted)
        self.solver.apply(self._b, self._x, transposed=transposed)
        matrix = self._block.matrix
        for _ in range(1, self.cycles):
            (matrix.multTranspose if transposed else matrix.mult)(self._x, self._b)
            self._b.aypx(-1.0, self._wanted)
            self.solver.apply(self._b, self._change, transposed=transposed)
            self._x.axpy(1.0, self._change)
        return np.asarray(self._x.array_r * self.signs if transposed else self._x.array_r)

    def solvers(self) -> list[PETSc.KSP]:
        return [] if self.solver is None else self.solver.solvers()
