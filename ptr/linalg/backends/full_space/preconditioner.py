"""The preconditioner for [H J'; J 0], where the PDE's rows of J are B on states and N on controls.

Without the side rows and the controls, the matrix is [G B'; B -C], with C = N inv(Huu) N'. Put
y = h + T lambda for the states, with a diagonal T. That gives [G F'; F R], where F = B + T G and
R = T G T - C + B T + T B'. The preconditioner drops R, and is then block triangular.

With T = sqrt(C / G) its Schur complement is Pearson and Gondzio's, F inv(G) F'. Where G or C
vanishes, T = 0 leaves the reduced-space preconditioner of Biros and Ghattas (2005). That one is
also the better where no diagonal stands for C or G, as with a few controls that each act on many
states, and where a diagonal changes the PDE's character, as it does a wave's.
"""

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.full_space.controls import Controls
from ptr.linalg.backends.full_space.operator import StateOperator
from ptr.linalg.backends.full_space.pairing import Pairing
from ptr.linalg.backends.full_space.side import SideRows
from ptr.model.nlp import Nlp
from ptr.runtime.entries import Block, Entries
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import stored_values
from ptr.runtime.vectors import TINY, Array, anywhere, maxima, plain, sums

_FLAT = 1e-8  # of the typical curvature: what stands in for none
_CONTROLLED = 0.25  # of the rows: with controls in more, they are not on the boundary alone
_UNSEEN = 1e-2  # of it: a state with less is hardly observed, yet its error must still count
# A state whose G is so many times that gets a made-up control, so much weaker than the real ones.
_STIFF, _FAINT = 1e10, 1e-6


