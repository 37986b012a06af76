"""The state and design form of TAO's `lcl`: a PDE c(y, u) = 0, its two Jacobians and its solver.

Such programs keep the last point that any callback saw, and their shells multiply at that point.
Their residual may also use what the state Jacobian's callback left behind. Both work with `lcl`,
which calls everything at each point and only then multiplies, so this module keeps that order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.tao import native
from ptr.interfaces.tao.callbacks import SETTERS, callback_of, setter_names
from ptr.model.checks import check_layout, read_indices
from ptr.runtime.conversion import is_stored
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import Product, shell
from ptr.runtime.resources import Owner
from ptr.runtime.team import Team
from ptr.runtime.vectors import Array

_CALLBACKS = ("constraints", "jacobian_state", "jacobian_design")
_INDEX_SETS = "setStateDesignIS (TaoSetStateDesignIS)"


def has_state_equation(tao: PETSc.TAO) -> bool:
    return any(callback_of(tao, name) for name in _CALLBACKS)


class StateEquation(Owner):
    """Every call is collective.

    Attributes:
        parts: The keywords of `Problem` that name the states and their solver.
    """

    def __init__(self, tao: PETSc.TAO, x: PETSc.Vec, team: Team) -> None:
        with team.together():
            self._read(tao)
            states, designs = self._split(x)
        self._callbacks = [
            team.guarded(call) for name in _CALLBACKS if (call := callback_of(tao, name))
        ]
        self._point, self._seen = self.new_vector(x), self.new_vector(x)
        self._has_state_jacobian = self._is_linearised = False
        self.lower = self.upper = np.zeros(len(states))
        self.blocks = [(self._guarded(self._state), states), (self._guarded(self._design), designs)]
        self.parts: dict[str, Any] = {"states": self._sets[0]}
        if self._inverse:
            self.parts["state_preconditioner"] = self._solver(self._guarded(self._inverse))
        elif self._source and self._source != self._state and is_stored(self._source):
            self.parts["state_preconditioner"] = self._source

    def _read(self, tao: PETSc.TAO) -> None:
        found = [list(map(self.keep, native.objects(tao, SETTERS[name]))) for name in _CALLBACKS]
        (self.vector,), (self._state, self._source, self._inverse), (self._design,) = found
        self._sets = list(map(self.keep, native.state_design_sets(tao)))
        parts = zip(_CALLBACKS, found, strict=True)
        missing = [
            setter_names(name) for name, given in parts if not (callback_of(tao, name) and given[0])
        ]
        if missing := missing + [_INDEX_SETS] * (not all(self._sets)):
            raise InputError(
                f"TAO's state and design form also needs {' and '.join(missing)}, each with its"
                " Vec, Mat or IS"
            )

    def _split(self, x: PETSc.Vec) -> tuple[Array, Array]:
        states, designs = (read_indices(_INDEX_SETS, one, x, "variable") for one in self._sets)
        if not np.array_equal(np.sort(np.r_[states, designs]), np.arange(x.getLocalSize())):
            raise InputError(
                f"{_INDEX_SETS} must list each variable once, on the rank that owns it"
            )
        for name, matrix, chosen in (
            ("jacobian_state", self._state, states),
            ("jacobian_design", self._design, designs),
        ):
            label, (rows, (columns, _)) = f"the Mat of {setter_names(name)}", matrix.getSizes()
            check_layout(label, "rows", rows, self.vector)
            if columns != len(chosen):
                raise InputError(
                    f"{label} has {columns} columns on a rank that lists {len(chosen)}"
                )
        return states, designs

    def _guarded(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A shell that multiplies at the point last differentiated, whatever was called since."""
        if matrix is not self._inverse and is_stored(matrix):
            return matrix

        def guarded(product: Callable[..., Any]) -> Product:
            def multiply(v: PETSc.Vec, out: PETSc.Vec) -> None:
                if not self._is_linearised:
                    self.visit(self._point)
                    self._linearise()
                product(v, out)

            return multiply

        right, left = map(self.keep, matrix.createVecs())
        symmetric = matrix.isSymmetricKnown()[1]
        backward = matrix.mult if symmetric else matrix.multTranspose
        return self.keep(shell(left, right, guarded(matrix.mult), guarded(backward)))

    def _solver(self, inverse: PETSc.Mat) -> PETSc.KSP:
        ksp = self.keep(PETSc.KSP().create(inverse.getComm()))
        ksp.setType("preonly")
        ksp.setOperators(inverse)
        self.keep(ksp.getPC()).setType("mat")
        return ksp

    def visit(self, x: PETSc.Vec) -> None:
        if not x.equal(self._seen):
            x.copy(self._seen)
            self._has_state_jacobian = self._is_linearised = False

    def _fill_state_jacobian(self) -> None:
        if not self._has_state_jacobian:
            self._callbacks[1](self._seen, self._state, self._source, self._inverse)
            self._has_state_jacobian = True

    def _linearise(self) -> None:
        self._fill_state_jacobian()
        self._callbacks[2](self._seen, self._design)
        self._is_linearised = True

    def constraints(self, x: PETSc.Vec, c: PETSc.Vec) -> None:
        """After `visit`."""
        self._fill_state_jacobian()
        self._callbacks[0](x, c)

    def differentiate(self, x: PETSc.Vec) -> None:
        """After `visit`."""
        x.copy(self._point)
        self._linearise()