class Preconditioner(Owner):
    """Arrays hold this rank's entries, and every call is collective.

    Attributes:
        operator: F and its solver, or None if there is no PDE.
        matched: Whether T matches the Schur complement. Otherwise it is zero but at stiff states.
        may_be_indefinite: After `set_up`, whether W has more than a diagonal without negatives.
        weights: After `set_up`, those of a norm in which the errors of all unknowns are alike.
    """

    def __init__(self, nlp: Nlp, entries: Entries, pairing: Pairing) -> None:
        comm, self._nlp, self._rows = nlp.run.comm, nlp, pairing.rows
        self._x, self._image = self.new_vector(nlp.variables), self.new_vector(nlp.variables)
        self._state = self.keep(plain((len(pairing.rows), pairing.count), comm))
        chosen = PETSc.IS().createGeneral(pairing.columns.astype(PETSc.IntType), comm)
        self._pick = self.keep(
            PETSc.Scatter().create(self._x, self.keep(chosen), self._state, None)
        )
        numbers = self._placed(1.0 + np.arange(*self._state.getOwnershipRange()))
        numbers = numbers.astype(PETSc.IntType) - 1
        self._states, rows = numbers >= 0, np.full(nlp.rows.getLocalSize(), -1, PETSc.IntType)
        rows[pairing.rows] = np.arange(len(pairing.rows))
        self._side, controls = None, ~self._states
        if pairing.count < nlp.m:
            self._side = self.keep(SideRows(nlp, entries, rows < 0, self._states))
            controls &= ~self._side.leaves
        self.controls = self.keep(Controls(nlp, controls))
        self.operator: StateOperator | None = None
        self.matched = True
        if pairing.count:
            numbers, sizes = entries.extended(numbers), self._state.getSizes()
            block = Block(entries, rows, numbers, (sizes, sizes), diagonal=True)
            fields = None if nlp.hints.fields is None else self._picked(nlp.hints.fields)
            self.operator = self.keep(StateOperator(nlp, block, fields, saddle=pairing.saddle))
            others = np.where(numbers < 0, entries.names, -1)
            self._inputs = self.keep(Block(entries, rows, others, (sizes, self._x.getSizes())))

    def _picked(self, x: Array) -> Array:
        """The states, in the order of the PDE's rows."""
        self._x.array[:] = x
        self._pick.scatter(self._x, self._state)
        return np.array(self._state.array_r)

    def _placed(self, states: Array) -> Array:
        """The inverse of `_picked`, with zeros for the other variables."""
        self._state.array[:] = states
        self._x.zeroEntries()
        self._pick.scatter(self._state, self._x, mode=PETSc.ScatterMode.REVERSE)
        return np.array(self._x.array_r)

    def _forcing(self, controls: Array) -> Array:
        """N u, valid until the next call."""
        self._x.array[:] = controls
        self._inputs.matrix.mult(self._x, self._state)
        return np.asarray(self._state.array_r)

    def _sensitivity(self, multipliers: Array) -> Array:
        """N' lambda, valid until the next call."""
        self._state.array[:] = multipliers
        self._inputs.matrix.multTranspose(self._state, self._image)
        return np.asarray(self._image.array_r)

    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        values = stored_values(sparse_part(jacobian), [0.0])
        self._image.zeroEntries()
        if hessian is not None:
            hessian.getDiagonal(self._image)
        self._curvatures, self._hessian = np.array(self._image.array_r), None
        if hessian is not None:
            beside = np.count_nonzero(stored_values(hessian)) > np.count_nonzero(self._curvatures)
            if anywhere(self._nlp.run.comm, beside):
                self._hessian = hessian
                self.controls.load(hessian, self._curvatures)
        if self._side is not None:
            self._side.load(jacobian, values)
        if self.operator is not None:
            self.operator.load(values)
            self._inputs.load(values)

    def _product(self, x: Array) -> Array:
        """With H, which takes in the short side rows."""
        product = self._shift * x
        if self._hessian is None:
            product += self._curvatures * x
        else:
            self._x.array[:] = x
            self._hessian.mult(self._x, self._image)
            product += self._image.array_r
        return np.asarray(product if self._side is None else product + self._side.product(x))

    def set_up(self, shift: Array | float, regularisation: float) -> None:
        comm, self._shift = self._nlp.run.comm, shift
        diagonal = self._curvatures + shift
        self.may_be_indefinite = self._hessian is not None or anywhere(comm, diagonal < 0)
        diagonal = np.abs(diagonal)
        parts = sums(comm, [np.abs(self._curvatures).sum(), np.sqrt(diagonal).sum()]) / self._nlp.n
        typical = parts[0] or parts[1] ** 2 or 1.0
        diagonal = np.maximum(diagonal, _FLAT * typical)
        if self._side is not None:
            diagonal += self._side.stiffness(diagonal)
        top, bottom = (
            np.maximum(diagonal, _UNSEEN * typical),
            np.zeros(self._nlp.rows.getLocalSize()),
        )
        self._coupled = self._hessian is not None
        if self._side is not None:
            added = self._side.condense(diagonal, regularisation)
            diagonal, bottom = diagonal + added, self._side.sizes.copy()
            self._coupled |= anywhere(comm, added > 0)
        self.controls.set_diagonal(diagonal)
        if self.operator is not None:
            bottom[self._rows] = self._match(self.operator, _UNSEEN * typical, regularisation)
        self.weights = np.sqrt(np.concatenate([top, np.maximum(bottom, TINY)]))

    def _match(self, operator: StateOperator, unseen: float, regularisation: float) -> Array:
        """Chooses T, and returns the multipliers' squared weights.

        Matrices are lumped: each row's sum stands for it, as it does on smooth functions.
        """
        inverse, signs, feedback = self.controls.inverse, operator.signs, 0.0
        reach = np.abs(self._forcing(inverse * self._sensitivity(signs))) + regularisation
        parts = [np.count_nonzero(reach > regularisation), reach.sum()]
        controlled, total = sums(self._nlp.run.comm, parts)
        self._distributed = controlled > _CONTROLLED * self._state.getSize()
        curvature = self._product(1.0 * self._states)
        if self._coupled:  # the controls follow the states, which changes both G and B
            response = -inverse * curvature
            feedback = signs * self._forcing(response)
            curvature += self._product(response)
        self._g = self._picked(curvature)
        g = np.abs(self._g)
        seen = g / (g + unseen)
        # A negative row sum makes B indefinite. With this much more, F is definite and as good.
        negative = np.minimum(operator.row_sums + feedback, 0.0) * (reach > 0) * (g > unseen)
        # A state at its bound with no control nearby would give an eigenvalue as large as G.
        faint = _FAINT * total / max(controlled, 1) * (g > _STIFF * unseen)
        match = np.sqrt(faint * g)
        if self.matched:
            match = np.sqrt(np.maximum(reach, faint) * g + negative**2) * seen - negative
        self._t = signs * match / np.maximum(g, TINY)
        operator.set_up(match + feedback)
        response = operator.solve(np.sqrt(g + unseen), transposed=True)
        largest = maxima(self._nlp.run.comm, [np.abs(response).max(initial=0.0)])[0]
        return np.asarray(np.maximum(reach, 1 / max(largest, TINY) ** 2))

    def apply(self, top: Array, bottom: Array, x: Array, y: Array) -> None:
        """Writes the solution into x and y."""
        r = top if self._side is None else self._side.forward(top, bottom)
        x[:], y[:] = self.controls.solve(r), 0.0
        if self.operator is not None:
            self._solve_states(self.operator, r, bottom, x, y)
        if self._side is not None:
            self._side.backward(top, x, y)

    @property
    def cycles(self) -> int:
        """In each solve with F."""
        return self.operator.cycles if self.operator else 1

    def change_form(self) -> None:
        """From the matched one to that of the reduced space, or back. `set_up` must follow."""
        self.matched = not self.matched

    def add_cycle(self) -> None:
        """A large G magnifies the error of those solves. Boundary control is slow regardless."""
        if self.operator is not None and self._distributed:
            self.operator.add_cycle()

    def state_correction(self, bottom: Array) -> Array:
        """A change in the states alone that removes the rough part of this residual."""
        assert self.operator is not None
        return self._placed(self.operator.solve(bottom[self._rows]))

    def _solve_states(
        self, operator: StateOperator, r: Array, bottom: Array, x: Array, y: Array
    ) -> None:
        """x holds the controls' first guess."""
        first = self._picked(r - self._product(x) if self._coupled else r)
        h = operator.solve(self._t * first + bottom[self._rows] - self._forcing(x)).copy()
        if self._coupled:
            product = self._product(self._placed(h))
            first -= self._picked(product - self._product(self.controls.solve(product)))
        else:
            first -= self._g * h
        y[self._rows] = multipliers = operator.solve(first, transposed=True)
        states = self._placed(h + self._t * multipliers)
        pull = self._product(states) if self._coupled else 0.0
        x += states - self.controls.solve(self._sensitivity(multipliers) + pull)
